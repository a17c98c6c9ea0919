"""`Curves`: a long table of noisy curves, and reading it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, is_unusable
from bayestf.core.curves import Observed
from bayestf.core.errors import BayestfError, count, listing
from bayestf.data.formula.expression import Evaluator, Source
from bayestf.io.cells import missing_codes, row_name, to_numbers
from bayestf.io.columns import find_column, places, require_table, to_labels


@dataclass(frozen=True, eq=False)
class Curves:
    """Each subject's curve, as a long table with a row for each subject and position.

    Positions may be unevenly spaced and differ between subjects, and values may be missing.

    Parameters
    ----------
    table
        It has the model's column of subjects too.
    column, at
        The columns of values and of their positions, which are numbers such as ages.
    name
        Of the curve in results. It defaults to the column.
    transform
        An expression in the table's columns, such as ``"log(mass)"``. It is repeated at prediction.
    errors
        R, if the errors of a curve have the covariance σ²R for a known matrix: a row and a column for each distinct
        position, in increasing order. By default they are independent.
    """

    table: Any = field(repr=False)
    column: str
    at: str = "position"
    _: KW_ONLY
    name: str | None = None
    transform: str | None = None
    errors: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not all(isinstance(text, str) for text in (self.column, self.at, self.name or "")) or self.column == self.at:
            raise BayestfError('Curves needs the names of two columns, as in Curves(table, "height", at="age").')
        if isinstance(self.errors, str):
            raise BayestfError(
                "errors= of Curves is the known matrix R. An unknown one could not be told apart from the curves' "
                "own variation: see bt.identifiability."
            )

    @property
    def title(self) -> str:
        return self.name or self.column

    def read(self, table: object, subject: str, labels: tuple[str, ...]) -> tuple[Observed, list[str], list[str]]:
        """The curves of these subjects; notes on what was left out; and doubts."""
        what = f"The table of {self.title!r}"
        frame = require_table(table, what)

        def column(name: str) -> pd.Series:
            return find_column(frame, name, what)

        def require(faulty: Array, fault: str) -> None:
            if faulty.any():
                raise BayestfError(f"{what}, {row_name(faulty, frame.index)}: {fault}.")

        values, (codes, known) = self._values(column, require), to_labels(column(subject))
        seen, positions = ~np.isnan(values), to_numbers(column(self.at))
        require(seen & (codes < 0), f"the subject {subject!r} is missing")
        require(seen & is_unusable(positions), f"the position {self.at!r} is missing")
        owner, notes = places(known, labels).astype(np.int32)[codes], []
        if empty := int((~seen & (owner >= 0)).sum()):
            notes.append(f"{self.title}: {count(empty, 'value')} missing. Each subject's other points are used.")
        if others := [known[code] for code in np.unique(codes[seen & (owner < 0)])]:
            notes.append(
                f"{self.title}: curves of {count(len(others), 'other subject')} not used: {listing(others, 4)}."
            )
        if not (seen := seen & (owner >= 0)).all():
            owner, positions, values = owner[seen], positions[seen], values[seen]
        place, distinct = pd.factorize(positions, sort=True)
        keys = owner * np.int64(len(distinct)) + place
        order: Any = slice(None) if (np.diff(keys) > 0).all() else np.argsort(keys, kind="stable")
        if len(twice := np.flatnonzero(np.diff(keys := keys[order]) == 0)):
            who, where = divmod(int(keys[twice[0]]), len(distinct))
            raise BayestfError(
                f"{what} has {self.at} {distinct[where]:g} twice for {labels[who]!r}. Keep one, or average them."
            )
        counts = np.bincount(owner, minlength=len(labels))
        observed = Observed(distinct, counts, place[order].astype(np.int32), np.array(values[order]))
        doubts = [
            f"{self.title} has {code:g}, which was used as a value. If it stands for a missing one, make it NaN."
            for code in missing_codes(values)
        ]
        return observed, notes, doubts

    def _values(self, column: Callable[[str], pd.Series], require: Callable[[Array, str], None]) -> Array:
        values = to_numbers(column(self.column))
        absent = np.isnan(values)
        if self.transform is not None:
            source = Source.of(self.transform)
            node = source.parse(source.code)
            absent = np.any([absent, *(column(name).isna() for name in source.columns(node))], axis=0)
            values = Evaluator(source, column).numbers(node) + 0 * absent
        require(~absent & is_unusable(values), f"{self.transform or self.column} is not finite")
        return np.where(absent, np.nan, values) if self.transform else values

    def correlation(self, positions: Array) -> Array | None:
        """R at these positions. A frame is matched by its labels."""
        if self.errors is None:
            return None
        try:
            matrix = np.array(self.errors, float)
            if isinstance(self.errors, pd.DataFrame) and not isinstance(self.errors.index, pd.RangeIndex):
                rows, columns = (axis.astype(float).get_indexer(positions) for axis in self.errors.axes)
                matrix = matrix[np.ix_(rows, columns)] if min(rows.min(), columns.min()) >= 0 else np.zeros(0)
            if matrix.shape == (len(positions),) * 2 and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T):
                np.linalg.cholesky(matrix)
                return matrix
        except (TypeError, ValueError, pd.errors.InvalidIndexError):
            pass
        raise BayestfError(
            f"errors= of {self.title!r} must be a symmetric, positive definite matrix, with a row and a column for "
            f"each of its {len(positions)} positions."
        )
