"""The rows that a regression's graph is of: the fitted ones, or new ones to predict."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import GraphOptions, variable_name
from bayestf.core.graphs import data
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import latent_variables
from bayestf.io.columns import require_table
from bayestf.terms.design import Design


@dataclass(frozen=True, eq=False)
class GraphRows:
    table: pd.DataFrame
    labels: Index
    design: Design
    y: Array
    """For new rows, a placeholder."""
    steps: Index
    """Where each row's errors lie in time."""
    new_levels: dict[str, Index]
    """For each random term that has any, a number from zero up for the rows of each level that was not fitted."""
    are_fitted: bool
    taken: frozenset[str]
    """The names of the model's own variables."""

    @classmethod
    def of(cls, alignment: Alignment, model: Regression, options: GraphOptions) -> Self:
        taken = frozenset({*model.space.hypers, *(variable.name for variable in latent_variables(model))})
        if not options.has_new_rows:
            steps, panel = model.layout.steps[model.layout.period], model.panel
            return cls(
                alignment.table.iloc[alignment.used], alignment.used, panel.design, panel.y, steps, {}, True, taken
            )
        if model.spatial or alignment.as_given is not alignment:
            kind = "kriging a field" if model.spatial else "following an event through its season"
            raise BayestfError(f"to_pymc(new=...) does not go as far as {kind}. Use predict() or draws().")

        new = alignment.table.iloc[np.sort(alignment.used)] if options.new is None else options.new
        new = require_table(new, "The new table")
        design, rows, used = alignment.new_design(new, options.drivers), alignment.new_rows(new), np.arange(len(new))
        if (design.series < 0).any():
            raise BayestfError("to_pymc(new=...) is for the series that were fitted. For another, use predict().")
        new_levels = {}
        for coding, block in zip(alignment.effects, design.effects, strict=True):
            if (unseen := block.level < 0).any():
                codes = coding.levels_of(rows.column, used)[0]
                new_levels[block.term] = np.where(unseen, np.searchsorted(np.unique(codes[unseen]), codes), -1)
        return cls(new, used, design, np.ones(len(new)), _steps(alignment, model, new), new_levels, False, taken)

    def data(self, name: str, values: Array, *dimensions: str) -> Tensor:
        """A `pm.Data` with a value, or an array of them, for each row."""
        name = variable_name(name)
        while name in self.taken:
            name += "_"
        return data(name, values, "row", *dimensions)


def _steps(alignment: Alignment, model: Regression, new: pd.DataFrame) -> Index:
    if not model.settings.errors_by_period or alignment.description.time is None:
        return np.arange(len(new))
    times = alignment.description.rows(new, "The new table").times
    times = times.years() if alignment.description.yearly else times
    if times.kind == "label":
        return times.values
    return np.round(alignment.times.places(alignment.period_values, times)).astype(int)
