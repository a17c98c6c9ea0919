"""What all figures share: colours, grids of panels, and legends."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from bayestf.core.errors import BayestfError

_FIRST_OTHER, _FIRST_SYMBOL, _LAST_SYMBOL = 0x0590, 0x1D00, 0x2BFF
"""Latin, Greek and Cyrillic come before the first; accented letters and symbols lie between the other two."""
BLUE, ORANGE, GREY = "#0b5c99", "#c85200", "#666666"
MOST_PANELS = 12


def _other_letters(text: str) -> frozenset[str]:
    return frozenset(c for c in text if ord(c) >= _FIRST_OTHER and not _FIRST_SYMBOL <= ord(c) <= _LAST_SYMBOL)


def texts_in_other_scripts(figure: Figure) -> list[Text]:
    return [text for text in figure.findobj(Text) if _other_letters(text.get_text())]


def use_installed_fonts(figure: Figure) -> None:
    """Where no font of this machine has a letter, Matplotlib warns of it."""
    for text in texts_in_other_scripts(figure):
        text.set_fontfamily([*text.get_fontfamily(), *_families_with(_other_letters(text.get_text()))])


def _families_with(letters: frozenset[str]) -> Iterator[str]:
    for font in font_manager.fontManager.ttflist:
        if letters and "Last" not in font.name and (found := letters & _letters_of(font.fname)):
            letters -= found
            yield font.name


@cache
def _letters_of(path: str) -> frozenset[str]:
    with contextlib.suppress(OSError, RuntimeError):  # a font that was removed, or has no outlines
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    return frozenset()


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
    use_installed_fonts(figure)
    return figure


def plain(text: object) -> str:
    """Users' text as it is: Matplotlib would read what lies between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def panels(figure: Figure, titles: Sequence[str], *, sharey: bool) -> list[Axes]:
    """A grid with a titled panel for each of the first twelve."""
    shown = min(len(titles), MOST_PANELS)
    columns = 2 if shown in (2, 4) else min(shown, 3)
    rows = math.ceil(shown / columns)
    figure.set_size_inches(max(3.4 * columns + 0.6, 8), max(2.7 * rows + 0.8, 4.2))
    grid = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel())
    for axes, title in zip(grid, titles, strict=False):
        axes.set_title(plain(title[:50]), fontsize="medium")
    for axes in grid[shown:]:
        axes.set_visible(False)
    if shown < len(titles):
        figure.supxlabel(f"The first {shown} of {len(titles)}. Give a name for another.", fontsize="medium")
    return grid[:shown]


def shared_legend(figure: Figure, grid: Sequence[Axes]) -> None:
    entries = {text: handle for axes in grid for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4)


def log_scale(axes: Axes) -> None:
    """With plain numbers. Powers of ten would be set as mathematics, which takes longer than all the rest."""
    axes.set_yscale("log")
    lowest, highest = axes.get_ylim()
    locator = LogLocator(subs=(1, 2, 5) if highest < 50 * lowest else (1,), numticks=5)
    axes.yaxis.set(major_locator=locator, major_formatter=StrMethodFormatter("{x:g}"), minor_locator=NullLocator())


def date_ticks(axes: Axes) -> None:
    locator = AutoDateLocator(minticks=3, maxticks=5)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
