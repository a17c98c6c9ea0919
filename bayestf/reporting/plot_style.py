"""What all figures share. Each plotting function draws on the empty figure that it is given, and reads in grey."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from bayestf.core.errors import BayestfError

BLUE, ORANGE, GREY = "#0b5c99", "#c85200", "#666666"


def style() -> AbstractContextManager[Any]:
    return matplotlib.rc_context({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})


def on_new_figure(draw: Callable[[Figure], None]) -> Figure:
    """Draw on a pyplot figure, which `plt.show()` and notebooks know of."""
    import matplotlib.pyplot as plt

    # Made outside the style, which on leaving would undo a notebook's set-up of Matplotlib.
    figure = plt.figure(layout="constrained")
    with style():
        try:
            draw(figure)
        except BayestfError:
            plt.close(figure)
            raise
    return figure


def plain(text: object) -> str:
    """Users' text as it is: Matplotlib would read what lies between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")
