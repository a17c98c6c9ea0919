"""The distribution of a response under a family, once its linear predictor's uncertainty is integrated out."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayestf.core.arrays import Array, in_pieces
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.inference.uncertainty import fixed_rng
from bayestf.responses.base import IDENTITY, LOG, ResponseDistribution


@dataclass(frozen=True, eq=False)
class Predictive:
    """η is normal with this mean and standard deviation, and `thetas` holds draws of the family's parameters."""

    distribution: ResponseDistribution
    mean: Array
    sd: Array
    thetas: Array

    @cached_property
    def _nodes(self) -> list[tuple[Array, Any]]:
        """Means and distributions whose equal mixture this is. Few will do while each is wider than η's spread."""
        wide = (self.sd**2 * self.distribution.information(self.mean, np.median(self.thetas, axis=0))).max() > 0.1
        size = self.distribution.most_nodes if wide else 1 if not self.sd.any() and len(self.thetas) == 1 else 24
        scores = ndtri((np.arange(size) + 0.5) / size)
        scores, thetas = scores / (scores.std() or 1), fixed_rng().choice(self.thetas, size)
        pieces = in_pieces(np.arange(size), 500_000, len(self.mean))
        return [self._at(scores[own, None], thetas[own].T[..., None]) for own in pieces]

    def _eta(self, scores: Any) -> Array:
        eta = self.mean + scores * self.sd
        return eta if self.distribution.link == IDENTITY else np.clip(eta, -200, 30)

    def _at(self, scores: Any, theta: Array) -> tuple[Array, Any]:
        eta = self._eta(scores)
        return self.distribution.mean(eta), self.distribution.scipy_distribution(eta, theta)

    def _averaged(self, method: str, *values: Any) -> Array:
        return np.vstack([getattr(node, method)(*values) for _, node in self._nodes]).mean(axis=0)

    def cdf(self, y: Array) -> Array:
        return self._averaged("cdf", y)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance."""
        means = np.vstack([mean for mean, _ in self._nodes])
        return means.mean(axis=0), means.var(axis=0) + np.nan_to_num(self._averaged("var"), nan=np.inf, posinf=np.inf)

    def quantile(self, probability: Array | float) -> Array:
        """By bisection, between the quantiles of the most extreme of the mixed distributions."""
        distribution, wanted = self.distribution, np.clip(probability + 0 * self.mean, 1e-12, 1 - 1e-12)
        corners = list(itertools.product(*({own.min(), own.max()} for own in self.thetas.T)))
        places = itertools.product((self._eta(-3.1), self._eta(3.1)), map(np.array, corners))
        ends = [distribution.quantile_bounds(eta, theta, wanted) for eta, theta in places]
        low, high = np.min(ends, axis=(0, 1)) - distribution.discrete, np.max(ends, axis=(0, 1))
        for _ in range(60 if distribution.discrete else 24):
            if distribution.discrete and (high - low <= 1).all():
                break
            middle = np.ceil((low + high) / 2) if distribution.discrete else (low + high) / 2
            middle = (
                np.sqrt(np.maximum(low, 1e-200) * high)
                if distribution.link == LOG and not distribution.discrete
                else middle
            )
            below = self.cdf(middle) < wanted
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.where(self.cdf(0 * high) >= wanted, 0.0, high) if distribution.has_zeros else high

    def uniform_residuals(self, y: Array) -> Array:
        """Each value's place in its distribution. A count or a zero gets a random one in its step (Dunn and Smyth)."""
        upper = self.cdf(y)
        if not self.distribution.has_zeros:
            return upper
        lower = self.cdf(y - 1) if self.distribution.discrete else upper * (y > 0)
        return upper - fixed_rng().random(len(y)) * (upper - lower)


def normal_scores(uniform: Array) -> Array:
    return ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))


def of_fitted_rows(fitted: Fitted) -> Predictive:
    """At the estimate, with the latent errors as noise."""
    model, fit = fitted.model, fitted.conditional
    assert isinstance(model, Generalized)
    sd = np.sqrt(fit.values.cov.diagonal()[model.layout.series] + fit.values.replicate)
    return Predictive(model.distribution, fit.linear, sd, model.theta(fitted.posterior.hyper)[None])
