"""Smoothed principal components of curves on a common grid (Wang's 3.6.1, after Silverman).

They maximise v'Σv / (v'v + λ‖v''‖²). λ and their number maximise the Gaussian likelihood of held-out subjects.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.core.curves import Observed

FOLDS = 5
PRICE = 6
"""Of a component, in twice the log-likelihood."""
_HOPELESS = 20
"""Once smoothing costs this much, in the same units, more of it is not tried."""
_MOST_WIDTH = 400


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
        choice = _chosen(white, fold, roughness, least, most)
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


def _chosen(white: Array, fold: Index, roughness: Array, least: int, most: int) -> tuple[float, int]:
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
