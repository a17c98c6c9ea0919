"""What the summary, the report and the command line say of curves that bend, or that change with a modifier."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayestf.core.errors import capitalized
from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.engines.regression.reporting.curves import given_words, outcome_of
from bayestf.engines.regression.reporting.surfaces import SurfaceView
from bayestf.inference.uncertainty import Band
from bayestf.io.columns import logged_column
from bayestf.reporting.curves import Curve
from bayestf.reporting.evidence import Evidence
from bayestf.reporting.page import Block, Picture, Section, Table
from bayestf.reporting.words import pvalue_words, table_text
from bayestf.responses.base import Link
from bayestf.terms.modified import ModifiedPart

CurveAt: TypeAlias = Callable[[Any], Curve]
"""A driver's curve, for a `given`."""

_SURFACE_NOTE = (
    "The upper curve is the effect of holding the driver at one value throughout the window, which real weather seldom "
    "does: a scenario changes the weather as it was. In the heat map, hatched cells are negative, and "
    "blank ones lie beyond the data. Bands are widest where the histogram is lowest."
)
_MODIFIED_NOTE = (
    "The main curve is the average over the rows. In the heat map, hatched cells are negative. The table has the "
    "effect summed over the whole window, with 95% intervals."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class DriverParts:
    """Those of one driver, as a result reads them."""

    surface: SurfaceView | None
    modified: list[ModifiedPart]
    curve_at: CurveAt
    attributable: Callable[[float, float, float], pd.DataFrame] | None
    """Of a surface that acts on a count, from one value to another, at a level."""
    response: str
    link: Link

    def totals(self, part: ModifiedPart, level: float) -> pd.DataFrame:
        rows = [self.curve_at(part.given(value)).total(None, None, level) for value in part.landmarks]
        return pd.concat(rows).set_axis(pd.Index(part.landmarks, name=part.modifier))

    def optimum(self, level: float) -> tuple[str, Band] | None:
        """The turn of a surface that the data place best, if they place it on at least one side."""
        assert self.surface is not None
        lowest, *_, highest = self.surface.searched()
        turns = {kind: self.surface.optimum(kind, level) for kind in ("min", "max")}
        open_ends = {kind: int(own.lower[0] <= lowest) + int(own.upper[0] >= highest) for kind, own in turns.items()}
        placed = [
            (kind, own) for kind, own in turns.items() if lowest < own.estimate[0] < highest and open_ends[kind] < 2
        ]
        return min(placed, key=lambda turn: (open_ends[turn[0]], turn[1].se[0]), default=None)

    def attributed(self, level: float) -> pd.DataFrame | None:
        """To all values, and to those on each side of a least one."""
        if self.attributable is None or (turn := self.optimum(level)) is None or turn[0] != "min":
            return None
        best = turn[1].estimate[0]
        ranges = {"all": (-np.inf, np.inf), f"below {best:.3g}": (-np.inf, best), f"above {best:.3g}": (best, np.inf)}
        tables = {name: self.attributable(*own, level) for name, own in ranges.items()}
        return pd.concat(tables, names=["values", "quantity"])

    def summary(self, level: float) -> Iterator[str]:
        if view := self.surface:
            table = table_text(view.exposure(view.landmarks, None, None, level))
            yield f"Effect of {view.name} held at a value throughout, against {view.part.reference:.4g}\n{table}"
            if turn := self.optimum(level):
                yield f"Optimum of {view.name}\n{table_text(turn[1].table(pd.Index([turn[0]])))}"
        for part in self.modified:
            yield f"Total effect of {part.driver}, by {part.modifier}\n{table_text(self.totals(part, level))}"

    def findings(self, tests: Mapping[str, TestResult]) -> list[list[str]]:
        """A paragraph for each part, from the tests by its term's name."""
        found = [self._bending(self.surface, tests[self.surface.part.name])] if self.surface else []
        return found + [self._changing(part, tests[part.name]) for part in self.modified]

    def _bending(self, view: SurfaceView, test: TestResult) -> list[str]:
        name, response = worded(view.name), worded(self.response)
        if test.pvalue >= 0.05:
            return [f"There is no clear sign that the effect of {name} bends with its value ({pvalue_words(test)})."]
        sentences = [f"The effect of {name} on {response} is not a straight line ({pvalue_words(test)})."]
        if turn := self.optimum(0.95):
            (best,), _, (lower,), (upper,) = turn[1]
            extreme = "lowest" if turn[0] == "min" else "highest"
            lowest, *_, highest = view.searched()
            span = f"95% interval {lower:.3g} to {upper:.3g}"
            span += "" if lowest < lower and upper < highest else ", which reaches the end of the usual values"
            sentences.insert(0, f"{response} is {extreme} where {name} is {best:.3g} ({span}).")
        for value in np.unique(view.landmarks[[0, -1]]):
            effect = outcome_of(self.response, self.link).effect_words(view.summed(np.array([value])).band(0.95))
            sentences.append(
                f"A whole window at {value:.3g}, and not at {view.part.reference:.3g}, goes with {effect}."
            )
        if (attributed := self.attributed(0.95)) is not None:
            share, _, lower, upper = attributed.loc["all", "fraction"]
            sentences.append(
                f"Values away from the optimum account for {share:.1%} of all "
                f"{worded(logged_column(self.response) or self.response)} "
                f"(95% interval {lower:.1%} to {upper:.1%})."
            )
        return Evidence(test.pvalue).stated(f"the effect of {name} bends with its value", sentences)

    def _changing(self, part: ModifiedPart, test: TestResult) -> list[str]:
        subject = f"the effect of {worded(part.driver)}"
        if test.pvalue >= 0.05:
            return [
                f"There is no clear sign that {subject} changes with {worded(part.modifier)} ({pvalue_words(test)})."
            ]
        totals = self.totals(part, 0.95)
        ends = [
            f"{outcome_of(self.response, self.link).effect_words(Band(*totals.iloc[[i]].to_numpy().T))} at "
            f"{given_words(part.modifier, totals.index[i])}"
            for i in sorted({totals["estimate"].argmin(), totals["estimate"].argmax()})
        ]
        sentences = [
            f"{capitalized(subject)} changes with {worded(part.modifier)} ({pvalue_words(test)}).",
            f"Over the whole window, one unit more goes with {', and with '.join(ends)}.",
        ]
        return Evidence(test.pvalue).stated(f"{subject} changes with {worded(part.modifier)}", sentences)

    def sections(self) -> Iterator[Section]:
        from bayestf.engines.regression.reporting.part_plots import draw_modified, draw_surface

        if view := self.surface:
            draw = partial(draw_surface, view=view, kind="curve", level=0.95, simultaneous=False)
            blocks: list[Block] = [Picture(draw, f"The effect of {view.name} by value and position"), _SURFACE_NOTE]
            if (attributed := self.attributed(0.95)) is not None:
                blocks += ["What is owed to values away from the optimum:", Table(attributed.reset_index())]
            yield Section(f"How the effect of {worded(view.name)} bends", blocks)
        for part in self.modified:
            draw = partial(draw_modified, parts=[part], curve_at=self.curve_at, kind="curve", level=0.95)
            picture = Picture(draw, f"The curve of {part.driver} at several values of {part.modifier}")
            totals = Table(self.totals(part, 0.95).reset_index())
            yield Section(
                f"How the effect of {worded(part.driver)} changes with {worded(part.modifier)}",
                [picture, _MODIFIED_NOTE, totals],
            )

    def tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """By the name of their file, and without indexes."""
        if view := self.surface:
            yield "exposure", view.exposure(None, None, None, 0.95).rename_axis("value").reset_index()
            yield "surface", view.whole(None, 0.95).rename_axis(["value", "position"]).reset_index()
            if turn := self.optimum(0.95):
                yield "optimum", turn[1].table(pd.Index([turn[0]], name="kind")).reset_index()
            if (attributed := self.attributed(0.95)) is not None:
                yield "attributable", attributed.reset_index()
        for part in self.modified:
            curves = {(part.modifier, own): self.curve_at(part.given(own)).table(0.95) for own in part.grid(25)[0]}
            yield "modified_curves", pd.concat(curves).rename_axis(["modifier", "value", "position"]).reset_index()


def part_tables(drivers: Mapping[str, DriverParts]) -> dict[str, pd.DataFrame]:
    found = defaultdict(list)
    for name, parts in drivers.items():
        for file, table in parts.tables():
            found[file].append(table.assign(driver=name)[["driver", *table]])
    return {file: pd.concat(tables) for file, tables in found.items()}
