"""Log-likelihoods of a reduced regression with b ~ N(0, K), restricted or not, and their gradients.

Each returns the value, its gradient in the error values, and its gradient in K, the `prior`.

Those with held coefficients are -(log |V| + r'V⁻¹r + b'Pb + log |T'HT|) / 2 at the best values of the others,
where H = X'V⁻¹X + P and the columns of T span what is integrated out. An infinite variance is no penalty.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.reduction import Reduction
from bayestf.numerics.linalg import LOG_2PI, add_to_diagonal, inverse, inverse_root
from bayestf.numerics.solvers.base import ErrorValues, Layout, Precision

Marginal: TypeAlias = tuple[float, ErrorValues, Array]
_LEAST_KEPT = 1e-6


def restricted_likelihood(reduction: Reduction, precision: Precision, prior: Array) -> Marginal:
    """The likelihood with α and b both integrated out (REML).

    It is that of the unpenalized fit to D's columns, times the density of that fit's coefficients of
    Q_z, which are normal with the fit's own covariance plus the prior's.
    """
    flat, loadings, gram = reduction.n_flat, reduction.loadings, precision.gram
    cov, gram_logdet = inverse(gram[:-1, :-1])
    coefficients = cov @ gram[:-1, -1]
    root, total_logdet = inverse_root(cov[flat:, flat:] + prior_cov.loaded(loadings, prior) @ loadings.T)
    white = root @ coefficients[flat:]
    quadratic = gram[-1, -1] - gram[-1, :-1] @ coefficients + white @ white
    constant = (len(reduction.data) - flat) * LOG_2PI + reduction.flat_logdet
    value = -0.5 * (precision.logdet + gram_logdet + total_logdet + quadratic + constant)
    gain = root @ cov[flat:]
    moment = residual_moment(coefficients - white @ gain, cov - gain.T @ gain)
    return value, precision.gradient(moment), _prior_gradient(root @ loadings, white, prior)


def residual_moment(mean: Array, cov: Array | float) -> Array:
    """E[ww'] for the weights w that make the residual Dw, given the coefficients' mean and covariance."""
    weights = np.append(-mean, 1.0)
    moment = weights[:, None] * weights
    moment[:-1, :-1] += cov
    return moment


def _prior_gradient(white_loadings: Array, white: Array, prior: Array) -> Array:
    score = white @ white_loadings
    if prior.ndim == 1:
        return 0.5 * (score**2 - np.einsum("ij,ij->j", white_loadings, white_loadings))
    return 0.5 * (np.outer(score, score) - white_loadings.T @ white_loadings)


class SharedLikelihood:
    """The restricted likelihood of a balanced panel whose columns, but for intercepts, all series share.

    Such columns act on each period's best average of the series alone, whose weights are ∝ Ω⁻¹1 and whose
    noise has the variance 1 / 1'Ω⁻¹1. So the work is S×S for the contrasts and at most T×T for the average.
    """

    def __init__(self, reduction: Reduction, layout: Layout) -> None:
        periods, series = layout.shape
        flat = reduction.n_flat
        grid = reduction.data.reshape(periods, series, -1)
        y = grid[:, :, -1]
        projected = np.sqrt(series) * grid[:, 0, series:-1].T @ y
        self._periods = periods - 1
        self._fitted_columns = len(projected)
        self._scatter = y.T @ y
        self._fitted_scatter = projected.T @ projected
        self._penalized = np.ascontiguousarray(projected[flat - series :])
        self._loadings = reduction.loadings / np.sqrt(series)
        self._constant = (y.size - flat) * LOG_2PI + reduction.flat_logdet - (flat - series) * np.log(series)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, float, float]:
        """The data, as `shared_kernel` takes them."""
        scatters = (self._scatter, self._fitted_scatter)
        return *scatters, self._penalized, self._loadings, float(self._periods), float(self._fitted_columns)

    def __call__(self, cov: Array, prior: Array) -> Marginal:
        within, cov_logdet = inverse(cov)
        weights = within.sum(axis=0)
        precision = weights.sum()
        weights /= precision
        total = add_to_diagonal(prior_cov.loaded(self._loadings, prior) @ self._loadings.T, 1 / precision)
        root, total_logdet = inverse_root(total)
        white = root @ (self._penalized @ weights)
        fitted = self._fitted_scatter @ weights
        explained = precision * (weights @ fitted)
        value = self._periods * cov_logdet + np.vdot(within, self._scatter) + self._constant
        value += self._fitted_columns * np.log(precision) - explained + total_logdet + white @ white

        solved = white @ root
        grad_weights = solved @ self._penalized - precision * fitted
        grad_noise = precision * (explained - self._fitted_columns) + np.vdot(root, root) - solved @ solved
        pull = within @ grad_weights - (precision * (weights @ grad_weights) + 0.5 * grad_noise) * weights
        outer = pull[:, None] * weights
        grad_cov = 0.5 * (within @ self._scatter @ within - self._periods * within + outer + outer.T)
        return -0.5 * value, ErrorValues(grad_cov), _prior_gradient(root @ self._loadings, white, prior)


def varying_arrays(reduction: Reduction, layout: Layout, random: Array) -> tuple:
    """Of a panel like that of `SharedLikelihood`, whose series also have random effects of the columns `random`.

    The periods are rotated onto the span of all the columns, and the rest hold only errors. In order: the scatter of
    that rest, and how many periods it has; the rotated responses; the shared columns, and how many of them are
    unpenalized; and the random ones.
    """
    periods, series = layout.shape
    grid, n_flat = reduction.data.reshape(periods, series, -1), reduction.n_flat - series
    y, basis, random = grid[:, :, -1], grid[:, 0, series:-1], random - random.mean(axis=0)
    spanned = np.hstack([np.sqrt(series) * basis, random / np.linalg.norm(random)])
    vectors, singular, _ = np.linalg.svd(spanned, full_matrices=False)
    span = vectors[:, singular > 1e-10].T
    projected, shared = span @ y, span @ basis @ reduction.expansion[series:, series:]
    return y.T @ y - projected.T @ projected, periods - 1.0 - len(span), projected, shared, n_flat, span @ random


class Integral(NamedTuple):
    """What is integrated out. With no directions, the priors are bare penalties, without their constants."""

    directions: Array | None
    log_jacobian: float = 0.0


class Split:
    """The working coefficients as `origin + free·u + placed·held`, for `held` among the entries of (α, b)."""

    def __init__(self, reduction: Reduction, held: Index) -> None:
        self.reduction, flat = reduction, reduction.n_flat
        self._forward = np.eye(flat + reduction.loadings.shape[1])
        self._forward[:flat] = np.hstack([reduction.triangle, reduction.projection[:, :-1]])
        loose = np.setdiff1d(np.arange(len(self._forward)), held)
        # What the free unpenalized columns can fit is taken out of the rest, which keeps T'HT well conditioned.
        own, triangle = np.linalg.qr(self._forward[:, loose[loose < flat]])
        rest = self._forward - own @ (own.T @ self._forward)
        origin = np.pad(-reduction.projection[:, -1], (0, len(rest) - flat))
        self.origin = origin - own @ (own.T @ origin)
        self.free, self.placed = np.hstack([own, rest[:, loose[loose >= flat]]]), rest[:, held]
        self._log_jacobian = 2 * np.log(np.abs(triangle.diagonal())).sum()

    def restricted(self, also: Array) -> Integral:
        """Over all that is not held; and by Laplace's approximation, over the held entries that `also` marks."""
        return Integral(np.hstack([self.free, self.placed[:, also]]), self._log_jacobian)

    def penalized(self, prior: Array) -> Integral:
        """Over the coefficients that have a proper prior."""
        return Integral(self._forward[:, self.reduction.n_flat :][:, np.isfinite(prior_cov.diagonal(prior))])

    def optimum(self, curvature: Array, score: Array, held: Array) -> Array:
        start = self.origin + self.placed @ held
        cov = inverse(self.free.T @ curvature @ self.free)[0]
        return start + self.free @ (cov @ ((score - curvature @ start) @ self.free))


def penalized_likelihood(
    split: Split, precision: Precision, prior: Array, held: Array, over: Integral
) -> tuple[float, ErrorValues, Array, Array]:
    """The value, and its gradients in the error values, the prior covariance and the held coefficients."""
    flat, expansion, gram = split.reduction.n_flat, split.reduction.expansion, precision.gram
    penalty, prior_logdet = prior_cov.precision(prior)
    score = expansion.T @ gram[:-1, -1]
    curvature = split.reduction.expanded(gram[:-1, :-1])
    prior_cov.add(curvature[flat:, flat:], penalty)
    mean = split.optimum(curvature, score, held)
    pull = score - curvature @ mean
    value = precision.logdet + gram[-1, -1] - mean @ (score + pull) + len(split.reduction.data) * LOG_2PI

    cov, grad_logdet = np.zeros_like(curvature), 0 * penalty
    if (directions := over.directions) is not None:
        inner, logdet = inverse(directions.T @ curvature @ directions)
        cov, grad_logdet = directions @ inner @ directions.T, penalty
        n_penalized = np.isfinite(prior_cov.diagonal(prior)).sum()
        value += logdet + over.log_jacobian + prior_logdet + (n_penalized - len(inner)) * LOG_2PI

    second_moment = np.outer(mean[flat:], mean[flat:]) + cov[flat:, flat:]
    if prior.ndim == 1:
        grad_prior = 0.5 * (penalty**2 * second_moment.diagonal() - grad_logdet)
    else:
        grad_prior = 0.5 * (penalty @ second_moment @ penalty - grad_logdet)
    moment = residual_moment(expansion @ mean, expansion @ cov @ expansion.T)
    return -0.5 * value, precision.gradient(moment), grad_prior, pull @ split.placed


def shared_draws(
    reduction: Reduction, layout: Layout, covs: Array, variances: Array, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """Exact draws for the panel of `SharedLikelihood`, for each Ω in `covs` with its prior `variances`.

    Returns the working coefficients and log p(period | other periods); None if some period alone informs a coefficient.
    The shared columns act only on each period's best average of the series. So the coefficients need one small matrix
    for each draw, and leaving a period out needs two leverages: that of the intercepts, and that of the average.
    """
    (periods, series), draws = layout.shape, len(covs)
    grid, n_flat = reduction.data.reshape(periods, series, -1), reduction.n_flat - series
    y, basis, loadings = grid[:, :, -1], np.sqrt(series) * grid[:, 0, series:-1], reduction.loadings / np.sqrt(series)
    roots, within = np.linalg.cholesky(covs), np.linalg.inv(covs)
    noise = 1 / within.sum(axis=(1, 2))[:, None]
    averages = (noise * within.sum(axis=1)) @ y.T
    along = averages @ basis
    total = (loadings * variances[:, None]) @ loadings.T + noise[:, None] * np.eye(len(loadings))
    precision = np.linalg.inv(total)

    # The penalized part is a draw from its prior, corrected by what that misses.
    intercepts = np.sqrt(periods) * _times(roots, rng.standard_normal((draws, series))) @ grid[0, :, :series]
    noisy = along + np.sqrt(noise) * rng.standard_normal(along.shape)
    penalized = np.sqrt(variances) * rng.standard_normal(variances.shape)
    penalized += variances * (_times(precision, noisy[:, n_flat:] - penalized @ loadings.T) @ loadings)
    coefficients = np.hstack([intercepts, np.sqrt(series) * noisy[:, :n_flat], penalized])

    shrunk, kept_apart = basis[:, n_flat:], 1 - 1 / periods
    residuals = averages - along @ basis.T + noise * _times(precision, along[:, n_flat:]) @ shrunk.T
    kept = kept_apart - (basis**2).sum(axis=1) + noise * np.einsum("dtk,tk->dt", shrunk @ precision, shrunk)
    if kept.min() < _LEAST_KEPT:
        return None
    apart = np.einsum("dts,ts->dt", y @ within, y) - averages**2 / noise
    logdet = 2 * np.log(np.einsum("dii->di", roots)).sum(axis=1)[:, None] - (series - 1) * np.log(kept_apart)
    deviance = series * LOG_2PI + logdet - np.log(kept) + apart / kept_apart + residuals**2 / (noise * kept)
    return coefficients, -0.5 * deviance


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
