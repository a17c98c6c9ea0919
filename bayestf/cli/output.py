"""Writing a report with its tables."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from bayestf.core.files import write_atomically
from bayestf.reporting.csv_output import write_csv
from bayestf.reporting.page import Report


def write_all(out: Path, report: Report, names: Iterable[str], tables: Iterable[pd.DataFrame | None]) -> Report:
    """A table that the model does not have is None."""
    write_atomically(out / "report.html", report.html.encode())
    for name, table in zip(names, tables, strict=True):
        if table is not None:
            write_csv(table, out / f"{name}.csv")
    return report
