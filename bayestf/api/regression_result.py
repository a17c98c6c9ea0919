"""The calls that the fit and the draws of a regression both answer."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayestf.api.results import Result, of_family
from bayestf.core.errors import BayestfError, require_choice, require_integer, require_level, require_seed
from bayestf.core.files import write_atomically
from bayestf.inference import features
from bayestf.reporting import checks, derived, intervals, prediction, random_tables, tables, text
from bayestf.reporting.findings import Findings
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.grids import smooth_grid
from bayestf.reporting.replicates import replicates_table
from bayestf.reporting.words import Text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from bayestf.api.model import Model


class CurveResult(Result):
    """The curves of a `TransferFunction` or a `GAM`.

    The `name` of a driver or smooth may be left out where the model has only one. `band` is for a `Fit`: ``"bayesian"``
    (the default) or ``"frequentist"``. `per_sd` scales each position by the driver's standard deviation there. With
    ``scale="response"``, effects under a log or logit link are ratios of means or of odds.
    """

    def __init__(self, model: "Model", fitted: Fitted) -> None:
        self.model = model
        self._fitted = fitted

    def __repr__(self) -> str:
        fitted = self._fitted
        return f"<{'Draws' if fitted.sample else 'Fit'} of {fitted.response}. {text.method_line(fitted)}>"

    def curve(
        self,
        name: str | None = None,
        simultaneous: bool = False,
        series: object = None,
        *,
        level: float = 0.95,
        band: str | None = None,
        per_sd: bool = False,
        at: object = None,
        scale: str = "link",
    ) -> pd.DataFrame:
        """The transfer function ψ: the effect of one more unit of the driver at each position.

        A `simultaneous` band holds at all positions at once. Where the driver has `vary`, this is the
        mean curve φ, or with `series` that series' own. A smooth such as ``"s(depth)"`` is given on a grid
        over its data, or `at` your own values.
        """
        fitted, name = self._fitted.of_series(series), self._fitted.resolve(name)
        if at is not None:
            if name not in fitted.smooths or per_sd:
                raise BayestfError("at= is for smooths, and per_sd for drivers, whose positions are fixed.")
            require_level(level)
            points = smooth_grid(fitted.smooths[name], at)
            curve = fitted.smooth_spread(name, points, band).band(level, simultaneous=simultaneous)
        else:
            points, curve = (
                tables.positions(fitted, name),
                tables.curve_band(fitted, name, level, simultaneous, band, per_sd),
            )
        return tables.on_scale(fitted, tables.band_table(curve, points), scale)

    def total(
        self,
        name: str | None = None,
        start: object = None,
        end: object = None,
        *,
        level: float = 0.95,
        band: str | None = None,
        per_sd: bool = False,
        series: object = None,
        scale: str = "link",
    ) -> pd.DataFrame:
        """The curve summed from `start` to `end`, both included: the effect of one more unit throughout."""
        fitted, name = self._fitted.of_series(series), self._fitted.resolve_driver(name)
        return tables.on_scale(fitted, tables.total_table(fitted, name, start, end, level, band, per_sd), scale)

    def windows(
        self,
        name: str | None = None,
        simultaneous: bool = True,
        *,
        level: float = 0.95,
        band: str | None = None,
        series: object = None,
        scale: str = "link",
    ) -> pd.DataFrame:
        """The stretches where the band excludes zero, with their sign, peak and summed effect (mean, for a smooth)."""
        fitted, name = self._fitted.of_series(series), self._fitted.resolve(name)
        return tables.on_scale(fitted, tables.windows_table(fitted, name, level, simultaneous, band), scale)

    def modes(
        self,
        name: str | None = None,
        simultaneous: bool = True,
        *,
        level: float = 0.95,
        band: str | None = None,
        series: object = None,
    ) -> int:
        """The number of peaks above zero and troughs below it at which the band excludes zero."""
        curve = tables.curve_band(self._fitted.of_series(series), self._fitted.resolve(name), level, simultaneous, band)
        return len(features.modes(curve))


class RegressionResult(CurveResult):
    """The result of a `TransferFunction` or a `GAM`. `CurveResult` has its curves."""

    def _described(self) -> list[tuple[str, str]]:
        return text.describe(self._fitted.alignment, self._fitted.model, self.model._errors_reason)

    def parameters(self, level: float = 0.95, *, scale: str = "link") -> pd.DataFrame:
        """Coefficients, then error and smoothing parameters. `scale` applies to the coefficients."""
        return tables.params_table(self._fitted, level, scale)

    def simulate(self, n: int = 200, seed: int | None = None) -> pd.DataFrame:
        """`n` new responses for each fitted row, each from a draw of the parameters: the posterior predictive."""
        require_integer("n", n, 1)
        require_seed(seed)
        return replicates_table(self._fitted, int(n), seed)

    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The effects of a term such as (1 + x | group), indexed by level and term."""
        return random_tables.effects_table(self._fitted, group, level)

    def predict(
        self,
        new: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | None = None,
        interval: str = "confidence",
        *,
        level: float = 0.95,
        part: str = "total",
        method: str | None = None,
        sigma: float | None = None,
        scale: str = "response",
    ) -> pd.DataFrame:
        """The formula's left side for each row of `new`, or of the fitted data.

        ``.attrs["uncertainty"]`` says what the intervals allow for.

        Parameters
        ----------
        drivers
            New tables by driver's name. Each takes the place of the fitted record, and must cover whole windows.
        interval
            ``"prediction"`` adds the noise of a new observation.
        part
            With Matérn errors the ``"total"`` is kriged, and is the ``"smooth"`` part (all the terms) plus the
            ``"field"``. A period that was not sampled has only what `ar1` or a persistent field carry over.
        method, sigma
            For a `Fit`: ``"normal"``, ``"t"``, ``"hessian"`` or ``"corrected"`` intervals, or those of a known
            `sigma` (docs/results.md). The default is Student's t where that is exact, and otherwise normal.
        scale
            ``"link"`` gives a family's linear predictor. On the response's scale, the estimate is the mean in a typical
            period, and a prediction interval lies in the response's own support.
        """
        require_level(level)
        predictor = partial(
            prediction.predict, new=new, tables=drivers, interval=interval, level=level, part=part, scale=scale
        )
        return intervals.by_method(self._fitted, predictor, method, sigma, level)

    def derive(self, function: Callable[[Mapping[str, Any]], Any], *, level: float = 0.95) -> pd.DataFrame:
        """An interval for a function of the parameters and curves.

        It is given a mapping from each name in `params` to a number, and from each driver's or smooth's name to
        its curve as a Series. ``"NAME_series"`` is a frame with a column for each series' own curve, and
        ``"GROUP_effect"`` one with a row for each level. It returns a number, or several in an array, dict or Series.
        """
        return derived.derive(self._fitted, function, level)

    def summary(self, level: float = 0.95) -> str:
        """The model, its parameters, totals and windows, as text."""
        return Text(text.summary(self._fitted, self._described(), level))

    def check(self) -> Findings:
        """What is doubtful about the fit, in plain words, each with a remedy. `.ok` if nothing is."""
        return checks.all_findings(self._fitted)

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
        new: pd.DataFrame | None = None,
        part: str | None = None,
    ) -> "Figure":
        """A Matplotlib figure.

        `kind` is ``"curve"`` (of one driver or smooth, or of all), ``"series"`` (all series' own curves around
        their mean), ``"residuals"`` (against fit and time, with their Q-Q plot), ``"qq"``, ``"predictive"`` (the data
        beside simulated ones), or ``"trace"`` for NUTS.
        With Matérn errors it may be ``"variogram"``, or ``"map"``: a `part` of the prediction for `new`, with its
        standard error.
        """
        from bayestf.reporting import diagnostic_plots, maps, plots
        from bayestf.reporting.plot_style import on_new_figure

        fitted = self._fitted.of_series(series)
        others: dict[str, Callable[..., None]] = {
            **{kind: getattr(diagnostic_plots, kind) for kind in ("residuals", "qq", "predictive", "trace")},
            "variogram": maps.variogram,
            "map": partial(maps.prediction_map, new=new, part=part),
        }
        require_choice("kind", kind, ("curve", "series", *others))
        if name in (*others, "series") and name not in fitted.names:
            kind, name = str(name), None
        if kind == "curve" and name is None and fitted.model.spatial and not fitted.model.curves:
            kind = "map" if fitted.model.spatial.matern.y else "variogram"
        if kind == "map" and not fitted.model.spatial and fitted.smooths:
            raise BayestfError("A map is of Matérn errors. plot() draws a smooth of two covariates as a surface.")
        if kind != "map" and (new is not None or part is not None):
            raise BayestfError('new= and part= belong with kind="map".')
        if kind in others:
            return on_new_figure(lambda figure: others[kind](figure, fitted))
        if kind == "series":
            name = fitted.resolve(name)
            return on_new_figure(lambda f: plots.series(f, self._fitted, name, level, simultaneous, per_sd))
        names = [*fitted.names, *fitted.smooths] if name is None else [fitted.resolve(name)]
        return on_new_figure(lambda figure: plots.curves(figure, fitted, names, level, simultaneous, band, per_sd))

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, beside: Sequence[Result] = ()) -> Path:
        """Write one self-contained HTML file. The bands of the results `beside` are compared with this one's."""
        from bayestf.reporting.html import build_report

        report = build_report(self._fitted, self._described(), title, fitted_of(beside))
        return write_atomically(path, report.html.encode())

    def _groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.reporting.datasets import groups

        return groups(self._fitted)


def fitted_of(results: Sequence[object]) -> list[Fitted]:
    return [result._fitted for result in of_family(results, CurveResult)]  # type: ignore[type-abstract]
