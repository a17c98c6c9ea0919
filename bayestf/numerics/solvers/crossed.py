"""Individuals that are measured again and again, in cells with effects of their own, and perhaps crossed with others.

V is that of `grouped.GroupedSolver` plus CGC', where C has sparse columns for the cells and for any other narrow
effects. An individual links only the few columns that it was seen in, so C'V⁻¹C is summed from those pairs. What is
left is one matrix of C's columns, whatever the number of rows and individuals.
"""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.sparse

from bayestf.core.arrays import Array, Index
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import add_to_diagonal, any_root, inverse_root
from bayestf.numerics.solvers.base import ErrorValues, Layout, pairs_within, piece_by_piece
from bayestf.numerics.solvers.columns import indicators
from bayestf.numerics.solvers.dense import CellCovariance
from bayestf.numerics.solvers.grouped import GroupedSolver


class Crossed(Protocol):
    """Effects whose levels are independent, with the same covariance. Their columns go level by level."""

    columns: scipy.sparse.csr_array

    def covariance(self, values: ErrorValues) -> Array: ...

    def join(self, values: ErrorValues, grad: ErrorValues, grad_cov: Array) -> ErrorValues:
        """Add to a gradient what comes through that covariance."""


class CrossedEffects:
    def __init__(self, name: str, grouping: Grouping) -> None:
        self._name, self.columns = name, grouping.matrix

    def covariance(self, values: ErrorValues) -> Array:
        return values.random[self._name]

    def join(self, values: ErrorValues, grad: ErrorValues, grad_cov: Array) -> ErrorValues:
        return grad._replace(random={**grad.random, self._name: grad_cov})


class IndependentPeriods:
    """Each period is a level, with an effect for each series."""

    def __init__(self, layout: Layout) -> None:
        self.columns = indicators(layout.cell, layout.counts.size)

    def covariance(self, values: ErrorValues) -> Array:
        return values.cov

    def join(self, values: ErrorValues, grad: ErrorValues, grad_cov: Array) -> ErrorValues:
        return grad._replace(cov=grad_cov)


class FilledCells:
    """As one level: under AR(1), or where most cells are empty."""

    def __init__(self, layout: Layout) -> None:
        cells, cell = np.unique(layout.cell, return_inverse=True)
        self.columns, self.covariance = indicators(cell, len(cells)), CellCovariance(layout, cells)

    def join(self, values: ErrorValues, grad: ErrorValues, grad_cov: Array) -> ErrorValues:
        own = self.covariance.gradient(values, grad_cov)
        return grad._replace(cov=own.cov, serial=own.serial, shared_serial=own.shared_serial)


class CrossedSolver:
    def __init__(self, main: Mapping[str, Grouping], terms: list[Crossed], data: Array) -> None:
        self.grouped, self.terms, self.rows = GroupedSolver(main, data), terms, len(data)
        self.columns = scipy.sparse.hstack([term.columns for term in terms], format="csr")
        edges = np.cumsum([0, *(term.columns.shape[1] for term in terms)])
        self.places = [slice(*pair) for pair in itertools.pairwise(edges)]

        basis, size = self.grouped.basis, self.columns.shape[1]
        self.projected = (basis.matrix.T @ self.columns).tocsr()
        self.rest = self.columns.T @ data - self.projected.T @ self.grouped.projected.reshape(basis.size, -1)
        self.own = (self.columns.T @ self.columns).tocoo()

        entries = self.projected.tocoo()
        level, within = np.divmod(entries.row, basis.width)
        i, j = pairs_within(level, 0)
        in_blocks = entries.row[i] * basis.width + within[j]
        in_matrix = entries.col[i] * np.int64(size) + entries.col[j]
        self.linked, link = np.unique(in_matrix, return_inverse=True)
        shape = (len(self.linked), basis.size * basis.width)
        self.pairs = scipy.sparse.csr_array((entries.data[i] * entries.data[j], (link, in_blocks)), shape)
        """From a block B for each individual, flattened, to the `linked` entries of C'QBQ'C."""

    def at(self, values: ErrorValues) -> "CrossedPrecision":
        return CrossedPrecision(self, values)


class CrossedPrecision:
    """With g = C'V⁻¹C of the grouped V, and G = LL', the effects' covariance is L(I + L'gL)⁻¹L'."""

    def __init__(self, solver: CrossedSolver, values: ErrorValues) -> None:
        self._solver, self._values, self._base = solver, values, solver.grouped.at(values)
        self._roots = [any_root(term.covariance(values)) for term in solver.terms]
        information = np.zeros(solver.own.shape)
        information.ravel()[solver.linked] = solver.pairs @ self._base.corrections.ravel()
        information[solver.own.row, solver.own.col] += solver.own.data / values.replicate
        self._information, self._rooted = information, self._by_roots(information)
        self._whiten, logdet = inverse_root(add_to_diagonal(self._by_roots(self._rooted.T), 1.0).T)
        self.logdet = self._base.logdet + logdet

    def _by_roots(self, columns: Array, *, back: bool = False) -> Array:
        """L' times a matrix; or going back, L times it."""
        product = np.empty(columns.shape)
        for root, place in zip(self._roots, self._solver.places, strict=True):
            by_level = (-1, len(root), columns.shape[1])
            np.matmul(root if back else root.T, columns[place].reshape(by_level), out=product[place].reshape(by_level))
        return product

    def _posterior_times(self, columns: Array) -> Array:
        return self._by_roots(self._whiten.T @ (self._whiten @ self._by_roots(columns)), back=True)

    @cached_property
    def _posterior_cov(self) -> Array:
        half = self._by_roots(self._whiten.T, back=True)
        return half @ half.T

    @cached_property
    def _cross(self) -> Array:
        solver = self._solver
        along = solver.projected.T @ self._base.solved.reshape(solver.projected.shape[0], -1)
        return solver.rest / self._values.replicate + along

    @cached_property
    def _effects(self) -> Array:
        return self._posterior_times(self._cross)

    @cached_property
    def gram(self) -> Array:
        return self._base.gram - self._cross.T @ self._effects

    def gradient(self, moment: Array) -> ErrorValues:
        solver, values, inverses = self._solver, self._values, self._base.inverses
        fitted = (solver.projected @ self._effects).reshape(self._base.solved.shape)
        solved = self._base.solved - self._base.by_blocks(inverses, fitted)
        doubt = (solver.pairs.T @ self._posterior_cov.ravel()[solver.linked]).reshape(inverses.shape)
        grad_blocks = self._base.grad_blocks(solved, moment) + 0.5 * inverses @ doubt @ inverses
        grad = ErrorValues(0 * values.cov, random=self._base.grad_random(grad_blocks))
        scaled = sum(np.vdot(values.random[name], own) for name, own in grad.random.items())

        scores = self._cross - self._information @ self._effects
        weighted = scores @ moment
        # Times its transpose, this is what the effects' covariance takes from g.
        explained = scipy.linalg.blas.dtrmm(1.0, self._whiten, self._rooted, lower=True).T
        for term, root, place in zip(solver.terms, self._roots, solver.places, strict=True):
            width = len(root)
            own = self._information[place, place].reshape(-1, width, (place.stop - place.start) // width, width)
            gained = _within_levels(weighted[place], scores[place], width)
            gained += _within_levels(explained[place], explained[place], width)
            grad_cov = 0.5 * (gained - np.einsum("lilj->ij", own))
            grad, scaled = term.join(values, grad, grad_cov), scaled + np.vdot(root @ root.T, grad_cov)

        # Scaling all of V has a known slope, and the white noise's is what the other parts leave of that.
        of_scale = 0.5 * (np.vdot(moment, self.gram) - solver.rows)
        return grad._replace(replicate=float(of_scale - scaled) / values.replicate)

    def solve(self, columns: Array) -> Array:
        crossed, solve = self._solver.columns, self._base.solve
        return solve(columns - crossed @ self._posterior_times(crossed.T @ solve(columns)))

    @cached_property
    def _solved_columns(self) -> scipy.sparse.csr_array:
        solver, corrections = self._solver, self._base.corrections
        blocks = scipy.sparse.bsr_array((corrections, np.arange(len(corrections)), np.arange(len(corrections) + 1)))
        correction = solver.grouped.basis.matrix @ blocks @ solver.projected
        return (solver.columns / self._values.replicate + correction).tocsr()

    def entries(self, i: Index, j: Index) -> Array:
        def taken(i: Index, j: Index) -> Array:
            left = (self._solved_columns[i.ravel()] @ self._posterior_cov).reshape(*i.shape, -1)
            right = self._solved_columns[j.ravel()].toarray().reshape(*j.shape, -1)
            return np.einsum("...k,...k->...", left, right, optimize=True)

        return self._base.entries(i, j) - piece_by_piece(taken, i, j, len(self._information))


def _within_levels(left: Array, right: Array, width: int) -> Array:
    """The sum of the diagonal blocks of left·right'."""
    by_level = (-1, width, left.shape[1])
    return (left.reshape(by_level) @ right.reshape(by_level).mT).sum(axis=0)
