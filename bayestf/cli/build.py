"""From a spec to a model: its tables, its priors, and the constructor of its family."""

import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayestf.cli.files import filtered, is_joined, read_file, read_once, read_rows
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
from bayestf.core.priors import PRIORS, Prior
from bayestf.data.drivers.kinds import AnyDriver, Lags, Matrix, Window
from bayestf.data.event import Event
from bayestf.data.formula.expression import Evaluator, Source
from bayestf.data.formula.modifier import Modifier
from bayestf.data.formula.parser import Formula
from bayestf.engines.functional.data.curves import Curves
from bayestf.engines.regression.data.lagged import lagged_columns
from bayestf.engines.statespace.data.multiseries import Observations
from bayestf.io.columns import find_column, matches
from bayestf.io.dates import date_columns
from bayestf.io.table import as_list
from bayestf.io.wide import to_long
from bayestf.models.base import Model
from bayestf.models.functional import FunctionalRegression
from bayestf.models.gam import GAM
from bayestf.models.marss import MARSS
from bayestf.models.transfer import TransferFunction
from bayestf.results.result import Result

FILE_KEYS = tuple(File.model_fields)
_COLUMN_KEYS = ("cluster", "weights", "trials", "subject", "related", "times", "anchor", "since")
"""The keys whose value names a column of the data."""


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


def _columns(table: pd.DataFrame, entries: Sequence[str], what: str) -> pd.DataFrame:
    """Each entry is a column's name, or an expression such as log(count)."""

    def values(entry: str) -> pd.Series:
        if matches(table, entry):
            return find_column(table, entry, what)
        source = Source.of(entry)
        found = Evaluator(source, lambda name: find_column(table, name, what)).numbers(source.parse(source.code))
        return pd.Series(found + np.zeros(len(table)), table.index)

    return pd.DataFrame({entry: values(entry) for entry in entries})


@read_once()
def build_marss(spec: MarssSpec, folder: Path) -> MARSS:
    if spec.forecast.steps and (spec.model.c or spec.model.d):
        raise BayestfError("A forecast needs the future covariates. Take out [forecast], and use bayestf predict.")
    own, table = spec.model, read_rows(spec.data, folder)
    notes, table = table.attrs, table.set_index(find_column(table, own.time, spec.data.title).name, drop=False)
    named = [own.time, *(own.c or ()), *(own.d or ())]
    rest = [str(name) for name in table.columns if not any(name in matches(table, other) for other in named)]
    y = _columns(table, own.series or rest, spec.data.title)
    y.attrs = notes
    options = own.given(but=("type", "time", "series", "priors"))
    options |= {key: _columns(table, options[key], spec.data.title) for key in ("c", "d") if key in options}
    options["priors"] = read_priors(own.priors)
    if spec.drivers:
        options["drivers"] = [build_driver(driver, folder) for driver in spec.drivers]
    if own.trends is not None and (extra := set(options) - {"trends", "R", "d", "D", "standardize", "priors"}):
        raise BayestfError(f"With trends, the model is a factor analysis, which sets {extra.pop()} itself.")
    if own.trends is None and own.standardize is not None:
        raise BayestfError("standardize belongs with trends, in a factor analysis.")
    options |= spec.given("labels")
    return MARSS(y, **options) if own.trends is None else MARSS.dfa(y, **options)


def forecast(
    result: Result, data: Observations, rows: pd.DataFrame, drivers: Any, interval: str, level: float
) -> pd.DataFrame:
    """For the times of `rows`, which also hold any covariates."""
    rows = rows.set_index(find_column(rows, data.axis.name, "The new table").name, drop=False)
    if data.axis.kind == "label":
        places = np.arange(len(rows))
    else:
        places = data.axis.places(rows.index, "the new table") - data.axis.size
    if (places < 0).any():
        raise BayestfError(f"{rows.index[places.argmin()]} is not a step after the fitted ones. fitted.csv has those.")
    c, d = (_columns(rows, part.names, "The new table") if part.names else None for part in (data.c, data.d))
    table = result.forecast(int(places.max()) + 1, c, d, interval, level=level, drivers=drivers)
    return table[table.index.get_level_values(1).isin(data.axis.index(data.axis.size, places.max() + 1)[places])]


def build_model(spec: AnySpec, folder: Path) -> Model:
    """Files are found relative to `folder`, the spec's own."""
    if isinstance(spec, MarssSpec):
        return build_marss(spec, folder)
    kind, arguments = model_arguments(spec, folder)
    return kind(**arguments)


@read_once()
def model_arguments(spec: Spec | FunctionalSpec, folder: Path) -> tuple[type[Model], dict[str, Any]]:
    return _regression_arguments(spec, folder) if isinstance(spec, Spec) else _functional_arguments(spec, folder)


def _functional_arguments(spec: FunctionalSpec, folder: Path) -> tuple[type[FunctionalRegression], dict[str, Any]]:
    def curves(own: CurvesSpec) -> Curves:
        return Curves(read_rows(own, folder), **own.given(but=FILE_KEYS))

    return FunctionalRegression, spec.model.given(but=("type",)) | spec.given("labels") | {
        "data": read_rows(spec.data, folder),
        "curves": curves(spec.curves),
        "response": curves(spec.response) if spec.response else None,
        "priors": read_priors(spec.model.priors),
    }


def _regression_arguments(spec: Spec, folder: Path) -> tuple[type[GAM | TransferFunction], dict[str, Any]]:
    drivers = [build_driver(driver, folder) for driver in spec.drivers]
    data = read_file(spec.data, folder)
    if spec.data.wide:
        data = _stacked(spec, data)
    options = spec.model.given(but=("type",)) | {"priors": read_priors(spec.model.priors), "drivers": drivers}
    options |= spec.given("labels")
    lacks_time = spec.model.time is None and not any(getattr(driver, "anchor", None) for driver in drivers)
    if spec.model.type != "gam" and (lacks_time or "drivers" not in spec.model_fields_set):
        needs = "[model] needs the key 'time'" if lacks_time else "The spec needs a [[drivers]] section"
        raise BayestfError(f'{needs}, or [model] needs type = "gam".')
    return GAM if spec.model.type == "gam" else TransferFunction, options | {"data": filtered(data, spec.data)}


def _named_columns(spec: Spec | FunctionalSpec, table: pd.DataFrame, by: str | None = None) -> list[Any]:
    formula, time = Formula.parse(spec.model.formula), getattr(spec.model, "time", None)
    named = [*formula.source.columns(formula.response.node), *formula.covariates, by]
    for section in (spec.model, *getattr(spec, "drivers", ())):
        named += section.given(*_COLUMN_KEYS).values()
        for entry in as_list(getattr(section, "by", None) or ()):
            named += Modifier.parse(entry).columns
    named += lagged_columns(formula)
    if "(" in (family := getattr(spec.model, "family", None) or ""):
        named += from_text("family", family, Event).columns
    found = [column.name for column in date_columns(table, time, spec.data.title)] if time else []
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


def build_driver(spec: DriverSpec, folder: Path) -> AnyDriver:
    table = read_rows(spec, folder)
    used = ("date", "dayfirst", "leap_days") if is_joined(spec, folder) else ()
    options = spec.given(but=(*FILE_KEYS, *used, "type", "index", "columns"))
    if spec.missing is not None:
        codes = [code for code in spec.missing if not isinstance(code, str)]
        options["missing"] = None if spec.missing and not codes else codes  # words alone declare no numeric code
    if isinstance(spec, MatrixSpec):
        frame = indexed(table, as_list(spec.index), spec.title)
        if spec.columns is not None:
            frame = frame[[find_column(frame, name, spec.title).name for name in spec.columns]]
        return Matrix(frame=frame, **options)
    if isinstance(spec, LagsSpec) and isinstance(spec.lags, list):
        options["lags"] = range(spec.lags[0], spec.lags[1] + 1)
    return Window(table, **options) if isinstance(spec, WindowSpec) else Lags(table, **options)
