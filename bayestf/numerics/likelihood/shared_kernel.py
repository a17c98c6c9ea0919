"""The posterior of the main job's hyperparameters in one compiled function, for NUTS.

It repeats `marginal.SharedLikelihood`, the regression's `Parameters` and the priors, for a balanced panel with shared
drivers, up to a constant. In NumPy those take 150 small calls, whose overhead is nine tenths of the time.
"""

import math

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.compiled import compiled
from bayestf.numerics.likelihood.centred_prior import centred_log_density, natural_factor, through_natural_factor

FLAT, NORMAL, HALF_NORMAL, HALF_STUDENT, BETA, POWER = range(6)
INDEPENDENT, DIAGONAL, EXCHANGEABLE, UNSTRUCTURED, NATURAL = range(5)
NO_LENGTH = -1

_centred_log_density = compiled(centred_log_density)
_natural_factor = compiled(natural_factor)
_through_natural_factor = compiled(through_natural_factor)


@compiled
def _prior(z: Array, priors: Array, gradient: Array) -> float:
    """`priors` has a row for each entry of z: its kind, and two parameters."""
    total = 0.0
    for i in range(len(z)):
        kind, a, b = priors[i, 0], priors[i, 1], priors[i, 2]
        if kind == NORMAL:
            total, gradient[i] = total - 0.5 * ((z[i] - a) / b) ** 2, (a - z[i]) / b**2
        elif kind == HALF_NORMAL:
            square = math.exp(2 * z[i]) / a**2
            total, gradient[i] = total + z[i] - 0.5 * square, 1 - square
        elif kind == HALF_STUDENT:
            square = math.exp(2 * z[i]) / (a * b**2)
            total, gradient[i] = total + z[i] - (a + 1) / 2 * math.log1p(square), 1 - (a + 1) * square / (1 + square)
        elif kind == BETA:
            odds = math.exp(z[i])
            total, gradient[i] = total + a * z[i] - (a + b) * math.log1p(odds), a - (a + b) * odds / (1 + odds)
        elif kind == POWER:
            total, gradient[i] = total + a * z[i], a
    return total


@compiled
def _factor(z: Array, structure: int, size: int) -> tuple[Array, Array]:
    """Ω = FF', and F without its partial correlations."""
    factor, reach, place = np.zeros((size, size)), np.zeros((size, size)), size
    for i in range(size):
        left = math.exp(z[i if structure in (DIAGONAL, UNSTRUCTURED) else 0])
        for j in range(i if structure == UNSTRUCTURED else 0):
            partial = math.tanh(z[place] / 2)
            reach[i, j], factor[i, j] = left, partial * left
            left, place = left * math.sqrt(1 - partial**2), place + 1
        factor[i, i] = left
    return factor, reach


@compiled
def _through_factor(grad_factor: Array, factor: Array, reach: Array, structure: int, gradient: Array) -> None:
    size = len(factor)
    for i in range(size):
        later = grad_factor[i, i] * factor[i, i]
        for j in range((i if structure == UNSTRUCTURED else 0) - 1, -1, -1):
            partial = factor[i, j] / reach[i, j]
            gradient[size + i * (i - 1) // 2 + j] += (
                grad_factor[i, j] * reach[i, j] * (1 - partial**2) - partial * later
            ) / 2
            later += grad_factor[i, j] * factor[i, j]
        gradient[i if structure in (DIAGONAL, UNSTRUCTURED) else 0] += later


@compiled
def _inverse_root(matrix: Array) -> tuple[Array, float]:
    """L⁻¹ and the log determinant, which is not finite if the matrix is not positive definite."""
    size, logdet = len(matrix), 0.0
    factor, root = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total * root[j, j] if j < i else np.sqrt(total)
        root[i, i], logdet = 1 / factor[i, i], logdet + 2 * np.log(factor[i, i])
        for k in range(i):
            for j in range(k + 1):
                root[i, j] -= factor[i, k] * root[i, i] * root[k, j]
    return root, logdet


@compiled
def _likelihood(
    z: Array, structure: int, natural: tuple, curves: Index, columns: Array, data: tuple, gradient: Array
) -> float:
    """Each row of `curves` has the first and last column of a curve, and the places in z of its ratio and length.

    The rows of `columns` are the known variances, the roughness and the power of the penalized columns.
    `natural` has the contrasts and the prior's scale for that structure, whose prior is added here.
    """
    scatter, fitted_scatter, penalized, loadings, periods, fitted_columns = data
    size = len(scatter)
    contrasts, scale = natural
    factor, reach = _natural_factor(z, contrasts) if structure == NATURAL else _factor(z, structure, size)
    cov, apart, place = factor @ factor.T, 0.0, 0.0
    if structure == EXCHANGEABLE:
        place = 1 / (1 + math.exp(-z[1]))
        apart = cov[0, 0] * size / (size - 1) * (1 - place)
        cov = cov[0, 0] - apart + apart * np.eye(size)
    root, cov_logdet = _inverse_root(cov)
    within = root.T @ root
    precision = within.sum()
    weights = within.sum(axis=0) / precision

    variances, slopes = columns[0].copy(), np.zeros(columns.shape[1])
    for first, last, snr, length in curves:
        ridge = 0.0 if length == NO_LENGTH else math.exp(-4 * z[length])
        signal, moves = 0.0, 0.0
        for k in range(first, last):
            variances[k] = 1 / (columns[1, k] + ridge)
            signal += columns[2, k] * variances[k]
            moves += columns[2, k] * variances[k] ** 2
        for k in range(first, last):
            slopes[k] = 4 * ridge * (variances[k] - moves / signal)
            variances[k] *= math.exp(z[snr]) / (precision * signal)

    root, total_logdet = _inverse_root((loadings * variances) @ loadings.T + np.eye(len(loadings)) / precision)
    white, fitted, spread = root @ (penalized @ weights), fitted_scatter @ weights, root @ loadings
    explained, solved = precision * (weights @ fitted), white @ root
    value = periods * cov_logdet + (within * scatter).sum() + fitted_columns * np.log(precision) - explained
    grad_noise = precision * (explained - fitted_columns) + (root * root).sum() - solved @ solved
    grad_logs = 0.5 * variances * ((white @ spread) ** 2 - (spread * spread).sum(axis=0))
    for first, last, snr, length in curves:
        for k in range(first, last):
            gradient[snr] += grad_logs[k]
            gradient[length] += grad_logs[k] * slopes[k]
            grad_noise -= 2 * precision * grad_logs[k]

    grad_weights = solved @ penalized - precision * fitted
    pull = within @ grad_weights - (precision * (weights @ grad_weights) + 0.5 * grad_noise) * weights
    twice = within @ scatter @ within - periods * within + np.outer(pull, weights) + np.outer(weights, pull)
    if structure == NATURAL:
        log_prior, grad_prior = _centred_log_density(within, cov_logdet, scale, False)
        value -= 2 * log_prior
        own = _through_natural_factor((twice + 2 * grad_prior) @ factor, factor, reach, z, contrasts)
        gradient[: len(own)] += own
    elif structure == EXCHANGEABLE:
        gradient[0] += (twice * cov).sum()
        gradient[1] += 0.5 * apart * place * (twice.sum() - np.trace(twice))
    else:
        _through_factor(twice @ factor, factor, reach, structure, gradient)
    return -0.5 * (value + total_logdet + white @ white)


@compiled
def log_posterior(
    x: Array,
    centre: Array,
    axes: Array,
    boxes: Array,
    priors: Array,
    structure: int,
    natural: tuple,
    curves: Index,
    columns: Array,
    data: tuple,
) -> tuple[float, Array]:
    """In the coordinates of `inference.target.Target`, whose centre, axes and boxes these are."""
    z, gradient, places = centre + axes @ x, np.zeros(len(x)), np.zeros(len(boxes))
    for k in range(len(boxes)):
        i = int(boxes[k, 0])
        places[k] = 1 / (1 + math.exp(-z[i]))
        z[i] = boxes[k, 1] + (boxes[k, 2] - boxes[k, 1]) * places[k]
    value = _prior(z, priors, gradient) + _likelihood(z, structure, natural, curves, columns, data, gradient)
    for k in range(len(boxes)):
        i, slope = int(boxes[k, 0]), (boxes[k, 2] - boxes[k, 1]) * places[k] * (1 - places[k])
        value, gradient[i] = value + np.log(slope), gradient[i] * slope + 1 - 2 * places[k]
    if not np.isfinite(value + gradient.sum()):
        return -np.inf, np.zeros(len(x))
    return value, gradient @ axes
