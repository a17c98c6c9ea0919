"""A random curve for each series: the structures of Γ in ψ_s = φ + δ_s, δ_s ~ N(0, Γ) (the thesis's chapter 4).

Departures act on the driver less its mean, so that the model does not depend on the driver's origin.
`NAME_vary_sd` is the standard deviation that they give the response from one period to the next.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper
from bayestf.core.priors import Beta, HalfNormal, LogNormal, Normal
from bayestf.data.panel import Design, DriverBlock, Panel
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.roughness import curve_basis
from bayestf.regression.curve_prior import length_hyper
from bayestf.regression.random_terms import Covariance, RandomTerm
from bayestf.regression.structures import sd_hyper

Shape = tuple[Array, Callable[[Array], Any]]


class Identity(RandomTerm):
    """Γ ∝ I. The other structures change `shape`, which is Γ up to its size."""

    driver: str

    def __init__(self, block: DriverBlock, panel: Panel, scale: float, chosen: Mapping[str, float]) -> None:
        self.block, self.driver = block, block.name
        self.name, self.prefix = f"{block.name}_series", f"{block.name}_vary"
        self.group, self.levels, self.labels = "series", panel.series_labels, block.labels
        self.size, self.scale, self.chosen = len(block.labels), scale, chosen
        self.centre = block.dense().mean(axis=0)
        self.grouping = self.grouping_of(panel.design)
        series = Grouping(self.grouping.level, len(self.levels), np.ones((len(panel.y), 1)))
        means = series.collect(self.grouping.columns) / np.maximum(series.counts, 1)[:, None, None]
        within = self.grouping.columns - series.spread(means)
        self.driver_cov = within.T @ within / len(within)
        """Between positions, within series."""
        self.hypers = self.declared()

    def declared(self) -> list[Hyper]:
        return [sd_hyper(f"{self.prefix}_sd", self.scale)]

    def shape(self, z: Array) -> Shape:
        """For the entries of z after the first; and the map from a gradient in it to one in those."""
        return np.eye(self.size), lambda by_shape: []

    def grouping_of(self, design: Design) -> Grouping:
        return Grouping(design.series, len(self.levels), design.block(self.driver).dense() - self.centre)

    def covariance(self, z: Array, curve: Array | None = None) -> Covariance:
        shape, through_shape = self.shape(z[1:])
        signal = np.vdot(self.driver_cov, shape)
        factor = math.exp(2 * z[0]) / signal

        def pullback(by_cov: Array) -> tuple[Array, float]:
            by_log = factor * np.vdot(by_cov, shape)
            return np.append(2 * by_log, through_shape(factor * by_cov - by_log / signal * self.driver_cov)), 0.0

        return factor * shape, pullback

    def reported(self, z: Array) -> dict[str, float]:
        named = zip(self.hypers, z, strict=False)
        return {hyper.name: float(hyper.value(value)) for hyper, value in named if hyper.size is None}

    def starts(self, residuals: Array) -> list[dict[str, Any]]:
        return [{f"{self.prefix}_sd": 0.4 * residuals.std()} | option for option in self.options(residuals)]

    def options(self, residuals: Array) -> list[dict[str, Any]]:
        """Starting values of the shape."""
        return [{}]

    @cached_property
    def directions(self) -> int:
        """In how many directions the driver varies, which is all that the data can see of a departure."""
        values = np.linalg.eigvalsh(self.driver_cov)
        return int((values > 1e-10 * values[-1]).sum())


class Smooth(Identity):
    """Γ ∝ (A'A + ℓ⁻⁴I)⁻¹: each departure is a smooth curve, with a length ℓ of its own."""

    def declared(self) -> list[Hyper]:
        return [*super().declared(), length_hyper(f"{self.prefix}_length", self.block)]

    @cached_property
    def eigenbasis(self) -> tuple[Array, Array]:
        """All the eigenvectors of A'A, and its eigenvalues."""
        basis = curve_basis(self.size, self.block.ends, False)
        return np.hstack([basis.flat, basis.penalized]), np.pad(basis.roughness, (basis.flat.shape[1], 0))

    def shape(self, z: Array) -> Shape:
        (vectors, roughness), ridge = self.eigenbasis, math.exp(-4 * z[0])
        variances = 1 / (roughness + ridge)
        shape = (vectors * variances) @ vectors.T
        return shape, lambda by_shape: 4 * ridge * variances**2 @ ((by_shape @ vectors) * vectors).sum(axis=0)

    def options(self, residuals: Array) -> list[dict[str, Any]]:
        shortest, longest = self.block.shortest_length, max(self.size, 2)
        return [{f"{self.prefix}_length": shortest * (longest / shortest) ** share} for share in (0.25, 0.7)]


class Autoregressive(Identity):
    """Γ_ij ∝ ρ^|i-j|"""

    def declared(self) -> list[Hyper]:
        return [*super().declared(), Hyper(f"{self.prefix}_ar1", Beta(1, 1), (-12.0, 12.0))]

    @cached_property
    def distances(self) -> Array:
        return np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size)))

    def shape(self, z: Array) -> Shape:
        rho, steps = math.tanh(z[0] / 2), np.arange(self.size)
        slopes = steps * rho ** np.maximum(steps - 1, 0) * (1 - rho**2) / 2
        return (rho**steps)[self.distances], lambda by_shape: np.vdot(by_shape, slopes[self.distances])

    def options(self, residuals: Array) -> list[dict[str, Any]]:
        return [{f"{self.prefix}_ar1": rho} for rho in (0.9, 0.0)]


class Diagonal(Identity):
    """A variance for each position. Their prior counts in `fit`, since each rests on few departures."""

    def declared(self) -> list[Hyper]:
        ratios = Hyper(f"{self.prefix}_ratio", LogNormal(0, 1), (-10.0, 10.0), self.size, prior_in_fit=True)
        return [*super().declared(), ratios]

    @property
    def parameters(self) -> int:
        return self.size

    def shape(self, z: Array) -> Shape:
        variances = np.exp(2 * z)
        return np.diag(variances), lambda by_shape: 2 * variances * by_shape.diagonal()

    def options(self, residuals: Array) -> list[dict[str, Any]]:
        return [{f"{self.prefix}_ratio": np.ones(self.size)}]


class General(Identity):
    """Γ = ΛΛ' at a low rank. The entries of Λ are normal, with a common scale that `fit` takes from the
    identity structure's estimate: maximising over scale and loadings together would undo their prior.
    """

    @property
    def rank(self) -> int:
        return int(self.block.rank or self.chosen.get(f"{self.driver}_rank", 1))

    @property
    def most_rank(self) -> int:
        """The mean takes one of the series' dimensions, and the noise needs another."""
        return min(len(self.levels) - 2, self.directions)

    @property
    def parameters(self) -> int:
        return self.directions * self.rank - self.rank * (self.rank - 1) // 2

    def declared(self) -> list[Hyper]:
        size = sd_hyper(f"{self.prefix}_scale", self.scale)
        pinned = math.log(self.chosen.get(size.name, self.scale))
        name, count = f"{self.prefix}_loadings", self.size * self.rank
        loadings = Hyper(name, Normal(0, 1), (-1e4, 1e4), count, prior_in_fit=True, identified=False)
        return [Hyper(size.name, size.prior, size.limits, pinned=pinned), loadings]

    @property
    def unit(self) -> float:
        """Standard loadings times this give the response a variance of one, on average."""
        return 1 / math.sqrt(self.rank * self.driver_cov.trace())

    def covariance(self, z: Array, curve: Array | None = None) -> Covariance:
        factor = math.exp(z[0]) * self.unit
        loadings = factor * z[1:].reshape(self.size, self.rank)

        def pullback(by_cov: Array) -> tuple[Array, float]:
            by_loadings = 2 * by_cov @ loadings
            return np.append(np.vdot(by_loadings, loadings), factor * by_loadings), 0.0

        return loadings @ loadings.T, pullback

    def reported(self, z: Array) -> dict[str, float]:
        return {f"{self.prefix}_sd": math.sqrt(np.vdot(self.driver_cov, self.covariance(z)[0]))}

    def starts(self, residuals: Array) -> list[dict[str, Any]]:
        """The principal components of the series' ridge estimates, strongly and weakly shrunk."""
        scores = self.grouping.collect(residuals[:, None])[:, :, 0] / np.maximum(self.grouping.counts, 1)[:, None]
        scale, found = math.exp(self.hypers[0].pinned or 0.0), []
        for ridge in np.array([3, 0.1]) * self.driver_cov.trace() / self.directions:
            departures = np.linalg.solve(self.driver_cov + ridge * np.eye(self.size), (scores - scores.mean(axis=0)).T)
            vectors, singular, _ = np.linalg.svd(departures, full_matrices=False)
            loadings = (vectors * singular)[:, : self.rank]
            loadings /= self.unit * math.sqrt(np.vdot(self.driver_cov @ loadings, loadings) + 1e-300)
            found.append({f"{self.prefix}_scale": scale, f"{self.prefix}_loadings": loadings.ravel()})
        return found


class Multiplicative(Identity):
    """Γ = σ_η²·diag(φ²), the thesis's 4.4: a series departs little where the mean curve is small."""

    def declared(self) -> list[Hyper]:
        return [Hyper(f"{self.prefix}_cv", HalfNormal(1), (-12.0, 4.0))]

    def covariance(self, z: Array, curve: Array | None = None) -> Covariance:
        assert curve is not None
        factor = math.exp(2 * z[0])

        def pullback(by_cov: Array) -> tuple[Array, Array]:
            by_curve = 2 * factor * curve * by_cov.diagonal()
            return np.array([by_curve @ curve]), by_curve

        return np.diag(factor * curve**2), pullback

    def starts(self, residuals: Array) -> list[dict[str, Any]]:
        return [{f"{self.prefix}_cv": cv} for cv in (0.5, 0.1, 2.0)]


VARIATIONS: dict[str, type[Identity]] = {
    "smooth": Smooth,
    "identity": Identity,
    "diagonal": Diagonal,
    "ar1": Autoregressive,
    "general": General,
    "multiplicative": Multiplicative,
}


def require_enough_series(term: Identity) -> None:
    series, common = len(term.levels), "Leave out vary= for a curve that they share."
    if series < 2:
        raise BayestfError(
            f"vary= gives each series its own curve of {term.driver!r}, so it needs series= with two or more."
        )
    if isinstance(term, General) and term.rank > term.most_rank:
        simpler = f'Use rank={term.most_rank}, or vary="smooth".' if term.most_rank > 0 else 'Use vary="smooth".'
        raise BayestfError(
            f"A general Γ of rank {term.rank} is not identified for {term.driver!r}: it needs {term.rank + 2} series "
            f"and a driver that varies in {term.rank} directions, and there are {series} and {term.directions}. "
            + simpler
        )
    if term.size < 2 and not isinstance(term, Multiplicative) and type(term) is not Identity:
        raise BayestfError(f'With one position, the curve of {term.driver!r} has no shape. Use vary="identity".')
    if np.sort(term.grouping.counts)[-2] < 3:
        raise BayestfError(f"Too few periods: two series need three each to tell their curves apart. {common}")
