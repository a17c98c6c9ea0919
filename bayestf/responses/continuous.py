"""Positive amounts, and values with light or heavy tails."""

import math
from typing import Any

import numpy as np
import scipy
from scipy.special import digamma, gammaln

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.hyper import Hyper, sd_hyper
from bayestf.core.priors import LogNormal
from bayestf.numerics.linalg import LOG_2PI
from bayestf.responses.base import IDENTITY, LOG, Derivatives, ResponseDistribution


class Gamma(ResponseDistribution):
    """The variance is μ²/shape."""

    words = "gamma"
    link = LOG

    def faults(self, y: Array) -> list[tuple[Array, str, str]]:
        return [
            (y < 0, "negative", "Gamma responses are positive."),
            (y == 0, "zero", 'Use family="tweedie" or family="hurdle_gamma".'),
        ]

    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        shape, log_ratio = self.weights * theta[0], np.log(y) - eta
        excess = np.expm1(log_ratio)
        return Derivatives(shape * (log_ratio - excess), shape * excess, shape * (excess + 1))

    def constant(self, y: Array, theta: Array) -> Array:
        shape = self.weights * theta[0]
        return shape * (np.log(shape) - 1) - gammaln(shape) - np.log(y)

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return -self.derivatives(y, eta, theta).weight

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * theta[0] + 0 * eta

    def grad_parameters(self, y: Array, eta: Array, theta: Array) -> list[Derivatives]:
        derivatives, shape = self.derivatives(y, eta, theta), self.weights * theta[0]
        return [derivatives._replace(loglik=derivatives.loglik + shape * (np.log(shape) - digamma(shape)))]

    def scipy_distribution(self, eta: Array, theta: Any) -> Any:
        return scipy.stats.gamma(self.weights * theta[0], scale=np.exp(eta) / (self.weights * theta[0]))

    def simulate(self, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        """With a small shape, a draw can round to zero."""
        return np.maximum(super().simulate(eta, theta, rng), 1e-300)

    def graph(self, eta: Tensor, named: Named) -> tuple[str, dict[str, Tensor]]:
        return "Gamma", {"alpha": self.weights * named["shape"], "beta": self.weights * named["shape"] * np.exp(-eta)}

    def hypers(self, spread: float) -> list[Hyper]:
        shift = math.log(self.typical_weight)
        return [Hyper("shape", LogNormal(math.log(3) - shift, 2.5), (-8 - shift, 16 - shift))]

    def guess(self, y: Array, residuals: Array) -> dict[str, float]:
        return {"shape": 1 / (np.mean(self.weights * residuals**2) + 1e-6)}


class Gaussian(ResponseDistribution):
    """For weights that apply to a row's own noise, and not to an error that it shares with others."""

    words = "normal"
    link = IDENTITY

    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        weight = self.information(eta, theta)
        return Derivatives(-0.5 * weight * (y - eta) ** 2, weight * (y - eta), weight)

    def constant(self, y: Array, theta: Array) -> Array:
        return 0.5 * (np.log(self.information(y, theta)) - LOG_2PI)

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return 0 * eta

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights / theta[0] ** 2 + 0 * eta

    def grad_parameters(self, y: Array, eta: Array, theta: Array) -> list[Derivatives]:
        loglik, score, weight = self.derivatives(y, eta, theta)
        return [Derivatives(-2 * loglik - 1, -2 * score, -2 * weight)]

    def scipy_distribution(self, eta: Array, theta: Any) -> Any:
        return scipy.stats.norm(eta, theta[0] / np.sqrt(self.weights))

    def graph(self, eta: Tensor, named: Named) -> tuple[str, dict[str, Tensor]]:
        return "Normal", {"mu": eta, "sigma": named["scale"] / np.sqrt(self.weights)}

    def hypers(self, spread: float) -> list[Hyper]:
        return [sd_hyper("scale", spread * math.sqrt(self.typical_weight))]

    def guess(self, y: Array, residuals: Array) -> dict[str, float]:
        return {"scale": _guess_scale(self.weights, y, residuals)}


class StudentT(ResponseDistribution):
    words = "Student's t"
    link = IDENTITY
    concave = False

    def linked(self, y: Array, pull: float = 0.5) -> Array:
        """With wild values pulled in."""
        middle = np.median(y)
        reach = 3 / pull * np.median(np.abs(y - middle))
        return np.clip(y, middle - reach, middle + reach) if reach else y

    def _parts(self, y: Array, eta: Array, theta: Array) -> tuple[Array, Array, Array]:
        width = theta[1] * theta[0] ** 2 / self.weights
        return y - eta, width, width + (y - eta) ** 2

    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        error, width, total = self._parts(y, eta, theta)
        power = theta[1] + 1
        loglik = -0.5 * power * np.log1p(error**2 / width)
        return Derivatives(loglik, power * error / total, power * (width - error**2) / total**2)

    def constant(self, y: Array, theta: Array) -> Array:
        width = self._parts(y, y, theta)[2]
        return gammaln((theta[1] + 1) / 2) - gammaln(theta[1] / 2) - 0.5 * np.log(np.pi * width)

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        error, width, total = self._parts(y, eta, theta)
        return 2 * (theta[1] + 1) * error * (3 * width - error**2) / total**3

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * (theta[1] + 1) / (theta[1] + 3) / theta[0] ** 2 + 0 * eta

    def information_slopes(self, theta: Array) -> Array:
        return np.array([-2, theta[1] / (theta[1] + 1) - theta[1] / (theta[1] + 3)])

    def positive_weight(self, y: Array, eta: Array, theta: Array) -> Array:
        return (theta[1] + 1) / self._parts(y, eta, theta)[2]

    def grad_parameters(self, y: Array, eta: Array, theta: Array) -> list[Derivatives]:
        error, width, total = self._parts(y, eta, theta)
        df, derivatives = theta[1], np.array(self.derivatives(y, eta, theta))
        grad_weight = (df + 1) * width * (3 * error**2 - width) / total**3
        grad_width = np.array([0.5 * (derivatives[1] * error - 1), -derivatives[1] * width / total, grad_weight])
        grad_df = grad_width + df / (df + 1) * derivatives
        grad_df[0] += 0.5 * df * (digamma((df + 1) / 2) - digamma(df / 2))
        return [Derivatives(*2 * grad_width), Derivatives(*grad_df)]

    def scipy_distribution(self, eta: Array, theta: Any) -> Any:
        return scipy.stats.t(theta[1], eta, theta[0] / np.sqrt(self.weights))

    def graph(self, eta: Tensor, named: Named) -> tuple[str, dict[str, Tensor]]:
        return "StudentT", {"nu": named["df"], "mu": eta, "sigma": named["scale"] / np.sqrt(self.weights)}

    def hypers(self, spread: float) -> list[Hyper]:
        df = Hyper("df", LogNormal(math.log(6), 1), (math.log(1), math.log(200)))
        return [sd_hyper("scale", spread * math.sqrt(self.typical_weight)), df]

    def guess(self, y: Array, residuals: Array) -> dict[str, float]:
        return {"scale": _guess_scale(self.weights, y, residuals), "df": 5.0}


def _guess_scale(weights: Array, y: Array, residuals: Array) -> float:
    return 0.7 * math.sqrt(np.mean(weights * residuals**2) + 1e-12 * np.mean(y**2))
