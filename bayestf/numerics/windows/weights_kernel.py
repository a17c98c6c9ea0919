"""One Hamiltonian step for a curve of weights, in Numba.

The data are t = β·Aw + e with e ~ N(0, variance·I), and the normal β is integrated out. The weights follow from
standard normal scores: that of the log of f's standard deviation, that of its log length, and one for each cosine.
"""

import math
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.compiled import compiled

_MOST_LEAPS = 40


class Problem(NamedTuple):
    """The first five are as in `WeightsPrior`."""

    log_taper: Array
    vectors: Array
    roughness: Array
    log_sd: tuple[float, float]
    log_length: tuple[float, float]
    values: Array
    """t"""
    loadings: Array
    """A', of shape (positions, rank)."""
    variance: float
    effect_variance: float
    """Of β's prior."""


@compiled
def _times(matrix: Array, vector: Array) -> Array:
    product = np.zeros(len(matrix))
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        product[i] = total
    return product


@compiled
def _transposed_times(matrix: Array, vector: Array) -> Array:
    product = np.zeros(matrix.shape[1])
    for i in range(len(matrix)):
        for j in range(len(product)):
            product[j] += matrix[i, j] * vector[i]
    return product


@compiled
def density(problem: Problem, scores: Array) -> tuple[float, Array, Array]:
    """The log posterior of the scores, its gradient, and the weights."""
    sd = math.exp(problem.log_sd[0] + problem.log_sd[1] * scores[0])
    stiffness = math.exp(-4 * (problem.log_length[0] + problem.log_length[1] * scores[1]))
    variances = 1 / (problem.roughness + stiffness)
    total = variances.sum()
    scales = sd * np.sqrt(variances / total)
    logs = problem.log_taper + _times(problem.vectors, scales * scores[2:])
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()

    column = _transposed_times(problem.loadings, weights)
    information = problem.variance + problem.effect_variance * (column * column).sum()
    score = (column * problem.values).sum()
    effect = problem.effect_variance * score / information
    value = 0.5 * (effect * score / problem.variance - math.log(information) - (scores * scores).sum())

    grad_column = effect * (problem.values - effect * column) / problem.variance
    grad_weights = _times(problem.loadings, grad_column - problem.effect_variance / information * column)
    grad_logs = weights * (grad_weights - (weights * grad_weights).sum())
    grad_scores = scales * _transposed_times(problem.vectors, grad_logs)
    gradient, mean_variance = -scores, (variances * variances).sum() / total
    for j in range(len(scales)):
        grad_log_scale = grad_scores[j] * scores[2 + j]
        gradient[0] += problem.log_sd[1] * grad_log_scale
        gradient[1] += problem.log_length[1] * 2 * stiffness * (variances[j] - mean_variance) * grad_log_scale
        gradient[2 + j] += grad_scores[j]
    return value, gradient, weights


@compiled
def leap(problem: Problem, scores: Array, momentum: Array, step: float) -> tuple[float, Array, Array, Array]:
    """The log of the acceptance ratio, the proposed scores and their weights, and the present weights."""
    value, gradient, weights = density(problem, scores)
    before, moved, new_weights = value - 0.5 * (momentum * momentum).sum(), scores.copy(), weights
    for _ in range(min(math.ceil(1.5 / step), _MOST_LEAPS)):
        for j in range(len(moved)):
            momentum[j] += 0.5 * step * gradient[j]
            moved[j] += step * momentum[j]
        value, gradient, new_weights = density(problem, moved)
        for j in range(len(moved)):
            momentum[j] += 0.5 * step * gradient[j]
    return value - 0.5 * (momentum * momentum).sum() - before, moved, new_weights, weights
