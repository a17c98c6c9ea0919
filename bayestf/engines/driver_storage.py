"""A model's drivers to and from plain values: their options as JSON, and their records as arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayestf.data.drivers.kinds import DRIVERS, AnyDriver, Lags, Matrix
from bayestf.data.drivers.record import Record
from bayestf.engines.storage import Stored
from bayestf.io.netcdf import as_plain


def pack_drivers(drivers: Sequence[AnyDriver]) -> Stored:
    groups = {}
    for i, driver in enumerate(drivers):
        record = driver.record
        arrays = {"values": (("key", "step"), record.values), "states": (("key", "step"), record.states)}
        arrays |= {f"input_{k}": (("key", "step"), grid) for k, grid in enumerate(record.inputs.values())}
        groups[f"bayestf_driver_{i}"] = xr.Dataset(
            arrays if isinstance(driver, Matrix) else arrays | {"times": ("step", record.times)}
        )
    return Stored({"drivers": [_pack_driver(driver) for driver in drivers]}, groups)


def unpack_drivers(plain: dict[str, Any], groups: dict[str, xr.Dataset]) -> tuple[AnyDriver, ...]:
    return tuple(
        _unpack_driver(entry, groups[f"bayestf_driver_{i}"]) for i, entry in enumerate(plain.get("drivers", ()))
    )


def _pack_driver(driver: AnyDriver) -> dict[str, Any]:
    options, record = driver.options(), driver.record
    if isinstance(driver, Lags):
        options["lags"] = list(driver.span)
    return {
        "kind": next(kind for kind, option in DRIVERS.items() if isinstance(driver, option)),
        "options": {name: as_plain(value) for name, value in options.items()},
        "step": record.step,
        "keys": record.keys,
        "inputs": list(record.inputs),
        "notes": record.notes,
        "doubts": record.doubts,
        "positions": as_plain(record.times) if isinstance(driver, Matrix) else None,
    }


def _unpack_driver(entry: dict[str, Any], arrays: xr.Dataset) -> AnyDriver:
    kind: Any = DRIVERS[entry["kind"]]
    times = np.array(entry["positions"], dtype=object) if kind is Matrix else arrays["times"].to_numpy()
    inputs = {name: arrays[f"input_{k}"].to_numpy() for k, name in enumerate(entry.get("inputs", ()))}
    record = Record(
        entry["step"],
        times,
        tuple(entry["keys"]),
        arrays["values"].to_numpy(),
        arrays["states"].to_numpy(),
        notes=tuple(entry.get("notes", ())),
        doubts=tuple(entry.get("doubts", ())),
        inputs=inputs,
    )
    return kind(**{"frame" if kind is Matrix else "table": record}, **entry["options"])
