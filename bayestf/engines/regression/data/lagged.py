"""A formula's lag(x, k): x as it was k steps of time earlier, in the same series. Each becomes a column."""

import ast
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.data.drivers.record import week_numbers
from bayestf.data.formula.expression import Evaluator, Factor
from bayestf.data.formula.parser import Formula
from bayestf.data.rows import Grid, Rows, Times


def lagged_columns(formula: Formula) -> list[str]:
    """Those that the lags are made from."""
    return [name for lag in formula.lags for name in formula.source.columns(_arguments(lag, formula)[0])]


def with_lags(formula: Formula, rows: Rows, fitted: Rows | None, *, yearly: bool) -> pd.DataFrame:
    """The rows' table, with any such column that it lacks. New rows may reach back into the `fitted` ones."""
    for lag in formula.lags:
        if not rows.has(lag.name):
            node, steps = _arguments(lag, formula)
            for name in formula.source.columns(node) if fitted is None else ():
                rows.column(name)  # it refuses a column that is not there
            sources = [_values(own, formula, node, yearly) for own in (rows, fitted) if own is not None]
            times = _times(fitted or rows, yearly)
            times.require_like(_times(rows, yearly))
            grid = _grid(times, np.unique(sources[-1]["time"]))
            rows = replace(rows, table=rows.table.assign(**{lag.name: _earlier(lag.name, sources, steps, rows, grid)}))
    return rows.table


def _arguments(lag: Factor, formula: Formula) -> tuple[ast.expr, int]:
    call = lag.call("lag")
    assert call is not None
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    steps = getattr(given[1], "value", None) if len(given) == 2 else 1
    is_plain = call.args and len(given) <= 2 and all(keyword.arg == "k" for keyword in call.keywords)
    if not is_plain or not isinstance(steps, int) or not 1 <= steps < 10**6 or not formula.source.columns(given[0]):
        raise formula.source.refusal("lag() takes a column and a positive number of steps back, as in lag(x, 1)")
    return given[0], steps


def _times(rows: Rows, yearly: bool) -> Times:
    return rows.times.years() if yearly else rows.times


class _Weeks(NamedTuple):
    """Weeks that start again each January, which leaves a step of 1, 2, 8 or 9 days."""

    dates: Array
    step: int = 1

    def offsets(self, values: Array) -> Array:
        beyond = values - np.clip(values, self.dates[0], self.dates[-1])
        return np.rint(np.interp(values, self.dates, week_numbers(self.dates)) + beyond / 7).astype(int)


def _grid(times: Times, values: Array) -> Grid | _Weeks:
    grid = times.grid(values)
    return _Weeks(values) if grid.unit == "day" and grid.step < 7 and np.mean(np.diff(values) == 7) > 0.75 else grid


def _values(rows: Rows, formula: Formula, node: ast.expr, yearly: bool) -> pd.DataFrame:
    """Each row's series, time and value. New rows need not have the value."""
    times, (codes, labels) = _times(rows, yearly), rows.series_labels
    if times.kind == "label":
        raise BayestfError("lag() needs time=, with dates or whole numbers, to know which row came before which.")
    values = np.full(len(codes), np.nan)
    if all(map(rows.has, formula.source.columns(node))):
        values = Evaluator(formula.source, rows.column, dayfirst=rows.dayfirst).numbers(node)
    table = pd.DataFrame({"series": np.array([*labels, None])[codes], "time": times.values, "value": values})
    return table[~times.missing & (codes >= 0)]


def _earlier(name: str, sources: list[pd.DataFrame], steps: int, rows: Rows, grid: Grid | _Weeks) -> Array:
    """For the rows of the first source, whose own values come before those of the second. `grid` is the fit's."""
    found, earlier = np.full(len(rows.table), np.nan), grid.offsets(sources[0]["time"].to_numpy()) - steps * grid.step
    wanted = pd.MultiIndex.from_arrays([sources[0]["series"], earlier])
    for source in reversed(sources):
        keys = [source["series"], grid.offsets(source["time"].to_numpy())]
        cells = source["value"].groupby(keys).agg(["min", "max"])
        least, most = cells.reindex(wanted).to_numpy().T
        remedy = "Average the replicates, or name the column that tells them apart with series=."
        rows.require(least < most, sources[0].index.to_numpy(), f"{name} has several values to choose from", remedy)
        found[sources[0].index[~np.isnan(least)]] = least[~np.isnan(least)]
    return found
