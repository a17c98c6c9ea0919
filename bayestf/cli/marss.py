"""The spec of a MARSS model, and forecasts from its saved result."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayestf.cli.inputs import filtered, read_file, read_priors
from bayestf.cli.spec import MarssSpec
from bayestf.core.errors import BayestfError
from bayestf.data.formula.expression import Evaluator, Source
from bayestf.families.statespace.data.multiseries import Observations
from bayestf.families.statespace.marss import MARSS
from bayestf.io.columns import find_column, matches
from bayestf.results.result import Result


def _columns(table: pd.DataFrame, entries: Sequence[str], what: str) -> pd.DataFrame:
    """Each entry is a column's name, or an expression such as log(count)."""

    def values(entry: str) -> pd.Series:
        if matches(table, entry):
            return find_column(table, entry, what)
        source = Source.of(entry)
        found = Evaluator(source, lambda name: find_column(table, name, what)).numbers(source.parse(source.code))
        return pd.Series(found + np.zeros(len(table)), table.index)

    return pd.DataFrame({entry: values(entry) for entry in entries})


def build_marss(spec: MarssSpec, folder: Path) -> MARSS:
    if spec.forecast.steps and (spec.model.c or spec.model.d):
        raise BayestfError("A forecast needs the future covariates. Take out [forecast], and use bayestf predict.")
    own, table = spec.model, filtered(read_file(spec.data, folder), spec.data)
    notes, table = table.attrs, table.set_index(find_column(table, own.time, spec.data.file).name, drop=False)
    named = [own.time, *(own.c or ()), *(own.d or ())]
    rest = [str(name) for name in table.columns if not any(name in matches(table, other) for other in named)]
    y = _columns(table, own.series or rest, spec.data.file)
    y.attrs = notes
    options = own.given(but=("type", "time", "series", "priors"))
    options |= {key: _columns(table, options[key], spec.data.file) for key in ("c", "d") if key in options}
    options["priors"] = read_priors(own.priors)
    if own.trends is not None and (extra := set(options) - {"trends", "R", "d", "D", "standardize", "priors"}):
        raise BayestfError(f"With trends, the model is a factor analysis, which sets {extra.pop()} itself.")
    if own.trends is None and own.standardize is not None:
        raise BayestfError("standardize belongs with trends, in a factor analysis.")
    return MARSS(y, **options) if own.trends is None else MARSS.dfa(y, **options)


def forecast(result: Result, data: Observations, rows: pd.DataFrame, interval: str, level: float) -> pd.DataFrame:
    """For the times of `rows`, which also hold any covariates."""
    rows = rows.set_index(find_column(rows, data.axis.name, "The new table").name, drop=False)
    places = (
        np.arange(len(rows))
        if data.axis.kind == "label"
        else data.axis.places(rows.index, "the new table") - data.axis.size
    )
    if (places < 0).any():
        raise BayestfError(f"{rows.index[places.argmin()]} is not a step after the fitted ones. fitted.csv has those.")
    c, d = (_columns(rows, part.names, "The new table") if part.names else None for part in (data.c, data.d))
    table = result.forecast(int(places.max()) + 1, c, d, interval, level=level)
    return table[table.index.get_level_values(1).isin(data.axis.index(data.axis.size, places.max() + 1)[places])]
