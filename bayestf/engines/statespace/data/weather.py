"""The windows of a state-space model's drivers: one for each step and state."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.core.forms import Rational, Surface
from bayestf.data.drivers.kinds import AnyDriver, Lags, Matrix
from bayestf.data.drivers.readings import KEY_SEPARATOR
from bayestf.data.drivers.record import Record, Status
from bayestf.data.drivers.windows import Cut, cut_windows
from bayestf.data.rows import Rows
from bayestf.engines.statespace.data.axis import TimeAxis
from bayestf.io.columns import label

VARIATIONS = ("smooth", "identity", "ar1")


def require_suits_states(driver: AnyDriver) -> None:
    anchor = isinstance(driver, Lags) and driver.fixed_anchor is None and driver.anchor
    of_rows = {"times": driver.times, "by": driver.by, "since": getattr(driver, "since", None), "anchor": anchor}
    for option in (option for option, value in of_rows.items() if value):
        raise BayestfError(
            f"{option}= of the driver {driver.name!r} names a column of a table of rows, and a MARSS model has none. "
            "Work it into the driver's own table, or use a bt.Matrix."
        )
    if isinstance(driver.form, Rational | Surface):
        reason = "B already carries an effect forward" if isinstance(driver.form, Rational) else "use transform="
        raise BayestfError(f"form={driver.form} does not go with a MARSS model: {reason}.")
    if driver.vary not in (None, *VARIATIONS):
        raise BayestfError(f"In a MARSS model, vary= is one of {listing(map(repr, VARIATIONS))}, not {driver.vary!r}.")


def parts_of_a_step(driver: AnyDriver, axis: TimeAxis) -> int:
    """Into how many a step must be cut, so that the weather between two counts acts too."""
    if isinstance(driver, Matrix):
        return axis.parts_for(pd.Index([key.partition(KEY_SEPARATOR)[0] for key in driver.record.keys]), driver.name)
    years = {"count": axis.step, "month": axis.step / 12}.get(axis.kind, 1.0)
    is_yearly = isinstance(driver, Lags) and driver.record.step in ("year", "count")
    return 1 if years % 1 or (is_yearly and len(driver.labels) >= years) else int(years)


def windows_of(
    driver: AnyDriver, record: Record, times: pd.Index, states: Sequence[str], remedy: str
) -> tuple[Array, list[str]]:
    """(times, states, positions), and notes on what was filled. `remedy` is for a record that falls short."""
    rows, cut = _cut(driver, record, times, states)
    if faults := cut.faults(rows, np.arange(len(rows.table)), gaps_allowed=False):
        dropped = ' A state moves at every step, so gaps="drop" cannot leave one out.' if driver.gaps == "drop" else ""
        raise BayestfError("\n".join(faults) + dropped)
    if (outside := cut.touched(Status.OUTSIDE).reshape(len(times), -1).any(axis=1)).any():
        raise BayestfError(
            f"The record of {driver.name!r} ({cut.coverage()}) does not cover the window of "
            f"{listing(map(label, times[outside]))}. {remedy}"
        )
    notes = [f"Filled in {driver.name!r}: {cut.named(Status.FILLED)}."] if Status.FILLED in cut.steps else []
    return cut.windows[cut.window_of_row].reshape(len(times), len(states), -1), [*record.notes, *notes]


def covered_windows(driver: AnyDriver, record: Record, times: pd.Index, states: Sequence[str]) -> Array:
    """The same, with NaN where the record falls short."""
    cut = _cut(driver, record, times, states)[1]
    windows = np.where(cut.touched(Status.READ, Status.FILLED)[:, None], cut.windows[cut.window_of_row], np.nan)
    return windows.reshape(len(times), len(states), -1)


def _cut(driver: AnyDriver, record: Record, times: pd.Index, states: Sequence[str]) -> tuple[Rows, Cut]:
    own = [state.removeprefix("X.") for state in states]
    table = pd.DataFrame({"time": times.repeat(len(own)), "state": np.tile(own, len(times))})
    rows = Rows(table, "The steps", "time", "state", None, labels_allowed=isinstance(driver, Matrix))
    return rows, cut_windows(driver, record, rows, np.arange(len(table)))
