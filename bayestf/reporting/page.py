"""A report, and the parts of an HTML page that needs no other file."""

import base64
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayestf.core.files import checked_path, write_atomically
from bayestf.core.progress import in_progress
from bayestf.core.wording import worded
from bayestf.inference.crossval import CrossValidation
from bayestf.io.output_folder import OutputFolder
from bayestf.reporting.bands import bands_table, gather_bands
from bayestf.reporting.curves import Curve
from bayestf.reporting.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("pdf", "svg", "png")


@dataclass(frozen=True, eq=False)
class Picture:
    draw: Callable[["Figure"], None]
    alt: str

    @contextmanager
    def _drawn(self) -> Iterator["Figure"]:
        from matplotlib.figure import Figure

        from bayestf.reporting.plots.style import style

        with style():
            figure = Figure(layout="constrained")
            self.draw(figure)
            yield figure

    @cached_property
    def source(self) -> str:
        """With names in other scripts, an SVG whose text the reader's browser sets in its own fonts."""
        from bayestf.reporting.plots.style import texts_in_other_scripts

        with self._drawn() as figure:
            kind, media = ("svg", "svg+xml") if texts_in_other_scripts(figure) else ("png", "png")
            return f"data:image/{media};base64," + base64.b64encode(_saved(figure, kind, 130)).decode()

    def file(self, kind: str) -> bytes:
        with self._drawn() as figure:
            return _saved(figure, kind, 300)


def _saved(figure: "Figure", kind: str, dpi: int) -> bytes:
    """Text stays text, so that it can be edited; and the same figure gives the same bytes."""
    import matplotlib

    from bayestf.reporting.plots.style import use_installed_fonts

    use_installed_fonts(figure)
    buffer, undated = io.BytesIO(), {"png": "Software", "svg": "Date", "pdf": "CreationDate"}[kind]
    options: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayestf", "pdf.fonttype": 42}
    with matplotlib.rc_context(options), warnings.catch_warnings():
        if kind == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=dpi, metadata={undated: None})
    return buffer.getvalue()


@dataclass(frozen=True, eq=False)
class Table:
    """Its index is not shown."""

    frame: pd.DataFrame

    @property
    def head(self) -> list[str]:
        return [str(column).replace("_", " ") for column in self.frame]

    @cached_property
    def numeric(self) -> list[bool]:
        return [pd.api.types.is_float_dtype(dtype) for dtype in self.frame.dtypes]

    @property
    def rows(self) -> list[list[str]]:
        """As plain texts, for the template to escape."""
        return [list(map(_cell, row, self.numeric)) for row in self.frame.itertuples(index=False)]


def _cell(value: Any, is_number: bool) -> str:
    if not is_number:
        return str(value)
    return "" if np.isnan(value) else f"{value:.4g}"


Block: TypeAlias = Picture | Table | str
"""A text is a note in small print."""


class Section(NamedTuple):
    heading: str
    blocks: Sequence[Block]


def render(template: str, **values: object) -> str:
    import jinja2

    loader = jinja2.PackageLoader(__package__)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(f"{template}.html.jinja").render(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """What an engine has to say in its report."""

    title: str
    findings: list[list[str]]
    """Paragraphs as sentences, of which the first stands alone."""
    sections: list[Section]
    diagnostics: list[Block] = field(default_factory=list)
    comparisons: list[Section] = field(default_factory=list)
    """Of bands."""
    details: list[Block] = field(default_factory=list)
    """What follows the table of parameters."""
    methods: str
    pvalues: dict[str, float] = field(default_factory=dict)
    """Of each driver's test. A scenario is no firmer than the drivers that it changes."""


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
    bands: dict[str, list[Curve]]
    """Each curve with all the bands that it compares, by title."""
    parts: dict[str, "Report"]
    """Of the models that this one is composed of."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """What was worked out for it on request, by the name of its file."""

    @property
    def held_out(self) -> pd.DataFrame:
        """Empty if no skill was measured, so that it still replaces the file of an earlier run."""
        return self.skill.predictions if self.skill else pd.DataFrame({"fold": []})

    @property
    def html(self) -> str:
        with in_progress("Drawing", shown=False):
            return render("report", **vars(self) | {"params": Table(self.params.reset_index())})

    def figures(self, kind: str) -> dict[str, bytes]:
        """By the names of their files, which are numbered as they stand in the page."""
        own = self.contents
        of_sections, of_comparisons = (
            [block for _, blocks in part for block in blocks] for part in (own.sections, own.comparisons)
        )
        pictures = [
            block
            for block in (*of_sections, *own.diagnostics, *of_comparisons, *own.details)
            if isinstance(block, Picture)
        ]
        files = {}
        for number, picture in enumerate(pictures, 1):
            words = "-".join(re.findall(r"[^\W_]+", picture.alt.casefold()))[:50].strip("-")
            files[f"figure-{number:02}-{words}.{kind}"] = picture.file(kind)
        return files

    def save(self, path: str | os.PathLike[str], figures: str | None) -> Path:
        """Any figures go into a folder beside the page, where they replace only those of an earlier report."""
        page = self.html.encode()
        if figures:
            name = f"{checked_path(path).stem}-figures"
            with OutputFolder.locked(Path(path).parent, f".{name}.bayestf") as folder:
                folder.replace(self.figures(figures), name)
        return write_atomically(path, page)


def bands_section(title: str, curves: Iterable[Curve]) -> Section:
    from bayestf.reporting.plots.curves import draw_bands

    bands = gather_bands((curve.as_reported() for curve in curves), 0.95)
    table = bands_table(bands).drop(columns="modes", errors="ignore").rename(columns={"width": "mean width"})
    picture = Picture(partial(draw_bands, bands=bands, level=0.95), f"The bands of {title} side by side")
    return Section(f"Bands compared: {worded(title)}", [picture, Table(table.reset_index())])


def pictured(heading: str, draw: Callable[["Figure"], None], note: str) -> Section:
    return Section(heading, [Picture(draw, heading), note])
