"""The results of ``family="hurdle_gamma"``: a binomial fit of presence, and a gamma fit of the positive values."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayestf.api.regression_fit import RegressionDraws, RegressionFit
from bayestf.api.regression_result import CurveResult, RegressionResult
from bayestf.api.results import Draws, Fit, Result, of_family
from bayestf.core.errors import BayestfError, require_level, require_seed
from bayestf.core.files import write_atomically
from bayestf.inference.runs import Folder, Run
from bayestf.inference.significance import TestResult
from bayestf.reporting import derived, hurdle
from bayestf.reporting.findings import Findings
from bayestf.reporting.hurdle import PARTS, HurdleFitted
from bayestf.reporting.skill import CrossValidation
from bayestf.reporting.words import Text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from bayestf.api.model import Model


def two_seeds(seed: int | None) -> list[int]:
    """The parts are independent, so their draws must be too."""
    require_seed(seed)
    return np.random.SeedSequence(seed).generate_state(2).tolist()


class HurdleResult(CurveResult):
    """Its curves are effects on the log of the mean, zeros included, at the data's mean chance of presence.

    Attributes
    ----------
    presence, positive
        The parts, each a whole result of its own. Their parameters' names begin with theirs here.
    """

    _fitted: HurdleFitted

    def __init__(self, model: "Model", presence: RegressionResult, positive: RegressionResult) -> None:
        super().__init__(model, HurdleFitted.of(presence._fitted, positive._fitted))
        self.presence, self.positive = presence, positive
        self._parts: dict[str, Any] = dict(zip(PARTS, (presence, positive), strict=True))

    def __repr__(self) -> str:
        return "\n".join(map(repr, self._parts.values()))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(RegressionFit, name):
            raise AttributeError(f"Each part of a hurdle model has its own. Use .presence.{name}, or .positive.{name}.")
        return object.__getattribute__(self, name)

    def parameters(self, level: float = 0.95, *, scale: str = "link") -> pd.DataFrame:
        return hurdle.params_table(self._fitted, level, scale)

    def predict(
        self,
        new: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | None = None,
        interval: str = "confidence",
        *,
        level: float = 0.95,
        part: str = "total",
        scale: str = "response",
    ) -> pd.DataFrame:
        """The mean with zeros included, or with ``scale="link"`` its log. A prediction interval may begin at zero."""
        return hurdle.predict(self._fitted, new, drivers, interval, level, part, scale)

    def derive(self, function: Callable[[Mapping[str, Any]], Any], *, level: float = 0.95) -> pd.DataFrame:
        """An interval for a function of both parts' parameters and curves, such as ``p["presence_temp"]``."""
        require_level(level)
        parts = {f"{part}_": result._fitted for part, result in self._parts.items()}
        return derived.derive_from(parts, function, level)

    def summary(self, level: float = 0.95) -> str:
        return Text("\n\n".join(f"The {part} part\n{own.summary(level)}" for part, own in self._parts.items()))

    def check(self) -> Findings:
        return hurdle.of_parts({part: own.check() for part, own in self._parts.items()})

    def plot(
        self,
        name: str | None = None,
        *,
        kind: str = "curve",
        simultaneous: bool = False,
        level: float = 0.95,
        band: str | None = None,
        per_sd: bool = False,
        series: object = None,
    ) -> "Figure":
        """The curves. The parts have the other kinds, as in ``.positive.plot(kind="residuals")``."""
        from bayestf.reporting import plots
        from bayestf.reporting.plot_style import on_new_figure

        if kind != "curve":
            raise BayestfError(
                f"Each part of a hurdle model has its own. Use .presence.plot(kind={kind!r}), or .positive."
            )
        fitted = self._fitted.of_series(series)
        names = [*fitted.names, *fitted.smooths] if name is None else [fitted.resolve(name)]
        return on_new_figure(lambda figure: plots.curves(figure, fitted, names, level, simultaneous, band, per_sd))

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, beside: Sequence[Result] = ()) -> Path:
        """Write one self-contained HTML file, with both parts."""
        from bayestf.reporting.html import build_report
        from bayestf.reporting.hurdle_html import hurdle_report

        others = of_family(beside, HurdleResult)
        reports = {
            part: build_report(own._fitted, own._described(), None, [other._parts[part]._fitted for other in others])
            for part, own in self._parts.items()
        }
        return write_atomically(path, hurdle_report(self._fitted, title, reports).html.encode())

    def _groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.reporting.datasets import hurdle_groups

        return hurdle_groups(self._fitted)


class HurdleFit(HurdleResult, Fit):
    presence: RegressionFit
    positive: RegressionFit

    @property
    def criterion(self) -> str:
        return self.presence.criterion

    @property
    def loglik(self) -> float:
        return self.presence.loglik + self.positive.loglik

    @property
    def edf(self) -> float:
        return self.presence.edf + self.positive.edf

    @property
    def r2(self) -> float:
        """The share of the response's variance within series that the fit explains."""
        fitted = self._fitted
        y, series = fitted.y, fitted.model.panel.design.series
        within = y - (np.bincount(series, y) / np.bincount(series))[series]
        return float(1 - (self.residuals() ** 2).sum() / (within @ within))

    @property
    def _counts(self) -> tuple[float, int]:
        return self.presence._counts[0] + self.positive._counts[0], self.presence._counts[1]

    def residuals(self, standardized: bool = False) -> pd.Series:
        """Observed less fitted. A `standardized` one is the randomized quantile residual."""
        return hurdle.residuals_table(self._fitted)["standardized" if standardized else "residual"]

    def test(self, name: str | None = None, seed: int | None = None) -> TestResult:
        """Whether the curve is zero in both parts: their tests, combined by Fisher's method."""
        tests = [
            own.test(name, part_seed) for own, part_seed in zip(self._parts.values(), two_seeds(seed), strict=True)
        ]
        statistic, simulations = -2 * float(np.log([test.pvalue for test in tests]).sum()), tests[0].simulations
        return TestResult(statistic, max(float(chdtrc(4, statistic)), 1 / (1 + simulations)), simulations)

    def cross_validate(
        self,
        folds: int | str | None = None,
        *,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Predict runs of whole periods from the rest, zeros included."""
        return hurdle.cross_validate(self._fitted, folds, Run.checked(0, executor, checkpoint, progress))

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
    ) -> "HurdleDraws":
        """Each part's own bootstrap, paired."""
        Run.checked(seed, executor, checkpoint, progress)
        options = {"cluster": cluster, "checkpoint": checkpoint, "progress": progress}
        pairs = zip(self._parts.values(), two_seeds(seed), strict=True)
        return HurdleDraws(
            self.model, *(own.bootstrap(kind, n, refit, seed, executor, **options) for own, seed in pairs)
        )


class HurdleDraws(HurdleResult, Draws):
    presence: RegressionDraws
    positive: RegressionDraws
