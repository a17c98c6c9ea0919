"""The joint model of one group's curves and responses: its hyperparameters z, and their likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper, HyperSpace
from bayestf.core.priors import LKJ, Flat, HalfStudentT, Normal, Prior
from bayestf.engines.functional.model.basis import Basis, Slope
from bayestf.engines.functional.model.stages import LOG_SCALES, SCALE_PRIOR
from bayestf.numerics.correlation import PartialCorrelations
from bayestf.numerics.curves.scores import JointValues
from bayestf.numerics.linalg import LOG_2PI


class Settled(NamedTuple):
    """What is found from the data before the likelihood is maximised."""

    basis: Basis
    response: Basis
    slope: Slope
    used: int
    """How many of β's functions `fit` estimates."""
    residual_sd: Array
    """Roughly, of the response's scores. It only scales the hyperparameters."""


def _sd(name: str, scale: float, size: int | None = None) -> Hyper:
    return Hyper(name, HalfStudentT(3, scale), (math.log(scale) - 14, math.log(scale) + 7), size)


class ScoreCovariance:
    """A general matrix: standard deviations as multiples of known sizes, and partial correlations."""

    def __init__(self, prefix: str, sizes: Array) -> None:
        self.sizes, self._partial = sizes, PartialCorrelations(len(sizes))
        self.hypers = [_sd(f"{prefix}_sd_ratio", 1.0, len(sizes))]
        if len(sizes) > 1:
            self.hypers.append(Hyper(f"{prefix}_corr", LKJ(2), (-14.0, 14.0), math.comb(len(sizes), 2)))
        self.count = math.comb(len(sizes) + 1, 2)

    def __call__(self, z: Array) -> tuple[Array, Callable[[Array], Array]]:
        return self._partial.covariance(z[: len(self.sizes)] + np.log(self.sizes), z[len(self.sizes) :])

    def of(self, cov: Array) -> Array:
        sd = np.sqrt(cov.diagonal())
        partial = self._partial.of(0.999999 * cov / sd / sd[:, None] + 1e-6 * np.eye(len(sd)))
        return np.append(np.log(sd / self.sizes), 2 * np.arctanh(partial))


class JointModel:
    """Its parameters are for standardized covariates. z holds those of the curves, the coefficients, β, and the noise.

    β's coefficients are in units of about their posterior spread at the prior's scale, which avoids a funnel.
    """

    def __init__(
        self, name: str, terms: Sequence[str], design: Array, settled: Settled, priors: Mapping[str, Prior]
    ) -> None:
        self.name, self.terms, self.settled = name, terms, settled
        self.slope, self.subjects = settled.slope, len(design)
        basis, response, self.transfer = settled.basis, settled.response, settled.slope.transfer(settled.basis)
        self.standardizing = np.diag(1 / np.append(1, design[:, 1:].std(axis=0)))
        """The design times this is standardized."""
        self.standardizing[0, 1:] = -design[:, 1:].mean(axis=0) * self.standardizing.diagonal()[1:]
        self.spread, self.scalar, units = np.sqrt(response.variances), not response.noise, settled.residual_sd
        self.scores = ScoreCovariance(name, np.sqrt(basis.variances))
        self.residuals = ScoreCovariance("residual", units)
        hypers = [*self.scores.hypers, _sd(f"{name}_noise", math.sqrt(basis.noise))]
        hypers.append(Hyper(f"{name}_score_means", Normal(0, 5), (-1e6, 1e6), len(terms) * basis.size))
        for term, per in zip(("level", *terms[1:]), self.standardizing.diagonal(), strict=True):
            prior, size = Normal(0, 10 * self.spread[0] * per), None if self.scalar else response.size
            hypers.append(Hyper(term, prior, (-1e12, 1e12), size, unit=units[0] * per))
        if self.slope.size:
            hypers.append(Hyper(f"{name}_whitened", Flat(), (-1e12, 1e12), self.slope.size * response.size))
        if self.slope.penalties.any():
            hypers.append(Hyper(f"{name}_scale", SCALE_PRIOR, (LOG_SCALES[0] - 5, LOG_SCALES[-1] + 10)))
        hypers += [] if self.scalar else self.residuals.hypers
        hypers.append(_sd("sigma", self.spread[0] if self.scalar else math.sqrt(response.noise)))
        self.space = HyperSpace(hyper.overridden(priors) for hyper in hypers)
        sizes = [self.scores.count, 1, len(terms) * basis.size, len(terms) * response.size]
        sizes += [
            self.slope.size * response.size,
            int(self.slope.penalties.any()),
            self.residuals.count * (not self.scalar),
        ]
        self._edges = np.cumsum(sizes)
        self.whitened = np.arange(*self._edges[3:5]).reshape(self.slope.size, response.size)
        """The places in z of β's coefficients."""

    def _scales(self, log_scale: Array) -> tuple[Array, Array]:
        """What one unit of each of β's coefficients in z is worth, and their prior precisions."""
        precisions = self.slope.precisions(log_scale.sum())[:, None] / self.spread**2
        return (precisions / self.subjects + self.settled.residual_sd**-2) ** -0.5, precisions

    def _parts(self, z: Array) -> list[Array]:
        parts = np.split(z, self._edges)
        parts[2] = parts[2].reshape(len(self.terms), -1) * self.scores.sizes
        parts[3] = parts[3].reshape(len(self.terms), -1) * self.settled.residual_sd
        parts[4] = z[self.whitened] * self._scales(parts[5])[0]
        return parts

    def values(self, z: Array) -> tuple[JointValues, Callable[[JointValues], Array]]:
        """With the map from a gradient in them to one in z."""
        scores, noise, means, coefficients, beta, log_scale, residuals, sigma = self._parts(z)
        (cov, back), variance, curve_noise = self.scores(scores), math.exp(2 * sigma[0]), math.exp(2 * noise[0])
        residual_cov, residual_back = (np.array([[variance]]), None) if self.scalar else self.residuals(residuals)
        response = (coefficients, self.transfer @ beta, residual_cov, variance * (not self.scalar))

        def pullback(grad: JointValues) -> Array:
            grad_beta, scales = self.transfer.T @ grad.effects, self._scales(log_scale)[0]
            return np.concatenate(
                [
                    back(grad.score_cov),
                    [2 * curve_noise * grad.curve_noise],
                    (grad.score_means * self.scores.sizes).ravel(),
                    (grad.coefficients * self.settled.residual_sd).ravel(),
                    (grad_beta * scales).ravel(),
                    [np.vdot(grad_beta * beta, self._tightening(log) * scales**2) / self.subjects for log in log_scale],
                    residual_back(grad.residual_cov) if residual_back else [],
                    [2 * variance * (grad.residual_cov[0, 0] if self.scalar else grad.response_noise)],
                ]
            )

        return JointValues(means, cov, curve_noise, *response), pullback

    def _tightening(self, log_scale: float) -> Array:
        """Minus half the slope of the prior precisions in the log scale."""
        return (self.slope.penalties * math.exp(-2 * log_scale))[:, None] / self.spread**2

    def log_slope_prior(self, z: Array) -> tuple[float, Array]:
        """The density of β's entries of z, given the scale; and its gradient."""
        log_scale, white, gradient = z[slice(*self._edges[4:6])], z[self.whitened], np.zeros(len(z))
        scales, precisions = self._scales(log_scale)
        own = precisions * scales**2
        gradient[self.whitened] = -own * white
        for log in log_scale:
            grad_log = self._tightening(log) * (scales**2 / self.subjects - 1 / precisions)
            gradient[self._edges[4]] = np.vdot(1 - own * white**2, grad_log)
        return 0.5 * float((np.log(own) - own * white**2 - LOG_2PI).sum()), gradient

    def working(self, values: JointValues, beta: Array, log_scale: float) -> Array:
        """The inverse of `values`."""
        logs = np.full(self._edges[5] - self._edges[4], log_scale)
        variance = values.residual_cov[0, 0] if self.scalar else values.response_noise
        parts: list[Any] = [self.scores.of(values.score_cov), math.log(values.curve_noise) / 2]
        parts += [values.score_means / self.scores.sizes, values.coefficients / self.settled.residual_sd]
        parts += [beta / self._scales(logs)[0], logs, [] if self.scalar else self.residuals.of(values.residual_cov)]
        return self.space.clip(np.concatenate([*map(np.ravel, parts), [math.log(variance) / 2]]))

    def bounds(self, z: Array, used: int) -> list[tuple[float, float]]:
        """Those of a fit, which holds the prior's scale, and the functions that it does not use."""
        bounds = list(self.space.bounds)
        for i in (*self.whitened[used:].ravel(), *range(*self._edges[4:6])):
            bounds[i] = (z[i], z[i])
        return bounds

    def latent(self, z: Array) -> Array:
        """The coefficients of the user's covariates, then of β's functions: (columns, the response's scores)."""
        parts = self._parts(z)
        return np.vstack([self.standardizing @ parts[3], parts[4]])

    def reported(self, z: Array) -> dict[str, float]:
        """The standard deviations."""
        values = self.values(z)[0]
        named = {"sigma": math.exp(z[-1]), f"{self.name}_noise": math.sqrt(values.curve_noise)}
        for prefix, cov in ((self.name, values.score_cov), ("residual", values.residual_cov))[: 2 - self.scalar]:
            named |= {f"{prefix}_sd[{k}]": math.sqrt(variance) for k, variance in enumerate(cov.diagonal(), 1)}
        return named
