"""An index: the sums of `aggregate`, with their intervals."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayestf.core.errors import BayestfError
from bayestf.core.wording import worded
from bayestf.reporting.plots.style import BLUE, date_ticks, panels, plain


def draw_index(figure: Figure, table: pd.DataFrame) -> None:
    """Its first level is the axis, and any second one makes panels."""
    if table.index.nlevels > 2:
        raise BayestfError("An index is drawn by one column, or by two.")
    groups = {"": table}
    if table.index.nlevels == 2:
        groups = {str(name): own.droplevel(1) for name, own in table.groupby(level=1)}
    for axes, own in zip(panels(figure, list(groups), sharey=True), groups.values(), strict=False):
        is_time = pd.api.types.is_numeric_dtype(own.index) or isinstance(own.index, pd.DatetimeIndex)
        x = own.index.to_numpy() if is_time else np.arange(len(own))
        axes.vlines(x, own["lower"], own["upper"], color=BLUE)
        axes.plot(x, own["estimate"], "o", color=BLUE)
        if isinstance(own.index, pd.DatetimeIndex):
            date_ticks(axes)
        elif is_time:
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=pd.api.types.is_integer_dtype(own.index)))
        else:
            axes.set_xticks(x, [plain(name)[:20] for name in own.index], rotation=45, ha="right")
        axes.set_xlabel(plain(worded(own.index.name or "")))
        if (table["lower"] >= 0).all():
            axes.set_ylim(0, 1.05 * table["upper"].max())
    label, level = table.attrs.get("label", "Index"), table.attrs.get("level", 0.95)
    figure.supylabel(
        f"{plain(worded(label))}\nwith {100 * level:g}% intervals", fontsize="medium", multialignment="center"
    )
