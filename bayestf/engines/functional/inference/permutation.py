"""Permutation tests that β is zero, and that groups share it (Wang's 3.4.1).

A permutation leaves the curves, and so their scores, as they are. Only the regression of the response on the scores
(3.21) is repeated, for many permutations at once. What is permuted are the residuals under the null, within each group
(Freedman and Lane), so covariates are allowed for, and groups need not be alike in their means or variances.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from bayestf.core.arrays import Array, in_pieces, thinned
from bayestf.core.records import TestResult
from bayestf.engines.functional.model.stages import Stages
from bayestf.inference.bootstrap import draw_in_batches
from bayestf.inference.runs import Piece, Run
from bayestf.numerics.linalg import blas_threads

STATISTICS = ("lr", "wald", "evaluation", "integrated")
Statistics: TypeAlias = Callable[[int, np.random.Generator], Array]
"""A row for the data, and one for each of so many permutations."""


class Axis(NamedTuple):
    """Functions at the points of an integral, and its weights."""

    functions: Array
    weights: Array

    def thinned(self, most: int) -> "Axis":
        starts = thinned(np.arange(len(self.weights)), most)
        middles = (starts + np.append(starts[1:], len(self.weights)) - 1) // 2
        return Axis(self.functions[middles], np.add.reduceat(self.weights, starts))


class _Regression(NamedTuple):
    """Of the data and then each permutation, on so many of β's functions."""

    coefficients: Array
    """(permutations, functions, the response's scores)"""
    residual_cov: Array
    gram: Array
    subjects: int

    def raised(self, change: Array) -> Array:
        """The mean square of the residuals, if the coefficients are off by this much."""
        return self.residual_cov + change.mT @ self.gram @ change / self.subjects

    def precision(self, slope: Axis, response: Axis) -> Array:
        """Of β at each pair of points."""
        along = ((slope.functions @ np.linalg.inv(self.gram)) * slope.functions).sum(axis=1)
        across = ((response.functions @ self.residual_cov) * response.functions).sum(axis=2)
        return 1 / (along[:, None] * across[:, None] + 1e-300)


class _Data(NamedTuple):
    """Of one group."""

    columns: Array
    first: int
    """β's columns begin here."""
    y: Array


class _Permuted:
    def __init__(self, data: _Data, n: int, rng: np.random.Generator) -> None:
        (columns, first, y), self._subjects = data, len(data.y)
        basis, triangle = np.linalg.qr(columns)
        left, along = y - basis[:, :first] @ (basis[:, :first].T @ y), []
        for size in np.diff([*range(0, n, max(2_000_000 // y.size, 1)), n]):
            orders = rng.permuted(np.tile(np.arange(len(y)), (size, 1)), axis=1)
            along.append((left.T[:, orders] @ basis).transpose(1, 2, 0))
        found = np.concatenate([(basis.T @ left)[None], *along])
        self._total = left.T @ left * (1 + 1e-12) - found[:, :first].mT @ found[:, :first]
        self._along, self._triangle = found[:, first:], triangle[first:, first:]

    def on(self, used: int) -> _Regression:
        along, triangle = self._along[:, :used], self._triangle[:used, :used]
        cov = (self._total - along.mT @ along) / self._subjects
        return _Regression(np.linalg.inv(triangle) @ along, cov, triangle.T @ triangle, self._subjects)


def _distance(fit: _Regression, change: Array, statistic: str, slope: Axis) -> Array:
    if statistic == "lr":
        return fit.subjects * (np.linalg.slogdet(fit.raised(change))[1] - np.linalg.slogdet(fit.residual_cov)[1])
    if statistic == "evaluation":
        # The generalized inverse of the covariance of β's values, which has the rank of the coefficients.
        change = np.linalg.pinv(slope.functions) @ slope.functions @ change
    return np.einsum("pii->p", np.linalg.solve(fit.residual_cov, change.mT @ fit.gram @ change))


def _integrated(fits: Sequence[_Regression], slope: Axis, response: Axis, *, apart: bool) -> Array:
    """∫β²/V, summed over the groups; if `apart`, of their departures from their weighted mean."""
    slope, response, found = slope.thinned(100), response.thinned(25), []
    for rows in in_pieces(np.arange(len(fits[0].coefficients)), 500):
        parts = [fit._replace(coefficients=fit.coefficients[rows], residual_cov=fit.residual_cov[rows]) for fit in fits]
        values = np.array([slope.functions @ fit.coefficients @ response.functions.T for fit in parts])
        precisions = np.array([fit.precision(slope, response) for fit in parts])
        values -= (precisions * values).sum(axis=0) / precisions.sum(axis=0) if apart else 0
        found.append((precisions * values**2).sum(axis=0) @ response.weights @ slope.weights)
    return np.concatenate(found)


def _with_permutations(statistics: Statistics, n: int, seed: int | None, run: Run) -> Array:
    with blas_threads(0):
        observed = statistics(0, np.random.default_rng(0))
    return np.concatenate([observed, draw_in_batches(partial(_piece, statistics), n, 250, seed, run, "Permuting")[0]])


def _piece(statistics: Statistics, n: int, rng: np.random.Generator) -> Piece:
    return statistics(n, rng)[1:], 0


def _result(statistics: Array) -> TestResult:
    tied = statistics[0] - 1e-10 * abs(statistics[0])
    return TestResult(float(statistics[0]), float(np.mean(statistics >= tied)), len(statistics) - 1)


def slope_is_zero(
    groups: Sequence[Stages],
    ys: Sequence[Array],
    axes: tuple[Axis, Axis],
    options: Sequence[int],
    statistic: str,
    n: int,
    seed: int | None,
    run: Run,
) -> TestResult:
    """Given several `options` for the number of functions, it takes the largest of their standardized statistics."""
    data = [_Data(stages.columns, stages.first, y) for stages, y in zip(groups, ys, strict=True)]
    found = _with_permutations(partial(_from_zero, data, axes, options, statistic), n, seed, run)
    return _result(found[:, 0] if len(options) == 1 else ((found - found.mean(axis=0)) / found.std(axis=0)).max(axis=1))


def _from_zero(
    data: Sequence[_Data],
    axes: tuple[Axis, Axis],
    options: Sequence[int],
    statistic: str,
    n: int,
    rng: np.random.Generator,
) -> Array:
    permuted, found = [_Permuted(own, n, rng) for own in data], []
    for used in options:
        fits, slope = [one.on(used) for one in permuted], Axis(axes[0].functions[:, :used], axes[0].weights)
        if statistic == "integrated":
            found.append(_integrated(fits, slope, axes[1], apart=False))
        else:
            found.append(np.sum([_distance(fit, fit.coefficients, statistic, slope) for fit in fits], axis=0))
    return np.transpose(found)


def _common(fits: Sequence[_Regression], turns: int) -> Array:
    """The shared coefficients: weighted by the separate fits' variances, and with more turns, of most likelihood."""
    covs, shape = [fit.residual_cov for fit in fits], fits[0].coefficients.shape
    for _ in range(turns):
        pairs = [(fit, np.linalg.inv(cov)) for fit, cov in zip(fits, covs, strict=True)]
        normal = np.sum([np.einsum("ij,pab->piajb", fit.gram, inverse) for fit, inverse in pairs], axis=0)
        right = np.sum([fit.gram @ fit.coefficients @ inverse for fit, inverse in pairs], axis=0).reshape(
            shape[0], -1, 1
        )
        common = np.linalg.solve(normal.reshape(*right.shape[:2], -1), right).reshape(shape)
        covs = [fit.raised(fit.coefficients - common) for fit in fits]
    return common


def slope_is_common(
    groups: Sequence[Stages], axes: tuple[Axis, Axis], statistic: str, n: int, seed: int | None, run: Run
) -> TestResult:
    """It uses all of β's functions: with fewer, groups whose curves vary differently would differ in what is lost."""
    used, data = groups[0].slope.size, [_Data(stages.columns, stages.first, stages.y) for stages in groups]
    common = _common([_Permuted(own, 0, np.random.default_rng(0)).on(used) for own in data], 15)[0]
    data = [own._replace(y=own.y - own.columns[:, own.first :] @ common) for own in data]
    return _result(_with_permutations(partial(_apart, data, axes, used, statistic), n, seed, run))


def _apart(
    data: Sequence[_Data], axes: tuple[Axis, Axis], used: int, statistic: str, n: int, rng: np.random.Generator
) -> Array:
    fits = [_Permuted(own, n, rng).on(used) for own in data]
    if statistic == "integrated":
        return _integrated(fits, *axes, apart=True)
    common = _common(fits, 15 if statistic == "lr" else 1)
    return np.sum([_distance(fit, fit.coefficients - common, statistic, axes[0]) for fit in fits], axis=0)
