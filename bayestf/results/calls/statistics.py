"""What a `Fit` says about itself: its criteria, variances and residuals."""

import pandas as pd

from bayestf.results.calls.base import Calls, optional


class FitStatistics(Calls):
    @property
    def criterion(self) -> str:
        """What the fit was found by."""
        return self._member("criterion")

    @property
    def loglik(self) -> float:
        """With its constants. A regression's is restricted under REML, marginal under ML, and else at the fit."""
        return self._member("loglik")

    @property
    def response_loglik(self) -> float:
        """Of a functional regression's responses given its curves, which is what `bt.compare` uses."""
        return self._member("response_loglik")

    @property
    def edf(self) -> float:
        """Effective degrees of freedom, unpenalized terms included. For MARSS, the number of parameters."""
        return self._member("edf")

    @property
    def aic(self) -> float:
        """-2·loglik + 2k. By REML or ML, a regression's k counts unpenalized coefficients and hyperparameters."""
        return self._member("aic")

    @property
    def aicc(self) -> float:
        """`aic` with the small-sample correction; infinite without observations to spare."""
        return self._member("aicc")

    @property
    def r2(self) -> float:
        """The share of the variance within series or groups that the fit explains; for MARSS, one step ahead."""
        return self._member("r2")

    @property
    def deviance(self) -> float:
        """Of a response with a link, given all latent effects and at its own parameters' estimates."""
        return self._member("deviance")

    @property
    def smoothing(self) -> dict[str, float]:
        """λ of each driver and smooth, as ``fit(smoothing=...)`` takes it."""
        return self._member("smoothing")

    @property
    def term_edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each curve, smooth and random term."""
        return self._member("term_edf")

    @property
    def orders(self) -> dict[str, int]:
        """What the data chose: ``NAME_degree`` and ``NAME_rank``, or numbers of `components` and `functions`."""
        return self._member("orders")

    @property
    def error_cov(self) -> pd.DataFrame:
        """Ω, the covariance of the series' errors within a period."""
        return self._member("error_cov")

    @property
    def weights(self) -> pd.Series:
        """Each series' weight in a curve that they share, ∝ Ω⁻¹1. They sum to one."""
        return self._member("weights")

    @property
    def optima(self) -> pd.DataFrame:
        """A MARSS fit's distinct optima, best first: `loglik`, how many `starts` reached each, and its parameters."""
        return self._member("optima")

    def residuals(self, standardized: bool = False, *, kind: str = "innovations") -> pd.Series | pd.DataFrame:
        """Observed less fitted. With Matérn errors, the fitted values are without the field.

        Parameters
        ----------
        standardized
            In standard deviations, given all the other rows. With a link, the randomized quantile residual.
        kind
            For MARSS: the errors of predicting one step ahead, those of the ``"smoothed"`` fit, or the z-scores of
            the states' sudden ``"jumps"``.

        Returns
        -------
        Series or DataFrame
            With the data's index; for MARSS, by time and series.
        """
        return self._forward("residuals", locals())

    @optional
    def smooths(self) -> pd.DataFrame:
        """Describe and test each smooth.

        Returns
        -------
        DataFrame
            Its `edf`, the most that it could have, its λ, and the outcome of `test`.
        """
        return self._forward("smooths", locals())

    @optional
    def variogram(self, bins: int = 15, x: str | None = None, y: str | None = None) -> pd.DataFrame:
        """The semivariance of the residuals: under Matérn errors, or to see whether a model needs them.

        Parameters
        ----------
        bins
            Of distance, up to half the survey's extent.
        x, y
            The columns of coordinates, for a model without a field. Usual names such as `lon` and `lat` are found.

        Returns
        -------
        DataFrame
            By distance: that of the `residual`, of the fitted `model`, and once `whitened`.
        """
        return self._forward("variogram", locals())

    @optional
    def ljung_box(self, lags: int | None = None) -> pd.DataFrame:
        """Test that the periods' mean residuals are independent.

        Parameters
        ----------
        lags
            By default a quarter of the periods, and at most 10.

        Returns
        -------
        DataFrame
            The `autocorrelation` at each lag, and the `statistic` and `pvalue` up to it.
        """
        return self._forward("ljung_box", locals())

    @optional
    def curve_cov(self, name: str | None = None) -> pd.DataFrame:
        """Γ, the covariance of a series' own curve around the mean.

        Parameters
        ----------
        name
            A driver that has `vary`.

        Returns
        -------
        DataFrame
            By position, both ways.
        """
        return self._forward("curve_cov", locals())

    @optional
    def matrix(self, name: str) -> pd.DataFrame:
        """One of a MARSS model's ten matrices, at the estimates.

        Parameters
        ----------
        name
            Such as ``"B"``.

        Returns
        -------
        DataFrame
            One that varies has time as the first level of its index.
        """
        return self._forward("matrix", locals())

    @optional
    def score_cov(self, series: object = None) -> pd.DataFrame:
        """Σ_x, the covariance of a functional regression's scores.

        Parameters
        ----------
        series
            One group, or all.

        Returns
        -------
        DataFrame
            By component, both ways.
        """
        return self._forward("score_cov", locals())

    @optional
    def covariance(self, series: object = None) -> pd.DataFrame:
        """The covariance of a functional regression's response with its curve.

        Parameters
        ----------
        series
            One group, or all.

        Returns
        -------
        DataFrame
            By position: that in the `sample`, and in the `model`.
        """
        return self._forward("covariance", locals())

    @optional
    def outliers(self) -> pd.DataFrame:
        """How unusual each subject of a functional regression is.

        Returns
        -------
        DataFrame
            Z-scores of its `response`, `scores` and curve's `misfit`; and whether any is an `outlier` among so
            many.
        """
        return self._forward("outliers", locals())
