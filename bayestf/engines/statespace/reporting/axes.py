"""The time axis of a state-space model's figures."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayestf.core.arrays import Array
from bayestf.core.wording import worded
from bayestf.engines.statespace.data.axis import TimeAxis
from bayestf.reporting.plots.style import date_ticks, plain


def draw_time_axis(axes: Axes, axis: TimeAxis, extra: int = 0) -> Array:
    index = axis.index(0, axis.size + extra)
    axes.set_xlabel(plain(worded(axis.name)))
    if isinstance(index, pd.DatetimeIndex):
        date_ticks(axes)
        return index.to_numpy()
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=axis.kind != "number"))
    if axis.kind != "label":
        return index.to_numpy()
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: plain(index[int(x)][:12]) if 0 <= x < len(index) else ""))
    return np.arange(len(index))
