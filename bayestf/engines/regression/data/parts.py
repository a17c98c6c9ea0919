"""The terms that drivers bring beside their curves: for a `Surface`, for ``by=`` and for ``since=``."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index, is_unusable
from bayestf.core.errors import BayestfError, checked_number, listing, require_choice
from bayestf.core.forms import Surface
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window
from bayestf.data.drivers.windows import history_lengths
from bayestf.data.formula.coding import Coding
from bayestf.data.formula.modifier import Modifier
from bayestf.data.formula.parser import Formula, quoted
from bayestf.data.formula.splines import Spline
from bayestf.data.rows import Rows
from bayestf.engines.regression.data.smooths import SmoothsCoding
from bayestf.io.columns import folded, label
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.modified import ModifiedPart, drift_spline, line_spline
from bayestf.terms.parts import CurvePart
from bayestf.terms.spline import Smooth
from bayestf.terms.surface import NONLINEAR, NonlinearPart, value_spline

_FEW_LENGTHS = 5
"""Fewer distinct lengths of history than this get a straight line."""


class ModifierEffect(NamedTuple):
    """A modifier's own effect, where the formula lacks it. Without one, the fit would depend on the driver's origin."""

    columns: dict[str, Array]
    smooths: list[Smooth]


class PartsCoding:
    """The first rows that it sees fix the centres and the splines, unless those are given."""

    def __init__(
        self,
        drivers: Sequence[AnyDriver],
        smooths: SmoothsCoding,
        dayfirst: bool | None,
        splines: Mapping[str, Spline] | None,
    ) -> None:
        self._drivers, self._smooths, self.splines = drivers, smooths, dict(splines or {})
        self._modifiers = {own.name: own for driver in drivers for own in driver.modifiers}
        self._codings = {name: Coding(own.formula, None, dayfirst) for name, own in self._modifiers.items()}
        self._centres: dict[str, Array] = {}
        self._added: list[str] | None = None
        self.notes: list[str] = []

    def terms(
        self, rows: Rows, used: Index, curves: Sequence[DriverCurve], smooths: Sequence[Smooth]
    ) -> tuple[list[CurvePart], ModifierEffect]:
        """`curves` are the drivers' own terms, and `smooths` the formula's."""

        def column(name: str) -> pd.Series:
            for curve in (curve for curve in curves if folded(curve.name) == folded(name)):
                return pd.Series(curve.columns.values.mean(axis=1)[curve.columns.of_row], name=name)
            return rows.column(name).iloc[used]

        values = {name: self._values(name, column, len(used)) for name in self._modifiers}
        for name, own in values.items():
            faulty = np.any(is_unusable(own.to_numpy()), axis=1)
            rows.require(faulty, used, f"The modifier {name} is not finite", "Choose another transform.")
        parts: list[CurvePart] = []
        for driver, curve in zip(self._drivers, curves, strict=True):
            if isinstance(driver.form, Surface):
                if (name := f"{curve.name}:{NONLINEAR}") not in self.splines:
                    self.splines[name] = value_spline(curve, driver.form.reference)
                parts.append(NonlinearPart.of(curve, self.splines[name]))
            parts += [self._modified(curve, own, values[own.name]) for own in driver.modifiers]
        return parts, self._own_effects(values, smooths)

    def at(self, part: ModifiedPart, given: Mapping[str, object]) -> Array | None:
        """A row of `part.x` for the values that are `given`: of the modifier itself, or of the columns in it."""
        named, columns = {folded(key): value for key, value in given.items()}, self._modifiers[part.part].columns
        if (key := folded(part.modifier)) in named and part.levels:
            require_choice(f"given: {part.modifier}", label(named[key]), part.levels)
            return np.eye(1, len(part.levels), part.levels.index(label(named[key])))
        if key in named:
            return np.array([[checked_number(f"given: {part.modifier}", named[key])]])
        if not (known := [name for name in columns if folded(name) in named]):
            return None
        if len(known) < len(columns):
            raise BayestfError(f"given= needs all of {listing(map(repr, columns))}, for by={part.part!r}.")
        x = self._values(part.part, lambda name: pd.Series([named[folded(name)]], name=name), 1).to_numpy()
        if not np.isfinite(x).all():
            raise BayestfError(f"{part.modifier} is not finite for given={dict(given)!r}.")
        return x

    def keys(self, part: ModifiedPart) -> list[str]:
        """What `given` may name, for this part."""
        return [*self._modifiers[part.part].columns, part.modifier]

    def _values(self, name: str, column: Callable[[str], pd.Series], size: int) -> pd.DataFrame:
        """The modifier's one column of numbers, or one for each of its levels."""
        modifier, coding = self._modifiers[name], self._codings[name]
        if modifier.smooth:
            return pd.DataFrame({modifier.factor.name: coding.numbers(modifier.factor, column, np.arange(size))})
        return pd.DataFrame(coding.indicators(modifier.factor, column, np.arange(size))[0])

    def _other_drivers(self, modifier: Modifier) -> tuple[str, ...]:
        return tuple(driver.name for driver in self._drivers if folded(driver.name) in map(folded, modifier.columns))

    def _modified(self, curve: DriverCurve, modifier: Modifier, values: pd.DataFrame) -> ModifiedPart:
        name, x = f"{curve.name}:{modifier.name}", values.to_numpy()
        if curve.name in self._other_drivers(modifier):
            raise BayestfError(
                f"by={modifier.name!r} would have {curve.name!r} change with itself. For an effect that bends, use "
                "form=bt.Surface(). For a column of the data with that name, give the driver another name=."
            )
        if name not in self.splines:
            self.splines[name] = _spline(modifier, x)
        if len(self.splines[name].centre) != x.shape[1]:
            raise BayestfError(f"by={modifier.name!r} has a level without any rows here. Merge it with another.")
        return ModifiedPart.of(
            curve,
            modifier.name,
            self.splines[name],
            x,
            self._centres.setdefault(curve.name, curve.columns.mean()),
            modifier=modifier.factor.name,
            levels=tuple(re.sub(r"^[^\[]*\[|\]$", "", key) for key in values) if x.shape[1] > 1 else (),
            other_drivers=self._other_drivers(modifier),
        )

    def _own_effects(self, values: Mapping[str, pd.DataFrame], smooths: Sequence[Smooth]) -> ModifierEffect:
        is_first, added = self._added is None, ModifierEffect({}, [])
        wanted = self._added = self._added or []
        for name, modifier in self._modifiers.items():
            if self._other_drivers(modifier):
                continue  # that driver's curve is its effect, and a second one would take it from there
            if modifier.smooth:
                x = values[name].to_numpy()
                spline = next(own for key, own in self.splines.items() if key.endswith(f":{name}"))
                is_there = any(smooth.name == name for smooth in smooths)
                if is_first and not is_there and not self._smooths.span.holds(spline(x)):
                    wanted.append(name)
                if name in wanted:
                    term = replace(modifier.smooth, sizes=(len(spline.knots),))
                    added.smooths.append(self._smooths.smooth(term, name, x, np.ones(len(x)), centred=True))
            else:
                first, *rest = values[name]
                # Named as they would be if the factor were in the formula.
                for shown, key in ({key.replace("[", "[T.", 1): key for key in rest} or {first: first}).items():
                    if is_first and self._smooths.span.grows(values[name][key].to_numpy()):
                        wanted.append(shown)
                    if shown in wanted:
                        added.columns[shown] = values[name][key].to_numpy()
        if is_first and wanted:
            self.notes.append(f"Added, because a modifier needs an effect of its own: {listing(wanted)}.")
        return added


def _spline(modifier: Modifier, x: Array) -> Spline:
    distinct = len(np.unique(x, axis=0))
    if distinct < 2 or np.ptp(x) <= 1e-12 * np.abs(x).max():
        raise BayestfError(f"{modifier.factor.name!r} is constant, so no curve can change with it. Take it out of by=.")
    if modifier.smooth is None:
        return line_spline(x)
    if distinct < (needed := sum(modifier.smooth.sizes) or 4):
        raise BayestfError(
            f"by={modifier.name!r} needs {needed} distinct values, and has {distinct}. Use by={modifier.factor.name!r}."
        )
    return drift_spline(x, sum(modifier.smooth.sizes))


class HistoriesCoding:
    """The effect of a history's length, which a driver with `since=` would otherwise take for its own.

    The first rows that it sees decide which drivers get a smooth of the length, a straight line, or nothing.
    """

    def __init__(self, drivers: Sequence[Window | Lags], smooths: SmoothsCoding) -> None:
        self._drivers, self._smooths = drivers, smooths
        self._is_smooth: dict[str, bool] | None = None
        self.notes: list[str] = []

    def terms(self, rows: Rows, used: Index) -> ModifierEffect:
        lengths = {f"{driver.name}_history": history_lengths(driver, rows, used) for driver in self._drivers}
        if self._is_smooth is None:
            self._is_smooth = {}
            for name, own in lengths.items():
                is_smooth = len(np.unique(own)) >= _FEW_LENGTHS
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
