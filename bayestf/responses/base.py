"""The distribution of a response given its linear predictor η, with its link and its derivatives.

θ holds a distribution's own parameters, all positive. Derivatives in them are in their logarithms.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit, roots_hermitenorm

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper


@dataclass(frozen=True)
class Link:
    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    """Of the inverse."""
    predictor_words: str
    """What η is, with {} for the response's name."""
    ratio_words: str | None = None
    """What exp of an effect is, if it means something."""
    ratio_of_words: str = "{}"
    """What that ratio multiplies."""


def _logistic_density(eta: Array) -> Array:
    return expit(eta) * expit(-eta)


def _log_hazard(chance: Array) -> Array:
    return np.log(-np.log1p(-chance))


def _chance(eta: Array) -> Array:
    return -np.expm1(-np.exp(np.minimum(eta, 40)))


def _gumbel_density(eta: Array) -> Array:
    return np.exp(eta - np.exp(np.minimum(eta, 40)))


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like, "{}")
LOG = Link("log", np.log, np.exp, np.exp, "log mean {}", "a ratio of means")
LOGIT = Link("logit", logit, expit, _logistic_density, "log-odds of {}", "an odds ratio", "the odds of {}")
CLOGLOG = Link("complementary log-log", _log_hazard, _chance, _gumbel_density, "log {}", "a hazard ratio")


def mean_in_graph(eta: Tensor) -> Tensor:
    """Under the log link. The far tail of a prior has means that no count can be drawn from, so they are capped."""
    import pytensor.tensor as pt

    return pt.exp(pt.minimum(eta, 35))


class Derivatives(NamedTuple):
    """For each row. They also stand for the derivatives of these three in a parameter."""

    loglik: Array
    score: Array
    """Its slope in η."""
    weight: Array
    """Minus the slope of that."""


class ResponseDistribution(ABC):
    """Of some rows. Weights multiply a count's log-likelihood, and divide a continuous response's dispersion."""

    words: ClassVar[str]
    link: ClassVar[Link]
    discrete: ClassVar[bool] = False
    concave: ClassVar[bool] = True
    """Whether the log-likelihood is concave in η. If not, override `positive_weight` and `information_slopes`."""
    most_nodes: ClassVar[int] = 400
    """In a mixture over η. Fewer, where the distribution is wide and slow to evaluate."""

    def __init__(self, weights: Array | None = None, trials: Array | None = None) -> None:
        self.weights: Any = 1.0 if weights is None else weights
        self.trials: Any = 1.0 if trials is None else trials

    @property
    def parameters(self) -> list[str]:
        return [hyper.name for hyper in self.hypers(1.0)]

    @property
    def typical_weight(self) -> float:
        return float(1 / np.mean(1 / np.asarray(self.weights)))

    @property
    def has_zeros(self) -> bool:
        """Whether zero has a chance of its own."""
        return self.discrete

    @property
    def has_dispersion(self) -> bool:
        """Whether a parameter scales the whole deviance, so that smoothing goes by GCV and not by UBRE."""
        return bool(self.parameters) and self.concave and not self.discrete

    @property
    def own_noise(self) -> bool:
        """Whether a latent effect of each row would only repeat its own noise."""
        return bool(self.parameters)

    def mean(self, eta: Array) -> Array:
        return self.trials * self.link.inverse(eta)

    def mean_slope(self, eta: Array) -> Array:
        return self.trials * self.link.slope(eta)

    def linked(self, y: Array, pull: float = 0.5) -> Array:
        """The response on the link scale, with counts pulled in from the ends of their range."""
        return self.link.forward(y + pull if self.discrete else y)

    def faults(self, y: Array) -> list[tuple[Array, str, str]]:
        """Rows that cannot come from this distribution: which they are, what the response is there, and a remedy."""
        if not self.discrete:
            return []
        remedy = "Give the count itself, with its effort as offset(log(effort)) or as trials=."
        return [
            (y < 0, "negative", "A count cannot be. If that is a code for a missing value, leave the cell empty."),
            (np.abs(y - np.round(y)) > 1e-8, "not a whole number", remedy),
        ]

    @abstractmethod
    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        """The log-likelihood leaves out `constant`."""

    @abstractmethod
    def constant(self, y: Array, theta: Array) -> Array:
        """The part of each log-likelihood that is free of η."""

    @abstractmethod
    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        """In η."""

    @abstractmethod
    def information(self, eta: Array, theta: Array) -> Array:
        """The expected weight."""

    @abstractmethod
    def scipy_distribution(self, eta: Array, theta: Any) -> Any:
        """SciPy's."""

    @abstractmethod
    def graph(self, eta: Tensor, named: Named) -> tuple[Any, dict[str, Tensor]]:
        """The name of PyMC's distribution, or a function that is called as one is; and its arguments."""

    @abstractmethod
    def hypers(self, spread: float) -> list[Hyper]:
        """θ. `spread` is the residuals' standard deviation on the link scale."""

    def hypers_for(self, y: Array, spread: float) -> list[Hyper]:
        """The same, for a distribution whose priors need the response's units too."""
        return self.hypers(spread)

    @abstractmethod
    def guess(self, y: Array, residuals: Array) -> dict[str, float]:
        """Values of θ to start from, given residuals on the link scale."""

    @abstractmethod
    def grad_parameters(self, y: Array, eta: Array, theta: Array) -> list[Derivatives]:
        """The slopes of `derivatives` in each parameter, `constant` included."""

    def information_slopes(self, theta: Array) -> Array:
        """The slopes of the logarithm of `information` in θ."""
        raise BayestfError(f"The {self.words} response is not concave, so it needs information_slopes().")

    def simulate(self, eta: Array, theta: Array, rng: np.random.Generator) -> Array:
        eta = np.minimum(eta, 40) if self.discrete else eta
        return self.scipy_distribution(eta, theta).rvs(random_state=rng).astype(float)

    def quantile_bounds(self, eta: Array, theta: Array, probability: Array) -> tuple[Array, Array]:
        """Values between which the quantile lies, unless it is a zero."""
        quantile = self.scipy_distribution(eta, theta).ppf(probability)
        return quantile, quantile

    def positive_weight(self, y: Array, eta: Array, theta: Array) -> Array:
        """With it a Newton step leads uphill."""
        return self.derivatives(y, eta, theta).weight

    def deviance(self, y: Array, eta: Array, theta: Array) -> float:
        best = self.derivatives(y, self.linked(y, 1e-12), theta).loglik
        return 2 * float((best - self.derivatives(y, eta, theta).loglik).sum())


def averaged_mean(
    distribution: ResponseDistribution, eta: Array, variance: Array | float, *, slope: bool = False
) -> Array:
    """The mean of a response whose linear predictor is N(η, variance); or with `slope`, its derivative in η."""
    function = distribution.mean_slope if slope else distribution.mean
    if distribution.link == IDENTITY or not np.any(variance):
        return function(eta)
    if distribution.link == LOG:
        return function(eta + variance / 2)
    scores, weights = roots_hermitenorm(32)
    terms = (weight * function(eta + score * np.sqrt(variance)) for score, weight in zip(scores, weights, strict=True))
    return sum(terms, np.zeros(1)) / weights.sum()


def averaged_means(distribution: ResponseDistribution, eta: Array, variances: Array) -> Array:
    """The same for many draws (draws, rows), of rows that have few distinct variances. It integrates on a table."""
    if distribution.link == LOG or not variances.any():
        return averaged_mean(distribution, eta, variances)
    table, means = np.linspace(max(eta.min() - 1, -40), min(eta.max() + 1, 40), 2001), np.empty_like(eta)
    for variance in np.unique(variances):
        rows = variances == variance
        means[:, rows] = np.interp(eta[:, rows], table, averaged_mean(type(distribution)(), table, variance))
    return distribution.trials * means
