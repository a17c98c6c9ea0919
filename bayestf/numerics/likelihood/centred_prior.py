"""A prior for an unstructured covariance Ω of S series, centred on the exchangeable one.

Ω is the same as three things: the variance v of the series' best average, the weights w in it, and the covariance Σ of
S - 1 orthonormal contrasts. Here they are independent. √v is half-t. The weights are normal around 1/S. Σ⁻¹ has the
shape of a Wishart matrix with S - 1 degrees of freedom, and the root of Σ's harmonic mean variance is half-t.

Separate priors for variances and correlations would favour a small v, ever more so with more series. A shared driver is
measured against v, so its bands would be too narrow.
"""

import math

import numpy as np
from scipy.linalg import helmert
from scipy.special import multigammaln

from bayestf.core.arrays import Array

WEIGHT_SD = 0.3
HALF_T_DF = 3.0


def centred_log_density(precision: Array, cov_logdet: float, scale: float, in_fit: bool) -> tuple[float, Array]:
    """At Ω = precision⁻¹, without `log_constant`; and the gradient in Ω.

    The form `in_fit` is free of the scale. It has the weights' prior, and one period's worth of pull to a spherical Σ.
    """
    size, sums = len(precision), precision.sum(axis=0)
    contrasts, total = size - 1, sums.sum()
    weights = sums / total
    square = weights @ weights
    trace = np.trace(precision) - square * total
    logdet = cov_logdet + np.log(total / size)

    # The value is -a·log |Σ| - b·log tr Σ⁻¹, and the two half-t densities. `slopes` are in log(1/v) and log tr Σ⁻¹.
    a, b = (0.5, contrasts / 2) if in_fit else (contrasts + 1.5, contrasts**2 / 2)
    value = -(square - 1 / size) / (2 * WEIGHT_SD**2) - a * logdet - b * np.log(trace)
    total_slope, trace_slope = -a, -b
    if not in_fit:
        average, harmonic = 1 / (total * HALF_T_DF * scale**2), contrasts / (trace * HALF_T_DF * scale**2)
        tail = (HALF_T_DF + 1) / 2
        value += 0.5 * np.log(total * contrasts / trace) - tail * (np.log1p(average) + np.log1p(harmonic))
        total_slope += 0.5 + tail * average / (1 + average)
        trace_slope += tail * harmonic / (1 + harmonic) - 0.5

    of_contrasts = precision - np.outer(sums, weights)
    pull = of_contrasts @ weights / WEIGHT_SD**2
    gradient = 0.5 * (np.outer(pull, weights) + np.outer(weights, pull)) - a * precision
    gradient -= total_slope * np.outer(sums, weights) + trace_slope / trace * (of_contrasts @ of_contrasts)
    return value, gradient


def log_constant(size: int, scale: float) -> float:
    """What makes `centred_log_density` a density of Ω's distinct entries."""
    contrasts = size - 1
    half_t = math.lgamma((HALF_T_DF + 1) / 2) - math.lgamma(HALF_T_DF / 2)
    half_t -= math.log(scale * math.sqrt(HALF_T_DF * math.pi))
    weights = -contrasts * math.log(WEIGHT_SD * math.sqrt(2 * math.pi))
    shape = math.lgamma(contrasts**2 / 2) - float(multigammaln(contrasts / 2, contrasts))
    return 2 * half_t + weights + shape - (1 + contrasts / 2) * math.log(size)


def draw_centred(size: int, scale: float, rng: np.random.Generator) -> Array:
    """One Ω."""
    contrasts = helmert(size).T
    average_sd, harmonic_sd = scale * np.abs(rng.standard_t(HALF_T_DF, 2))
    root = rng.standard_normal((size - 1, size - 1))
    of_contrasts = harmonic_sd * np.sqrt(np.vdot(root, root) / (size - 1)) * np.linalg.inv(root)
    factor = (contrasts - WEIGHT_SD * rng.standard_normal(size - 1)) @ of_contrasts
    return average_sd**2 + factor @ factor.T


def natural_factor(z: Array, contrasts: Array) -> tuple[Array, Array]:
    """F, for which Ω = FF', from the coordinates of `covariances.centred`; and the contrasts' unit triangle."""
    size = len(contrasts)
    triangle, place = np.eye(size - 1), 2 * size - 1
    for i in range(1, size - 1):
        triangle[i, :i] = z[place : place + i]
        place += i
    factor = np.ones((size, size))
    factor[:, 1:] = (contrasts - z[size : 2 * size - 1]) @ triangle
    return factor * np.exp(z[:size]), triangle


def through_natural_factor(grad_factor: Array, factor: Array, triangle: Array, z: Array, contrasts: Array) -> Array:
    """From a gradient in F to one in those coordinates."""
    size, place = len(contrasts), 2 * len(contrasts) - 1
    gradient, unscaled = np.zeros(size * (size + 1) // 2), grad_factor[:, 1:] * np.exp(z[1:size])
    gradient[:size] = (grad_factor * factor).sum(axis=0)
    gradient[size:place] = -triangle @ unscaled.sum(axis=0)
    grad_triangle = (contrasts - z[size:place]).T @ unscaled
    for i in range(1, size - 1):
        gradient[place : place + i] = grad_triangle[i, :i]
        place += i
    return gradient
