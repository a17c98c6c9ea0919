"""The tables that a prediction is given: its rows, and new readings for some drivers."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Index
from bayestf.core.errors import warn
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.data.drivers.record import Record
from bayestf.data.drivers.windows import has_other_readings
from bayestf.data.rows import Rows
from bayestf.engines.regression.data.complete import require_placed
from bayestf.engines.regression.data.description import Description


def require_predictable(description: Description, rows: Rows) -> None:
    used = np.arange(len(rows.table))
    limits.require_at_most("Rows to predict", len(used), limits.RESPONSE_ROWS, "Predict in parts.")
    require_placed(rows, used)
    for name in description.covariates:
        rows.require(rows.column(name).isna().to_numpy(), used, f"{name!r} is missing", "A prediction needs it.")


def warn_of_old_readings(drivers: Sequence[AnyDriver], tables: Mapping[str, Any], rows: Rows, used: Index) -> None:
    for driver, (given, table) in itertools.product(drivers, tables.items()):
        name = driver.name
        if name not in tables and not isinstance(table, Record) and has_other_readings(driver, table, rows, used):
            warn(
                f"{name!r} still has the fitted readings, though the new table of {given!r} has other ones for it. "
                f"To change both, pass drivers={{{given!r}: table, {name!r}: table}}."
            )
