"""What all reports share: the template, and its tables and images."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayestf.reporting.plot_style import style


def render(template: str, **values: object) -> str:
    loader = jinja2.PackageLoader(__package__)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(f"{template}.html.jinja").render(values)


def rows(table: pd.DataFrame) -> dict[str, object]:
    """A table as plain texts, for the template to escape."""
    numeric = [pd.api.types.is_float_dtype(table[column]) for column in table]
    cells = [
        [
            ("" if np.isnan(cell) else f"{cell:.4g}") if number else str(cell)
            for cell, number in zip(row, numeric, strict=True)
        ]
        for row in table.itertuples(index=False)
    ]
    return {"head": [str(column).replace("_", " ") for column in table], "numeric": numeric, "rows": cells}


def image(draw: Callable[[Figure], None]) -> str:
    buffer = io.BytesIO()
    with style():
        figure = Figure(layout="constrained")
        draw(figure)
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def results_compared(fitted: Any, others: Sequence[Any]) -> list[Any]:
    """A fit first, which draws bring along if none is given, and the report's own result last."""
    has_fit = any(result.sample is None for result in (*others, fitted))
    return [*([] if has_fit else [fitted.point_fit()]), *(other for other in others if other is not fitted), fitted]


@dataclass(frozen=True, eq=False)
class Report:
    """A page, with what it says."""

    template: str
    context: dict[str, Any]
    held_out: pd.DataFrame | None = None
    """The predictions of its cross-validation."""

    @property
    def html(self) -> str:
        return render(self.template, **self.context)
