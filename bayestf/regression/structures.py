"""The structures of Ω, the covariance of the errors of the series within a period."""

import math
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper
from bayestf.core.priors import LKJ, Beta, HalfStudentT
from bayestf.numerics.correlation import PartialCorrelations
from bayestf.numerics.linalg import add_to_diagonal

Pullback: TypeAlias = Callable[[Array], Array]
CORRELATION_LIMITS = (-16.0, 16.0)


def sd_hyper(name: str, scale: float, size: int | None = None) -> Hyper:
    """A standard deviation, with a prior and limits in proportion to the response's spread."""
    return Hyper(name, HalfStudentT(3, scale), (math.log(scale) - 12, math.log(scale) + 7), size)


class Independent:
    """Ω = σ²I. The other structures override these four methods."""

    compound: ClassVar[bool] = True
    """Whether all variances are equal, and all covariances too."""
    correlated: ClassVar[bool] = False

    def __init__(self, labels: tuple[str, ...]) -> None:
        self.labels, self.size = labels, len(labels)

    def hypers(self, scale: float) -> list[Hyper]:
        return [sd_hyper("sigma", scale)]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        """Ω, and the map from a gradient in Ω to one in z."""
        variance = math.exp(2 * z[0])
        return variance * np.eye(self.size), lambda by_cov: np.array([2 * variance * by_cov.trace()])

    def nearest(self, cov: Array) -> dict[str, Array | float]:
        """The natural values that maximise the likelihood of complete periods with this scatter."""
        return {"sigma": math.sqrt(cov.diagonal().mean())}

    def reported(self, z: Array) -> dict[str, float]:
        """The parameters as users see them."""
        return {"sigma": math.exp(z[0])}


class Diagonal(Independent):
    """A variance for each series, and no correlation."""

    compound = False

    def hypers(self, scale: float) -> list[Hyper]:
        return [sd_hyper("sigma", scale, self.size)]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        variances = np.exp(2 * z)
        return np.diag(variances), lambda by_cov: 2 * variances * by_cov.diagonal()

    def nearest(self, cov: Array) -> dict[str, Array | float]:
        return {"sigma": np.sqrt(cov.diagonal())}

    def reported(self, z: Array) -> dict[str, float]:
        return {f"sigma[{label}]": math.exp(z[i]) for i, label in enumerate(self.labels)}


class Exchangeable(Independent):
    """One variance, and one correlation ρ between any two series. It may be as low as -1/(S-1)."""

    correlated = True

    @property
    def lowest(self) -> float:
        return -1 / (self.size - 1)

    def hypers(self, scale: float) -> list[Hyper]:
        return [sd_hyper("sigma", scale), Hyper("rho", Beta(1, 1), CORRELATION_LIMITS, lowest=self.lowest)]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        variance, place = math.exp(2 * z[0]), 1 / (1 + math.exp(-z[1]))
        apart = variance * (1 - self.lowest) * (1 - place)
        cov = add_to_diagonal(np.full((self.size, self.size), variance - apart), apart)

        def pullback(by_cov: Array) -> Array:
            return np.array([2 * np.vdot(by_cov, cov), apart * place * (by_cov.sum() - by_cov.trace())])

        return cov, pullback

    def nearest(self, cov: Array) -> dict[str, Array | float]:
        rho = (cov.sum() / cov.trace() - 1) / (self.size - 1)
        return super().nearest(cov) | {"rho": float(np.clip(rho, self.lowest + 1e-12, 1 - 1e-12))}

    def reported(self, z: Array) -> dict[str, float]:
        cov = self.covariance(z)[0]
        return super().reported(z) | {"rho": cov[0, 1] / cov[0, 0]}


class Unstructured(Diagonal):
    """Any covariance matrix, as in the papers."""

    correlated = True

    def __init__(self, labels: tuple[str, ...]) -> None:
        super().__init__(labels)
        self.partial = PartialCorrelations(self.size)
        self.pair_labels = [f"{labels[j]}, {labels[i]}" for i, j in zip(*self.partial.pairs, strict=True)]

    def hypers(self, scale: float) -> list[Hyper]:
        return [*super().hypers(scale), Hyper("corr", LKJ(2), CORRELATION_LIMITS, len(self.pair_labels))]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        return self.partial.covariance(z[: self.size], z[self.size :])

    def nearest(self, cov: Array) -> dict[str, Array | float]:
        sd = np.sqrt(cov.diagonal())
        return {"sigma": sd, "corr": self.partial.of(cov / sd / sd[:, None])}

    def reported(self, z: Array) -> dict[str, float]:
        sd = np.exp(z[: self.size])
        correlations = (self.covariance(z)[0] / sd / sd[:, None])[self.partial.pairs]
        named = {f"corr[{pair}]": value for pair, value in zip(self.pair_labels, correlations, strict=True)}
        return super().reported(z) | named


STRUCTURES: dict[str, type[Independent]] = {
    "independent": Independent,
    "diagonal": Diagonal,
    "exchangeable": Exchangeable,
    "unstructured": Unstructured,
}
