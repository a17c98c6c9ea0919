"""The two-stage estimate (Wang's 3.7.1): scores from the curves alone, then least squares on them.

It also starts the joint fit, chooses the number of β's functions, and is all that a permutation has to repeat.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.priors import HalfStudentT
from bayestf.engines.functional.model.basis import Basis, Slope
from bayestf.numerics.curves.scores import JointData, JointValues, curves_alone

LOG_SCALES = np.linspace(-9, 15, 49)
SCALE_PRIOR = HalfStudentT(1, 2.5)
"""A log-normal one would put much weight near zero, and so shrink weak effects away, with their bands."""


class LeastSquares(NamedTuple):
    coefficients: Array
    """Of the covariates, then of β's functions: (columns, the response's scores)."""
    residual_cov: Array
    """The mean square."""
    inverse: Array
    """Of the normal equations; zero for the functions that are left out."""
    edf: float


class Stages:
    """Of one group."""

    def __init__(self, data: JointData, basis: Basis, response: Basis, slope: Slope, *, diagonal: bool = False) -> None:
        self.slope, self._spread, self._transfer = slope, response.variances, slope.transfer(basis)
        self.curves = curves_alone(data.curves, data.design, basis.variances, basis.noise, diagonal=diagonal)
        self.scores = JointData(data.curves, None, data.design).posterior(self.curves)
        self.y, self.response_noise = data.response.projections * data.response.loads[0, 0, 0], 0.0
        if response.noise:
            alone = curves_alone(data.response, data.design, response.variances, response.noise)
            self.y = JointData(data.response, None, data.design).posterior(alone).means
            self.response_noise = alone.curve_noise
        self.first, self.columns = data.design.shape[1], np.hstack([data.design, self.scores.means @ self._transfer])

    @cached_property
    def _triangle(self) -> Array:
        """Of the columns and then the responses."""
        return np.asarray(np.linalg.qr(np.hstack([self.columns, self.y]), "r"))

    def fit(self, used: int, ridge: Array | None = None) -> LeastSquares:
        """On the first so many of β's functions, with any additions to their normal equations."""
        triangle, width, kept = self._triangle, self.columns.shape[1], self.first + used
        gram = triangle[:, :kept].T @ triangle[:, :kept]
        penalties = np.pad(np.zeros(used) if ridge is None else ridge, (self.first, 0)) + 1e-12 * len(self.y)
        inverse = np.linalg.inv(gram + np.diag(penalties))
        coefficients = inverse @ (triangle[:, :kept].T @ triangle[:, width:])
        left = triangle[:, width:] - triangle[:, :kept] @ coefficients
        cov = left.T @ left / len(self.y) + np.diag(1e-12 * self._spread)
        padding = (0, width - kept)
        edf = np.vdot(inverse, gram)
        return LeastSquares(np.pad(coefficients, (padding, (0, 0))), cov, np.pad(inverse, padding), edf)

    @cached_property
    def _noise_share(self) -> Array:
        """Of each of the response's scores, under the largest model."""
        full = self.fit(self.slope.size)
        return full.residual_cov.diagonal() / self._spread * len(self.y) / (len(self.y) - full.edf)

    def ridge(self, log_scale: float) -> Array:
        return self._noise_share.mean() * self.slope.precisions(log_scale)

    @cached_property
    def under_prior(self) -> tuple[float, Array, Array]:
        """The most probable log scale; and with the scale integrated out, the mean of β's coefficients and their
        second moments (scores, functions, functions).
        """
        own = slice(self.first, self.columns.shape[1])
        triangle, along = self._triangle[own, own], self._triangle[own, own.stop :] / np.sqrt(self._spread)
        priors, share = np.array([self.slope.precisions(log) for log in LOG_SCALES]), self._noise_share[:, None, None]
        precisions = triangle.T @ triangle / share + (priors[:, :, None] * np.eye(self.slope.size))[:, None]
        covs, scores = np.linalg.inv(precisions), (along.T @ triangle)[..., None] / share
        means = covs @ scores
        logs = ((means * scores).sum(axis=(2, 3)) - np.linalg.slogdet(precisions)[1]).sum(axis=1)
        logs = 0.5 * (logs + len(share) * np.log(priors).sum(axis=1)) + SCALE_PRIOR.log_density(LOG_SCALES)[0]
        weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        second = np.tensordot(weights, covs + means @ means.mT, 1) * self._spread[:, None, None]
        return LOG_SCALES[logs.argmax()], np.tensordot(weights, means[..., 0], 1).T * np.sqrt(self._spread), second

    def values(self, fit: LeastSquares) -> JointValues:
        """The residuals include what is unknown of the scores, which is taken out again as far as it can be."""
        effects, root = self._transfer @ fit.coefficients[self.first :], np.linalg.cholesky(fit.residual_cov)
        white = effects @ np.linalg.inv(root).T
        shares, vectors = np.linalg.eigh(white.T @ self.scores.total_cov() @ white / len(self.y))
        left = root @ vectors * np.sqrt(np.maximum(1 - shares, 0.02))
        residual_cov = left @ left.T
        return JointValues(*self.curves[:3], fit.coefficients[: self.first], effects, residual_cov, self.response_noise)


def choose_functions(groups: Sequence[Stages]) -> int:
    """How many of β's functions predict the response best, by BIC."""

    def loss(stages: Stages, used: int) -> float:
        size, width = stages.y.shape
        price = np.log(size) * size / (size - stages.first - used - width)
        return size * np.linalg.slogdet(stages.fit(used).residual_cov)[1] + price * used * width

    return min(range(1, groups[0].slope.size + 1), key=lambda used: sum(loss(stages, used) for stages in groups))
