"""From a formula's smooths to the basis functions of rows."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, is_unusable
from bayestf.core.errors import BayestfError, count
from bayestf.data.formula.coding import Coding
from bayestf.data.formula.parser import SmoothTerm
from bayestf.data.formula.splines import Spline, make_spline, tensor_spline
from bayestf.data.rows import Rows
from bayestf.io.columns import same_partition
from bayestf.terms.spline import Smooth


class SmoothsCoding:
    """The first rows that it sees fix the splines, unless they are given.

    A factor after `by=` gets a smooth for each level. Those are centred, so the levels also need means of their own:
    where the formula has neither those nor a random intercept, they are added.
    """

    def __init__(self, coding: Coding, splines: Mapping[str, Spline] | None) -> None:
        self._coding, self.splines = coding, dict(splines or {})
        self._means: dict[str, str] | None = None
        self._unspanned = set(self.splines)
        """The given splines whose straight lines have yet to join `span`, as those of new ones do."""
        self.notes: list[str] = []

    def terms(
        self, rows: Rows, used: Index, fixed: Array, random_intercepts: Sequence[Index]
    ) -> tuple[dict[str, Array], list[Smooth]]:
        """The added columns by name, and a term for each smooth. `fixed` holds the other unpenalized columns."""
        terms = self._coding.formula.smooths
        parts = [(term, *self._inputs(term, rows, used)) for term in terms]
        levels = {name: weights for term, _, by, grouped in parts if grouped for name, weights in by.items()}
        if self._means is None:
            self._fixed, self._means = fixed, {}
            for _, _, by, grouped in parts:
                if grouped and not any(same_partition(np.argmax([*by.values()], axis=0), r) for r in random_intercepts):
                    first, *rest = by
                    added = [name for name in (*rest, first) if self.span.grows(by[name])]
                    # Named as they would be if the factor were in the formula.
                    self._means |= {name if first in added else name.replace("[", "[T.", 1): name for name in added}
            if self._means:
                self.notes.append(f"Added, because smooths are centred: {', '.join(self._means)}.")
        smooths = []
        for term, x, by, grouped in parts:
            for suffix, weights in by.items():
                name = f"{term.base}:{suffix}" if suffix else term.base
                smooths.append(self.smooth(term, name, x, weights, centred=grouped or not suffix))
        return {shown: levels[name] for shown, name in self._means.items()}, smooths

    @cached_property
    def span(self) -> "Span":
        """Of the first rows' unpenalized columns."""
        return Span(self._fixed)

    def smooth(self, term: SmoothTerm, name: str, x: Array, weights: Array, *, centred: bool) -> Smooth:
        if name not in self.splines:
            self.splines[name] = self._spline(term, name, x, weights, centred=centred)
        spline = self.splines[name]
        if name in self._unspanned:
            self._unspanned.remove(name)
            self._repeated(spline, x, weights)
        limits.require_memory(f"The smooth {name}", 24.0 * len(x) * len(spline.roughness), "Lower k.")
        return Smooth.of(name, term, spline, x, weights)

    def _inputs(self, term: SmoothTerm, rows: Rows, used: Index) -> tuple[Array, dict[str, Array], bool]:
        """The covariates, the weights of each of the term's smooths, and whether those mark the levels of a factor."""
        x = np.column_stack([self._coding.numbers(factor, rows.column, used) for factor in term.arguments])
        by, grouped = self._coding.indicators(term.by, rows.column, used) if term.by else ({"": np.ones(len(x))}, False)
        faulty = np.any(is_unusable(np.column_stack([x, *by.values()])), axis=1)
        rows.require(faulty, used, f"A covariate of {term.name} is not finite", "Choose another transform.")
        return x, by, grouped

    def _spline(self, term: SmoothTerm, name: str, x: Array, weights: Array, *, centred: bool) -> Spline:
        seen = x[weights != 0]
        if term.kind == "te":
            sizes = [
                _size(term, name, margin, own, 5) for margin, own in zip(seen.T, term.sizes or (0, 0), strict=True)
            ]
        else:
            sizes = [_size(term, name, seen, sum(term.sizes), 10 if x.shape[1] == 1 else 30)]
        spread = seen - seen.mean(axis=0)
        if np.linalg.matrix_rank(spread / (np.abs(spread).max(axis=0) + 1e-300), 1e-8) < x.shape[1]:
            raise BayestfError(f"The points of {name} lie on a line. Use a smooth of one covariate.")
        if term.period is not None and np.ptp(seen) > term.period * (1 + 1e-9):
            seen = seen % term.period
        if term.kind == "te":
            spline = tensor_spline(seen, sizes, centred=centred)
        else:
            spline = make_spline(term.kind, seen, sizes[0], term.period, centred=centred)
        if repeated := self._repeated(spline, x, weights):
            self.notes.append(f"Earlier terms hold the constant or linear part of {name}, which is left to them.")
        return spline.keeping(np.setdiff1d(np.arange(len(spline.roughness)), repeated))

    def _repeated(self, spline: Spline, x: Array, weights: Array) -> list[int]:
        """Which of its unpenalized functions `span` holds already. The others are added to it."""
        columns = spline.keeping(np.flatnonzero(spline.roughness == 0))(x) * weights[:, None]
        return [i for i, column in enumerate(columns.T) if not self.span.grows(column)]


def _size(term: SmoothTerm, name: str, seen: Array, given: int, usual: int) -> int:
    """The k that was `given`; or if that is zero, the `usual` one as far as the data allow."""
    distinct, least = len(np.unique(seen, axis=0)), term.least_size
    size = given or max(min(usual, distinct), least)
    if distinct < size:
        remedy = f"Use k={distinct}." if distinct >= least else "Make it a linear term or a factor."
        raise BayestfError(f"{name} needs {size} distinct values, and has {count(distinct, 'value')}. {remedy}")
    return size


class Span:
    """Of some columns, to which more may be added."""

    def __init__(self, columns: Array) -> None:
        scaled = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
        self._basis = scipy.linalg.orth(scaled, 1e-10) if columns.size else columns

    def _rest(self, columns: Array) -> Array:
        rest = columns - self._basis @ (self._basis.T @ columns)
        return rest - self._basis @ (self._basis.T @ rest)

    def holds(self, columns: Array) -> bool:
        return bool(np.linalg.norm(self._rest(columns)) <= 1e-8 * np.linalg.norm(columns))

    def grows(self, column: Array) -> bool:
        """Add a column, and say whether it is new."""
        if self.holds(column):
            return False
        rest = self._rest(column)
        self._basis = np.column_stack([self._basis, rest / np.linalg.norm(rest)])
        return True
