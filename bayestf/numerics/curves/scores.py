"""The joint likelihood of noisy curves and a response, with the scores integrated out (Wang's 3.9, 5.6 and 5.13).

A subject with covariates w has the scores x ~ N(M'w, Σ_x), and the response's scores v = α'w + B'x + e. Those of a
scalar response are the response itself. Relatives' x have a known correlation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.numerics.curves.reduction import Reduced, distinct_rows, nothing, times
from bayestf.numerics.linalg import LOG_2PI, square_root


class JointValues(NamedTuple):
    """The parameters, or a gradient in them."""

    score_means: Array
    """M"""
    score_cov: Array
    curve_noise: float
    coefficients: Array
    """α"""
    effects: Array
    """B"""
    residual_cov: Array
    response_noise: float
    """The variance of the errors at a response curve's points. A scalar has none apart from `residual_cov`."""

    @classmethod
    def of_curves(cls, means: Array, cov: Array, noise: float) -> "JointValues":
        return cls(means, cov, noise, means[:, :0], cov[:, :0], cov[:0, :0], 0.0)

    @property
    def carry(self) -> Array:
        """From x to (x, v)."""
        return np.hstack([np.eye(len(self.effects)), self.effects])

    def means(self) -> Array:
        return np.hstack([self.score_means, self.coefficients + self.score_means @ self.effects])

    def cov(self, kinship: Array) -> Array:
        """Of (x, v) for one member of a family after another."""
        shared, first = self.carry.T @ self.score_cov @ self.carry, len(self.effects)
        blocks = kinship[:, None, :, None] * shared[:, None]
        for member in range(len(kinship)):
            blocks[member, first:, member, first:] += self.residual_cov
        return blocks.reshape(len(kinship) * len(shared), -1)


class ScorePosterior(NamedTuple):
    means: Array
    """Of (x, v), for each subject."""
    covs: Array
    which: Index
    """Each subject's place among `covs`."""
    loglik: Array
    """Of each subject's family, shared out evenly."""

    def total_cov(self) -> Array:
        return np.tensordot(np.bincount(self.which, minlength=len(self.covs)), self.covs, 1)


@dataclass(frozen=True, eq=False)
class _Families:
    """Families of one size. Those with the same positions share a pattern."""

    members: Index
    pattern: Index
    loads: Array
    kinship: Array
    data: Array
    """(families, all members' projections, then their covariates)"""

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.pattern).astype(float)

    @cached_property
    def scatter(self) -> Array:
        if len(self.loads) == 1:
            return (self.data.T @ self.data)[None]
        ordered = self.data[np.argsort(self.pattern, kind="stable")]
        return np.add.reduceat(ordered[:, :, None] * ordered[:, None], (self.sizes.cumsum() - self.sizes).astype(int))

    def at(self, values: JointValues) -> tuple[Array, Array, Array, Array]:
        """The prior covariance; the projections' inverse covariance and log determinant; the map to residuals."""
        size, cov, means = len(self.kinship), values.cov(self.kinship), values.means()
        total, diagonal = self.loads @ cov @ self.loads.mT, np.arange(len(cov))
        noises = np.repeat([values.curve_noise, values.response_noise], values.effects.shape)
        total[:, diagonal, diagonal] += np.tile(noises, size)
        sd = np.sqrt(total[:, diagonal, diagonal])
        total /= (scale := sd[:, :, None] * sd[:, None])
        logdet = 2 * np.log(np.linalg.cholesky(total)[:, diagonal, diagonal] * sd).sum(axis=1)
        placed = (np.eye(size)[:, None, :, None] * means.T[:, None]).reshape(len(cov), -1)
        to_residuals = np.concatenate([np.broadcast_to(np.eye(len(cov)), total.shape), -self.loads @ placed], axis=2)
        return cov, np.linalg.inv(total) / scale, logdet + len(cov) * LOG_2PI, to_residuals


class JointData:
    def __init__(
        self, curves: Reduced, response: Reduced | None, design: Array, relatives: Index | None = None, kin: float = 0.0
    ) -> None:
        self.curves, self.response, self.design = curves, response or nothing(len(design)), design
        self.relatives, self.kin = np.arange(len(design)) if relatives is None or not kin else relatives, kin

    @cached_property
    def _batches(self) -> list[_Families]:
        return list(self._families())

    def _families(self) -> Iterator[_Families]:
        curves, response, sizes = self.curves, self.response, np.bincount(self.relatives)[self.relatives]
        first, width = curves.width, curves.width + response.width
        pattern = curves.pattern * len(response.loads) + response.pattern
        order = np.lexsort((pattern, self.relatives))
        for size in np.unique(sizes):
            members, work = order[sizes[order] == size].reshape(-1, size), (size * (width + self.design.shape[1])) ** 2
            needed = work * (16.0 * min(len(members), len(np.unique(pattern)) * size) + 100)
            limits.require_memory("These families and components", needed, "Use fewer components, or smaller families.")
            members = members[np.lexsort(pattern[members].T)]
            for piece in in_pieces(members, 2_000_000, work):
                distinct, own = distinct_rows(pattern[piece])
                loads = np.zeros((len(distinct), size, width, size, width))
                for i in range(size):
                    of_curve, of_response = np.divmod(distinct[:, i], len(response.loads))
                    loads[:, i, :first, i, :first] = curves.loads[of_curve]
                    loads[:, i, first:, i, first:] = response.loads[of_response]
                seen = np.concatenate([curves.projections[piece], response.projections[piece]], axis=2)
                data = np.hstack([part.reshape(len(piece), -1) for part in (seen, self.design[piece])])
                kinship = self.kin + (1 - self.kin) * np.eye(size)
                yield _Families(piece, own, loads.reshape(len(distinct), size * width, -1), kinship, data)

    @cached_property
    def _noise_sums(self) -> list[tuple[float, float, float]]:
        sides = (self.curves, self.response)
        return [(side.counts.sum() - side.projections.size, side.rest.sum(), side.logdet.sum()) for side in sides]

    def loglik(self, values: JointValues) -> tuple[float, JointValues]:
        """With its gradient."""
        first, width = len(values.effects), sum(values.effects.shape)
        total, grad_noises, grad_means = 0.0, np.zeros(width), np.zeros((self.design.shape[1], width))
        grad_shared, grad_own = np.zeros((2, width, width))
        for batch in self._batches:
            (cov, inverse, logdet, to_residuals), size = batch.at(values), len(batch.kinship)
            carried = inverse @ to_residuals @ batch.scatter
            inner = carried @ to_residuals.mT
            total -= 0.5 * (batch.sizes @ logdet + np.einsum("pii->", inner))
            grad_total = 0.5 * (inner @ inverse - batch.sizes[:, None, None] * inverse)
            stacked = batch.loads.reshape(-1, len(cov)).T
            grad_cov = (stacked @ (grad_total @ batch.loads).reshape(-1, len(cov))).reshape(size, width, size, width)
            grad_shared += np.einsum("iajb,ij->ab", grad_cov, batch.kinship)
            grad_own += np.einsum("iaib->ab", grad_cov)
            grad_noises += np.einsum("pii->i", grad_total).reshape(size, width).sum(axis=0)
            grad_placed = stacked @ carried[:, :, len(cov) :].reshape(stacked.shape[1], -1)
            grad_means += np.einsum("iaip->pa", grad_placed.reshape(size, width, size, -1))
        grad_noise = [grad_noises[:first].sum(), grad_noises[first:].sum()]
        for i, (variance, (spare, rest, logdet_r)) in enumerate(zip(values[2::4], self._noise_sums, strict=True)):
            if variance:
                total -= 0.5 * (spare * np.log(2 * np.pi * variance) + rest / variance + logdet_r)
                grad_noise[i] += 0.5 * (rest / variance - spare) / variance
        carry, grad_response, grad_shared = values.carry, grad_means[:, first:], (grad_shared + grad_shared.T) / 2
        grad_effects = 2 * values.score_cov @ carry @ grad_shared[:, first:] + values.score_means.T @ grad_response
        grad_scores = (grad_means @ carry.T, carry @ grad_shared @ carry.T, grad_noise[0])
        return total, JointValues(*grad_scores, grad_response, grad_effects, grad_own[first:, first:], grad_noise[1])

    def posterior(self, values: JointValues) -> ScorePosterior:
        means, width = self.design @ values.means(), sum(values.effects.shape)
        which, covs = np.zeros(len(means), int), list[Array]()
        loglik = self.curves.noise_loglik(values.curve_noise) + self.response.noise_loglik(values.response_noise)
        for batch in self._batches:
            (cov, inverse, logdet, to_residuals), size = batch.at(values), len(batch.kinship)
            residuals, cross = times(to_residuals, batch.pattern, batch.data), cov @ batch.loads.mT
            solved = times(inverse, batch.pattern, residuals)
            loglik[batch.members] -= (0.5 * (logdet[batch.pattern] + (solved * residuals).sum(axis=1)) / size)[:, None]
            means[batch.members] += times(cross, batch.pattern, solved).reshape(-1, size, width)
            which[batch.members] = sum(map(len, covs)) + size * batch.pattern[:, None] + np.arange(size)
            left = (cov - cross @ inverse @ cross.mT).reshape(-1, size, width, size, width)
            covs.append(np.einsum("piaib->piab", left).reshape(-1, width, width))
        return ScorePosterior(means, np.concatenate(covs), which, loglik)

    def draw(self, values: JointValues, rng: np.random.Generator) -> Array:
        """One joint draw of (x, v) for each subject: a draw from the prior, corrected by what it misses."""
        drawn, width = self.design @ values.means(), sum(values.effects.shape)
        noises = np.repeat([values.curve_noise, values.response_noise], values.effects.shape)
        for batch in self._batches:
            (cov, inverse, _, to_residuals), shape = batch.at(values), (len(batch.members), len(batch.kinship) * width)
            prior = rng.standard_normal(shape) @ square_root(cov).T
            noise = rng.standard_normal(shape) * np.sqrt(np.tile(noises, len(batch.kinship)))
            missed = times(to_residuals, batch.pattern, batch.data) - times(batch.loads, batch.pattern, prior) - noise
            correction = times(cov @ batch.loads.mT @ inverse, batch.pattern, missed)
            drawn[batch.members] += (prior + correction).reshape(len(prior), -1, width)
        return drawn


def curves_alone(
    curves: Reduced, design: Array, variances: Array, noise: float, *, diagonal: bool = False
) -> JointValues:
    """The maximum-likelihood fit of unrelated curves by EM, from these variances of the scores and the noise."""
    data, projection, least = JointData(curves, None, design), np.linalg.pinv(design), 1e-4 * noise
    values = JointValues.of_curves(np.zeros((design.shape[1], curves.width)), np.diag(variances), noise)
    grams, last = curves.loads.mT @ curves.loads, -np.inf
    for _ in range(100):
        scores = data.posterior(values)
        if (loglik := scores.loglik.sum()) - last < 1e-6 * len(design):
            break
        means, last = projection @ scores.means, loglik
        departures = scores.means - design @ means
        cov = (departures.T @ departures + scores.total_cov()) / len(design)
        _, firsts, sizes = np.unique(scores.which, return_index=True, return_counts=True)
        missed = ((curves.projections - times(curves.loads, curves.pattern, scores.means)) ** 2).sum()
        missed += curves.rest.sum() + np.einsum("p,pij,pij->", sizes, grams[curves.pattern[firsts]], scores.covs)
        cov = np.diag(cov.diagonal()) if diagonal else (cov + cov.T) / 2
        values = JointValues.of_curves(means, cov, max(missed / curves.counts.sum(), least))
    return values
