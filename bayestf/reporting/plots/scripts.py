"""Names in scripts that Matplotlib's own font lacks, such as Chinese or Devanagari."""

import contextlib
from collections.abc import Iterator
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_FIRST_OTHER, _FIRST_SYMBOL, _LAST_SYMBOL = 0x0590, 0x1D00, 0x2BFF
"""Latin, Greek and Cyrillic come before the first; accented letters and symbols lie between the other two."""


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
