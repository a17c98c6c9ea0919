"""From a spec to a model."""

import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayestf.api.gam import GAM
from bayestf.api.model import Model
from bayestf.api.transfer import TransferFunction
from bayestf.cli.spec import DriverSpec, File, FunctionalSpec, LagsSpec, MatrixSpec, Spec, WindowSpec
from bayestf.core.errors import BayestfError, count
from bayestf.core.forms import ARMA, Matern, from_text
from bayestf.core.priors import PRIORS, Prior
from bayestf.data.cells import FILE_ROW
from bayestf.data.columns import find_column, matches
from bayestf.data.dates import date_columns
from bayestf.data.drivers import AnyDriver, Lags, Matrix, Window
from bayestf.data.expression import Evaluator, Source
from bayestf.data.formula import Formula
from bayestf.data.table import NOTES, as_list, read_table
from bayestf.data.wide import to_long

_FILE_KEYS = tuple(File.model_fields)


def build_model(spec: Spec, folder: Path) -> Model:
    kind, arguments = model_arguments(spec, folder)
    return kind(**arguments)


def model_arguments(spec: Spec, folder: Path) -> tuple[type[GAM | TransferFunction], dict[str, Any]]:
    """Files are found relative to `folder`, the spec's own."""
    drivers = [_driver(driver, folder) for driver in spec.drivers]
    data = read_file(spec.data, folder)
    if spec.data.wide:
        data = _stacked(spec, data)
    options = spec.model.given(but=("type",)) | {"priors": read_priors(spec.model.priors), "drivers": drivers}
    if spec.model.type != "gam" and (spec.model.time is None or "drivers" not in spec.model_fields_set):
        needs = "[model] needs the key 'time'" if spec.model.time is None else "The spec needs a [[drivers]] section"
        raise BayestfError(f'{needs}, or [model] needs type = "gam".')
    return GAM if spec.model.type == "gam" else TransferFunction, options | {"data": filtered(data, spec.data)}


def read_file(spec: File, folder: Path) -> pd.DataFrame:
    return read_table(folder / spec.file, **spec.given(*_FILE_KEYS, but=("file", "where")))


def filtered(table: pd.DataFrame, spec: File) -> pd.DataFrame:
    if spec.where is None:
        return table
    source = Source.of(spec.where)
    evaluator = Evaluator(source, lambda name: find_column(table, name, spec.file))
    keep = np.broadcast_to(evaluator.numbers(source.parse(source.code)), len(table))
    evaluator.require_texts_found()
    if not np.isin(keep[~np.isnan(keep)], (0, 1)).all() or not (keep == 1).any():
        raise BayestfError(f"where = {spec.where!r} must be a condition that some rows of {spec.file} meet.")
    kept = table.set_axis(pd.RangeIndex(1, len(table) + 1, name=FILE_ROW))[keep == 1]
    note = f"{Path(spec.file).name}: {count(len(table) - len(kept), 'row')} left out by where = {spec.where!r}."
    kept.attrs = {NOTES: (*table.attrs.get(NOTES, ()), note)}
    return kept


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
    options = spec.given(but=(*_FILE_KEYS, "type", "index", "columns"))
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


def indexed(table: pd.DataFrame, names: list[str], what: str) -> pd.DataFrame:
    """A matrix driver's table, with its time and any series column as the index."""
    if len(names) not in (1, 2) or len({find_column(table, name, what).name for name in names}) < len(names):
        raise BayestfError(f"The index of {what} must be its time column, or its time and series columns.")
    return table.set_index([find_column(table, name, what).name for name in names])


def read_priors(texts: Mapping[str, str]) -> dict[str, Prior]:
    return {name: read_prior(name, text) for name, text in texts.items()}


def read_prior(name: str, text: str) -> Prior:
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    try:
        return PRIORS[call[1] if call else ""](*map(float, call[2].split(",") if call else ()))
    except BayestfError:
        raise
    except (KeyError, TypeError, ValueError):
        forms = ", ".join(f"{key}({', '.join(prior.__match_args__)})" for key, prior in PRIORS.items())
        raise BayestfError(f"The prior of {name!r}, {text!r}, must be one of {forms}, with numbers.") from None
