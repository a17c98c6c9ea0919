"""Writing any result's report with its tables."""

from collections.abc import Sequence
from pathlib import Path

from bayestf.core.files import write_atomically
from bayestf.io.csv_output import write_csv
from bayestf.results.inferred import Inferred
from bayestf.results.report import Report


def write_report(out: Path, report: Report, inferred: Inferred, beside: Sequence[Inferred]) -> None:
    """Each part of a composed model has a folder of its own, with all its tables."""
    for name, part in inferred.parts.items():
        write_report(out / name, report.parts[name], part, [other.parts[name] for other in beside])
    write_atomically(out / "report.html", report.html.encode())
    compared = list(dict.fromkeys([*beside, inferred]))
    for name, table in inferred.tables(compared, report).items():
        write_csv(table, out / f"{name}.csv")
