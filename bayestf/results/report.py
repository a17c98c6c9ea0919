"""The report of any result."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from bayestf.inference.crossval import CrossValidation
from bayestf.results.bands import bands_table, gather_bands
from bayestf.results.curves import Curve
from bayestf.results.findings import Findings
from bayestf.results.page import Block, Picture, Section, Table, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """What a family has to say in its report."""

    title: str
    findings: list[list[str]]
    """Paragraphs as sentences, of which the first stands alone."""
    sections: list[Section]
    diagnostics: list[Block]
    comparisons: list[Section]
    """Of bands."""
    details: list[Block]
    """What follows the table of parameters."""
    methods: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    title: str
    contents: Contents
    skill: CrossValidation | None
    skill_words: str
    problems: Findings
    description: list[tuple[str, str]]
    params: pd.DataFrame
    caveat: str
    parts: dict[str, "Report"]
    """Of the models that this one is composed of."""

    @property
    def html(self) -> str:
        return render("report", **vars(self) | {"params": Table(self.params.reset_index())})


def skill_words(skill: CrossValidation, units: str, baseline: str) -> str:
    verdict = f"cuts the squared error by {skill.re:.0%}" if skill.re > 0 else "does no better"
    return (
        f"For {units} that it has not seen, the model {verdict} against {baseline} "
        f"(RMSE {skill.rmse:.3g} against {skill.baseline_rmse:.3g}; RE {skill.re:.2f}, CE {skill.ce:.2f}; "
        f"{skill.folds} folds)."
    )


def bands_section(title: str, curves: Iterable[Curve]) -> Section:
    from bayestf.results.plots.curves import draw_bands

    bands = gather_bands(curves, 0.95)
    table = bands_table(bands).drop(columns="modes", errors="ignore").rename(columns={"width": "mean width"})
    picture = Picture(partial(draw_bands, bands=bands, level=0.95), f"The bands of {title} side by side")
    return Section(f"Bands compared: {title}", [picture, Table(table.reset_index())])


def pictured(heading: str, draw: Callable[["Figure"], None], note: str) -> Section:
    return Section(heading, [Picture(draw, heading), note])
