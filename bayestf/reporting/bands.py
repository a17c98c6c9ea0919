"""Several bands of one curve, side by side."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError
from bayestf.core.wording import Wording, printable
from bayestf.inference import timing
from bayestf.inference.uncertainty import SkewedUncertainty
from bayestf.reporting.curves import Curve, NamedBand
from bayestf.reporting.words import table_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def gather_bands(curves: Iterable[Curve], level: float) -> list[NamedBand]:
    """Of one curve in several results. A label that recurs gets a number."""
    bands: list[NamedBand] = []
    for curve in curves:
        if bands and not curve.positions.equals(bands[0].curve.positions):
            what = "positions" if curve.has_windows else "times"
            raise BayestfError(f"The results have different {what} for {curve.name!r}, so their bands do not compare.")
        repeats = sum(band.curve.band_name == curve.band_name for band in bands)
        label = f"{curve.band_name} ({repeats + 1})" if repeats else curve.band_name
        bands.append(NamedBand(curve, label, curve.band(level), curve.band(level, True)))
    return bands


def bands_table(bands: list[NamedBand]) -> pd.DataFrame:
    rows: dict[str, dict[str, object]] = {}
    for curve, label, pointwise, simultaneous in bands:
        row = rows[label] = {
            "width": np.nanmean(pointwise.upper - pointwise.lower),
            "simultaneous_width": np.nanmean(simultaneous.upper - simultaneous.lower),
        }
        if curve.is_surface or not curve.has_windows:
            continue
        if curve.has_total:
            total = curve.total(None, None, 0.95)
            row |= {"total": total["estimate"].item(), "total_se": total["se"].item()}
        for column, band in (("windows", simultaneous), ("pointwise_windows", pointwise)):
            stretches = curve.flagged(0.95, True) if curve.is_never_zero else timing.stretches(band)
            row[column] = _flagged(stretches, curve.positions)
        is_rippled = isinstance(curve.uncertainty, SkewedUncertainty)
        row["modes"] = curve.modes(0.95, True) if is_rippled else len(timing.modes(simultaneous))
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("band")


def _flagged(stretches: list[slice], positions: pd.Index) -> str:
    labels = [f"{position:.4g}" if positions.dtype.kind == "f" else str(position) for position in positions]
    ends = (dict.fromkeys([labels[stretch.start], labels[stretch.stop - 1]]) for stretch in stretches)
    return "; ".join(" to ".join(own) for own in ends)


@dataclass(frozen=True, eq=False, repr=False)
class BandComparison:
    """The bands of one curve, smooth or state.

    Attributes
    ----------
    table
        For each band: its mean pointwise and simultaneous width; and for a driver, the total effect, and the
        windows and modes that it flags.
    """

    table: pd.DataFrame
    _bands: list[NamedBand]
    _level: float
    _caveat: str
    _wording: Wording

    def __repr__(self) -> str:
        return printable(f"{table_text(self.table)}\n\n{self._caveat}")

    def plot(self) -> "Figure":
        """Draw one panel for each band, on a common scale.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayestf.reporting.plots.curves import draw_bands
        from bayestf.reporting.plots.style import on_new_figure

        with self._wording.in_use():
            return on_new_figure(partial(draw_bands, bands=self._bands, level=self._level))
