"""Fits for every value of one smoothing parameter from a single eigendecomposition, and their posterior mixture.

The mixture is the posterior of one term's penalized coefficients b, averaged over its smoothing and the noise's scale.
With all else integrated out, the data are u = Ab + e, where e ~ N(0, s²I) and b ~ N(0, s²ρK). One eigendecomposition of
AKA' serves every ratio ρ, and s² is integrated out exactly, so a fine grid costs little more than one fit.

The mixture's mean is linear in u, given the weights. So one `equivalent` normal prior gives that same mean.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.linalg import inverse_root


class SmoothingPath:
    """Fits with H + (exp(-t) - 1)·penalty in place of H, where root · root' = H⁻¹."""

    def __init__(self, root: Array, penalty: Array, score: Array) -> None:
        shares, rotation = np.linalg.eigh(prior_cov.loaded(root.T, penalty) @ root)
        self._shares = np.clip(shares, 0, 1)
        self.directions = root @ rotation
        self._along = score @ self.directions

    def gains(self, t: Array) -> Array:
        """(len(t), directions): the inverse of the new H is directions · diag(gains) · directions'."""
        return 1 / (1 - self._shares + np.exp(-t)[:, None] * self._shares)

    def amounts(self, t: Array) -> Array:
        """The fits, as amounts of each direction."""
        return self.gains(t) * self._along


def _lowest_minimum(values: Array) -> int:
    """Where the criterion turns infinite, the fit all but interpolates. The point before that counts only
    when there is no other minimum.
    """
    padded = np.concatenate([[np.inf], values, [np.inf]])
    minima = np.flatnonzero(np.isfinite(values) & (values <= padded[:-2]) & (values <= padded[2:]))
    clear = minima[np.isfinite(np.append(values, 0)[minima + 1])]
    choices = clear if clear.size else minima
    return int(choices[values[choices].argmin()]) if choices.size else 0


def _downhill(values: Array, place: int) -> int:
    for step in (-1, 1):
        while 0 <= place + step < len(values) and (values[place + step] < values[place] or values[place] == np.inf):
            place += step
    return place


def minimise_on_grid(
    criterion: Callable[[Array], Array], grid: Array, zooms: int, points: int, start: float | None = None
) -> float:
    """Scan an even grid, zoom in on its lowest minimum or on the one downhill from `start`, and end with a
    parabola through three points.
    """
    values = criterion(grid)
    best = _lowest_minimum(values) if start is None else _downhill(values, int(np.abs(grid - start).argmin()))
    if not 0 < best < len(grid) - 1 or not np.isfinite(values[best - 1 : best + 2]).all():
        return float(grid[best])
    for _ in range(zooms):
        grid = np.linspace(grid[best - 1], grid[best + 1], points)
        values = criterion(grid)
        best = 1 + int(values[1:-1].argmin())
    left, middle, right = values[best - 1 : best + 2]
    bend = left - 2 * middle + right
    shift = np.clip((left - right) / (2 * bend), -1, 1) if bend > 0 else 0.0
    return float(grid[best] + shift * (grid[1] - grid[0]))


class Noise(NamedTuple):
    """What is known of s², which is one at the mode."""

    df: float
    spent: float
    """The share of the log determinant that Cox and Reid's adjustment gives back."""


class Mixture(NamedTuple):
    equivalent: Array
    """The prior covariance, at s² = 1."""
    more_cov: Array
    """What the mixture's covariance has beyond that of the posterior under the equivalent prior."""
    scale: float
    """The mean of s²."""


def smoothing_mixture(
    loadings: Array, data: Array, mode: Array, shapes: Sequence[Array], ratios: Array, log_prior: Array, noise: Noise
) -> Mixture:
    """`loadings` is A and `data` is u. `mode` is b's covariance at the mode, and each of `shapes` a K of equal weight.

    `log_prior` is that of each of `ratios`.
    """
    spectra = [_spectrum(loadings, shape) for shape in shapes]
    values = np.array([own for own, _ in spectra])
    along = np.array([data @ vectors for _, vectors in spectra])
    kept = 1 / (1 + ratios[:, None] * values[:, None])
    left = (kept * along[:, None] ** 2).sum(axis=2)

    mode_values, mode_vectors = _spectrum(loadings, mode)
    at_mode = ((data @ mode_vectors) ** 2 / (1 + mode_values)).sum()
    whole = min(noise.df, 1e7)
    df = max(whole - 1, whole / 2)  # the prior of s is flat, and not that of its logarithm
    scales = np.maximum(1 + (left - at_mode) / max(whole, at_mode), 1e-12) * whole / df
    log_weights = log_prior + 0.5 * ((1 - noise.spent) * np.log(kept).sum(axis=2) - df * np.log(scales))
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    # `cov` is the mean C of the components' covariances at s² = 1, `crossed` is CA', and `unexplained` is I - ACA'.
    rank, size = loadings.shape
    cov, more_cov = np.zeros((2, size, size))
    crossed, unexplained, means = np.zeros((size, rank)), np.zeros((rank, rank)), []
    for i, (shape, (_, vectors)) in enumerate(zip(shapes, spectra, strict=True)):
        reach, gains = prior_cov.times(shape, loadings.T @ vectors), ratios[:, None] * kept[i]
        means.append((gains * along[i]) @ reach.T)
        for total, own in ((cov, weights[i] * ratios), (more_cov, weights[i] * (scales[i] - 1) * ratios)):
            prior_cov.add(total, own.sum() * shape)
            total -= (reach * (own @ gains)) @ reach.T
        crossed += (reach * (weights[i] @ gains)) @ vectors.T
        unexplained += (vectors * (weights[i] @ kept[i])) @ vectors.T
    departures = np.vstack(means) - crossed @ data
    more_cov += (departures.T * weights.ravel()) @ departures
    half = crossed @ inverse_root(unexplained)[0].T
    return Mixture(cov + half @ half.T, more_cov, float(np.vdot(weights, scales)))


def _spectrum(loadings: Array, cov: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(prior_cov.loaded(loadings, cov) @ loadings.T)
    return np.maximum(values, 0), vectors
