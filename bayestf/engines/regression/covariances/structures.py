"""`Covariance`, a structure of the covariance Ω of the series' errors within a period; and the built-in ones."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy

from bayestf.core import limits
from bayestf.core.arrays import Array, Named, Pullback, Tensor
from bayestf.core.errors import BayestfError, count
from bayestf.core.hyper import CORRELATION_LIMITS, Bounded, Hyper, HyperSpace, sd_hyper, split_among
from bayestf.core.priors import LKJ, Beta
from bayestf.numerics.correlation import PartialCorrelations
from bayestf.numerics.linalg import add_to_diagonal

_SIMPLER = 'Use errors="exchangeable".'


class Covariance(ABC):
    """Of the series that have these `labels`. `scale` is the response's spread, to which priors should refer."""

    words: ClassVar[str]
    """Completes "Errors were ..." in a paper's methods."""
    correlated: ClassVar[bool] = True
    compound: ClassVar[bool] = False
    """Whether all variances are equal, and all covariances too. Faster solvers then apply."""
    free_weights: ClassVar[bool] = False
    """Whether the series' weights in their best average are all free parameters."""

    def __init__(self, labels: tuple[str, ...], scale: float) -> None:
        self.labels, self.size, self.scale = labels, len(labels), scale

    @abstractmethod
    def hypers(self) -> list[Hyper]: ...

    @abstractmethod
    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        """Ω, for the working values of `hypers`."""

    @abstractmethod
    def graph(self, named: Named) -> Tensor:
        """Ω in PyTensor."""

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        """The labels of each `dimension` of its `hypers`."""
        return {"series": self.labels}

    @cached_property
    def space(self) -> HyperSpace:
        return HyperSpace(self.hypers())

    def reported(self, z: Array) -> dict[str, float]:
        """The parameters as users see them."""
        named: dict[str, float] = {}
        for hyper, own in split_among(self.space.hypers.values(), z):
            named |= hyper.reported(own, self.coords[hyper.dimension] if hyper.dimension else ())
        return named

    def nearest(self, cov: Array) -> dict[str, Any]:
        """The natural values that maximise the likelihood of complete periods with this scatter."""

        def loss(z: Array) -> tuple[float, Array]:
            omega, pullback = self.covariance(z)
            precision = np.linalg.pinv(omega, hermitian=True)
            return np.linalg.slogdet(omega)[1] + np.vdot(precision, cov), pullback(
                precision - precision @ cov @ precision
            )

        start = np.mean(self.space.bounds, axis=1)
        found = scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=self.space.bounds, options={"ftol": 1e-15, "gtol": 1e-9}
        )
        return self.space.values(found.x)

    def require_identified(self, seen: Array, shared_columns: int) -> None:  # noqa: B027
        """Refuse data that cannot inform it. `seen` marks the cells, (periods, series), that have a row."""


class Independent(Covariance):
    """Ω = σ²I"""

    words = "independent and normal with a common variance"
    correlated = False
    compound = True

    def hypers(self) -> list[Hyper]:
        return [sd_hyper("sigma", self.scale)]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        variance = math.exp(2 * z[0])
        return variance * np.eye(self.size), lambda grad_cov: np.array([2 * variance * grad_cov.trace()])

    def graph(self, named: Named) -> Tensor:
        return named["sigma"] ** 2 * np.eye(self.size)

    def nearest(self, cov: Array) -> dict[str, Any]:
        return {"sigma": math.sqrt(cov.diagonal().mean())}


class Diagonal(Covariance):
    words = "independent and normal with a variance for each series"
    correlated = False

    def hypers(self) -> list[Hyper]:
        return [sd_hyper("sigma", self.scale, self.size, "series")]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        variances = np.exp(2 * z)
        return np.diag(variances), lambda grad_cov: 2 * variances * grad_cov.diagonal()

    def graph(self, named: Named) -> Tensor:
        return named["sigma"] ** 2 * np.eye(self.size)

    def nearest(self, cov: Array) -> dict[str, Any]:
        return {"sigma": np.sqrt(cov.diagonal())}

    def require_identified(self, seen: Array, shared_columns: int) -> None:
        _require_two_periods_each(seen, self.labels)


class Exchangeable(Covariance):
    """One variance, and one correlation ρ between any two series. It may be as low as -1/(S-1)."""

    words = "normal with a common variance and a common correlation between series in the same period"
    compound = True

    @property
    def lowest(self) -> float:
        return -1 / (self.size - 1)

    def hypers(self) -> list[Hyper]:
        return [sd_hyper("sigma", self.scale), Hyper("rho", Beta(1, 1), CORRELATION_LIMITS, lowest=self.lowest)]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        variance, place = math.exp(2 * z[0]), 1 / (1 + math.exp(-z[1]))
        apart = variance * (1 - self.lowest) * (1 - place)
        cov = add_to_diagonal(np.full((self.size, self.size), variance - apart), apart)

        def pullback(grad_cov: Array) -> Array:
            return np.array([2 * np.vdot(grad_cov, cov), apart * place * (grad_cov.sum() - grad_cov.trace())])

        return cov, pullback

    def graph(self, named: Named) -> Tensor:
        identity = np.eye(self.size)
        return named["sigma"] ** 2 * (identity + named["rho"] * (1 - identity))

    def nearest(self, cov: Array) -> dict[str, Any]:
        rho = (cov.sum() / cov.trace() - 1) / (self.size - 1)
        return {"sigma": math.sqrt(cov.diagonal().mean()), "rho": float(np.clip(rho, self.lowest + 1e-12, 1 - 1e-12))}


class Unstructured(Covariance):
    """Any covariance matrix, as in the papers. z holds standard deviations and partial correlations."""

    words = "normal with an unstructured covariance between series in the same period"
    free_weights = True

    def __init__(self, labels: tuple[str, ...], scale: float) -> None:
        super().__init__(labels, scale)
        self.partial = PartialCorrelations(self.size)
        self.pair_labels = [f"{labels[j]}, {labels[i]}" for i, j in zip(*self.partial.pairs, strict=True)]

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        return {"series": self.labels, "pair": self.pair_labels}

    def hypers(self) -> list[Hyper]:
        correlations = Hyper("corr", LKJ(2), CORRELATION_LIMITS, len(self.pair_labels), dimension="pair")
        return [sd_hyper("sigma", self.scale, self.size, "series"), correlations]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        return self.partial.covariance(z[: self.size], z[self.size :])

    def graph(self, named: Named) -> Tensor:
        from bayestf.core.graphs import correlation_factor

        factor = correlation_factor(named["corr"], self.size) * named["sigma"][:, None]
        return factor @ factor.T

    def nearest(self, cov: Array) -> dict[str, Any]:
        sd = np.sqrt(cov.diagonal())
        return {"sigma": sd, "corr": self.partial.of(cov / sd / sd[:, None])}

    def reported(self, z: Array) -> dict[str, float]:
        sd = np.exp(z[: self.size])
        correlations = (self.covariance(z)[0] / sd / sd[:, None])[self.partial.pairs]
        named = {f"sigma[{label}]": value for label, value in zip(self.labels, sd, strict=True)}
        return named | {f"corr[{pair}]": Bounded(r) for pair, r in zip(self.pair_labels, correlations, strict=True)}

    def require_identified(self, seen: Array, shared_columns: int) -> None:
        periods, series = seen.shape
        _require_two_periods_each(seen, self.labels)
        limits.require_at_most("Series with unstructured errors", series, limits.UNSTRUCTURED_SERIES, _SIMPLER)
        if periods <= series + shared_columns:
            raise BayestfError(
                f"Too few periods: unstructured errors for {series} series need more than "
                f"{series + shared_columns}, and there are {periods}. {_SIMPLER}"
            )
        together = seen.T.astype(int) @ seen
        if together.min() < 3:
            first, second = (self.labels[i] for i in np.unravel_index(together.argmin(), together.shape))
            raise BayestfError(
                f"Series {first!r} and {second!r} share {count(int(together.min()), 'period')}, too few to "
                f"estimate their correlation. {_SIMPLER}"
            )


def _require_two_periods_each(seen: Array, labels: tuple[str, ...]) -> None:
    if (periods := seen.sum(axis=0)).min() < 2:
        raise BayestfError(
            f"Series {labels[periods.argmin()]!r} has one period, too few for a variance of its own. {_SIMPLER}"
        )


COVARIANCES: dict[str, type[Covariance]] = {
    "independent": Independent,
    "diagonal": Diagonal,
    "exchangeable": Exchangeable,
    "unstructured": Unstructured,
}
"""By the name that ``errors=`` takes."""
