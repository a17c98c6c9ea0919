"""`plot`: an engine's own drawings, and the figure of curves that all share."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from bayestf.core.errors import BayestfError, require_choice
from bayestf.engines.requests import Ahead, Drawing, PlotOptions, View
from bayestf.results.calls.base import Calls, public
from bayestf.results.support import AnyEngine, of_parts, without_extension

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_CURVES = ("curve", "timing", "series", "exposure", "slices", "surface", "modifiers", "difference", "states")
_PLOT_KINDS = (
    *_OF_CURVES,
    *("data", "fitted", "residuals", "qq", "predictive", "trace", "variogram", "map", "index", "forecast", "dates"),
    *("loadings", "denoised", "eigenfunctions", "covariance"),
)


class PlotCalls(Calls):
    @public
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
        subjects: object = None,
        parameter_uncertainty: bool = True,
        steps: int | None = None,
        c: pd.DataFrame | None = None,
        d: pd.DataFrame | None = None,
        given: Mapping[str, object] | None = None,
        drivers: Mapping[str, pd.DataFrame] | str | None = None,
        weights: str | ArrayLike | None = None,
        by: str | None = None,
        per: float = 1,
    ) -> "Figure":
        """Draw the curves, or a diagnostic.

        Parameters
        ----------
        kind
            ``"curve"``, the raw ``"data"``, ``"residuals"``, or ``"trace"`` for NUTS.
            ``"timing"`` adds the probabilities and the windows'
            dates to a curve, as `Adaptive` and `Weights` always do. A regression also has ``"series"``, ``"qq"``,
            ``"predictive"``, ``"index"``, ``"variogram"`` and ``"map"``; a functional one ``"difference"``,
            ``"denoised"``, ``"eigenfunctions"`` and ``"covariance"``; a MARSS model ``"states"``, ``"fitted"``,
            ``"forecast"`` and ``"loadings"``. A `bt.Surface` has ``"exposure"``, ``"slices"`` and ``"surface"``, a heat
            map. A driver with ``by=`` has the last two, and ``"modifiers"`` for both.
        name, simultaneous, level, band, per_sd, series, parameter_uncertainty, given, per
            As in `curve`. Without a name, all are drawn. A kind may stand in its place, as in ``plot("data")``, unless
            the model has something of that name.
        new, part
            For a map: the rows and the part to `predict`.
        subjects
            For denoised curves: whose.
        steps, c, d, drivers
            For a forecast, as in `forecast`.
        weights, by
            For ``"index"``, with `new` and `drivers`: as in `aggregate`. `by` defaults to the model's time.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> len(fit.plot("soi", simultaneous=True).axes)
        1
        """
        from bayestf.reporting.plots.style import on_new_figure

        if name in _PLOT_KINDS and name not in self._engine.plot_names:
            name, kind = None, str(name)
        view, ahead = View(series, band, given, per_sd, None, parameter_uncertainty), Ahead(steps, c, d, drivers)
        asked = PlotOptions(name, kind, level, simultaneous, per, view, ahead, new, part, subjects, weights, by)
        return on_new_figure(_drawing(self._engine, asked))


def _drawing(engine: AnyEngine, asked: PlotOptions) -> Drawing:
    from bayestf.reporting.plots.curves import draw_curves

    kind = asked.kind
    holds = kind in (*_OF_CURVES, "trace") and not asked.ahead.steps and (engine.curve_names or kind == "trace")
    if engine.posterior.extension is not None and not holds:
        raise BayestfError(without_extension(engine, f"plot(kind={kind!r})"))
    own, of_curves = engine.plots(asked), engine.curve_plots(asked)
    of_curves |= {"timing": of_curves["curve"]} if of_curves else {}
    if engine.parts and kind in _PLOT_KINDS and kind not in own | of_curves:
        raise BayestfError(of_parts(f"plot(kind={kind!r})"))
    require_choice("kind", kind, dict.fromkeys(["curve", *of_curves, *own]))
    view = asked.view
    reads_curve = asked.simultaneous or view.per_sd or not (view.series is view.band is view.given is None)
    if reads_curve and kind not in _OF_CURVES:
        raise BayestfError(f"plot(kind={kind!r}) takes no series=, band=, given=, per_sd= or simultaneous=.")
    if kind in own:
        if asked.per != 1:
            raise BayestfError("per= belongs with the plot of a driver's curve, or of its timing.")
        return own[kind]
    curves = of_curves[kind]()
    # Among several curves, `per` is for those that are effects per unit.
    has_effects = any(curve.is_per_unit for _, curve in curves)
    curves = [(title, one.per(asked.per) if one.is_per_unit or not has_effects else one) for title, one in curves]
    if kind == "timing":
        curves = [(title, replace(curve, shows_timing=True)) for title, curve in curves]
    return partial(draw_curves, curves=curves, level=asked.level, simultaneous=asked.simultaneous)
