"""What the engines of a regression, of a hurdle and of events share. Each is made of one regression, or of two."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.data.drivers.changes import Change
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.engines.base import CurvePlots, Engine
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.comparison import same_rows, units_in_data_order, with_criterion
from bayestf.engines.regression.fitted.residuals import rows_table
from bayestf.engines.regression.prediction.attribution import Combine, attributable_table, why_not_attributable
from bayestf.engines.regression.prediction.means import mean_draws, predictors_of, summed_means
from bayestf.engines.regression.prediction.rows import (
    NewRows,
    changed_rows,
    groups_of,
    in_every_period,
    rows_of,
    weights_of,
)
from bayestf.engines.regression.reporting import tables
from bayestf.engines.regression.reporting.parts import DriverParts
from bayestf.engines.regression.reporting.surfaces import SurfaceView, surface_of
from bayestf.engines.requests import Drawing, PlotOptions, View
from bayestf.inference.uncertainty import Band
from bayestf.io.columns import logged_column
from bayestf.reporting.curves import Curve
from bayestf.reporting.drivers.view import DriverView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PART_KINDS = ("exposure", "slices", "surface", "modifiers")


class PanelEngine(Engine[Fitted]):
    """Its `fitted` is the regression that has all the rows."""

    compares_as = "regression"
    criteria = ("evidence", "laplace", "aicc", "gcv", "cv")
    band_caveat = (
        "The frequentist and bootstrap bands leave out the bias of smoothing, so they are too narrow at sharp "
        "peaks. The Bayesian and NUTS bands allow for it on average over the curve, but they too cover a sharp "
        "peak less often than their level says."
    )
    unscored: ClassVar[str] = "their series or level occurs in no other fold"
    """Why cross-validation cannot score some rows."""
    table_names = (*tables.NAMES, *tables.OPTIONAL_NAMES, "index")
    sum_words: ClassVar[str] = "a sum of means of {}"
    change_words: ClassVar[str] = "the change in the mean of {}"
    noise_words: ClassVar[str] = "noise of single observations"

    @property
    def fits(self) -> list[Fitted]:
        return [self.fitted]

    @property
    def observed(self) -> Array:
        return self.fitted.model.panel.y

    @property
    @abstractmethod
    def measure(self) -> str:
        """What its likelihood is of."""

    @abstractmethod
    def own_plots(self, asked: PlotOptions) -> dict[str, Drawing]: ...

    def combining(self, name: str) -> Combine:
        """How the effects of a surface in its regressions add up to one on the mean."""
        return lambda effects: effects[0]

    @property
    def drivers(self) -> Sequence[AnyDriver]:
        return self.fitted.alignment.description.drivers

    def threads(self) -> AbstractContextManager[object]:
        return self.fitted.model.threads()

    @property
    def loglik(self) -> float:
        return sum(fitted.posterior.loglik for fitted in self.fits)

    @property
    def edf(self) -> float:
        return sum(fitted.latent.edf for fitted in self.fits)

    @property
    def counts(self) -> tuple[float, int]:
        return sum(fitted.latent.parameters for fitted in self.fits), len(self.observed)

    @property
    def response_words(self) -> str:
        """What a prediction is of."""
        return self.fits[-1].response

    @property
    def curve_names(self) -> list[str]:
        shared = [name for name in self.fitted.smooths if all(name in own.smooths for own in self.fits)]
        return [*self.fitted.drivers, *shared]

    def _plotted_name(self, asked: PlotOptions) -> str | None:
        """None stands for all curves."""
        is_one = asked.name is not None or asked.view.given is not None or asked.kind not in ("curve", "timing")
        return self.fitted.resolve(asked.name) if is_one or (self.driver_parts and len(self.drivers) == 1) else None

    def curve_plots(self, asked: PlotOptions) -> CurvePlots:
        def curves() -> list[tuple[str, Curve]]:
            if not (names := [name] if (name := self._plotted_name(asked)) else self.curve_names):
                raise BayestfError(
                    'The model has no driver or smooth, so no curve to plot. Try plot(kind="residuals").'
                )
            return [("", self.one_curve(own, asked.view)) for own in names]

        return {"curve": curves}

    def plots(self, asked: PlotOptions) -> dict[str, Drawing]:
        """A driver's curve shows its parts, unless it is one of several or is read at a point."""
        from bayestf.reporting.plots.index import draw_index

        kind, view, spatial, own = asked.kind, asked.view, self.fitted.model.spatial, self.own_plots(asked)
        found: dict[str, Drawing] = dict.fromkeys(_PART_KINDS, partial(self._draw_parts, asked))
        found |= own | {
            "index": lambda figure: draw_index(
                figure, self.index(asked.new, asked.weights, asked.by, asked.ahead.drivers, asked.level)
            ),
            "data": self.draw_data,
        }
        if kind == "curve" and asked.name is None and spatial and not self.curve_names:
            found["curve"] = own[kind := "map" if spatial.matern.y or "variogram" not in own else "variogram"]
        is_whole = asked.per == 1 and view.given is None and view.series is None and not view.per_sd
        if kind == "curve" and is_whole and self._plotted_name(asked) in self.driver_parts:
            found["curve"] = partial(self._draw_parts, asked)
        if kind != "index" and not (asked.ahead.drivers is None and asked.weights is None and asked.by is None):
            raise BayestfError('drivers=, weights= and by= belong with kind="index".')
        if kind not in ("map", "index") and not (asked.new is None and asked.part is None):
            raise BayestfError('new= and part= belong with kind="map".')
        return found

    def draw_data(self, figure: "Figure") -> None:
        from bayestf.engines.regression.reporting import plots

        plots.data(figure, self.fitted.alignment, self.fits[-1].response, self.observed)

    def _draw_parts(self, asked: PlotOptions, figure: "Figure") -> None:
        from bayestf.engines.regression.reporting.part_plots import draw_modified, draw_surface

        name, kind, design = self.fitted.resolve(asked.name), asked.kind, self.fitted.model.panel.design
        if kind != "modifiers" and (design.surface(name) or kind == "exposure"):
            draw_surface(figure, self.surface_view(name, asked.view), kind, asked.level, asked.simultaneous)
        elif not design.modified(name):
            needs = "by=" if kind == "modifiers" else "by= or form=bt.Surface()"
            raise BayestfError(f"plot(kind={kind!r}) needs a driver with {needs}, and {name!r} is none.")
        elif asked.view.given is not None or asked.simultaneous:
            raise BayestfError("This plot has pointwise bands at several values. For one, use plot(given=...) alone.")
        else:
            draw_modified(figure, design.modified(name), partial(self._curve_at, name, asked.view), kind, asked.level)

    def _curve_at(self, name: str, view: View, given: Any) -> Curve:
        return self.one_curve(name, view._replace(given=given))

    def surface_view(self, name: str | None, view: View = View()) -> SurfaceView:
        name = self.fitted.resolve_driver(name)
        slopes = self.one_curve(name, View(view.series, view.band))
        assert isinstance(slopes, DriverView)
        fits = [fitted.of_series(view.series).at(name, view.given) for fitted in self.fits]
        if fits[0].reading(name).value is not None:
            raise BayestfError(f"Give the values of {name!r} itself as values=, and not in given=.")
        return surface_of(fits, slopes, self.combining(name), view.band)

    def attributable(self, surface: SurfaceView, low: float, high: float, level: float) -> pd.DataFrame:
        return attributable_table(
            self.fits, self.combining(surface.name), surface.name, surface.searched(), low, high, level
        )

    @cached_property
    def driver_parts(self) -> dict[str, DriverParts]:
        """Of each driver that has any."""
        design, last, found = self.fitted.model.panel.design, self.fits[-1], {}
        is_count = last.model.distribution.discrete if last.model.distribution else bool(logged_column(last.response))
        for name in dict.fromkeys(part.driver for part in design.parts):
            surface = self.surface_view(name) if design.surface(name) else None
            has_fraction = is_count and not why_not_attributable(last, name)
            found[name] = DriverParts(
                surface=surface,
                modified=design.modified(name),
                curve_at=partial(self._curve_at, name, View()),
                attributable=partial(self.attributable, surface) if surface and has_fraction else None,
                response=last.response,
                link=last.link,
            )
        return found

    def joint_draws(self, rows: NewRows, size: int, seed: int | None) -> Array:
        """Of the mean response: (size, rows)."""
        draws = np.empty((size, len(rows.table)))
        for own, (means,) in mean_draws(predictors_of(self.fits, [rows]), size, np.random.default_rng(seed)):
            draws[:, own] = means[1:]
        return draws

    def summed(self, variants: Sequence[NewRows], sums: scipy.sparse.csc_array, level: float) -> Band:
        """`sums` (groups, rows) times the first variant's mean responses, less any second one's."""
        return summed_means(self.fits, variants, sums, level)

    def _sums_table(
        self, variants: list[NewRows], group: Index, index: pd.Index, weights: Array, subject: str, level: float
    ) -> pd.DataFrame:
        last, sums = self.fits[-1], scipy.sparse.csc_array((weights, (group, np.arange(len(group)))))
        table = self.summed(variants, sums, level).table(index)
        field = "the field, and " if last.model.spatial else ""
        table.attrs["uncertainty"] = (
            f"{100 * level:g}% confidence intervals for {subject.format(last.response)}. They allow for uncertainty in "
            f"{field}the {last.allows_for}, and not for the {self.noise_words}."
        )
        return table

    def aggregate(self, new: Any, weights: Any, by: Any, drivers: Any, level: float) -> pd.DataFrame:
        rows = in_every_period(self.fitted, cells := rows_of(self.fitted, new), by)
        each = np.resize(weights_of(cells, weights), len(rows))
        table = self._sums_table([NewRows(rows, drivers)], *groups_of(rows, by, "total"), each, self.sum_words, level)
        weighted = f" with the weights {weights}" if isinstance(weights, str) else ""
        table.attrs |= {"label": f"{self.response_words}, summed{weighted}", "level": level}
        return table

    def index(self, new: Any, weights: Any, by: Any, drivers: Any, level: float) -> pd.DataFrame:
        """`aggregate`, by default for each period."""
        if by is None and (by := self.fitted.alignment.as_given.description.time) is None:
            raise BayestfError("An index needs by=, or a model with time=.")
        return self.aggregate(new, weights, by, drivers, level)

    def scenario(self, changes: Any, new: Any = None, by: Any = None, level: float = 0.95) -> pd.DataFrame:
        rows = rows_of(self.fitted, new)
        group, index = groups_of(rows, by, "change")
        changed = changed_rows(self.fitted.alignment, Change.listed(changes), None if new is None else rows)
        shares = 1 / np.bincount(group)[group]
        return self._sums_table([changed, NewRows(rows)], group, index, shares, self.change_words, level)

    @property
    def scenario_terms(self) -> tuple[str | None, str]:
        """The column by which a report splits a scenario, and words for what changes."""
        return self.fitted.alignment.description.series, self.response_words

    def labelled(self, columns: dict[str, Array]) -> pd.DataFrame:
        return rows_table(self.fitted, columns)

    def why_unscored(self, marked: Array) -> str:
        alignment = self.fitted.alignment.as_given
        return f"{self.unscored}: {alignment.rows.account(np.sort(alignment.used[marked]))}"

    @property
    def skill_terms(self) -> tuple[str, str] | None:
        model = self.fitted.model
        if not (model.curves or model.spatial):
            return None
        units = "blocks of periods" if model.units.kind == "block" else f"{model.units.kind}s"
        return units, "the same model without drivers" if self.fitted.drivers else "a constant mean"

    def require_same_data(self, other: "PanelEngine", labels: str) -> None:
        ours, theirs = np.sort(self.observed), np.sort(other.observed)
        same_values = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0)
        if not (same_values and same_rows(self.fitted, other.fitted)):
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
        return units_in_data_order(self.fitted)

    @classmethod
    def criteria_table(cls, fits: Mapping[str, Self], by: str | None) -> tuple[pd.DataFrame, str]:
        if by == "cv" or (by is None and any(fit.fitted.has_draws for fit in fits.values())):
            rows = {label: {"edf": fit.edf, "cv": fit.cross_validate().rmse} for label, fit in fits.items()}
            return pd.DataFrame.from_dict(rows, orient="index"), "cv"
        for fit in fits.values():
            fit.fitted.model.require_integrable("by=", repr(by))
        rows = {label: {"edf": fit.edf, "loglik": fit.loglik, "aicc": fit.aicc} for label, fit in fits.items()}
        parts = {label: fit.fits for label, fit in fits.items()}
        return with_criterion(pd.DataFrame.from_dict(rows, orient="index"), parts, by)
