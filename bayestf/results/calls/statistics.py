"""What a `Fit` says about itself: its criteria, variances and residuals."""

from typing import cast

import pandas as pd

from bayestf.core.errors import BayestfError
from bayestf.engines.functional.engine import FunctionalEngine
from bayestf.engines.functional.inference import tables as subject_tables
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.regression.fitted.parameters import variation_table
from bayestf.engines.regression.fitted.residuals import ljung_box_table, variogram_table, weights_table
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.statespace.engine import StateEngine
from bayestf.engines.statespace.inference import tables as state_tables
from bayestf.results.calls.base import Calls, public


class FitStatistics(Calls):
    @property
    def criterion(self) -> str:
        """What the fit was found by."""
        return self._engine.posterior.criterion

    @property
    def loglik(self) -> float:
        """With its constants. A regression's is restricted under REML, marginal under ML, and else at the fit."""
        return self._engine.loglik

    @property
    def response_loglik(self) -> float:
        """Of a functional regression's responses given its curves, which is what `bt.compare` uses."""
        return self._functional.response_loglik

    @property
    def edf(self) -> float:
        """Effective degrees of freedom, unpenalized terms included. For MARSS, the number of parameters."""
        return self._engine.edf

    @property
    def aic(self) -> float:
        """-2·loglik + 2k. By REML or ML, a regression's k counts unpenalized coefficients and hyperparameters."""
        return self._engine.aic

    @property
    def aicc(self) -> float:
        """`aic` with the small-sample correction; infinite without observations to spare."""
        return self._engine.aicc

    @property
    def r2(self) -> float:
        """The share of the variance within series or groups that the fit explains; for MARSS, one step ahead."""
        return self._engine.r2

    @property
    def deviance(self) -> float:
        """Of a response with a link, given all latent effects and at its own parameters' estimates."""
        if not isinstance(fit := self._regression.fitted.conditional, WorkingFit):
            raise BayestfError("A deviance belongs to a family. For normal errors, see loglik and r2.")
        return fit.deviance

    @property
    def smoothing(self) -> dict[str, float]:
        """λ of each driver and smooth, as ``fit(smoothing=...)`` takes it."""
        return self._regression.smoothing

    @property
    def term_edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each curve, smooth and random term."""
        return dict(self._engine.posterior.latent.term_edf)

    @property
    def orders(self) -> dict[str, int]:
        """What the data chose: ``NAME_degree`` and ``NAME_rank``, or numbers of `components` and `functions`."""
        return cast(RegressionEngine | StateEngine | FunctionalEngine, self._engine).orders

    @property
    def error_cov(self) -> pd.DataFrame:
        """Ω, the covariance of the series' errors within a period."""
        fitted = self._regression.fitted
        if fitted.model.spatial:
            raise BayestfError("Matérn errors have no matrix of series. See params, and variogram().")
        labels = fitted.model.panel.series_labels
        return pd.DataFrame(fitted.conditional.values.cov, index=labels, columns=labels, copy=True)

    @property
    def weights(self) -> pd.Series:
        """Each series' weight in a curve that they share, ∝ Ω⁻¹1. They sum to one."""
        return weights_table(self._regression.fitted)

    @property
    def optima(self) -> pd.DataFrame:
        """A MARSS fit's distinct optima, best first: `loglik`, how many `starts` reached each, and its parameters."""
        return state_tables.optima_table(self._marss.fitted)

    @public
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
        if isinstance(self._engine, StateEngine):
            return state_tables.residuals_frame(self._engine.fitted, kind, standardized)
        return self._engine.residuals["standardized" if standardized else "residual"].copy()

    @public
    def smooths(self) -> pd.DataFrame:
        """Describe and test each smooth.

        Returns
        -------
        DataFrame
            Its `edf`, the most that it could have, its λ, and the outcome of `test`.
        """
        return self._regression.smooths(tested=True)

    @public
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
        return variogram_table(self._regression.fitted, bins, x, y)

    @public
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
        return ljung_box_table(self._regression.fitted, lags)

    @public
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
        fitted = self._regression.fitted
        return variation_table(fitted, fitted.resolve(name))

    @public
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
        return state_tables.matrix_frame(self._marss.fitted, name, self._engine.posterior.hyper)

    @public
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
        engine, index = self._functional, subject_tables.components(self.orders["components"])
        covs = {label: engine.fitted.values[g].score_cov for label, g in engine.groups_named(series).items()}
        return engine.by_group(covs, lambda cov: pd.DataFrame(cov, index, index, copy=True))

    @public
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
        engine = self._functional
        return engine.by_group(engine.groups_named(series), lambda g: subject_tables.covariance_table(engine.fitted, g))

    @public
    def outliers(self) -> pd.DataFrame:
        """How unusual each subject of a functional regression is.

        Returns
        -------
        DataFrame
            Z-scores of its `response`, `scores` and curve's `misfit`; and whether any is an `outlier` among so
            many.
        """
        return subject_tables.outliers_table(self._functional.fitted)
