"""What stands in for the readings that a record lacks: neighbours, the mean for the date, or another year's."""

from dataclasses import replace

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.data.drivers.readings import KEY_SEPARATOR
from bayestf.data.drivers.record import Record, Status
from bayestf.io.columns import places

_YEAR = 365.25


def prepared(driver: AnyDriver, record: Record) -> Record:
    """Gaps filled and the climatology taken off. The climatology is always that of the driver's own record."""
    record = with_gaps_filled(driver, record)
    if driver.anomalies:
        values = record.values - climatology(driver.record, record)
        lost = np.isnan(values) & (record.states <= Status.FILLED)
        record = replace(record, values=values, states=np.where(lost, np.int8(Status.OUTSIDE), record.states))
    return record


def with_gaps_filled(driver: AnyDriver, record: Record) -> Record:
    own = driver.record
    if record.step != own.step or (record.step == "position" and list(record.times) != list(own.times)):
        wanted = f"the columns {listing(own.times)}" if own.step == "position" else f"one reading a {own.step}"
        raise BayestfError(f"The new table of the driver {driver.name!r} must have {wanted}, as in the fit.")
    if driver.gaps == "interpolate":
        return record.filled(record.interpolation(driver.longest_interpolated))
    return record.filled(climatology(own, record)) if driver.gaps == "climatology" else record


def climatology(own: Record, record: Record) -> Array:
    """The mean of `own` over the years, series by series, at each step of `record`."""

    def groups(of: Record) -> tuple[str, ...]:
        return tuple(key.partition(KEY_SEPARATOR)[2] for key in of.keys) if of.step == "position" else of.keys

    names = tuple(dict.fromkeys(groups(own)))
    seasons, read = max(365, own.season().max() + 1), own.states == Status.READ
    cell = (places(groups(own), names)[:-1, None] * seasons + own.season())[read]
    size = (len(names) + 1) * seasons
    with np.errstate(invalid="ignore"):
        means = np.bincount(cell, own.values[read], size) / np.bincount(cell, minlength=size)
    return means.reshape(-1, seasons)[places(groups(record), names)[:-1]][:, record.season()]


class OtherYears:
    """Continues records with the readings of a `source` in its other years, most recent first."""

    def __init__(self, source: Record) -> None:
        self._source = source
        self.years = int((np.ptp(source.times) + source.longest_step + 1) // _YEAR)
        """How many whole ones it has."""
        one_year = source.between(source.times[0], source.times[0] + 366)
        self._means = np.full((len(source.keys), 365), np.nan)
        self._means[:, one_year.season()] = climatology(source, one_year)
        # A date that no year has is bridged from those around it.
        for means in self._means:
            if (known := np.flatnonzero(np.isfinite(means))).size:
                means[:] = np.interp(np.arange(365), known, means[known], period=365)

    def continued(self, record: Record, years_back: int) -> Record:
        """With every step that has no reading filled."""
        source, key = self._source, places(record.keys, self._source.keys)[:-1, None]
        middles = record.times + record.longest_step // 2 - source.times[0]
        earlier = source.times[0] + np.rint((middles - _YEAR * years_back) % (_YEAR * max(self.years, 1))).astype(int)
        fill = source.values[key, np.clip(source.place_of(earlier), 0, len(source.times) - 1)]
        fill = np.where(np.isfinite(fill) & (self.years > 0), fill, self._means[key, record.season()])
        chosen = record.states > Status.FILLED
        states = np.where(chosen, np.int8(Status.READ), record.states)
        return replace(record, values=np.where(chosen, fill, record.values), states=states)
