"""From a spec to a model."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import pandas as pd

from bayestf.cli.inputs import FILE_KEYS, filtered, indexed, read_file, read_priors
from bayestf.cli.marss import build_marss
from bayestf.cli.spec import (
    AnySpec,
    CurvesSpec,
    DriverSpec,
    File,
    FunctionalSpec,
    LagsSpec,
    MarssSpec,
    MatrixSpec,
    Spec,
    WindowSpec,
)
from bayestf.core.errors import BayestfError
from bayestf.core.forms import ARMA, Matern, from_text
from bayestf.data.drivers.kinds import AnyDriver, Lags, Matrix, Window
from bayestf.data.formula.parser import Formula
from bayestf.families.functional.data.curves import Curves
from bayestf.families.functional.regression import FunctionalRegression
from bayestf.families.gam import GAM
from bayestf.families.transfer import TransferFunction
from bayestf.io.columns import find_column, matches
from bayestf.io.dates import date_columns
from bayestf.io.table import as_list
from bayestf.io.wide import to_long
from bayestf.results.result import Model


def build_model(spec: AnySpec, folder: Path) -> Model:
    """Files are found relative to `folder`, the spec's own."""
    if isinstance(spec, MarssSpec):
        return build_marss(spec, folder)
    kind, arguments = model_arguments(spec, folder)
    return kind(**arguments)


def model_arguments(spec: Spec | FunctionalSpec, folder: Path) -> tuple[type[Model], dict[str, Any]]:
    return _regression_arguments(spec, folder) if isinstance(spec, Spec) else _functional_arguments(spec, folder)


def _functional_arguments(spec: FunctionalSpec, folder: Path) -> tuple[type[FunctionalRegression], dict[str, Any]]:
    def curves(own: CurvesSpec) -> Curves:
        return Curves(filtered(read_file(own, folder), own), **own.given(but=tuple(File.model_fields)))

    return FunctionalRegression, spec.model.given(but=("type",)) | {
        "data": filtered(read_file(spec.data, folder), spec.data),
        "curves": curves(spec.curves),
        "response": curves(spec.response) if spec.response else None,
        "priors": read_priors(spec.model.priors),
    }


def _regression_arguments(spec: Spec, folder: Path) -> tuple[type[GAM | TransferFunction], dict[str, Any]]:
    drivers = [_driver(driver, folder) for driver in spec.drivers]
    data = read_file(spec.data, folder)
    if spec.data.wide:
        data = _stacked(spec, data)
    options = spec.model.given(but=("type",)) | {"priors": read_priors(spec.model.priors), "drivers": drivers}
    if spec.model.type != "gam" and (spec.model.time is None or "drivers" not in spec.model_fields_set):
        needs = "[model] needs the key 'time'" if spec.model.time is None else "The spec needs a [[drivers]] section"
        raise BayestfError(f'{needs}, or [model] needs type = "gam".')
    return GAM if spec.model.type == "gam" else TransferFunction, options | {"data": filtered(data, spec.data)}


def _named_columns(spec: Spec | FunctionalSpec, table: pd.DataFrame, by: str | None = None) -> list[Any]:
    formula, time = Formula.parse(spec.model.formula), getattr(spec.model, "time", None)
    named = [*formula.source.columns(formula.response.node), *formula.covariates, by]
    for section in (spec.model, *getattr(spec, "drivers", ())):
        named += section.given("cluster", "weights", "trials", "subject", "related", "times", "anchor").values()
    found = [column.name for column in date_columns(table, time, spec.data.file)] if time else []
    return list(dict.fromkeys(found + [column for name in named if name for column in matches(table, name)[:1]]))


def unnamed_columns(spec: Spec | FunctionalSpec, table: pd.DataFrame, by: str | None) -> list[Hashable]:
    named = _named_columns(spec, table, by)
    if isinstance(spec, Spec):
        matern = from_text("errors", spec.model.errors, ARMA, Matern) if "(" in str(spec.model.errors) else None
        others = (spec.model.series, getattr(matern, "x", None), getattr(matern, "y", None))
        named += [column for name in others if name for column in matches(table, name)]
    return [column for column in table.columns if column not in named]


def _stacked(spec: Spec, table: pd.DataFrame) -> pd.DataFrame:
    """Every column that the model does not name is a series, unless `wide` lists them."""
    formula = Formula.parse(spec.model.formula)
    values = [name for name in formula.source.columns(formula.response.node) if not matches(table, name)]
    if spec.model.series is None or len(values) != 1:
        raise BayestfError(
            "With wide data, [model] needs series = a name for the new column of series, and the formula's left "
            "side needs one new name for the values."
        )
    columns = None if isinstance(spec.data.wide, bool) else spec.data.wide
    return to_long(table, keep=_named_columns(spec, table), value=values[0], series=spec.model.series, columns=columns)


def _driver(spec: DriverSpec, folder: Path) -> AnyDriver:
    table = filtered(read_file(spec, folder), spec)
    options = spec.given(but=(*FILE_KEYS, "type", "index", "columns"))
    if spec.missing is not None:
        options["missing"] = [code for code in spec.missing if not isinstance(code, str)] or (
            None if spec.missing else []
        )
    if isinstance(spec, MatrixSpec):
        frame = indexed(table, as_list(spec.index), spec.file)
        if spec.columns is not None:
            frame = frame[[find_column(frame, name, spec.file).name for name in spec.columns]]
        return Matrix(frame=frame, **options)
    if isinstance(spec, LagsSpec) and isinstance(spec.lags, list):
        options["lags"] = range(spec.lags[0], spec.lags[1] + 1)
    return Window(table, **options) if isinstance(spec, WindowSpec) else Lags(table, **options)
