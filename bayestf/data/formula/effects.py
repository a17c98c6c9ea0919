"""From a formula's random terms to the levels and columns of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.data.formula.coding import Coding
from bayestf.data.formula.parser import WrittenEffects
from bayestf.io.columns import places, to_labels


@dataclass(frozen=True)
class EffectsBlock:
    """One term of random effects in the formula, such as (1 + x | site)."""

    term: str
    group: str
    labels: tuple[str, ...]
    """Of the group's levels."""
    level: Index
    """-1 for a level that was not fitted."""
    names: tuple[str, ...]
    columns: Array
    correlated: bool

    def take(self, rows: Index) -> "EffectsBlock":
        return replace(self, level=self.level[rows], columns=self.columns[rows])


class EffectsCoding:
    """The rows that it is made with fix the levels."""

    def __init__(
        self, term: WrittenEffects, column: Callable[[str], pd.Series], rows: Index, dayfirst: bool | None
    ) -> None:
        self.term, self._coding = term, Coding(term.effects, None, dayfirst)
        self.level, self.labels = self.levels_of(column, rows)
        if len(self.labels) < 2:
            raise BayestfError(f"The term {term.name} has only one level in the rows used. Take it out.")

    def levels_of(self, column: Callable[[str], pd.Series], rows: Index) -> tuple[Index, tuple[str, ...]]:
        """Each row's place among the combinations that occur, and their labels."""
        codes, labels = zip(*(to_labels(column(name).iloc[rows]) for name in self.term.groups), strict=True)
        combinations, level = np.unique(np.column_stack(codes), axis=0, return_inverse=True)

        def text(combination: Index) -> str:
            parts = [(*known, "")[code] for known, code in zip(labels, combination, strict=True)]
            return ":".join(repr(part) if ":" in part and len(parts) > 1 else part for part in parts)

        return level.ravel(), tuple(map(text, combinations))

    def block(self, column: Callable[[str], pd.Series], rows: Index) -> EffectsBlock:
        term, (level, labels) = self.term, self.levels_of(column, rows)
        names, columns, _ = self._coding.columns(column, rows)
        if term.effects.intercept:
            names, columns = ["Intercept", *names], np.column_stack([np.ones(len(rows)), columns])
        level = places(labels, self.labels)[level]
        return EffectsBlock(
            term.name, ":".join(term.groups), self.labels, level, tuple(names), columns, term.correlated
        )
