"""The parts of an HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Picture:
    draw: Callable[["Figure"], None]
    alt: str

    @cached_property
    def source(self) -> str:
        from matplotlib.figure import Figure

        from bayestf.results.plots.style import style

        buffer = io.BytesIO()
        with style():
            figure = Figure(layout="constrained")
            self.draw(figure)
            figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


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
