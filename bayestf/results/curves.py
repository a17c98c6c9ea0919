"""`Curve`: a driver's curve, a smooth, a slope or a state, with its uncertainty. Tables and plots know only this."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, require_level
from bayestf.inference import features
from bayestf.inference.uncertainty import Band

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Banded(Protocol):
    def band(self, level: float, *, simultaneous: bool = False) -> Band: ...

    def of_combinations(self, matrix: Array, level: float) -> Band: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(ABC):
    has_windows: ClassVar[bool] = True
    """Whether it means something that its band excludes zero."""

    name: str
    positions: pd.Index
    """With two levels for a surface."""
    uncertainty: Banded
    band_name: str
    effect_label: str
    """For the axis of its values."""
    is_log_ratio: bool = False
    """Whether its values are the logarithms of ratios, of means or of odds."""

    @abstractmethod
    def total(self, start: Any, end: Any, level: float) -> pd.DataFrame | None:
        """The effect of one more unit from `start` to `end`. None for a curve that is no effect per unit."""

    @abstractmethod
    def stretch_weights(self, stretch: slice) -> Array | float:
        """The weights of its values in a window's estimate."""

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
        return self.uncertainty.band(level, simultaneous=simultaneous)

    def table(self, level: float, simultaneous: bool = False) -> pd.DataFrame:
        return self.band(level, simultaneous).table(self.positions)

    def table_with_both_bands(self) -> pd.DataFrame:
        return self.table(0.95).join(self.table(0.95, True)[["lower", "upper"]].add_prefix("simultaneous_"))

    def windows(self, level: float, simultaneous: bool) -> pd.DataFrame:
        band = self.line(level, simultaneous)
        stretches = features.stretches(band)
        weights = np.zeros((len(stretches), len(self.positions)))
        for row, stretch in zip(weights, stretches, strict=True):
            row[stretch] = self.stretch_weights(stretch)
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
        if self.is_surface:
            raise BayestfError(f"{self.name} is a surface, and has no stretches. See curve(), or plot it.")
        return self.band(level, simultaneous)


def on_scale(table: pd.DataFrame, scale: str, is_log_ratio: bool) -> pd.DataFrame:
    """On the response's scale, effects under a log or logit link are ratios: of means, or of odds."""
    require_choice("scale", scale, ("link", "response"))
    if scale == "link" or not is_log_ratio:
        return table
    with np.errstate(over="ignore"):
        ratios = np.exp(table.filter(["estimate", "lower", "upper", "peak_effect"]))
    return table.assign(**ratios, se=ratios["estimate"] * table["se"])


class NamedBand(NamedTuple):
    curve: Curve
    label: str
    pointwise: Band
    simultaneous: Band


def with_position_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A curve's table under names that any curve can share."""
    return table.rename_axis(["position", "position_2"][: table.index.nlevels]).reset_index()
