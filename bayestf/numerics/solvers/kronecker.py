"""A complete panel in which every series has its own random effect of columns that all series share.

Then V = R ⊗ Ω + K ⊗ I, with K = XΓX' between periods. Ω's eigenvectors, and those of K against R, make it
diagonal. Without serial correlation the periods are first rotated onto the span of X and the data: those
that are left over hold no data, and add only to the determinant.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import inverse_root
from bayestf.numerics.solvers.base import ErrorValues


class KroneckerSolver:
    """`designs` holds each term's X, with a row for each period. `steps` is None without AR(1)."""

    def __init__(self, series: int, steps: Index | None, designs: Mapping[str, Array], data: Array) -> None:
        self.shape = (len(data) // series, series)
        by_period = data.reshape(self.shape[0], -1)
        self.lags = None if steps is None else np.abs(steps[:, None] - steps)
        self.rotation, kept = np.eye(self.shape[0]), self.shape[0]
        if steps is None:
            spanned = np.hstack([*designs.values(), by_period])
            # The data's columns have their own units, and must not be scaled series by series.
            sizes = [np.full(design.shape[1], np.linalg.norm(design)) for design in designs.values()]
            norms = np.concatenate([*sizes, np.tile(np.linalg.norm(data, axis=0), series)])
            triangle = np.asarray(np.linalg.qr((spanned / (norms + 1e-300)).T, mode="r"))
            self.rotation, singular, _ = np.linalg.svd(triangle.T)
            kept = int((singular > 1e-12 * singular[0]).sum())
        self.designs = {name: self.rotation[:, :kept].T @ design for name, design in designs.items()}
        self.grid = (self.rotation[:, :kept].T @ by_period).reshape(kept, series, -1)

    def at(self, values: ErrorValues) -> "KroneckerPrecision":
        return KroneckerPrecision(self, values)


class KroneckerPrecision:
    """See `base.Precision`."""

    def __init__(self, solver: KroneckerSolver, values: ErrorValues) -> None:
        self._solver, self._serial = solver, values.serial
        periods, series = solver.shape
        self._spare = periods - len(solver.grid)
        self._errors, self._across = np.linalg.eigh(values.cov)
        if not self._errors[0] > 0:
            raise np.linalg.LinAlgError("the error covariance is not positive definite")
        kernel = sum(design @ values.random[name] @ design.T for name, design in solver.designs.items())
        if solver.lags is None:
            (signal, self._along), serial_logdet = np.linalg.eigh(kernel), 0.0
        else:
            whiten, serial_logdet = inverse_root(values.serial**solver.lags)
            signal, vectors = np.linalg.eigh(whiten @ kernel @ whiten.T)
            self._along = whiten.T @ vectors
        self._weights = 1 / (np.maximum(signal, 0)[:, None] + self._errors)
        self.logdet = series * serial_logdet + self._spare * np.log(self._errors).sum() - np.log(self._weights).sum()

    @cached_property
    def _rotated(self) -> Array:
        return _rotate(self._along.T, self._across.T, self._solver.grid)

    @cached_property
    def _solved(self) -> Array:
        return self._weights[:, :, None] * self._rotated

    @cached_property
    def gram(self) -> Array:
        width = self._rotated.shape[2]
        return self._rotated.reshape(-1, width).T @ self._solved.reshape(-1, width)

    def gradient(self, moment: Array) -> ErrorValues:
        solver, solved, weights, size = self._solver, self._solved, self._weights, len(self._weights)
        weighted = (solved.reshape(-1, len(moment)) @ moment).reshape(solved.shape)

        def between_periods(scales: Array) -> Array:
            inner = (solved * scales[:, None]).reshape(size, -1) @ weighted.reshape(size, -1).T
            return 0.5 * self._along @ (inner - np.diag(weights @ scales)) @ self._along.T

        within = (solved @ weighted.transpose(0, 2, 1)).sum(axis=0)
        within -= np.diag(weights.sum(axis=0) + self._spare / self._errors)
        grad_kernel, grad_serial = between_periods(np.ones(len(self._errors))), 0.0
        if solver.lags is not None:
            slopes = solver.lags * self._serial ** np.maximum(solver.lags - 1, 0)
            grad_serial = float(np.vdot(between_periods(self._errors), slopes))
        grad_random = {name: design.T @ grad_kernel @ design for name, design in solver.designs.items()}
        return ErrorValues(0.5 * self._across @ within @ self._across.T, grad_serial, random=grad_random)

    @cached_property
    def _complete(self) -> tuple[Array, Array]:
        """The vectors of the periods and their weights, with the spare periods put back."""
        rotation, kept = self._solver.rotation, len(self._weights)
        along = np.hstack([rotation[:, :kept] @ self._along, rotation[:, kept:]])
        return along, np.vstack([self._weights, np.tile(1 / self._errors, (self._spare, 1))])

    def solve(self, columns: Array) -> Array:
        along, weights = self._complete
        rotated = _rotate(along.T, self._across.T, columns.reshape(*self._solver.shape, -1))
        return _rotate(along, self._across, weights[:, :, None] * rotated).reshape(columns.shape)

    def entries(self, i: Index, j: Index) -> Array:
        (along, weights), (periods, series) = self._complete, self._solver.shape
        key = i // series * periods + j // series
        pairs, pair = np.unique(key, return_inverse=True)
        between = (along[pairs // periods] * along[pairs % periods]) @ weights
        left, right = self._across[i % series], self._across[j % series]
        return np.einsum("...k,...k,...k->...", between[pair.reshape(key.shape)], left, right)


def _rotate(periods: Array, series: Array, grid: Array) -> Array:
    return series @ (periods @ grid.reshape(len(grid), -1)).reshape(grid.shape)
