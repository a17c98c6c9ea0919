"""Smoothed principal components of curves that each have their own positions.

This is James, Hastie and Sugar's reduced-rank model, z = E(m + Λξ) + ε for splines E, fitted by EM with a penalty on
the roughness of the fitted curves. The penalty and the rank maximise the likelihood of held-out subjects.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, Index, thinned
from bayestf.core.curves import Observed
from bayestf.numerics.curves.eigenfunctions import FOLDS, PRICE, Components, dealt, smoothings
from bayestf.numerics.curves.reduction import reduce_curves

_MOST_FITTED, _MOST_VALIDATED = 5_000, 600


class _Sums(NamedTuple):
    """For each subject."""

    grams: Array
    crosses: Array
    squares: Array
    counts: Array
    member: Array

    def take(self, subjects: Array | slice) -> "_Sums":
        return _Sums._make(part[subjects] for part in self)


class _Estimate(NamedTuple):
    means: Array
    """(splines, groups)"""
    factor: Array
    """Its columns are orthogonal, and the largest comes first."""
    noise: float

    def cut(self, count: int, points: float) -> "_Estimate":
        """The dropped components become noise."""
        return _Estimate(self.means, self.factor[:, :count], self.noise + (self.factor[:, count:] ** 2).sum() / points)


def with_own_positions(
    curves: Observed, group: Index, splines: Array, roughness: Array, least: int, most: int
) -> Components:
    """`splines` is (positions, splines), the first a constant, with a diagonal penalty. The result combines them."""
    rank, level = dealt(curves), curves.values.mean()
    kept = thinned(np.argsort(rank), _MOST_FITTED)
    reduced = reduce_curves(replace(curves, values=curves.values - level).take(kept), splines)
    loads, along = reduced.loads[reduced.pattern], reduced.projections
    gram = (loads.mT @ loads).mean(axis=0)
    roughness, back = scipy.linalg.eigh(np.diag(roughness), gram + 1e-9 * np.diag(gram.diagonal()))
    loads, roughness = loads @ back, roughness * (np.arange(len(roughness)) > 1)
    squares, member = reduced.rest + (along**2).sum(axis=1), np.eye(group.max() + 1)[group[kept]]
    sums = _Sums(loads.mT @ loads, np.einsum("uij,ui->uj", loads, along), squares, reduced.counts, member)
    most = min(most, len(roughness) - 1)
    validated = sums.take(slice(None, None, -(-len(kept) // _MOST_VALIDATED)))
    smoothing, count = _chosen(validated, roughness, min(least, most), most)
    state = _start(sums, max(count, least))
    for option in (options := smoothings(roughness))[options >= smoothing]:
        state = _improved(sums, state, option, roughness, 60 if option == smoothing else 8)
    strong = (state.factor**2).sum(axis=0) > 0.05 * state.noise
    state = state.cut(max(strong.sum(), least), sums.counts.mean())
    means = (back @ state.means).T + np.eye(1, len(back)) * level / splines[0, 0]
    return Components(means, back @ state.factor, state.noise, smoothing)


def _start(sums: _Sums, count: int) -> _Estimate:
    size, groups = sums.crosses.shape[1], sums.member.shape[1]
    factor = np.eye(size, count) * np.sqrt(sums.squares.mean()) / np.arange(1, count + 1)
    return _Estimate(np.zeros((size, groups)), factor, 0.1 * sums.squares.sum() / sums.counts.sum())


def _expected(sums: _Sums, state: _Estimate) -> tuple[Array, Array, float]:
    """The scores' means and covariances, and minus twice the log-likelihood."""
    means = sums.member @ state.means.T
    fitted = np.einsum("uij,uj->ui", sums.grams, means)
    along = (sums.crosses - fitted) @ state.factor / state.noise
    precision = state.factor.T @ (sums.grams @ state.factor) / state.noise + np.eye(along.shape[1])
    covs = np.linalg.inv(precision)
    scores = np.einsum("uij,uj->ui", covs, along)
    loss = (sums.squares.sum() + np.vdot(fitted - 2 * sums.crosses, means)) / state.noise - np.vdot(along, scores)
    return scores, covs, loss + sums.counts.sum() * np.log(state.noise) + np.linalg.slogdet(precision)[1].sum()


def _improved(sums: _Sums, state: _Estimate, smoothing: float, roughness: Array, turns: int) -> _Estimate:
    """Each turn also moves the scores' own mean and scale into the components, which speeds EM up greatly."""
    (subjects, groups), size, sizes = sums.member.shape, len(roughness), sums.member.sum(axis=0)
    # EM never revives a component that heavier smoothing has removed.
    norms = np.linalg.norm(state.factor, axis=0) + 1e-300
    faint = norms**2 < state.noise / 4
    fresh = np.linalg.qr(np.where(faint, np.eye(*state.factor.shape), state.factor)).Q * np.sqrt(state.noise)
    state = state._replace(factor=np.where(faint, fresh, state.factor))
    for _ in range(turns):
        scores, covs, _ = _expected(sums, state)
        columns = np.hstack([sums.member, scores])
        moments, width = columns[:, :, None] * columns[:, None], columns.shape[1]
        moments[:, groups:, groups:] += covs
        normal = (moments.reshape(subjects, -1).T @ sums.grams.reshape(subjects, -1)).reshape(width, width, size, size)
        normal, right = normal.transpose(0, 2, 1, 3).reshape(width * size, -1), (columns.T @ sums.crosses).ravel()
        second = moments[:, groups:, groups:].mean(axis=0)
        # The mean curves are smoothed as much as their own roughness warrants, and no more than the components.
        own = state.noise * size / 2 / (roughness @ state.means**2 + 1e-300)
        own = np.minimum(own * state.means.any(), smoothing * sizes) + 1e-3 / roughness[-1]
        penalty = np.kron(scipy.linalg.block_diag(np.diag(own), smoothing * subjects * second), np.diag(roughness))
        solved = np.linalg.solve(normal + penalty + 1e-8 * np.eye(len(right)), right)
        missed = max(sums.squares.sum() + solved @ (normal @ solved - 2 * right), 1e-12 * sums.squares.sum())
        means, factor = np.split(solved.reshape(width, size).T, [groups], axis=1)
        centres = sums.member.T @ scores / np.maximum(sizes, 1)[:, None]
        spread = np.linalg.cholesky(second - (centres.T * sizes) @ centres / subjects)
        vectors, singular, _ = np.linalg.svd(factor @ spread, full_matrices=False)
        state = _Estimate(means + factor @ centres.T, vectors * singular, missed / sums.counts.sum())
    return state


def _chosen(sums: _Sums, roughness: Array, least: int, most: int) -> tuple[float, int]:
    options, counts = smoothings(roughness), range(least, most + 1)
    losses, fold = np.zeros((len(options), len(counts))), np.arange(len(sums.counts)) % FOLDS
    for k in range(FOLDS):
        rest, held = sums.take(fold != k), sums.take(fold == k)
        state = _improved(rest, _start(rest, most), options[0], roughness, 6)
        for loss, smoothing in zip(losses, options, strict=True):
            state = _improved(rest, state, smoothing, roughness, 6)
            for i, count in enumerate(counts):
                loss[i] += _expected(held, state.cut(count, rest.counts.mean()))[2] + PRICE * count / FOLDS
    option, count = np.unravel_index(losses.argmin(), losses.shape)
    return float(options[option]), counts[count]
