"""The spec of a functional regression: its model and its files."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayestf.api.functional import FunctionalRegression
from bayestf.api.functional_results import FunctionalFit, FunctionalResult
from bayestf.cli.build import filtered, read_file, read_priors
from bayestf.cli.output import write_all
from bayestf.cli.spec import CurvesSpec, File, FunctionalSpec
from bayestf.data.curves import Curves
from bayestf.reporting.functional.html import build_report
from bayestf.reporting.functional.subjects import residuals_table
from bayestf.reporting.page import Report

TABLES = ("params", "curves", "totals", "windows", "difference", "scores", "residuals", "outliers", "held_out")


def arguments(spec: FunctionalSpec, folder: Path) -> tuple[type[FunctionalRegression], dict[str, Any]]:
    def curves(own: CurvesSpec) -> Curves:
        return Curves(filtered(read_file(own, folder), own), **own.given(but=tuple(File.model_fields)))

    return FunctionalRegression, spec.model.given(but=("type",)) | {
        "data": filtered(read_file(spec.data, folder), spec.data),
        "curves": curves(spec.curves),
        "response": curves(spec.response) if spec.response else None,
        "priors": read_priors(spec.model.priors),
    }


def build_functional(spec: FunctionalSpec, folder: Path) -> FunctionalRegression:
    return FunctionalRegression(**arguments(spec, folder)[1])


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    named = [level for level in table.index.names if level is not None and level not in table]
    return table.reset_index(named) if named else table


def write(
    spec: FunctionalSpec, out: Path, result: FunctionalResult, fit: FunctionalFit, beside: list[FunctionalResult]
) -> Report:
    fitted = result._fitted
    report = build_report(fitted, spec.title, [other._fitted for other in beside])
    made = (
        result.params,
        result.curve().join(result.curve(simultaneous=True)[["lower", "upper"]].add_prefix("simultaneous_")),
        result.total(),
        result.windows() if fitted.scalar else None,
        result.difference() if len(fitted.model.groups) == 2 else None,
        result.scores(),
        residuals_table(fitted),
        fit.outliers(),
        report.held_out,
    )
    return write_all(out, report, TABLES, (None if table is None else _flat(table) for table in made))
