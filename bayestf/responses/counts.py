"""Counts, and successes out of trials."""

import math
from typing import Any

import numpy as np
import scipy
from scipy.special import digamma, expit, gammaln

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.hyper import Hyper
from bayestf.core.priors import LogNormal
from bayestf.responses.base import (
    CLOGLOG,
    LOG,
    LOGIT,
    Derivatives,
    ResponseDistribution,
    mean_in_graph,
)


class _CountWithoutParameters(ResponseDistribution):
    discrete = True

    def hypers(self, spread: float) -> list[Hyper]:
        return []

    def guess(self, y: Array, residuals: Array) -> dict[str, float]:
        return {}

    def grad_parameters(self, y: Array, eta: Array, theta: Array) -> list[Derivatives]:
        return []


class Poisson(_CountWithoutParameters):
    words = "Poisson"
    link = LOG

    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        weight, weighted = self.weights * np.exp(eta), self.weights * y
        return Derivatives(weighted * eta - weight, weighted - weight, weight)

    def constant(self, y: Array, theta: Array) -> Array:
        return -self.weights * gammaln(y + 1)

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return self.information(eta, theta)

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * np.exp(eta)

    def scipy_distribution(self, eta: Array, theta: Any) -> Any:
        return scipy.stats.poisson(np.exp(eta))

    def graph(self, eta: Tensor, named: Named) -> tuple[str, dict[str, Tensor]]:
        return "Poisson", {"mu": mean_in_graph(eta)}


class Binomial(_CountWithoutParameters):
    words = "binomial"
    link = LOGIT

    @property
    def own_noise(self) -> bool:
        return bool(np.max(self.trials) == 1)

    def linked(self, y: Array, pull: float = 0.5) -> Array:
        return np.log((y + pull) / (self.trials - y + pull))

    def faults(self, y: Array) -> list[tuple[Array, str, str]]:
        if np.ndim(self.trials):
            return [*super().faults(y), (y > self.trials, "above its number of trials", "Correct one of the two.")]
        remedy = "For successes out of several, name the column of trials with trials=."
        return [(~np.isin(y, (0, 1)), "neither 0 nor 1", remedy)]

    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        yes, no, size = expit(eta), expit(-eta), self.weights * self.trials
        score = self.weights * (y * no - (self.trials - y) * yes)
        return Derivatives(self.weights * y * eta - size * np.logaddexp(0, eta), score, size * yes * no)

    def constant(self, y: Array, theta: Array) -> Array:
        return self.weights * (gammaln(self.trials + 1) - gammaln(y + 1) - gammaln(self.trials - y + 1))

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return -self.information(eta, theta) * np.tanh(eta / 2)

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * self.mean_slope(eta)

    def scipy_distribution(self, eta: Array, theta: Any) -> Any:
        return scipy.stats.binom(np.round(self.trials).astype(int), self.link.inverse(eta))

    def graph(self, eta: Tensor, named: Named) -> tuple[str, dict[str, Tensor]]:
        return "Binomial", {"n": self.trials, "logit_p": eta}


class Hazard(Binomial):
    """The events among those still waiting for theirs. exp(η) is their rate, and stays so over steps of any length."""

    words = "a daily hazard"
    link = CLOGLOG

    def linked(self, y: Array, pull: float = 0.5) -> Array:
        return np.log(np.log1p((y + pull) / (self.trials - y + pull)))

    def _parts(self, eta: Array) -> tuple[Array, Array, Array]:
        """The rate, the chance of an event, and the slope in η of that chance's logarithm."""
        rate = np.exp(np.clip(eta, -300, 100))
        chance = -np.expm1(-rate)
        return rate, chance, rate * np.exp(-rate) / chance

    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        rate, chance, slope = self._parts(eta)
        waited = (self.trials - y) * rate
        log_chance = np.where(eta < -300, eta, np.log(chance))
        return Derivatives(y * log_chance - waited, y * slope - waited, waited + y * slope * _excess(rate, slope))

    def constant(self, y: Array, theta: Array) -> Array:
        """None: the likelihood is that of each event's own date, however the events are grouped."""
        return np.zeros(len(y))

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        rate, _, slope = self._parts(eta)
        excess = _excess(rate, slope)
        return (self.trials - y) * rate + y * slope * (rate - excess * (excess + slope))

    def information(self, eta: Array, theta: Array) -> Array:
        rate, _, slope = self._parts(eta)
        return self.trials * rate * slope

    def graph(self, eta: Tensor, named: Named) -> tuple[str, dict[str, Tensor]]:
        import pytensor.tensor as pt

        rate = pt.exp(eta)
        return "Binomial", {"n": self.trials, "logit_p": pt.log1mexp(-rate) + rate}


def _excess(rate: Array, slope: Array) -> Array:
    """rate + slope - 1, which rounding would lose for a small rate."""
    return np.where(rate < 1e-4, rate / 2 + rate**2 / 12, rate + slope - 1)


class NegativeBinomial(ResponseDistribution):
    """The variance is μ + μ²/theta."""

    words = "negative binomial"
    link = LOG
    discrete = True

    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        ratio, total = np.exp(eta) / theta[0], self.weights * (y + theta[0])
        share = ratio / (1 + ratio)
        loglik = self.weights * y * eta - total * np.log1p(ratio)
        return Derivatives(loglik, self.weights * y - total * share, total * share / (1 + ratio))

    def constant(self, y: Array, theta: Array) -> Array:
        return self.weights * (gammaln(y + theta[0]) - gammaln(theta[0]) - y * np.log(theta[0]) - gammaln(y + 1))

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return -self.derivatives(y, eta, theta).weight * np.tanh((eta - np.log(theta[0])) / 2)

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * theta[0] * expit(eta - np.log(theta[0]))

    def grad_parameters(self, y: Array, eta: Array, theta: Array) -> list[Derivatives]:
        size, ratio = theta[0], np.exp(eta) / theta[0]
        share = ratio / (1 + ratio)
        weight = (y + size) * share / (1 + ratio)
        loglik = size * (digamma(y + size) - digamma(size) - np.log1p(ratio)) + (y + size) * share - y
        grad_weight = size * share * (1 - share) - weight * (1 - 2 * share)
        return [Derivatives(*(self.weights * part for part in (loglik, weight - size * share, grad_weight)))]

    def scipy_distribution(self, eta: Array, theta: Any) -> Any:
        return scipy.stats.nbinom(theta[0], expit(np.log(theta[0]) - eta))

    def graph(self, eta: Tensor, named: Named) -> tuple[str, dict[str, Tensor]]:
        return "NegativeBinomial", {"mu": mean_in_graph(eta), "alpha": named["theta"]}

    def hypers(self, spread: float) -> list[Hyper]:
        return [Hyper("theta", LogNormal(math.log(10), 2.5), (-8.0, 13.0))]

    def guess(self, y: Array, residuals: Array) -> dict[str, float]:
        return {"theta": 1 / max(residuals.var() - np.mean(1 / (np.abs(y) + 1)), 0.01)}
