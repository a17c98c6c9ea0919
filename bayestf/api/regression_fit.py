"""The fit and the draws of a regression."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayestf.api.regression_result import RegressionResult
from bayestf.api.results import Draws, Fit
from bayestf.core.errors import BayestfError, require_choice, require_flag, require_integer, require_seed, warn
from bayestf.generalized.working import WorkingFit
from bayestf.inference import bootstrap, commonness, significance
from bayestf.inference.runs import Folder, Run
from bayestf.regression.model import clusters_of
from bayestf.reporting import intervals, prediction, random_tables, skill, smooth_tables, spatial_tables, tables
from bayestf.reporting.findings import sampling_findings
from bayestf.reporting.fitted import Fitted


class RegressionFit(RegressionResult, Fit):
    """A penalized-likelihood fit, with a normal approximation for its intervals."""

    @property
    def criterion(self) -> str:
        return self._fitted.estimate.criterion

    @property
    def loglik(self) -> float:
        """With its constants: restricted under REML, marginal under ML, and at the fitted values otherwise."""
        return self._fitted.estimate.loglik

    @property
    def edf(self) -> float:
        """Effective degrees of freedom, unpenalized terms included."""
        return self._fitted.estimate.edf

    @property
    def r2(self) -> float:
        """The share of the response's variance within series that the fit explains."""
        return tables.r_squared(self._fitted)

    @property
    def _counts(self) -> tuple[float, int]:
        return self._fitted.estimate.parameters, len(self._fitted.model.panel.y)

    @property
    def smoothing(self) -> dict[str, float]:
        """λ of each driver and smooth, as ``fit(smoothing=...)`` takes it."""
        return self._fitted.model.parameters.smoothing(self._fitted.estimate.hyper)

    @property
    def term_edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each curve, smooth and random term."""
        return dict(self._fitted.estimate.term_edf)

    @property
    def deviance(self) -> float:
        """Of a family, given all latent effects and at its own parameters' estimates."""
        if not isinstance(fit := self._fitted.conditional, WorkingFit):
            raise BayestfError("A deviance belongs to a family. For normal errors, see loglik and r2.")
        return fit.deviance

    def smooths(self) -> pd.DataFrame:
        """For each smooth: its `edf`, the most that it could have, its λ, and the outcome of `test`."""
        return smooth_tables.smooths_table(self._fitted, tested=True)

    def variogram(self, bins: int = 15) -> pd.DataFrame:
        """By distance: the semivariance of the `residual`, that of the fitted `model`, and that once `whitened`."""
        return spatial_tables.variogram_table(self._fitted, bins)

    def ljung_box(self, lags: int | None = None) -> pd.DataFrame:
        """The test that the periods' mean residuals are independent, up to each lag."""
        return spatial_tables.ljung_box_table(self._fitted, lags)

    @property
    def error_cov(self) -> pd.DataFrame:
        """Ω, the covariance of the series' errors within a period."""
        if self._fitted.model.spatial:
            raise BayestfError("Matérn errors have no matrix of series. See params, and variogram().")
        labels = self._fitted.model.panel.series_labels
        return pd.DataFrame(self._fitted.conditional.values.cov, index=labels, columns=labels, copy=True)

    def curve_cov(self, name: str | None = None) -> pd.DataFrame:
        """Γ, the covariance of a series' own curve around the mean, for a driver with `vary`."""
        return random_tables.variation_table(self._fitted, self._fitted.resolve(name))

    @property
    def orders(self) -> dict[str, int]:
        """What the data chose: an Almon polynomial's ``NAME_degree``, and a general Γ's ``NAME_rank``."""
        chosen = self._fitted.model.settings.chosen
        keys = (f"{name}_{kind}" for name in self._fitted.names for kind in ("degree", "rank"))
        return {key: int(chosen[key]) for key in keys if key in chosen}

    @property
    def weights(self) -> pd.Series:
        """Each series' weight in a curve that they share, ∝ Ω⁻¹1. They sum to one."""
        return tables.weights_table(self._fitted)

    def residuals(self, standardized: bool = False) -> pd.Series:
        """Observed less fitted, with the data's index. A `standardized` one is in standard deviations, given all
        the other rows; under a family it is the randomized quantile residual. With Matérn errors, the fitted values
        are the smooth part, without the field.
        """
        return tables.residuals_table(self._fitted)["standardized" if standardized else "residual"]

    def _by_cluster(self, column: str | None) -> Fitted:
        fitted = self._fitted
        if column is None:
            return fitted
        units = clusters_of(fitted.alignment, column, fitted.model.settings)
        return replace(fitted, model=fitted.model.clustered(units))

    def test(self, name: str | None = None, seed: int | None = None) -> significance.TestResult:
        """Whether the whole curve is zero, calibrated by simulation: `.statistic` and `.pvalue`."""
        require_seed(seed)
        if self._fitted.model.units.kind == "cluster":
            warn("test() relies on the model's error structure, and does not allow for cluster=.")
        return significance.curve_is_zero(self._fitted.model, self._fitted.resolve(name), np.random.default_rng(seed))

    def test_common(
        self,
        name: str | None = None,
        seed: int | None = None,
        *,
        n: int = 999,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> significance.TestResult:
        """Whether all series share the curve, calibrated by `n` simulations: `.statistic` and `.pvalue`.

        A small p-value says that their curves differ. The driver need not have `vary`.
        """
        require_integer("n", n, 19)
        run = Run.checked(seed, executor, checkpoint, progress)
        fitted = self._fitted
        return commonness.curve_is_common(fitted.model, fitted.resolve_driver(name), int(n), seed, run)

    def cross_validate(
        self,
        folds: int | str | None = None,
        *,
        cluster: str | None = None,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> skill.CrossValidation:
        """Predict runs of whole periods from the rest, estimating everything again each time.

        `folds` is a number, or ``"loo"`` for one period each. The default is "loo" up to 30 periods, else 10.
        `cluster` names a column whose groups are held out whole, in place of periods.
        """
        return skill.cross_validate(self._by_cluster(cluster), folds, Run.checked(0, executor, checkpoint, progress))

    def correction(
        self,
        new: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | None = None,
        interval: str = "confidence",
        *,
        level: float = 0.95,
        n: int = 2000,
        seed: int | None = None,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> float:
        """The factor by which the normal intervals of `predict` must be widened to hold their level, from `n` data
        sets that are simulated from this fit and fitted afresh. ``predict(method="corrected")`` applies it.
        """
        require_integer("n", n, 20)
        run = Run.checked(seed, executor, checkpoint, progress)
        predictor = partial(prediction.predict, new=new, tables=drivers, interval=interval, level=level, part="total")
        return intervals.correction(self._fitted, predictor, level, int(n), seed, run)

    def bootstrap(
        self,
        kind: str | None = None,
        n: int = 1000,
        refit: bool = False,
        seed: int | None = None,
        executor: Executor | None = None,
        *,
        cluster: str | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> "RegressionDraws":
        """Draws by resampling whole periods (blocks of them under `ar1`, or the model's clusters).

        Parameters
        ----------
        kind
            ``"residual"`` or ``"parametric"`` errors added to the fit; ``"case"``, the periods themselves;
            or ``"hessian"``, hyperparameters from their normal approximation and the curves given each.
            The default is "residual", or "parametric" for a family, which has no residual bootstrap.
        refit
            Estimate smoothing and variances again each time.
        cluster
            A column whose groups are resampled whole.
        executor, checkpoint, progress
            Any `concurrent.futures.Executor`; a folder that keeps finished pieces, so that the run can resume; and
            whether a long run shows a bar. The draws depend on the seed alone (docs/long-runs.md).
        """
        kind = ("parametric" if self._fitted.model.family else "residual") if kind is None else kind
        require_choice("kind", kind, bootstrap.KINDS)
        require_integer("n", n, 2)
        require_flag("refit", refit)
        run = Run.checked(seed, executor, checkpoint, progress)
        fitted = self._by_cluster(cluster)
        sample = bootstrap.bootstrap(fitted.model, fitted.estimate, kind, int(n), bool(refit), seed, run)
        fitted = replace(self._fitted, sample=sample)
        for finding in sampling_findings(sample):
            warn(str(finding))
        return RegressionDraws(self.model, fitted)


class RegressionDraws(RegressionResult, Draws):
    """Draws from NUTS or from a bootstrap. Intervals are their quantiles."""
