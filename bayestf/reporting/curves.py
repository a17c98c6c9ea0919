"""`Curve`: a driver's curve, a smooth, a slope or a state, with its uncertainty. Tables and plots know only this."""

import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing, require_choice, require_level, warn
from bayestf.core.wording import worded, wording_in_use
from bayestf.inference import timing
from bayestf.inference.uncertainty import Band, SkewedUncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PER_UNIT = "per unit of"


class Banded(Protocol):
    def band(self, level: float, *, simultaneous: bool = False) -> Band: ...

    def of_combinations(self, matrix: Array, level: float) -> Band: ...

    def sample(self, size: int) -> Array: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(ABC):
    has_windows: ClassVar[bool] = True
    """Whether it means something that its band excludes zero."""
    has_total: ClassVar[bool] = False
    noun: ClassVar[str] = "a smooth"

    name: str
    positions: pd.Index
    """With two levels for a surface."""
    uncertainty: Banded
    band_name: str
    effect_label: str
    """For the axis of its values."""
    is_log_ratio: bool = False
    """Whether its values are the logarithms of ratios, of means or of odds."""
    shows_timing: bool = False
    """Whether its plot has the probabilities and the windows' dates beneath it."""
    has_weights: bool = False
    """Whether it is one effect times weights."""
    is_never_zero: bool = False
    """As with weights, whose band excludes zero everywhere or nowhere."""
    units: float = 1.0
    """Its bands and sums are the effects of so many units."""

    @property
    def is_per_unit(self) -> bool:
        return _PER_UNIT in self.effect_label

    def per(self, units: object) -> Self:
        if isinstance(units, bool) or not isinstance(units, numbers.Real) or not 0 < float(units) < 1e30:
            raise BayestfError(f"per must be a positive number of units, such as 10, not {units!r}.")
        if units == 1:
            return self
        if not self.is_per_unit:
            raise BayestfError(f"per= is for effects per unit of a driver, and this curve of {self.name!r} is none.")
        label = self.effect_label.replace(_PER_UNIT, f"per {float(units):g} units of", 1)
        return replace(self, units=float(units), effect_label=label)

    def as_reported(self) -> Self:
        """Per as many units as the report was asked for."""
        return self.per(wording_in_use().per.get(self.name, 1))

    @property
    def more(self) -> str:
        return "one unit more" if self.units == 1 else f"a rise of {self.units:g} units"

    @property
    def is_stepped(self) -> bool:
        """Whether each position is a long step, such as a month, with one effect throughout."""
        return False

    def total(self, start: Any, end: Any, level: float) -> pd.DataFrame:
        """The effect of one more unit from `start` to `end`, if it `has_total`."""
        raise BayestfError(
            f"This is for drivers, and {self.name} is {self.noun}. Use curve(), test() or derive() for it."
        )

    def stretch_weights(self, stretch: slice) -> Array | float:
        """The weights of its values in a window's estimate, which by default is their mean."""
        return 1 / (stretch.stop - stretch.start)

    @abstractmethod
    def draw_axis(self, axes: "Axes", most_ticks: int) -> Array:
        """Label the axis in the user's terms, and return where each position lies on it."""

    @property
    def marks_windows(self) -> bool:
        """Whether plots show where the band excludes zero."""
        return self.has_windows

    @property
    def ends(self) -> pd.Index:
        """Where each position ends."""
        return self.positions

    @property
    def sites(self) -> Array | None:
        """Where a surface was observed, if that is worth showing."""
        return None

    @property
    def is_surface(self) -> bool:
        return self.positions.nlevels > 1

    def band(self, level: float, simultaneous: bool = False) -> Band:
        require_level(level)
        return Band(*(self.units * part for part in self.uncertainty.band(level, simultaneous=simultaneous)))

    def table(self, level: float, simultaneous: bool = False) -> pd.DataFrame:
        return self.band(level, simultaneous).table(self.positions)

    def table_with_both_bands(self) -> pd.DataFrame:
        return self.table(0.95).join(self.table(0.95, True)[["lower", "upper"]].add_prefix("simultaneous_"))

    @cached_property
    def draws(self) -> Array:
        """(draws, positions)"""
        self._require_line()
        return self.uncertainty.sample(4000)

    def flagged(self, level: float, simultaneous: bool, fdr: float | None = None) -> list[slice]:
        """Where the band excludes zero, or by `fdr`."""
        if fdr is None and not self.is_never_zero:
            return timing.stretches(self.line(level, simultaneous))
        return timing.runs(timing.discoveries(timing.probabilities(self.draws), 1 - level if fdr is None else fdr))

    @property
    def known(self) -> Array:
        """The positions about which the data say something."""
        return np.ones(len(self.positions), bool)

    def dated_windows(self, level: float) -> list[timing.DatedWindow]:
        known = self.known
        found = timing.dated_windows(self.line(level, False).estimate[known] / self.units, self.draws[:, known], level)
        return [
            own._replace(start=own.start.among(known), peak=own.peak.among(known), end=own.end.among(known))
            for own in found
        ]

    def modes(self, level: float, simultaneous: bool) -> int:
        """The mean of sampled windows or weights has ripples, so theirs are the windows that are flagged."""
        if not isinstance(self.uncertainty, SkewedUncertainty):
            return len(timing.modes(self.line(level, simultaneous)))
        flagged = self.flagged(level, simultaneous)
        return sum(
            any(own.start <= window.end.estimate and window.start.estimate < own.stop for own in flagged)
            for window in self.dated_windows(level)
        )

    def as_weights(self) -> Self:
        """Divided by its total."""
        if not self.has_weights:
            raise BayestfError(
                f"This needs a curve of weights, and that of {self.name!r} is none. Give the driver form=bt.Weights(), "
                "and ask for its common curve, per unit. A hurdle has one in each part: .presence and .positive."
            )
        weights = SkewedUncertainty(self.draws / self.draws.sum(axis=1, keepdims=True))
        return replace(self, uncertainty=weights, is_log_ratio=False, effect_label=f"Weight of {worded(self.name)}")

    def windows(self, level: float, simultaneous: bool, fdr: float | None = None) -> pd.DataFrame:
        band, stretches = self.line(level, False), self.flagged(level, simultaneous, fdr)
        weights = np.zeros((len(stretches), len(self.positions)))
        for row, stretch in zip(weights, stretches, strict=True):
            row[stretch] = self.units * self.stretch_weights(stretch)
        peaks = [stretch.start + int(np.abs(band.estimate[stretch]).argmax()) for stretch in stretches]
        where = {
            "start": self.positions[[stretch.start for stretch in stretches]],
            "end": self.ends[[stretch.stop - 1 for stretch in stretches]],
            "sign": np.sign(band.estimate[peaks]).astype(int),
            "peak": self.positions[peaks],
            "peak_effect": band.estimate[peaks],
        }
        return pd.DataFrame(where | self.uncertainty.of_combinations(weights, level)._asdict())

    def line(self, level: float, simultaneous: bool) -> Band:
        """The band, of a curve that is no surface."""
        self._require_line()
        return self.band(level, simultaneous)

    def _require_line(self) -> None:
        if self.is_surface:
            raise BayestfError(f"{self.name} is a surface, and has no stretches. See curve(), or plot it.")


def on_scale(table: pd.DataFrame, scale: str, is_log_ratio: bool) -> pd.DataFrame:
    """On the response's scale, effects under a log or logit link are ratios: of means, or of odds."""
    require_choice("scale", scale, ("link", "response"))
    if scale == "link" or not is_log_ratio:
        return table
    with np.errstate(over="ignore"):
        ratios = np.exp(table.filter(["estimate", "lower", "upper", "peak_effect"]))
    if (is_unbounded := (table["upper"] - table["lower"] > 46) | (table["upper"] > 230)).any():
        lower, upper = table.loc[is_unbounded, ["lower", "upper"]].iloc[0]
        warn(
            f"As a ratio, {listing(table.index[is_unbounded], 3)} has no useful bounds: its logarithm runs from "
            f"{lower:.3g} to {upper:.3g}. One unit of a term, or an intercept's zero, lies far beyond the data, or "
            "they say nothing of it. Centre or rescale that term."
        )
    return table.assign(**ratios, se=ratios["estimate"] * table["se"])


class NamedBand(NamedTuple):
    curve: Curve
    label: str
    pointwise: Band
    simultaneous: Band


def with_position_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A curve's table under names that any curve can share."""
    return table.rename_axis(["position", "position_2"][: table.index.nlevels]).reset_index()
