"""Smoothed principal components of noisy curves.

On a common grid they maximise v'Σv / (v'v + λ‖v''‖²) (Wang's 3.6.1, after Silverman). Curves that each have their own
positions get James, Hastie and Sugar's reduced-rank model, z = E(m + Λξ) + ε for splines E, fitted by EM with a penalty
on the roughness of the fitted curves.

In both, the penalty and the number of components maximise the Gaussian likelihood of held-out subjects.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, Index, in_pieces, thinned
from bayestf.core.curves import Observed
from bayestf.numerics.curves.reduction import reduce_curves

FOLDS = 5
PRICE = 6
"""Of a component, in twice the log-likelihood."""
_HOPELESS = 20
"""Once smoothing costs this much, in the same units, more of it is not tried."""
_MOST_WIDTH = 400
_MOST_FITTED, _MOST_VALIDATED = 5_000, 600


class Components(NamedTuple):
    means: Array
    """(groups, positions)"""
    factor: Array
    """Times its transpose, the covariance of the curves without their noise."""
    noise: float
    smoothing: float


def trapezoid(points: Array) -> Array:
    """The weights of an integral. A single point has a weight of one."""
    return np.convolve(np.diff(points), [0.5, 0.5]) if len(points) > 1 else np.ones(1)


def bends(points: Array) -> Array:
    """D, for which ‖Dv‖² is about ∫v''²."""
    widths = (points[2:] - points[:-2])[:, None] / 2
    return np.diff(np.diff(np.eye(len(points)), axis=0) / np.diff(points)[:, None], axis=0) / np.sqrt(widths)


def dealt(curves: Observed) -> Index:
    """Each subject's rank by its mean, which makes folds that do not depend on the subjects' order or names."""
    means = np.add.reduceat(curves.values, curves.starts) / curves.counts
    return np.argsort(np.argsort(means, kind="stable"))


def on_a_grid(curves: Observed, group: Index, least: int, most: int) -> Components:
    """Empty cells are filled in, but only for this purpose: by interpolation, and then from the components."""
    grid, size = curves.grid(), len(curves.positions)
    gaps, member = np.isnan(grid), np.eye(group.max() + 1)[group]
    incomplete = np.flatnonzero(gaps.any(axis=1))
    overall = np.bincount(curves.place, curves.values) / np.bincount(curves.place)
    for i in incomplete:
        grid[i] = overall + np.interp(curves.positions, curves.positions[~gaps[i]], (grid[i] - overall)[~gaps[i]])
    root = np.eye(size) if curves.correlation is None else np.linalg.cholesky(curves.correlation)
    _, singular, rows = np.linalg.svd(bends(curves.positions) @ root)
    width = size if min(grid.shape) <= _MOST_WIDTH else _MOST_WIDTH
    rotation, roughness = rows[::-1].T, np.pad(singular[::-1] ** 2, (2, 0))[:width]
    to_white, fold = scipy.linalg.solve_triangular(root.T, rotation), dealt(curves) % FOLDS
    for turn in range(1 + 2 * bool(len(incomplete)))[::-1]:
        means = member.T @ grid / member.sum(axis=0)[:, None]
        white = (grid - means[group]) @ to_white
        # Interpolation copies the neighbours' noise, which many subjects would show as components. So choose again.
        choice = _cross_validate_grid(white, fold, roughness, least, most)
        compact = _compact(white[:, :width])
        vectors = _leading(compact, 1 / np.sqrt(1 + choice[0] * roughness), choice[1])
        variances, total = ((compact @ vectors) ** 2).sum(axis=0) / len(grid), np.vdot(white, white) / len(grid)
        noise = max((total - variances.sum()) / (size - choice[1]), 1e-13 * total)
        factor = root @ rotation[:, :width] @ vectors * np.sqrt(np.maximum(variances - noise, 0.05 * noise))
        if turn:
            own, mean, own_gaps = grid[incomplete], means[group[incomplete]], gaps[incomplete]
            cov = factor @ factor.T + max(noise, 1e-10 * total) * root @ root.T
            grid[incomplete] = np.where(own_gaps, mean + _filled(own - mean, own_gaps, cov), own)
    return Components(means, factor, noise, choice[0])


def _filled(centred: Array, gaps: Array, cov: Array) -> Array:
    """What the curves' other points predict at their gaps, under this covariance; zero elsewhere."""
    precision, filled, sizes = np.linalg.inv(cov), np.zeros(gaps.shape), gaps.sum(axis=1)
    pulls = np.where(gaps, 0, centred) @ precision
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        for rows in in_pieces(members, 2_000_000, size**2):
            places = np.nonzero(gaps[rows])[1].reshape(len(rows), size)
            blocks = precision[places[:, :, None], places[:, None]]
            filled[rows[:, None], places] = -np.linalg.solve(blocks, pulls[rows[:, None], places, None])[..., 0]
    return filled


def _compact(rows: Array) -> Array:
    """Rows with the same scatter, and no more of them than columns."""
    if len(rows) <= rows.shape[1]:
        return rows
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def _leading(rows: Array, damping: Array, count: int) -> Array:
    """Orthonormal vectors, whose first k span the first k smoothed components."""
    damped = rows * damping
    if len(rows) < len(damping):
        vectors = damped.T @ np.linalg.eigh(damped @ damped.T).eigenvectors[:, : -count - 1 : -1]
    else:
        vectors = np.linalg.eigh(damped.T @ damped).eigenvectors[:, : -count - 1 : -1]
    return np.linalg.qr(vectors * damping[:, None]).Q


def smoothings(roughness: Array) -> Array:
    """From the one that halves the third shape, down to none."""
    places = np.unique(np.geomspace(2, len(roughness) - 1, 6).round().astype(int))
    return np.append(1 / roughness[places], 0.0)


def _cross_validate_grid(white: Array, fold: Index, roughness: Array, least: int, most: int) -> tuple[float, int]:
    size, sizes = white.shape[1], np.bincount(fold)
    parts = [_compact(white[fold == k, : len(roughness)]) for k in range(FOLDS)]
    totals, options = np.bincount(fold, np.einsum("ij,ij->i", white, white)), smoothings(roughness)
    most = min(most, len(white) - sizes.max() - 1)
    left, first, losses = size - np.arange(1, most + 1), min(least, most) - 1, list[Array]()
    for smoothing in options[::-1]:
        # A smoothed component of pure noise does little harm to held-out subjects, so each must earn its place.
        loss = PRICE * np.arange(float(most))
        for k, held in enumerate(parts):
            rest, trained = np.vstack(parts[:k] + parts[k + 1 :]), sizes.sum() - sizes[k]
            total = (totals.sum() - totals[k]) / trained
            vectors = _leading(rest, 1 / np.sqrt(1 + smoothing * roughness), most)
            variances, squares = (((rows @ vectors) ** 2).sum(axis=0) for rows in (rest, held))
            variances = np.maximum(variances / trained, 1e-13 * total)
            noise = np.maximum((total - variances.cumsum()) / left, 1e-13 * total)
            loss += np.cumsum(sizes[k] * np.log(variances) + squares / variances)
            loss += sizes[k] * left * np.log(noise) + (totals[k] - squares.cumsum()) / noise
        losses.append(loss[first:])
        if losses[-1].min() > np.min(losses) + _HOPELESS:
            break
    option, count = np.unravel_index(np.argmin(losses), (len(losses), most - first))
    return float(options[::-1][option]), max(int(count) + first + 1, least)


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
    smoothing, count = _cross_validate_sparse(validated, roughness, min(least, most), most)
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


def _cross_validate_sparse(sums: _Sums, roughness: Array, least: int, most: int) -> tuple[float, int]:
    options, counts = smoothings(roughness), range(least, most + 1)
    losses, fold = np.zeros((len(options), len(counts))), np.arange(len(sums.counts)) % FOLDS
    for k in range(FOLDS):
        rest, held = sums.take(fold != k), sums.take(fold == k)
        state = _improved(rest, _start(rest, most), options[0], roughness, 6)
        for loss, smoothing in zip(losses, options, strict=True):
            state = _improved(rest, state, smoothing, roughness, 6)
            for i, count in enumerate(counts):
                loss[i] += _expected(held, state.cut(count, rest.counts.mean()))[2] + PRICE * count / FOLDS
    option, best = np.unravel_index(losses.argmin(), losses.shape)
    return float(options[option]), counts[best]
