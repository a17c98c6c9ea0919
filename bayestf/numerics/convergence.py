"""R-hat and effective sample sizes of many quantities at once, as defined by Vehtari and others (2021).

Draws have the shape (chains, draws, quantities).
"""

import numpy as np
from scipy.special import ndtri

from bayestf.core.arrays import Array

_VALUES_AT_ONCE = 1_000_000


def convergence(draws: Array) -> tuple[Array, Array]:
    """The rank-normalized split R-hat, and the least of the bulk's and the two tails' effective sizes."""
    pieces = np.array_split(draws, min(1 + draws.size // _VALUES_AT_ONCE, max(draws.shape[2], 1)), axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhats, sizes = zip(*map(_convergence, pieces), strict=True)
    return np.concatenate(rhats), np.concatenate(sizes)


def _convergence(draws: Array) -> tuple[Array, Array]:
    half = draws.shape[1] // 2
    split = np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1))
    lower, median, upper = np.quantile(split, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
    bulk = _normal_scores(split)
    rhat = np.fmax(_rhat(bulk), _rhat(_normal_scores(np.abs(split - median))))
    return rhat, np.min([_effective_size(own) for own in (bulk, 1.0 * (split <= lower), 1.0 * (split <= upper))], 0)


def _normal_scores(split: Array) -> Array:
    """Of each draw's rank among all the chains. Draws that tie share their mean rank."""
    size = split.shape[1] * split.shape[2]
    order = np.argsort(flat := split.reshape(-1, size), axis=1)
    is_new = np.diff(np.take_along_axis(flat, order, 1), axis=1, prepend=-np.inf, append=np.inf) != 0
    places = np.arange(size)
    first = np.maximum.accumulate(np.where(is_new[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(is_new[:, 1:], places, size)[:, ::-1], axis=1)[:, ::-1]
    scores, by_half_rank = np.empty(flat.shape), ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    np.put_along_axis(scores, order, by_half_rank[first + last], 1)
    return scores.reshape(split.shape)


def _variances(split: Array) -> tuple[Array, Array]:
    """Within the chains, and with that between them."""
    within, length = split.var(axis=2, ddof=1).mean(axis=1), split.shape[2]
    return within, within * (length - 1) / length + split.mean(axis=2).var(axis=1, ddof=1)


def _rhat(split: Array) -> Array:
    within, total = _variances(split)
    return np.sqrt(total / within)


def _effective_size(split: Array) -> Array:
    """Autocorrelations are summed in pairs while those are positive, and made to fall (Geyer 1992)."""
    (quantities, chains, length), (within, total) = split.shape, _variances(split)
    spectrum = np.fft.rfft(split - split.mean(axis=2, keepdims=True), 2 * length)
    autocov = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :length] / length
    correlations = 1 - (within[:, None] - autocov) / total[:, None]
    correlations[:, 0] = 1
    pairs = correlations[:, : (length - 1) // 2 * 2].reshape(quantities, (length - 1) // 2, 2)
    sums = pairs.sum(axis=2)
    sums[:, -1] = 0
    sums = np.maximum(np.minimum.accumulate(sums, axis=1), 0)
    next_even = pairs[np.arange(quantities), np.count_nonzero(sums, axis=1).clip(max=pairs.shape[1] - 1), 0]
    time, size = 2 * sums.sum(axis=1) - 1 + np.maximum(next_even, 0), chains * length
    return np.where(total > 0, size / np.maximum(time, 1 / np.log10(size)), size)
