"""The distributions of a response given its linear predictor η, with the derivatives that Laplace's method needs.

θ holds a family's own parameters, all positive. Derivatives in them are in their logarithms.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import LOG_2PI


class Terms(NamedTuple):
    """For each row. They also stand for the derivatives of these three in a parameter."""

    loglik: Array
    score: Array
    """Its slope in η."""
    weight: Array
    """Minus the slope of that."""


class Family(ABC):
    """Of some rows. Weights multiply a count's log-likelihood, and divide a continuous response's dispersion."""

    words: ClassVar[str]
    link: ClassVar[str] = "log"
    parameters: ClassVar[tuple[str, ...]] = ()
    discrete: ClassVar[bool] = False
    concave: ClassVar[bool] = True

    def __init__(self, weights: Array | None = None, trials: Array | None = None) -> None:
        self.weights: Any = 1.0 if weights is None else weights
        self.trials: Any = 1.0 if trials is None else trials

    @property
    def own_noise(self) -> bool:
        """Whether a latent effect of each row would only repeat what the family has."""
        return bool(self.parameters)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta) if self.link == "log" else eta

    def mean_slope(self, eta: Array) -> Array:
        return np.exp(eta) if self.link == "log" else np.ones_like(eta)

    def linked(self, y: Array, pull: float = 0.5) -> Array:
        """The response on the link scale, with counts pulled in from the ends of their range."""
        return np.log(y + pull * self.discrete) if self.link == "log" else y

    def faults(self, y: Array) -> list[tuple[Array, str, str]]:
        """Rows that cannot come from this family: which they are, what the response is there, and a remedy."""
        if not self.discrete:
            return []
        remedy = "Give the count itself, with its effort as offset(log(effort)) or as trials=."
        return [
            (y < 0, "negative", "A count cannot be. If that is a code for a missing value, leave the cell empty."),
            (np.abs(y - np.round(y)) > 1e-8, "not a whole number", remedy),
        ]

    @abstractmethod
    def terms(self, y: Array, eta: Array, theta: Array) -> Terms:
        """The log-likelihood leaves out `constant`."""

    @abstractmethod
    def constant(self, y: Array, theta: Array) -> Array: ...

    @abstractmethod
    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array: ...

    @abstractmethod
    def information(self, eta: Array, theta: Array) -> Array:
        """The expected weight."""

    @abstractmethod
    def distribution(self, eta: Array, theta: Any) -> Any:
        """SciPy's."""

    def by_parameters(self, y: Array, eta: Array, theta: Array) -> list[Terms]:
        """`constant` included."""
        return []

    def positive_weight(self, y: Array, eta: Array, theta: Array) -> Array:
        """With it a Newton step leads uphill."""
        return self.terms(y, eta, theta).weight

    def deviance(self, y: Array, eta: Array, theta: Array) -> float:
        best = self.terms(y, self.linked(y, 1e-12), theta).loglik
        return 2 * float((best - self.terms(y, eta, theta).loglik).sum())


def _stats() -> Any:
    from scipy import stats

    return stats


class Poisson(Family):
    words, discrete = "Poisson", True

    def terms(self, y: Array, eta: Array, theta: Array) -> Terms:
        weight, weighted = self.weights * np.exp(eta), self.weights * y
        return Terms(weighted * eta - weight, weighted - weight, weight)

    def constant(self, y: Array, theta: Array) -> Array:
        return -self.weights * gammaln(y + 1)

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return self.information(eta, theta)

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * np.exp(eta)

    def distribution(self, eta: Array, theta: Any) -> Any:
        return _stats().poisson(np.exp(eta))


class Binomial(Family):
    words, link, discrete = "binomial", "logit", True

    @property
    def own_noise(self) -> bool:
        return bool(np.max(self.trials) == 1)

    def mean(self, eta: Array) -> Array:
        return self.trials * expit(eta)

    def mean_slope(self, eta: Array) -> Array:
        return self.trials * expit(eta) * expit(-eta)

    def linked(self, y: Array, pull: float = 0.5) -> Array:
        return np.log((y + pull) / (self.trials - y + pull))

    def faults(self, y: Array) -> list[tuple[Array, str, str]]:
        if np.ndim(self.trials):
            return [*super().faults(y), (y > self.trials, "above its number of trials", "Correct one of the two.")]
        remedy = "For successes out of several, name the column of trials with trials=."
        return [(~np.isin(y, (0, 1)), "neither 0 nor 1", remedy)]

    def terms(self, y: Array, eta: Array, theta: Array) -> Terms:
        yes, no, size = expit(eta), expit(-eta), self.weights * self.trials
        score = self.weights * (y * no - (self.trials - y) * yes)
        return Terms(self.weights * y * eta - size * np.logaddexp(0, eta), score, size * yes * no)

    def constant(self, y: Array, theta: Array) -> Array:
        return self.weights * (gammaln(self.trials + 1) - gammaln(y + 1) - gammaln(self.trials - y + 1))

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return -self.information(eta, theta) * np.tanh(eta / 2)

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * self.mean_slope(eta)

    def distribution(self, eta: Array, theta: Any) -> Any:
        return _stats().binom(np.round(self.trials).astype(int), expit(eta))


class NegativeBinomial(Family):
    """The variance is μ + μ²/theta."""

    words, parameters, discrete = "negative binomial", ("theta",), True

    def terms(self, y: Array, eta: Array, theta: Array) -> Terms:
        ratio, total = np.exp(eta) / theta[0], self.weights * (y + theta[0])
        share = ratio / (1 + ratio)
        loglik = self.weights * y * eta - total * np.log1p(ratio)
        return Terms(loglik, self.weights * y - total * share, total * share / (1 + ratio))

    def constant(self, y: Array, theta: Array) -> Array:
        return self.weights * (gammaln(y + theta[0]) - gammaln(theta[0]) - y * np.log(theta[0]) - gammaln(y + 1))

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return -self.terms(y, eta, theta).weight * np.tanh((eta - np.log(theta[0])) / 2)

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * theta[0] * expit(eta - np.log(theta[0]))

    def by_parameters(self, y: Array, eta: Array, theta: Array) -> list[Terms]:
        size, ratio = theta[0], np.exp(eta) / theta[0]
        share = ratio / (1 + ratio)
        weight = (y + size) * share / (1 + ratio)
        loglik = size * (digamma(y + size) - digamma(size) - np.log1p(ratio)) + (y + size) * share - y
        by_weight = size * share * (1 - share) - weight * (1 - 2 * share)
        return [Terms(*(self.weights * part for part in (loglik, weight - size * share, by_weight)))]

    def distribution(self, eta: Array, theta: Any) -> Any:
        return _stats().nbinom(theta[0], expit(np.log(theta[0]) - eta))


class Gamma(Family):
    """The variance is μ²/shape."""

    words, parameters = "gamma", ("shape",)

    def faults(self, y: Array) -> list[tuple[Array, str, str]]:
        return [(y < 0, "negative", "Gamma responses are positive."), (y == 0, "zero", 'Use family="hurdle_gamma".')]

    def terms(self, y: Array, eta: Array, theta: Array) -> Terms:
        shape, log_ratio = self.weights * theta[0], np.log(y) - eta
        excess = np.expm1(log_ratio)
        return Terms(shape * (log_ratio - excess), shape * excess, shape * (excess + 1))

    def constant(self, y: Array, theta: Array) -> Array:
        shape = self.weights * theta[0]
        return shape * (np.log(shape) - 1) - gammaln(shape) - np.log(y)

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return -self.terms(y, eta, theta).weight

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * theta[0] + 0 * eta

    def by_parameters(self, y: Array, eta: Array, theta: Array) -> list[Terms]:
        terms, shape = self.terms(y, eta, theta), self.weights * theta[0]
        return [terms._replace(loglik=terms.loglik + shape * (np.log(shape) - digamma(shape)))]

    def distribution(self, eta: Array, theta: Any) -> Any:
        return _stats().gamma(self.weights * theta[0], scale=np.exp(eta) / (self.weights * theta[0]))


class Gaussian(Family):
    """For weights that apply to a row's own noise, and not to an error that it shares with others."""

    words, link = "normal", "identity"
    parameters: ClassVar[tuple[str, ...]] = ("scale",)

    def terms(self, y: Array, eta: Array, theta: Array) -> Terms:
        weight = self.information(eta, theta)
        return Terms(-0.5 * weight * (y - eta) ** 2, weight * (y - eta), weight)

    def constant(self, y: Array, theta: Array) -> Array:
        return 0.5 * (np.log(self.information(y, theta)) - LOG_2PI)

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        return 0 * eta

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights / theta[0] ** 2 + 0 * eta

    def by_parameters(self, y: Array, eta: Array, theta: Array) -> list[Terms]:
        loglik, score, weight = self.terms(y, eta, theta)
        return [Terms(-2 * loglik - 1, -2 * score, -2 * weight)]

    def distribution(self, eta: Array, theta: Any) -> Any:
        return _stats().norm(eta, theta[0] / np.sqrt(self.weights))


class StudentT(Family):
    words, link, parameters, concave = "Student's t", "identity", ("scale", "df"), False

    def linked(self, y: Array, pull: float = 0.5) -> Array:
        """With wild values pulled in."""
        middle = np.median(y)
        reach = 3 / pull * np.median(np.abs(y - middle))
        return np.clip(y, middle - reach, middle + reach) if reach else y

    def _parts(self, y: Array, eta: Array, theta: Array) -> tuple[Array, Array, Array]:
        width = theta[1] * theta[0] ** 2 / self.weights
        return y - eta, width, width + (y - eta) ** 2

    def terms(self, y: Array, eta: Array, theta: Array) -> Terms:
        (error, width, total), power = self._parts(y, eta, theta), theta[1] + 1
        loglik = -0.5 * power * np.log1p(error**2 / width)
        return Terms(loglik, power * error / total, power * (width - error**2) / total**2)

    def constant(self, y: Array, theta: Array) -> Array:
        width = self._parts(y, y, theta)[2]
        return gammaln((theta[1] + 1) / 2) - gammaln(theta[1] / 2) - 0.5 * np.log(np.pi * width)

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        error, width, total = self._parts(y, eta, theta)
        return 2 * (theta[1] + 1) * error * (3 * width - error**2) / total**3

    def information(self, eta: Array, theta: Array) -> Array:
        return self.weights * (theta[1] + 1) / (theta[1] + 3) / theta[0] ** 2 + 0 * eta

    def information_slopes(self, theta: Array) -> Array:
        """Those of its logarithm."""
        return np.array([-2, theta[1] / (theta[1] + 1) - theta[1] / (theta[1] + 3)])

    def positive_weight(self, y: Array, eta: Array, theta: Array) -> Array:
        return (theta[1] + 1) / self._parts(y, eta, theta)[2]

    def by_parameters(self, y: Array, eta: Array, theta: Array) -> list[Terms]:
        (error, width, total), df, terms = self._parts(y, eta, theta), theta[1], np.array(self.terms(y, eta, theta))
        by_weight = (df + 1) * width * (3 * error**2 - width) / total**3
        by_width = np.array([0.5 * (terms[1] * error - 1), -terms[1] * width / total, by_weight])
        by_df = by_width + df / (df + 1) * terms
        by_df[0] += 0.5 * df * (digamma((df + 1) / 2) - digamma(df / 2))
        return [Terms(*2 * by_width), Terms(*by_df)]

    def distribution(self, eta: Array, theta: Any) -> Any:
        return _stats().t(theta[1], eta, theta[0] / np.sqrt(self.weights))


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "student_t": StudentT,
}
