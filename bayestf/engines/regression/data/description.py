"""What says how a table's rows become a panel, and which of its columns that takes."""

from dataclasses import dataclass

import pandas as pd

from bayestf.core.errors import BayestfError, suggestion
from bayestf.core.forms import Matern
from bayestf.data.drivers.kinds import AnyDriver, Lags, Matrix, Window
from bayestf.data.drivers.windows import has_open_start
from bayestf.data.event import DAY, Event
from bayestf.data.formula.parser import Formula
from bayestf.data.rows import Rows
from bayestf.engines.regression.data.lagged import lagged_columns
from bayestf.io.columns import folded
from bayestf.io.dates import DateColumns


@dataclass(frozen=True, kw_only=True)
class Description:
    formula: Formula
    drivers: tuple[AnyDriver, ...]
    time: DateColumns | None
    series: str | None
    cluster: str | None
    dayfirst: bool | None
    yearly: bool
    """Whether dated rows of the same year are one period, as they are when they share a calendar window."""
    labels_allowed: bool
    matern: Matern | None = None
    weights: str | None = None
    trials: str | None = None
    presence: bool = False
    """Whether the response only says if the left side is above zero. Offsets then play no part."""
    amounts: bool = False
    """Whether the rows are those of a hurdle that lie above zero."""
    event: Event | None = None
    season_effects: bool = False
    """Whether the events of one year share random effects, even if the formula has none."""
    until: str | None = None
    """Of the regression that stands for events: see `Rows`."""
    former: tuple[Window | Lags, ...] = ()
    """Those of the `histories` that `without` has taken out. The effect of their length stays."""

    @property
    def histories(self) -> list[Window | Lags]:
        """The drivers for which the length of a row's history has an effect of its own."""
        return [own for own in (*self.drivers, *self.former) if not isinstance(own, Matrix) and has_open_start(own)]

    @property
    def sizes(self) -> list[str]:
        """The columns that say how much each response counts."""
        return [name for name in (self.weights, self.trials) if name is not None]

    @property
    def response(self) -> str:
        name = self.formula.response.name
        return f"presence of {name}" if self.presence else name

    def rows(self, table: pd.DataFrame, what: str) -> Rows:
        return Rows(table, what, self.time, self.series, self.dayfirst, self.labels_allowed, self.until)

    @property
    def covariates(self) -> list[str]:
        """The columns that a row needs, besides its response, time and series."""
        extra = [driver.times for driver in self.drivers if driver.times]
        dated = [driver for driver in (*self.drivers, *self.former) if not isinstance(driver, Matrix)]
        extra += [d.anchor for d in dated if isinstance(d, Lags) and d.anchor and d.fixed_anchor is None]
        extra += [driver.since for driver in dated if driver.since]
        modifiers = [name for driver in self.drivers for modifier in driver.modifiers for name in modifier.columns]
        extra += [name for name in modifiers if folded(name) not in (folded(driver.name) for driver in self.drivers)]
        names = dict.fromkeys(self.formula.covariates + extra)
        return [name for name in names if not (self.event and folded(name) == DAY)]


def needed_columns(description: Description, table: pd.DataFrame) -> pd.DataFrame:
    """A copy of the columns that the model reads."""
    rows, formula = description.rows(table, "The data"), description.formula
    responses = formula.source.columns(formula.response.node)
    for driver in description.drivers:
        if isinstance(driver, Matrix) and (same := {*map(folded, driver.labels)} & {*map(folded, responses)}):
            raise BayestfError(f"The response {same.pop()!r} is one of the columns of {driver.name!r}. Take it out.")
    if description.series and not any(map(rows.has, [description.series, *responses])):
        raise BayestfError(
            f"The data has no column {responses[0]!r}. {suggestion(responses[0], table.columns)} If each series has "
            f'a column of its own, stack them first with bt.to_long, or with "wide = true" in a spec.'
        )
    names = [
        *responses,
        *description.covariates,
        *description.sizes,
        *lagged_columns(formula),
        *filter(None, [description.series, description.cluster, description.until]),
    ]
    names += description.event.columns if description.event else []
    names += description.matern.columns if description.matern else []
    own = [driver.series for driver in description.drivers if not isinstance(driver, Matrix) and driver.series]
    names += [name for name in own if rows.has(name) or not description.series]
    columns = [*map(rows.column, names), *rows.time_columns]
    return table[list(dict.fromkeys(column.name for column in columns))].copy()
