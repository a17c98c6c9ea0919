"""The posterior of a balanced panel with shared drivers in one compiled function, for NUTS.

It repeats `marginal.SharedLikelihood` or the Kronecker solver, the regression's `Parameters` and the priors, up to a
constant. In NumPy those take hundreds of small calls, whose overhead is nine tenths of the time.

It is written in loops, which compile in a third of the time that array expressions take. And it is one file, since
Numba's cache does not notice a change to a function that is called in another.
"""

import math
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.compiled import compiled, compiled_part
from bayestf.numerics.likelihood.centred_prior import HALF_T_DF, WEIGHT_SD

FLAT, NORMAL, HALF_NORMAL, HALF_STUDENT, BETA, POWER = range(6)
INDEPENDENT, DIAGONAL, EXCHANGEABLE, UNSTRUCTURED, NATURAL = range(5)
NO_LENGTH = -1


class Hypers(NamedTuple):
    """How x becomes Ω and the prior variances. `centre`, `axes` and `boxes` are those of `inference.target.Target`."""

    centre: Array
    axes: Array
    boxes: Array
    priors: Array
    structure: int
    contrasts: Array
    """(series, series - 1), for the natural coordinates; and `scale` is that of their prior."""
    scale: float
    curves: Index
    """Each one's first and last column, the places in z of its size and of its length, and whether it is random."""
    columns: Array
    """In rows: the known variances, the roughness and the power, of the penalized columns and then the random ones."""


@compiled_part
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


@compiled_part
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


@compiled_part
def _natural_prior(z: Array, triangle: Array, scale: float, gradient: Array) -> float:
    """`centred_prior.centred_log_density`, in the coordinates that it is made for."""
    contrasts = len(triangle) - 1
    whiten, trace = np.zeros((contrasts, contrasts)), 0.0
    for i in range(contrasts):
        for j in range(i + 1):
            whiten[i, j] = math.exp(-z[i + 1]) if j == i else 0.0
            for k in range(j, i):
                whiten[i, j] -= triangle[i, k] * math.exp(z[k + 1] - z[i + 1]) * whiten[k, j]
            trace += whiten[i, j] ** 2
    average, harmonic = math.exp(2 * z[0]) / (HALF_T_DF * scale**2), contrasts / (trace * HALF_T_DF * scale**2)
    tail, of_logdet, of_trace = (HALF_T_DF + 1) / 2, contrasts + 1.5, (contrasts**2 + 1) / 2
    value = -z[0] - of_trace * math.log(trace) - tail * (math.log1p(average) + math.log1p(harmonic))
    gradient[0] -= 1 + 2 * tail * average / (1 + average)

    slope = -2 * (tail * harmonic / (1 + harmonic) - of_trace) / trace
    squares, place = whiten @ whiten.T, 2 * contrasts + 1
    pull = whiten.T @ squares
    for i in range(contrasts):
        departure = z[contrasts + 1 + i]
        value -= 2 * of_logdet * z[i + 1] + 0.5 * (departure / WEIGHT_SD) ** 2
        gradient[contrasts + 1 + i] -= departure / WEIGHT_SD**2
        gradient[i + 1] += slope * squares[i, i] - 2 * of_logdet
        for j in range(i):
            gradient[place] += slope * pull[i, j] * math.exp(z[j + 1])
            place += 1
    return value


@compiled_part
def _factor(z: Array, structure: int, contrasts: Array) -> tuple[Array, Array]:
    """F, for which Ω = FF'; and a triangle for `_through_factor`."""
    size = len(contrasts)
    factor, triangle = np.zeros((size, size)), np.zeros((size, size))
    if structure == NATURAL:
        place = 2 * size - 1
        for i in range(size - 1):
            for j in range(i + 1):
                triangle[i, j] = z[place + j] if j < i else 1.0
                entry = triangle[i, j] * math.exp(z[j + 1])
                for row in range(size):
                    factor[row, j + 1] += (contrasts[row, i] - z[size + i]) * entry
            place += i
        for row in range(size):
            factor[row, 0] = math.exp(z[0])
    elif structure == EXCHANGEABLE:
        share, variance = 1 / (1 + math.exp(-z[1])), size * math.exp(2 * z[0])
        apart, together = math.sqrt(variance * (1 - share) / (size - 1)), math.sqrt(variance * share)
        triangle[0, 0], triangle[1, 1] = -0.5 * share * apart, 0.5 * (1 - share) * together
        for i in range(size):
            for j in range(size):
                factor[i, j] = (together - apart) / size + (apart if i == j else 0.0)
    else:
        place = size
        for i in range(size):
            left = math.exp(z[0 if structure == INDEPENDENT else i])
            for j in range(i if structure == UNSTRUCTURED else 0):
                partial = math.tanh(z[place] / 2)
                triangle[i, j], factor[i, j] = left, partial * left
                left, place = left * math.sqrt(1 - partial**2), place + 1
            factor[i, i] = left
    return factor, triangle


@compiled_part
def _through_factor(
    grad: Array, factor: Array, triangle: Array, z: Array, structure: int, contrasts: Array, gradient: Array
) -> None:
    size = len(factor)
    if structure == NATURAL:
        for row in range(size):
            place = 2 * size - 1
            for i in range(size):
                gradient[i] += grad[row, i] * factor[row, i]
            for i in range(size - 1):
                for j in range(i + 1):
                    unscaled = grad[row, j + 1] * math.exp(z[j + 1])
                    gradient[size + i] -= triangle[i, j] * unscaled
                    if j < i:
                        gradient[place + j] += (contrasts[row, i] - z[size + i]) * unscaled
                place += i
    elif structure == EXCHANGEABLE:
        for i in range(size):
            gradient[1] += grad[i, i] * triangle[0, 0]
            for j in range(size):
                gradient[0] += grad[i, j] * factor[i, j]
                gradient[1] += grad[i, j] * (triangle[1, 1] - triangle[0, 0]) / size
    else:
        for i in range(size):
            later = grad[i, i] * factor[i, i]
            for j in range((i if structure == UNSTRUCTURED else 0) - 1, -1, -1):
                partial = factor[i, j] / triangle[i, j]
                pull = grad[i, j] * triangle[i, j] * (1 - partial**2) - partial * later
                gradient[size + i * (i - 1) // 2 + j] += pull / 2
                later += grad[i, j] * factor[i, j]
            gradient[0 if structure == INDEPENDENT else i] += later


@compiled_part
def _variances(z: Array, curves: Index, columns: Array, noise: float) -> tuple[Array, Array]:
    """Of each column's coefficient; and the slope of its logarithm in that of its curve's length."""
    variances, slopes = np.zeros(columns.shape[1]), np.zeros(columns.shape[1])
    for k in range(len(variances)):
        variances[k] = columns[0, k]
    for curve in range(len(curves)):
        first, last, size, length = curves[curve, 0], curves[curve, 1], curves[curve, 2], curves[curve, 3]
        ridge = 0.0 if length == NO_LENGTH else math.exp(-4 * z[length])
        signal, moves = 0.0, 0.0
        for k in range(first, last):
            variances[k] = 1 / (columns[1, k] + ridge)
            signal += columns[2, k] * variances[k]
            moves += columns[2, k] * variances[k] ** 2
        wanted = math.exp(2 * z[size]) if curves[curve, 4] else math.exp(z[size]) * noise
        for k in range(first, last):
            slopes[k] = 4 * ridge * (variances[k] - moves / signal)
            variances[k] *= wanted / signal
    return variances, slopes


class _State(NamedTuple):
    z: Array
    shares: Array
    """How far each bounded entry of z lies between its bounds."""
    factor: Array
    triangle: Array
    cov: Array
    within: Array
    """Ω⁻¹"""
    cov_logdet: float
    weights: Array
    """Of the series' best average, whose variance is `noise`."""
    noise: float
    variances: Array
    slopes: Array


@compiled_part
def _state(x: Array, hypers: Hypers) -> _State:
    z, boxes = hypers.axes @ x, hypers.boxes
    for i in range(len(z)):
        z[i] += hypers.centre[i]
    shares = np.zeros(len(boxes))
    for k in range(len(boxes)):
        i = int(boxes[k, 0])
        shares[k] = 1 / (1 + math.exp(-z[i]))
        z[i] = boxes[k, 1] + (boxes[k, 2] - boxes[k, 1]) * shares[k]

    factor, triangle = _factor(z, hypers.structure, hypers.contrasts)
    cov = factor @ factor.T
    root, cov_logdet = _inverse_root(cov)
    within, weights, precision = root.T @ root, np.zeros(len(cov)), 0.0
    for i in range(len(cov)):
        for j in range(len(cov)):
            weights[i] += within[i, j]
        precision += weights[i]
    for i in range(len(cov)):
        weights[i] /= precision
    variances, slopes = _variances(z, hypers.curves, hypers.columns, 1 / precision)
    return _State(z, shares, factor, triangle, cov, within, cov_logdet, weights, 1 / precision, variances, slopes)


@compiled_part
def _posterior(value: float, twice_grad_cov: Array, grad_logs: Array, at: _State, hypers: Hypers) -> tuple:
    """From a log-likelihood, with its gradients in Ω and in the logarithms of the variances."""
    z, curves, boxes, gradient = at.z, hypers.curves, hypers.boxes, np.zeros(len(at.z))
    value += _prior(z, hypers.priors, gradient)
    if hypers.structure == NATURAL:
        value += _natural_prior(z, at.triangle, hypers.scale, gradient)
    grad_noise = 0.0
    for curve in range(len(curves)):
        for k in range(curves[curve, 0], curves[curve, 1]):
            gradient[curves[curve, 2]] += 2 * grad_logs[k] if curves[curve, 4] else grad_logs[k]
            gradient[curves[curve, 3]] += grad_logs[k] * at.slopes[k]
            grad_noise += 0.0 if curves[curve, 4] else grad_logs[k] / at.noise
    for i in range(len(at.cov)):
        for j in range(len(at.cov)):
            twice_grad_cov[i, j] += 2 * grad_noise * at.weights[i] * at.weights[j]
    grad_factor = twice_grad_cov @ at.factor
    _through_factor(grad_factor, at.factor, at.triangle, z, hypers.structure, hypers.contrasts, gradient)

    for k in range(len(boxes)):
        i, slope = int(boxes[k, 0]), (boxes[k, 2] - boxes[k, 1]) * at.shares[k] * (1 - at.shares[k])
        value, gradient[i] = value + math.log(slope), gradient[i] * slope + 1 - 2 * at.shares[k]
    if not math.isfinite(value + gradient @ gradient):
        return -math.inf, np.zeros(len(z))
    return value, hypers.axes @ gradient


@compiled_part
def _of_scatter(scatter: Array, periods: float, at: _State) -> tuple[float, Array]:
    """The log-likelihood of so many periods of errors alone, and twice its gradient in Ω."""
    value, twice = periods * at.cov_logdet, at.within @ scatter @ at.within
    for i in range(len(scatter)):
        for j in range(len(scatter)):
            value += at.within[i, j] * scatter[i, j]
            twice[i, j] -= periods * at.within[i, j]
    return -0.5 * value, twice


@compiled_part
def _scaled(matrix: Array, factors: Array) -> Array:
    """Each column times its factor. Any further factors are not used."""
    scaled = np.zeros(matrix.shape)
    for i in range(len(matrix)):
        for k in range(matrix.shape[1]):
            scaled[i, k] = matrix[i, k] * factors[k]
    return scaled


@compiled
def shared_posterior(x: Array, hypers: Hypers, data: tuple) -> tuple[float, Array]:
    """`data` are `SharedLikelihood.arrays`."""
    scatter, fitted_scatter, penalized, loadings, periods, fitted_columns = data
    at = _state(x, hypers)
    weights, noise = at.weights, at.noise
    total = _scaled(loadings, at.variances) @ loadings.T
    for i in range(len(total)):
        total[i, i] += noise
    root, total_logdet = _inverse_root(total)
    white, fitted, spread = root @ (penalized @ weights), fitted_scatter @ weights, root @ loadings
    explained, solved = weights @ fitted / noise, white @ root
    value, twice = _of_scatter(scatter, periods, at)
    value -= 0.5 * (total_logdet + white @ white - fitted_columns * math.log(noise) - explained)

    grad_logs, grad_noise = white @ spread, (explained - fitted_columns) / noise - solved @ solved
    for k in range(len(grad_logs)):
        grad_logs[k] *= grad_logs[k]
    for i in range(len(root)):
        grad_noise += root[i] @ root[i]
        for k in range(len(grad_logs)):
            grad_logs[k] -= spread[i, k] ** 2
    for k in range(len(grad_logs)):
        grad_logs[k] *= 0.5 * at.variances[k]

    grad_weights = solved @ penalized
    for i in range(len(weights)):
        grad_weights[i] -= fitted[i] / noise
    pull, along = at.within @ grad_weights, 2 * (weights @ grad_weights) / noise + grad_noise
    for i in range(len(weights)):
        for j in range(len(weights)):
            twice[i, j] += pull[i] * weights[j] + weights[i] * pull[j] - along * weights[i] * weights[j]
    return _posterior(value, twice, grad_logs, at, hypers)


@compiled
def varying_posterior(x: Array, hypers: Hypers, data: tuple) -> tuple[float, Array]:
    """With a random curve for each series. `data` are `marginal.varying_arrays`.

    The eigenvectors of Ω, and those of the random curves' covariance between periods, make the errors independent.
    """
    scatter, spare_periods, projected, shared, n_flat, random = data
    at, n_penalized = _state(x, hypers), shared.shape[1] - n_flat
    random_variances, sd = at.variances[n_penalized:], np.ones(shared.shape[1])
    for k in range(n_penalized):
        sd[n_flat + k] = math.sqrt(at.variances[k])
    between = _scaled(random, random_variances) @ random.T
    if not math.isfinite(between.sum() + at.cov.sum()):
        return -math.inf, np.zeros(len(x))
    (signal, along), (errors, across) = np.linalg.eigh(between), np.linalg.eigh(at.cov)
    y, columns, loads = along.T @ projected @ across, along.T @ _scaled(shared, sd), np.ones(len(errors)) @ across

    value, twice = _of_scatter(scatter, spare_periods, at)
    precisions, information, pull = np.zeros(y.shape), np.zeros(len(y)), np.zeros(len(y))
    for i in range(len(y)):
        for s in range(len(errors)):
            precisions[i, s] = 1 / (max(signal[i], 0.0) + errors[s])
            information[i] += loads[s] ** 2 * precisions[i, s]
            pull[i] += loads[s] * precisions[i, s] * y[i, s]
            value += 0.5 * (math.log(precisions[i, s]) - precisions[i, s] * y[i, s] ** 2)
    curvature = _scaled(columns.T.copy(), information) @ columns
    for k in range(n_flat, len(sd)):
        curvature[k, k] += 1
    root, logdet = _inverse_root(curvature)
    spread = root @ columns.T
    white = spread @ pull
    value += 0.5 * (white @ white - logdet)

    coefficients, mean, mean_cov, gains = white @ root, white @ spread, spread.T @ spread, _scaled(precisions, loads)
    solved, grad_between, doubts = np.zeros(y.shape), gains @ gains.T, np.zeros(len(y))
    for i in range(len(y)):
        doubts[i] = mean_cov[i, i]
        for j in range(len(y)):
            grad_between[i, j] *= mean_cov[i, j]
    grad_across = _scaled(gains.T.copy(), doubts) @ gains
    for i in range(len(y)):
        for s in range(len(errors)):
            solved[i, s] = precisions[i, s] * y[i, s] - gains[i, s] * mean[i]
            grad_between[i, i] -= precisions[i, s]
            grad_across[s, s] -= precisions[i, s]
    twice += across @ (grad_across + solved.T @ solved) @ across.T

    grad_logs, rotated, coefficient_cov = np.zeros(len(at.variances)), random.T @ along, root.T @ root
    for k in range(n_flat, len(sd)):
        grad_logs[k - n_flat] = 0.5 * (coefficients[k] ** 2 + coefficient_cov[k, k] - 1)
    carried = rotated @ (grad_between + solved @ solved.T)
    for k in range(len(random_variances)):
        grad_logs[n_penalized + k] = 0.5 * random_variances[k] * (carried[k] @ rotated[k])
    return _posterior(value, twice, grad_logs, at, hypers)
