"""The effect of a history's length, which a driver with `since=` would otherwise take for its own."""

from collections.abc import Sequence

import numpy as np

from bayestf.core.arrays import Index
from bayestf.core.errors import listing
from bayestf.data.drivers.kinds import Lags, Window
from bayestf.data.drivers.windows import history_lengths
from bayestf.data.formula.parser import Formula, quoted
from bayestf.data.rows import Rows
from bayestf.engines.regression.data.parts import ModifierEffect
from bayestf.engines.regression.data.smooths import SmoothsCoding

_FEW = 5
"""Fewer distinct lengths than this get a straight line."""


class HistoriesCoding:
    """The first rows that it sees decide which drivers get a smooth of the length, a straight line, or nothing."""

    def __init__(self, drivers: Sequence[Window | Lags], smooths: SmoothsCoding) -> None:
        self._drivers, self._smooths = drivers, smooths
        self._is_smooth: dict[str, bool] | None = None
        self.notes: list[str] = []

    def terms(self, rows: Rows, used: Index) -> ModifierEffect:
        lengths = {f"{driver.name}_history": history_lengths(driver, rows, used) for driver in self._drivers}
        if self._is_smooth is None:
            self._is_smooth = {}
            for name, own in lengths.items():
                is_smooth = len(np.unique(own)) >= _FEW
                is_new = np.ptp(own) and not any(np.array_equal(own, lengths[other]) for other in self._is_smooth)
                if is_new and (is_smooth or self._smooths.span.grows(own)):
                    self._is_smooth[name] = is_smooth
            if names := [f"s({name})" if is_smooth else name for name, is_smooth in self._is_smooth.items()]:
                self.notes.append(f"Added, because a history's length needs an effect of its own: {listing(names)}.")
        added = ModifierEffect({}, [])
        for name, is_smooth in self._is_smooth.items():
            if is_smooth:
                term, x = Formula.parse(f"y ~ s({quoted(name)})").smooths[0], lengths[name][:, None]
                added.smooths.append(self._smooths.smooth(term, term.name, x, np.ones(len(x)), centred=True))
            else:
                added.columns[name] = lengths[name]
        return added
