"""Random departures from a term: the structures of Γ in ψ_s = φ + δ_s, δ_s ~ N(0, Γ) (the thesis's chapter 4).

φ holds the coefficients of any `Term`, such as a driver's curve, and s is a series or a state.
`NAME_vary_sd` is the standard deviation that the departures give the response from one period to the next.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayestf.core.arrays import Array, Index, Named, Pullback, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import variable_name
from bayestf.core.hyper import Hyper, sd_hyper, split_among
from bayestf.core.priors import Beta, HalfNormal, LogNormal, Normal
from bayestf.numerics.grouping import Grouping
from bayestf.terms.base import Chosen, Term
from bayestf.terms.design import Design
from bayestf.terms.effects import EffectsCovariance, RandomTerm
from bayestf.terms.penalties import ShrunkRoughness, scaled_to_variance


class Departures:
    """Each level's own coefficients of a term, less the common ones. `level` has the level of each of the term's rows.

    They act on the term's columns less their means, so that the model does not depend on a driver's origin.
    """

    driver: str

    def __init__(self, term: Term, level: Index, levels: tuple[str, ...]) -> None:
        self.driver, self.levels, self.centre = term.name, levels, term.columns.dense().mean(axis=0)
        self.grouping = self.grouping_at(term, level)

    def grouping_at(self, term: Term, level: Index) -> Grouping:
        """Z for any rows of the term."""
        return Grouping(level, len(self.levels), term.columns.dense() - self.centre)

    def grouping_of(self, design: Design) -> Grouping:
        return self.grouping_at(design.term(self.driver), design.series)


class RandomCurve(Departures, RandomTerm):
    """Normal departures. `scale` is the response's spread."""

    driver: str
    departures: ClassVar[str]
    """What they are like, in words."""
    size_parameter: ClassVar[str] = "sd"
    """The reported parameter that is zero if the series share their curve."""

    def __init__(self, term: Term, level: Index, levels: tuple[str, ...], scale: float, chosen: Chosen) -> None:
        super().__init__(term, level, levels)
        self.curve, self.scale, self.chosen = term, scale, chosen
        self.name, self.prefix, self.group = f"{term.name}_series", f"{term.name}_vary", "series"
        self.labels, self.size = term.labels, len(term.labels)
        self.driver_cov = _within_levels_cov(self.grouping)
        """Of the term's columns, within levels."""
        self.hypers = self.declared()

    @abstractmethod
    def declared(self) -> list[Hyper]: ...

    def describe(self) -> str:
        return f"a curve for each series, whose departures from the mean are {self.departures}"

    def reported(self, z: Array) -> dict[str, float]:
        scalars = (hyper.reported(own) for hyper, own in split_among(self.hypers, z) if hyper.size is None)
        return {name: value for named in scalars for name, value in named.items()}

    @cached_property
    def directions(self) -> int:
        """In how many directions the driver varies, which is all that the data can see of a departure."""
        values = np.linalg.eigvalsh(self.driver_cov)
        return int((values > 1e-10 * values[-1]).sum())

    def require_identified(self) -> None:
        if len(self.levels) < 2:
            raise BayestfError(
                f"vary= gives each series its own curve of {self.driver!r}, so it needs series= with two or more."
            )
        self._require_shape()
        if np.sort(self.grouping.counts)[-2] < 3:
            raise BayestfError(
                "Too few periods: two series need three each to tell their curves apart. "
                "Leave out vary= for a curve that they share."
            )

    def _require_shape(self) -> None:
        if self.size < 2 and len(self.hypers) > 1:
            raise BayestfError(f'With one position, the curve of {self.driver!r} has no shape. Use vary="identity".')


def _within_levels_cov(grouping: Grouping) -> Array:
    levels = Grouping(grouping.level, grouping.levels, np.ones((len(grouping.level), 1)))
    means = levels.collect(grouping.columns) / np.maximum(levels.counts, 1)[:, None, None]
    within = grouping.columns - levels.spread(means)
    return within.T @ within / len(within)


class ShapedCurve(RandomCurve):
    """Γ is a `shape`, scaled so that the departures give the response the standard deviation ``NAME_vary_sd``."""

    @abstractmethod
    def shape(self, z: Array) -> tuple[Array, Pullback]:
        """For the entries of z after that standard deviation."""

    @abstractmethod
    def shape_root_graph(self, named: Named) -> Tensor:
        """In PyTensor, a square factor F with FF' = `shape`."""

    def shape_starts(self) -> list[dict[str, Any]]:
        """Natural values of the shape's own parameters."""
        return [{}]

    def declared(self) -> list[Hyper]:
        return [sd_hyper(f"{self.prefix}_sd", self.scale)]

    def covariance(self, z: Array, curve: Array | None = None) -> EffectsCovariance:
        cov, through_scaling = scaled_to_variance(*self.shape(z[1:]), self.driver_cov, math.exp(2 * z[0]))

        def pullback(grad_cov: Array) -> tuple[Array, float]:
            grad_log_variance, grad_shape = through_scaling(grad_cov)
            return np.append(2 * grad_log_variance, grad_shape), 0.0

        return cov, pullback

    def root_graph(self, named: Named) -> tuple[Tensor, int]:
        import pytensor.tensor as pt

        root = pt.as_tensor(self.shape_root_graph(named))
        signal = (pt.dot(self.driver_cov, root) * root).sum()
        return named[f"{self.prefix}_sd"] * root / pt.sqrt(signal), self.size

    def starts(self, residuals: Array) -> list[dict[str, Any]]:
        return [{f"{self.prefix}_sd": 0.4 * residuals.std()} | start for start in self.shape_starts()]


class Identity(ShapedCurve):
    """Γ ∝ I"""

    departures = "independent"

    def shape(self, z: Array) -> tuple[Array, Pullback]:
        return np.eye(self.size), lambda grad: np.zeros(0)

    def shape_root_graph(self, named: Named) -> Tensor:
        return np.eye(self.size)


class SmoothDepartures(ShapedCurve):
    """Γ ∝ (A'A + ℓ⁻⁴I)⁻¹ for the term's roughness A'A: the departures are smooth, with a length ℓ of their own."""

    departures = "smooth"

    @cached_property
    def eigenbasis(self) -> tuple[Array, ShrunkRoughness]:
        return self.curve.smooth_departures()

    def declared(self) -> list[Hyper]:
        return super().declared() + self.eigenbasis[1].hypers(self.prefix)

    def shape(self, z: Array) -> tuple[Array, Pullback]:
        vectors, penalty = self.eigenbasis
        variances, pullback = penalty.covariance(z)
        return (vectors * variances) @ vectors.T, lambda grad: pullback(((grad @ vectors) * vectors).sum(axis=0))

    def shape_root_graph(self, named: Named) -> Tensor:
        vectors, penalty = self.eigenbasis
        return vectors * penalty.graph(named[f"{self.prefix}_length"]) ** 0.5

    def shape_starts(self) -> list[dict[str, Any]]:
        shortest, longest = self.eigenbasis[1].lengths
        return [{f"{self.prefix}_length": shortest * (longest / shortest) ** share} for share in (0.25, 0.7)]


class Autoregressive(ShapedCurve):
    """Γ_ij ∝ ρ^|i-j|"""

    departures = "first-order autoregressive"

    def declared(self) -> list[Hyper]:
        return [*super().declared(), Hyper(f"{self.prefix}_ar1", Beta(1, 1), (-12.0, 12.0))]

    @cached_property
    def distances(self) -> Array:
        return np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size)))

    def shape(self, z: Array) -> tuple[Array, Pullback]:
        rho, steps = math.tanh(z[0] / 2), np.arange(self.size)
        slopes = steps * rho ** np.maximum(steps - 1, 0) * (1 - rho**2) / 2
        return (rho**steps)[self.distances], lambda grad: np.array([np.vdot(grad, slopes[self.distances])])

    def shape_root_graph(self, named: Named) -> Tensor:
        import pytensor.tensor as pt

        rho = pt.as_tensor(named[f"{self.prefix}_ar1"])
        powers = pt.concatenate([np.ones(1), rho ** np.arange(1, self.size)])
        return powers[self.distances] * np.tri(self.size) * pt.sqrt(1 - rho**2 * (np.arange(self.size) > 0))

    def shape_starts(self) -> list[dict[str, Any]]:
        return [{f"{self.prefix}_ar1": rho} for rho in (0.9, 0.0)]


class PerPosition(ShapedCurve):
    """A variance for each position. Their prior counts in `fit`, since each rests on few departures."""

    departures = "independent, with a variance for each position"

    def declared(self) -> list[Hyper]:
        ratios = Hyper(f"{self.prefix}_ratio", LogNormal(0, 1), (-10.0, 10.0), self.size, prior_in_fit=True)
        return [*super().declared(), ratios]

    @property
    def parameters(self) -> int:
        return self.size

    def shape(self, z: Array) -> tuple[Array, Pullback]:
        variances = np.exp(2 * z)
        return np.diag(variances), lambda grad_shape: 2 * variances * grad_shape.diagonal()

    def shape_root_graph(self, named: Named) -> Tensor:
        return np.eye(self.size) * named[f"{self.prefix}_ratio"]

    def shape_starts(self) -> list[dict[str, Any]]:
        return [{f"{self.prefix}_ratio": np.ones(self.size)}]


class General(RandomCurve):
    """Γ = ΛΛ' at a low rank. The entries of Λ are normal, with a common scale that `fit` takes from the
    identity structure's estimate: maximising over scale and loadings together would undo their prior.
    """

    @property
    def rank(self) -> int:
        return int(self.curve.rank or self.chosen.get(f"{self.driver}_rank", 1))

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

    def covariance(self, z: Array, curve: Array | None = None) -> EffectsCovariance:
        factor = math.exp(z[0]) * self.unit
        loadings = factor * z[1:].reshape(self.size, self.rank)

        def pullback(grad_cov: Array) -> tuple[Array, float]:
            grad_loadings = 2 * grad_cov @ loadings
            return np.append(np.vdot(grad_loadings, loadings), factor * grad_loadings), 0.0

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

    def root_graph(self, named: Named) -> tuple[Tensor, int]:
        loadings = named[f"{self.prefix}_loadings"].reshape((self.size, self.rank))
        return named[f"{self.prefix}_scale"] * self.unit * loadings, self.rank

    def describe(self) -> str:
        rank = self.chosen.get(f"{self.driver}_rank", self.curve.rank)
        words = "a curve for each series, whose departures from the mean have a general covariance of "
        words += "a rank" if rank is None else f"rank {rank:g}"
        return f"{words}, chosen by BIC" if self.curve.rank is None else words

    def _require_shape(self) -> None:
        if self.rank > self.most_rank:
            simpler = f'Use rank={self.most_rank}, or vary="smooth".' if self.most_rank > 0 else 'Use vary="smooth".'
            raise BayestfError(
                f"A general Γ of rank {self.rank} is not identified for {self.driver!r}: it needs {self.rank + 2} "
                f"series and a driver that varies in {self.rank} directions, and there are {len(self.levels)} and "
                f"{self.directions}. {simpler}"
            )
        super()._require_shape()


class Multiplicative(RandomCurve):
    """Γ = σ_η²·diag(φ²), the thesis's 4.4: a series departs little where the mean curve is small."""

    departures = "in proportion to the mean curve"
    size_parameter = "cv"

    def declared(self) -> list[Hyper]:
        return [Hyper(f"{self.prefix}_cv", HalfNormal(1), (-12.0, 4.0))]

    def covariance(self, z: Array, curve: Array | None = None) -> EffectsCovariance:
        assert curve is not None
        factor = math.exp(2 * z[0])

        def pullback(grad_cov: Array) -> tuple[Array, Array]:
            grad_curve = 2 * factor * curve * grad_cov.diagonal()
            return np.array([grad_curve @ curve]), grad_curve

        return np.diag(factor * curve**2), pullback

    def starts(self, residuals: Array) -> list[dict[str, Any]]:
        return [{f"{self.prefix}_cv": cv} for cv in (0.5, 0.1, 2.0)]

    def root_graph(self, named: Named) -> tuple[Tensor, int]:
        """Of the departures relative to the mean curve."""
        return named[f"{self.prefix}_cv"] * np.eye(self.size), self.size

    def scaled_departures(self, departures: Array, curve: Array) -> Array:
        return departures / curve

    def graph(self, named: Named, dimensions: tuple[str, ...], curve: Tensor, *, exact: bool = False) -> Tensor:
        """A series' curve is φ·(1 + η), as the thesis approximates it; or if `exact`, φ·exp(η)."""
        import pymc as pm
        import pytensor.tensor as pt

        name = variable_name(self.name)
        eta = pt.dot(pm.Normal(f"{name}_scores", dims=dimensions), self.root_graph(named)[0])
        effects = curve * (pt.expm1(eta) if exact else eta)
        pm.Deterministic(name, curve + effects, dims=dimensions)
        return effects


VARIATIONS: dict[str, type[RandomCurve]] = {
    "smooth": SmoothDepartures,
    "identity": Identity,
    "diagonal": PerPosition,
    "ar1": Autoregressive,
    "general": General,
    "multiplicative": Multiplicative,
}
