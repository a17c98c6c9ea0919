"""AR(1) errors of a few long series with no empty cell: the work per evaluation does not grow with the periods.

R⁻¹ is the identity plus, for each pair of neighbouring periods t and u with correlation c,
(c²(E_tt + E_uu) - c(E_tu + E_ut)) / (1 - c²). So D'V⁻¹D needs only sums over the pairs that share a gap.
"""

from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import inverse
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.solvers.grid import GridPrecision, GridSolver
from bayestf.numerics.solvers.serial import SerialCells


def suits(layout: Layout, width: int) -> bool:
    """Whether the sums are smaller than the data, and of modest size."""
    periods, series = layout.shape
    sums = 1 + 2 * len(np.unique(np.diff(layout.steps)))
    return bool((layout.counts == 1).all()) and sums * series < periods and sums * (series * width) ** 2 < 1e7


class LongSolver(GridSolver):
    def __init__(self, layout: Layout, data: Array) -> None:
        super().__init__(layout, data, SerialCells(layout))
        (periods, series), width = layout.shape, data.shape[1]
        self.gaps, kind, self.pairs = np.unique(np.diff(layout.steps), return_inverse=True, return_counts=True)
        flat = data.reshape(periods, -1)
        ends = [(flat[:-1][kind == k], flat[1:][kind == k]) for k in range(len(self.gaps))]
        sums = [flat.T @ flat, *(a.T @ a + b.T @ b for a, b in ends), *(a.T @ b + b.T @ a for a, b in ends)]
        self.sums = np.reshape(sums, (-1, series, width, series, width)).swapaxes(2, 3).reshape(-1, width**2)

    def at(self, values: ErrorValues) -> "LongPrecision":
        return LongPrecision(self, values)


class LongPrecision(GridPrecision):
    """See `noise.Precision`."""

    def __init__(self, solver: LongSolver, values: ErrorValues) -> None:
        self._solver, self._long, self._values, self._extra = solver, solver, values, 0
        periods, series = solver.layout.shape
        self._within, within_logdet = inverse(values.cov)
        self._carry = carry = values.serial**solver.gaps
        self._fresh = 1 - carry**2
        self._weights = np.concatenate([[1], carry**2 / self._fresh, -carry / self._fresh])
        self.logdet = periods * within_logdet + series * solver.pairs @ np.log(self._fresh)

    @cached_property
    def gram(self) -> Array:
        width = self._long.grid.shape[2]
        return ((self._weights[:, None] * self._within.ravel()).ravel() @ self._long.sums).reshape(width, width)

    def gradient(self, moment: Array) -> ErrorValues:
        solver, carry, fresh, within = self._long, self._carry, self._fresh, self._within
        periods, series = solver.layout.shape
        scatters = (solver.sums @ moment.ravel()).reshape(len(self._weights), -1)
        d_carry = solver.gaps * self._values.serial ** (solver.gaps - 1)
        d_weights = np.concatenate([2 * carry * d_carry / fresh**2, -(1 + carry**2) * d_carry / fresh**2])
        grad_serial = (
            series * solver.pairs @ (carry * d_carry / fresh) - 0.5 * d_weights @ scatters[1:] @ within.ravel()
        )
        scatter = (self._weights @ scatters).reshape(series, series)
        return ErrorValues(0.5 * (within @ scatter @ within - periods * within), float(grad_serial))
