"""What the result of a regression shares with that of a hurdle, which is two of them."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, checked_number, require_integer, require_seed
from bayestf.core.records import Sample
from bayestf.engines.base import EffectCurves
from bayestf.engines.regression.checks.general import numerical_findings
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.comparison import same_rows, units_in_data_order, with_criterion
from bayestf.engines.regression.fitted.residuals import rows_table
from bayestf.engines.regression.reporting import tables
from bayestf.engines.regression.reporting.parts import DriverParts
from bayestf.engines.regression.reporting.surfaces import SurfaceView, surface_of
from bayestf.engines.regression.scenarios.attribution import Combine, attributable_table, why_not_attributable
from bayestf.engines.regression.scenarios.tables import aggregate_table, joint_draws, scenario_table
from bayestf.inference.crossval import CrossValidation, Holdout, cross_validate
from bayestf.inference.runs import SERIAL, Run
from bayestf.io.columns import logged_column
from bayestf.reporting.curves import Curve, on_scale, require_one_unit
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.findings import Finding
from bayestf.reporting.page import Report
from bayestf.reporting.scenarios import with_scenarios

if TYPE_CHECKING:
    from matplotlib.figure import Figure


CURVE_KINDS = ("curve", "timing", "exposure", "slices", "surface", "modifiers")


class PanelInferred(EffectCurves):
    family = "regression"
    criteria = ("evidence", "laplace", "aicc", "gcv", "cv")
    band_caveat = (
        "The frequentist and bootstrap bands leave out the bias of smoothing, so they are too narrow at sharp "
        "peaks. The Bayesian and NUTS bands allow for it on average over the curve, but they too cover a sharp "
        "peak less often than their level says."
    )
    unscored: ClassVar[str] = "their series or level occurs in no other fold"
    """Why cross-validation cannot score some rows."""
    table_names = (*tables.NAMES, *tables.OPTIONAL_NAMES, "index")

    @property
    @abstractmethod
    def fits(self) -> list[Fitted]:
        """Its regressions, of which the first has all the rows."""

    @property
    @abstractmethod
    def observed(self) -> Array: ...

    @property
    @abstractmethod
    def measure(self) -> str:
        """What its likelihood is of."""

    @abstractmethod
    def holdout(self, folds: int | str | None) -> Holdout: ...

    @abstractmethod
    def curves(
        self,
        name: str | None,
        series: object = None,
        band: str | None = None,
        per_sd: bool = False,
        at: object = None,
        given: Any = None,
    ) -> dict[str, Curve]: ...

    @abstractmethod
    def combining(self, name: str) -> Combine:
        """How the effects of a surface in its regressions add up to one on the mean."""

    @property
    def sample(self) -> Sample | None:
        return self.fits[0].sample

    @property
    def criterion(self) -> str:
        return self.fits[0].estimate.criterion

    @property
    def loglik(self) -> float:
        return sum(fitted.estimate.loglik for fitted in self.fits)

    @property
    def edf(self) -> float:
        return sum(fitted.estimate.edf for fitted in self.fits)

    @property
    def counts(self) -> tuple[float, int]:
        return sum(fitted.estimate.parameters for fitted in self.fits), len(self.observed)

    @property
    def response_words(self) -> str:
        """What a prediction is of."""
        return self.fits[-1].response

    @property
    def curve_names(self) -> list[str]:
        shared = [name for name in self.fits[0].smooths if all(name in own.smooths for own in self.fits)]
        return [*self.fits[0].drivers, *shared]

    def warnings(self) -> Iterator[Finding]:
        for fitted in self.fits:
            yield from numerical_findings(fitted)

    @abstractmethod
    def _figure(
        self, name: str | None, kind: str, simultaneous: bool, level: float, new: Any, part: str | None, **view: Any
    ) -> "Figure":
        """Any but the index and the data."""

    def plot(
        self,
        name: str | None,
        kind: str,
        simultaneous: bool,
        level: float,
        new: Any,
        part: str | None,
        drivers: Any,
        weights: Any,
        by: Any,
        per: float,
        **view: Any,
    ) -> "Figure":
        from bayestf.reporting.plots.index import draw_index
        from bayestf.reporting.plots.style import on_new_figure

        if kind not in ("curve", "timing"):
            require_one_unit(per)
        if kind == "data":
            return on_new_figure(self.draw_data)
        if kind == "index":
            return on_new_figure(partial(draw_index, table=self.index(new, weights, by, drivers, level)))
        if not (drivers is None and weights is None and by is None):
            raise BayestfError('drivers=, weights= and by= belong with kind="index".')
        if per != 1:
            return self.curve_figure(name, kind, level, simultaneous, per, **view)
        return self._figure(name, kind, simultaneous, level, new, part, **view)

    def draw_data(self, figure: "Figure") -> None:
        from bayestf.engines.regression.reporting import plots

        plots.data(figure, self.fits[0].alignment, self.fits[-1].response, self.observed)

    def index(self, new: Any, weights: Any, by: Any, drivers: Any, level: float) -> pd.DataFrame:
        """`aggregate`, by default for each period."""
        if by is None and (by := self.fits[0].alignment.as_given.description.time) is None:
            raise BayestfError("An index needs by=, or a model with time=.")
        return self.aggregate(new, weights, by, drivers, level)

    def curve_figure(
        self, name: str | None, kind: str, level: float, simultaneous: bool, per: float = 1, **view: Any
    ) -> "Figure":
        """For any of `CURVE_KINDS`. A driver shows its parts, unless it is one of several or is read at a point."""
        from bayestf.reporting.plots.curves import draw_curves
        from bayestf.reporting.plots.style import on_new_figure

        is_one = name is not None or view["given"] is not None or kind not in ("curve", "timing")
        if is_one or (self.driver_parts and len(self.fits[0].drivers) == 1):
            name = self.fits[0].resolve(name)
        is_plain = per != 1 or view["given"] is not None or view["per_sd"] or view["series"] is not None
        is_plain = is_plain or name not in self.driver_parts
        if kind != "timing" and not (kind == "curve" and is_plain):
            return on_new_figure(self._part_drawing(str(name), kind, level, simultaneous, view))
        curves = [("", self.one_curve(own, **view)) for own in (self.curve_names if name is None else [name])]
        curves = [(title, replace(curve, shows_timing=True) if kind == "timing" else curve) for title, curve in curves]
        curves = [
            (title, curve.per(per) if name or curve.name in self.fits[0].drivers else curve) for title, curve in curves
        ]
        if not curves:
            raise BayestfError('The model has no driver or smooth, so no curve to plot. Try plot(kind="residuals").')
        return on_new_figure(partial(draw_curves, curves=curves, level=level, simultaneous=simultaneous))

    def _part_drawing(
        self, name: str, kind: str, level: float, simultaneous: bool, view: dict[str, Any]
    ) -> Callable[["Figure"], None]:
        from bayestf.engines.regression.reporting.part_plots import draw_modified, draw_surface

        design = self.fits[0].model.panel.design
        if kind != "modifiers" and (design.surface(name) or kind == "exposure"):
            surface = self.surface_view(name, view["series"], view["band"], view["given"])
            return partial(draw_surface, view=surface, kind=kind, level=level, simultaneous=simultaneous)
        if not design.modified(name):
            needs = "by=" if kind == "modifiers" else "by= or form=bt.Surface()"
            raise BayestfError(f"plot(kind={kind!r}) needs a driver with {needs}, and {name!r} is none.")
        if view["given"] is not None or simultaneous:
            raise BayestfError("This plot has pointwise bands at several values. For one, use plot(given=...) alone.")
        return partial(
            draw_modified,
            parts=design.modified(name),
            curve_at=partial(self._curve_at, name, view),
            kind=kind,
            level=level,
        )

    def bands_of(self, name: str | None, series: object) -> list[Curve]:
        return [self.one_curve(name, series=series)] if self.fits[0].has_draws else super().bands_of(name, series)

    def surface_view(
        self, name: str | None, series: object = None, band: str | None = None, given: Any = None
    ) -> SurfaceView:
        name = self.fits[0].resolve_driver(name)
        slopes = self.one_curve(name, series=series, band=band)
        assert isinstance(slopes, DriverView)
        fits = [fitted.of_series(series).at(name, given) for fitted in self.fits]
        if fits[0].reading(name).value is not None:
            raise BayestfError(f"Give the values of {name!r} itself as values=, and not in given=.")
        return surface_of(fits, slopes, self.combining(name), band)

    def exposure(
        self,
        name: str | None,
        values: Any,
        start: Any,
        end: Any,
        simultaneous: bool,
        level: float,
        scale: str,
        **view: Any,
    ) -> pd.DataFrame:
        surface = self.surface_view(name, **view)
        return on_scale(surface.exposure(values, start, end, level, simultaneous), scale, surface.slopes.is_log_ratio)

    def surface(self, name: str | None, values: Any, level: float, scale: str, **view: Any) -> pd.DataFrame:
        surface = self.surface_view(name, **view)
        return on_scale(surface.whole(values, level), scale, surface.slopes.is_log_ratio)

    def optimum(self, name: str | None, kind: str, start: Any, end: Any, level: float, **view: Any) -> pd.DataFrame:
        surface = self.surface_view(name, **view)
        stretch = surface.slopes.stretch(start, end)
        found = surface.optimum(kind, level, stretch)
        surface.warn_of_edge(found, kind, stretch)
        return found.table(pd.Index([kind], name=surface.name))

    def attributable(self, name: str | None, low: Any, high: Any, level: float) -> pd.DataFrame:
        low, high = (
            -np.inf if low is None else checked_number("low", low),
            np.inf if high is None else checked_number("high", high),
        )
        if low > high:
            raise BayestfError(f"low={low:g} lies above high={high:g}.")
        surface = self.surface_view(name)
        surface.warn_of_edge(surface.optimum("min", level), "min")
        return self._attributable(surface, low, high, level)

    def _attributable(self, surface: SurfaceView, low: float, high: float, level: float) -> pd.DataFrame:
        return attributable_table(
            self.fits, self.combining(surface.name), surface.name, surface.searched(), low, high, level
        )

    @cached_property
    def driver_parts(self) -> dict[str, DriverParts]:
        """Of each driver that has any."""
        design, last, found = self.fits[0].model.panel.design, self.fits[-1], {}
        is_count = last.model.distribution.discrete if last.model.distribution else bool(logged_column(last.response))
        for name in dict.fromkeys(part.driver for part in design.parts):
            surface = self.surface_view(name) if design.surface(name) else None
            has_fraction = is_count and not why_not_attributable(last, name)
            found[name] = DriverParts(
                surface=surface,
                modified=design.modified(name),
                curve_at=partial(self._curve_at, name, {}),
                attributable=partial(self._attributable, surface) if surface and has_fraction else None,
                response=last.response,
                link=last.link,
            )
        return found

    def _curve_at(self, name: str, view: dict[str, Any], given: Any) -> Curve:
        return self.one_curve(name, **view | {"given": given})

    def draws(self, new: Any, drivers: Any, n: int, seed: int | None) -> Array:
        require_integer("n", n, 1, limits.DRAWS)
        require_seed(seed)
        return joint_draws(self.fits, new, drivers, int(n), seed)

    def aggregate(self, new: Any, weights: Any, by: Any, drivers: Any, level: float) -> pd.DataFrame:
        return aggregate_table(self.fits, new, drivers, weights, by, level)

    def scenario(self, changes: Any, new: Any, by: Any, level: float) -> pd.DataFrame:
        return scenario_table(self.fits, changes, new, by, level)

    def with_scenarios(self, report: Report, scenarios: Mapping[str, Any]) -> Report:
        series = self.fits[0].alignment.description.series
        return with_scenarios(report, scenarios, self.scenario, series, self.response_words)

    def cross_validate(self, folds: int | str | None, run: Run) -> CrossValidation:
        alignment = self.fits[0].alignment.as_given

        def unscored(rows: Array) -> str:
            which = alignment.rows.account(np.sort(alignment.used[rows]))
            return f"{self.unscored}: {which}"

        return cross_validate(self.holdout(folds), run, partial(rows_table, self.fits[0]), unscored)

    @property
    def skill_terms(self) -> tuple[str, str] | None:
        model = self.fits[0].model
        if not (model.curves or model.spatial):
            return None
        units = "blocks of periods" if model.units.kind == "block" else f"{model.units.kind}s"
        return units, "the same model without drivers" if self.fits[0].drivers else "a constant mean"

    def require_same_data(self, other: "PanelInferred", labels: str) -> None:
        ours, theirs = np.sort(self.observed), np.sort(other.observed)
        same_values = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0)
        if not (same_values and same_rows(self.fits[0], other.fits[0])):
            raise BayestfError(
                f"{labels} were fitted to different rows or responses ({len(ours):,} and {len(theirs):,} rows), so "
                "they do not compare. model.without() keeps the rows."
            )
        if self.measure != other.measure:
            raise BayestfError(
                f"{labels} have likelihoods of {self.measure} and of {other.measure}, so they do not compare. "
                "Use cross_validate()."
            )

    def loo_units(self) -> tuple[Index, Index]:
        return units_in_data_order(self.fits[0])

    @classmethod
    def criteria_table(cls, fits: Mapping[str, Self], by: str | None) -> tuple[pd.DataFrame, str]:
        if by == "cv" or (by is None and any(fit.fits[0].model.sampled for fit in fits.values())):
            rows = {label: {"edf": fit.edf, "cv": fit.cross_validate(None, SERIAL).rmse} for label, fit in fits.items()}
            return pd.DataFrame.from_dict(rows, orient="index"), "cv"
        for fit in fits.values():
            fit.fits[0].model.require_integrable("by=", repr(by))
        rows = {label: {"edf": fit.edf, "loglik": fit.loglik, "aicc": fit.aicc} for label, fit in fits.items()}
        parts = {label: fit.fits for label, fit in fits.items()}
        return with_criterion(pd.DataFrame.from_dict(rows, orient="index"), parts, by)
