"""Tweedie's distribution, for amounts that are zero or positive, such as the biomass in a tow.

For a power between 1 and 2, it is the sum of a Poisson number of gamma amounts.
Its density is a series over that number (Dunn and Smyth, 2005). Only the terms around the largest count. Where those
are many they are bell-shaped, and every few of them, times the stride, give the same sum.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import digamma, gammainc, gammaln

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.hyper import Hyper
from bayestf.core.priors import Beta, LogNormal
from bayestf.responses.base import LOG, Derivatives, ResponseDistribution, mean_in_graph

_HALF = 28
"""The terms on each side, which reach ten standard deviations."""
POWER = Hyper("power", Beta(2, 2), (-8.0, 8.0), lowest=1.01, highest=1.99)
"""Its range is mgcv's. In θ it is the odds of its place in that range."""


def numbers_around(largest: Tensor, variance: Tensor, xp: ModuleType = np) -> tuple[Tensor, Tensor]:
    """The numbers of amounts whose terms count, along a new last axis; and their stride. `xp` may be PyTensor's."""
    stride = xp.maximum(xp.floor(0.7 * xp.sqrt(variance)), 1)[..., None]
    return xp.maximum(xp.round(largest)[..., None] - _HALF * stride, 1) + stride * np.arange(2 * _HALF + 1), stride


def series_terms(y: Tensor, dispersion: Tensor, power: Tensor, xp: ModuleType = np) -> tuple[Tensor, Tensor, Tensor]:
    """For y > 0: the numbers j, their stride, and the log z of the terms zʲ / (j!·Γ(jα)), α = (2 - p)/(p - 1)."""
    shape, largest = (2 - power) / (power - 1), y ** (2 - power) / (dispersion * (2 - power))
    log_z = shape * xp.log(y / (power - 1)) - (1 + shape) * xp.log(dispersion) - xp.log(2 - power)
    return *numbers_around(largest, largest * (power - 1), xp), log_z[..., None]


def log_series(y: Array, dispersion: Array, power: float) -> tuple[Array, Array, Array]:
    """The log density's part that is free of the mean; and its slopes in the log dispersion and in the power."""
    found, positive = np.zeros((3, len(y))), y > 0
    y, dispersion, shape = y[positive], np.broadcast_to(dispersion, len(y))[positive], (2 - power) / (power - 1)
    j, stride, log_z = series_terms(y, dispersion, power)
    is_small = j.max(initial=0) < j.size
    numbers, where = (np.arange(1, j.max() + 1), j.astype(int) - 1) if is_small else (j, ...)
    logs = j * log_z - (gammaln(numbers + 1) + gammaln(numbers * shape))[where]
    largest = logs.max(axis=1, initial=-np.inf)
    terms = np.exp(logs - largest[:, None])
    total, shares = largest + np.log(terms.sum(axis=1)), j * terms / terms.sum(axis=1, keepdims=True)
    number, grad_shape = shares.sum(axis=1), -((power - 1) ** -2)
    grad_log_z = grad_shape * np.log(y / (power - 1) / dispersion) - shape / (power - 1) + 1 / (2 - power)
    grad_power = number * grad_log_z - grad_shape * (shares * digamma(numbers * shape)[where]).sum(axis=1)
    found[:, positive] = total + np.log(stride[:, 0] / y), -(1 + shape) * number, grad_power
    return found[0], found[1], found[2]


@dataclass(frozen=True)
class CompoundPoisson:
    """With what is needed of a SciPy distribution. Its variance is dispersion·meanᵖ."""

    mean: Array
    dispersion: Any
    power: Any

    @property
    def _parts(self) -> list[Array]:
        """The expected number of amounts, and their shape and scale."""
        mean, power = self.mean, self.power
        rate, scale = mean ** (2 - power) / (2 - power), (power - 1) * mean ** (power - 1)
        return list(np.broadcast_arrays(rate / self.dispersion, (2 - power) / (power - 1), self.dispersion * scale))

    def var(self) -> Array:
        return self.dispersion * self.mean**self.power

    def rvs(self, random_state: np.random.Generator, size: Any = None) -> Array:
        rate, shape, scale = self._parts
        return random_state.gamma(shape * random_state.poisson(np.minimum(rate, 1e15), size), scale)

    def cdf(self, y: Array) -> Array:
        rate, shape, scale = self._parts
        (numbers, stride), below = numbers_around(rate, 0.3 * rate), np.exp(-rate)
        for j in np.moveaxis(numbers, -1, 0):
            chance = stride[..., 0] * np.exp(j * np.log(rate) - rate - gammaln(j + 1))
            counts = chance > 1e-12
            below[counts] += chance[counts] * gammainc((j * shape)[counts], (np.maximum(y, 0) / scale)[counts])
        return np.minimum(below, 1) * (y >= 0)


class Tweedie(ResponseDistribution):
    """The variance is dispersion·μ^power."""

    words = "Tweedie"
    link = LOG
    most_nodes = 48
    _last: tuple[Array, Array, tuple[Array, Array, Array]] | None = None

    @property
    def has_zeros(self) -> bool:
        return True

    def _values(self, theta: Any) -> tuple[Any, Any]:
        """Each row's dispersion, and the power."""
        return theta[0] / self.weights, POWER.value(np.log(theta[1]))

    def _parts(self, y: Array, eta: Array, theta: Array) -> tuple[Array, Array, float]:
        """y·μ^(1-p) and μ^(2-p), over the dispersion; and p."""
        dispersion, power = self._values(theta)
        return y * np.exp((1 - power) * eta) / dispersion, np.exp((2 - power) * eta) / dispersion, power

    def _series(self, y: Array, theta: Array) -> tuple[Array, Array, Array]:
        """It is most of the work, and the likelihood and its gradient ask for the same one."""
        last = self._last
        if last is None or last[0] is not y or not np.array_equal(last[1], theta):
            last = self._last = y, theta.copy(), log_series(y, *self._values(theta))
        return last[2]

    def __getstate__(self) -> dict[str, Any]:
        """A checkpoint knows its job by the pickle, which must not depend on what was worked out last."""
        return vars(self) | {"_last": None}

    def linked(self, y: Array, pull: float = 0.5) -> Array:
        return np.log(y + 0.2 * pull * (np.median(y[y > 0]) if y.any() else 1.0))

    def faults(self, y: Array) -> list[tuple[Array, str, str]]:
        return [(y < 0, "negative", "A Tweedie response is zero or positive.")]

    def derivatives(self, y: Array, eta: Array, theta: Array) -> Derivatives:
        seen, expected, power = self._parts(y, eta, theta)
        loglik = seen / (1 - power) - expected / (2 - power)
        return Derivatives(loglik, seen - expected, (power - 1) * seen + (2 - power) * expected)

    def constant(self, y: Array, theta: Array) -> Array:
        return self._series(y, theta)[0]

    def weight_slope(self, y: Array, eta: Array, theta: Array) -> Array:
        seen, expected, power = self._parts(y, eta, theta)
        return (2 - power) ** 2 * expected - (power - 1) ** 2 * seen

    def information(self, eta: Array, theta: Array) -> Array:
        return self._parts(0 * eta, eta, theta)[1]

    def grad_parameters(self, y: Array, eta: Array, theta: Array) -> list[Derivatives]:
        (seen, expected, power), (loglik, score, weight) = self._parts(y, eta, theta), self.derivatives(y, eta, theta)
        _, of_dispersion, of_power = self._series(y, theta)
        of_power = of_power + seen / (1 - power) ** 2 - expected / (2 - power) ** 2 - eta * loglik
        in_power = POWER.slope(power) * np.array([of_power, -eta * score, score - eta * weight])
        return [Derivatives(of_dispersion - loglik, -score, -weight), Derivatives(*in_power)]

    def deviance(self, y: Array, eta: Array, theta: Array) -> float:
        dispersion, power = self._values(theta)
        best = y ** (2 - power) / ((1 - power) * (2 - power) * dispersion)
        return 2 * float((best - self.derivatives(y, eta, theta).loglik).sum())

    def scipy_distribution(self, eta: Array, theta: Any) -> CompoundPoisson:
        return CompoundPoisson(np.exp(eta), *self._values(theta))

    def quantile_bounds(self, eta: Array, theta: Array, probability: Array) -> tuple[Array, Array]:
        """By Cantelli's inequality."""
        own = self.scipy_distribution(eta, theta)
        highest = own.mean + np.sqrt(own.var() * probability / (1 - probability))
        return 1e-9 * highest, highest

    def graph(self, eta: Tensor, named: Named) -> tuple[Any, dict[str, Tensor]]:
        dispersion = named["dispersion"] / self.weights
        return _variable, {"mean": mean_in_graph(eta), "dispersion": dispersion, "power": named["power"]}

    def hypers(self, spread: float) -> list[Hyper]:
        return self.hypers_for(np.ones(1), spread)

    def hypers_for(self, y: Array, spread: float) -> list[Hyper]:
        """The prior is for the variance at the mean response, around the square of that mean: so it has no units."""
        mean = float(y.mean()) or 1.0
        prior, reach = LogNormal(np.log(self.typical_weight * mean**2), 5), 30 + abs(np.log(mean))
        return [Hyper("dispersion", prior, (-reach, reach), per=(mean, POWER.name)), POWER]

    def guess(self, y: Array, residuals: Array) -> dict[str, float]:
        mean = np.exp(self.linked(y) - residuals)
        mean *= (y.mean() or 1.0) / mean.mean()
        deviances = 4 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean)
        return {"dispersion": float(np.mean(self.weights * deviances)) + 1e-9, "power": 1.5}


def _variable(name: str, mean: Tensor, dispersion: Tensor, power: Tensor, **options: Any) -> Tensor:
    """PyMC has no Tweedie distribution of its own."""
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    def logp(y: Tensor, mean: Tensor, dispersion: Tensor, power: Tensor) -> Tensor:
        amount = pt.where(y > 0, y, 1)
        numbers, stride, log_z = series_terms(amount, dispersion, power, pt)
        j, shape = disconnected_grad(numbers), pt.shape_padright((2 - power) / (power - 1))
        logs = j * log_z - pt.gammaln(j + 1) - pt.gammaln(j * shape) + pt.log(disconnected_grad(stride))
        largest = disconnected_grad(logs.max(axis=-1))
        series = largest + pt.log(pt.exp(logs - largest[..., None]).sum(axis=-1) / amount)
        kernel = (y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)) / dispersion
        return kernel + pt.where(y > 0, series, 0)

    def random(mean: Array, dispersion: Array, power: Array, *, rng: np.random.Generator, size: Any) -> Array:
        return CompoundPoisson(mean, dispersion, power).rvs(rng, size)

    return pm.CustomDist(name, mean, dispersion, power, logp=logp, random=random, class_name="Tweedie", **options)
