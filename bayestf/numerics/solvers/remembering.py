"""A solver for the length of one fit, which comes back to the same values again and again."""

import pickle

from bayestf.core.arrays import Array
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues, Precision

_MOST_BYTES = 200e6


class RememberingSolver:
    """It keeps the last precision, and D'V⁻¹D at all values. The steps that measure a fit's curvature then also say how
    its coefficients and their variances move.
    """

    def __init__(self, solver: CovarianceSolver) -> None:
        self._solver, self._grams, self._bytes = solver, dict[bytes, Array](), 0
        self._last: tuple[bytes, Precision] | None = None

    def at(self, values: ErrorValues) -> Precision:
        key = _key(values)
        if self._last is None or self._last[0] != key:
            self._last = key, self._solver.at(values)
            if key not in self._grams and self._bytes < _MOST_BYTES:
                self._grams[key] = gram = self._last[1].gram
                self._bytes += gram.nbytes + len(key)
        return self._last[1]

    def gram(self, values: ErrorValues) -> Array:
        known = self._grams.get(_key(values))
        return self.at(values).gram if known is None else known


def _key(values: ErrorValues) -> bytes:
    return pickle.dumps(values)
