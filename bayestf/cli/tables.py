"""The commands that write one table: `read` and `predict`."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

from bayestf.cli import build
from bayestf.cli.build import indexed
from bayestf.cli.files import reader_of
from bayestf.core.errors import BayestfError, suggestion
from bayestf.core.files import is_among, matching_files, write_atomically
from bayestf.data.drivers.kinds import AnyDriver, Matrix
from bayestf.data.drivers.readings import KEY_SEPARATOR
from bayestf.engines.events.engine import EventEngine
from bayestf.engines.functional.engine import FunctionalEngine
from bayestf.engines.regression.panel_engine import PanelEngine
from bayestf.engines.statespace.engine import StateEngine
from bayestf.io.csv_output import csv_bytes, csv_text
from bayestf.io.downloads.rings import read_rings
from bayestf.io.downloads.units import STANDARD
from bayestf.io.downloads.weather import read_weather
from bayestf.io.table import NOTES, read_table
from bayestf.models.loading import load


def read_files(files: list[Path], out: Path | None, units: str | None) -> None:
    _require_new_csv(out, files)
    is_rings = len(files) == 1 and units is None and reader_of(files[0]) == "rings"
    table = read_rings(files[0]) if is_rings else read_weather(files, units=units)
    print(*table.attrs[NOTES], sep="\n", file=sys.stderr)
    _put(table, out)


def _require_new_csv(out: Path | None, inputs: list[Path]) -> None:
    if out is not None and (out.suffix.lower() != ".csv" or is_among(out, matching_files(inputs))):
        raise BayestfError(f"--out must be a .csv file that is not one of the inputs, not {out}.")


def _put(table: pd.DataFrame, out: Path | None) -> None:
    if out is None:
        sys.stdout.write(csv_text(table))
    else:
        write_atomically(out, csv_bytes(table))


def predict_rows(
    result: Path,
    new: Path,
    driver: list[str],
    curves: Path | None,
    out: Path | None,
    asked: dict[str, Any],
    *,
    decimal: str | None,
    sheet: str | None,
) -> None:
    """`asked` has the options of `predict`."""
    inputs = [result, new, *filter(None, [curves]), *(Path(entry.partition("=")[2]) for entry in driver)]
    _require_new_csv(out, inputs)
    loaded, rows = load(result), read_table(new, decimal=decimal, sheet=sheet)
    engine = loaded._engine
    own_drivers = {own.name: own for own in engine.drivers}
    needs_regression = (driver and not own_drivers) or asked["part"] != "total" or asked["scale"] != "response"
    if needs_regression and not isinstance(engine, PanelEngine):
        raise BayestfError(
            "This model has no drivers, parts or link. Covariates are columns of NEW, and curves go in --curves."
        )
    if asked["after"] is not None and not isinstance(engine, EventEngine):
        raise BayestfError("--after belongs to a model of events.")
    if curves and not isinstance(engine, FunctionalEngine):
        raise BayestfError("--curves belongs to a functional regression. This model may take --driver.")
    drivers = _driver_tables(own_drivers, driver, decimal) or None
    if isinstance(engine, StateEngine):
        predicted = build.forecast(loaded, engine.fitted.model.data, rows, drivers, asked["interval"], asked["level"])
    else:
        long = None if curves is None else read_table(curves, decimal=decimal)
        predicted = loaded.predict(rows, drivers, curves=long, **asked)
    if predicted.index.nlevels > 1:
        table = predicted.reset_index(allow_duplicates=True)
    else:
        as_written = read_table(new, decimal=decimal, sheet=sheet, text=list(rows.columns))
        table = pd.concat([as_written.rename(columns={name: f"{name}_input" for name in predicted}), predicted], axis=1)
    print(predicted.attrs["uncertainty"], file=sys.stderr)
    _put(table, out)


def _driver_tables(drivers: dict[str, AnyDriver], entries: list[str], decimal: str | None) -> dict[str, pd.DataFrame]:
    tables: dict[str, pd.DataFrame] = {}
    for entry in entries:
        name, equals, file = entry.partition("=")
        if not equals or name in tables:
            raise BayestfError(f"--driver needs NAME=FILE, once for each driver, not {entry!r}.")
        if name not in drivers:
            raise BayestfError(f"The model has no driver {name!r}. {suggestion(name, drivers)}")
        is_download = getattr(drivers[name], "column", None) in STANDARD and reader_of(Path(file)) == "weather"
        table = read_weather(file) if is_download else read_table(file, decimal=decimal)
        if isinstance(known := drivers[name], Matrix):
            table = indexed(table, list(table.columns[: 1 + (KEY_SEPARATOR in known.record.keys[0])]), file)
        tables[name] = table
    return tables
