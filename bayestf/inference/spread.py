"""The uncertainty of a vector, as a normal distribution or as draws, and the bands that follow from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import square_root


class Band(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


def fixed_rng() -> np.random.Generator:
    """For Monte Carlo integrals inside a summary, which must give the same answer every time."""
    return np.random.default_rng(0)


def _largest_score(deviations: Array, se: Array, level: float) -> float:
    """The quantile of the largest standardized deviation over positions."""
    return float(np.quantile(np.abs(deviations / np.where(se > 0, se, np.inf)).max(axis=1), level))


@dataclass(frozen=True)
class NormalSpread:
    mean: Array
    cov: Array
    df: float = np.inf
    """If it is finite, `cov` rests on an estimated variance with so many degrees of freedom: Student's t."""

    def select(self, where: slice) -> "NormalSpread":
        return NormalSpread(self.mean[where], self.cov[where, where], self.df)

    def scaled(self, factors: Array) -> "NormalSpread":
        return NormalSpread(self.mean * factors, self.cov * factors * factors[:, None], self.df)

    def mapped(self, matrix: Array) -> "NormalSpread":
        return NormalSpread(matrix @ self.mean, matrix @ self.cov @ matrix.T, self.df)

    def sample(self, size: int, rng: np.random.Generator | None = None) -> Array:
        rng = rng or fixed_rng()
        steps = rng.standard_normal((size, len(self.mean))) @ square_root(self.cov).T
        return self.mean + steps * (np.sqrt(self.df / rng.chisquare(self.df, (size, 1))) if self.df < np.inf else 1)

    def _width(self, level: float) -> float:
        return stdtrit(self.df, (1 + level) / 2) if self.df < np.inf else ndtri((1 + level) / 2)

    def band(self, level: float, *, simultaneous: bool = False) -> Band:
        se, width = np.sqrt(np.maximum(self.cov.diagonal(), 0)), self._width(level)
        if simultaneous:
            width = max(width, _largest_score(self.sample(10_000) - self.mean, se, level))
        return Band(self.mean, se, self.mean - width * se, self.mean + width * se)

    def of_combinations(self, matrix: Array, level: float, noise: Array | None = None) -> Band:
        """The band of each row of `matrix` times the vector, plus noise of these variances (1, rows)."""
        variance = np.maximum(((matrix @ self.cov) * matrix).sum(axis=1), 0)
        mean, se = matrix @ self.mean, np.sqrt(variance if noise is None else variance + noise[0])
        half = self._width(level) * se
        return Band(mean, se, mean - half, mean + half)


@dataclass(frozen=True)
class SampledSpread:
    draws: Array
    """(draws, size)"""

    @cached_property
    def mean(self) -> Array:
        return self.draws.mean(axis=0)

    def select(self, where: slice) -> "SampledSpread":
        return SampledSpread(self.draws[:, where])

    def scaled(self, factors: Array) -> "SampledSpread":
        return SampledSpread(self.draws * factors)

    def mapped(self, matrix: Array) -> "SampledSpread":
        return SampledSpread(self.draws @ matrix.T)

    def band(self, level: float, *, simultaneous: bool = False) -> Band:
        se = self.draws.std(axis=0, ddof=1)
        lower, upper = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        if simultaneous:
            half = _largest_score(self.draws - self.mean, se, level) * se
            lower, upper = np.minimum(lower, self.mean - half), np.maximum(upper, self.mean + half)
        return Band(self.mean, se, lower, upper)

    def of_combinations(self, matrix: Array, level: float, noise: Array | None = None) -> Band:
        """The band of each row of `matrix` times the vector, plus noise of these variances (draws, rows)."""
        values = self.draws @ matrix.T
        if noise is not None:
            # Every row gets the same evenly spread scores, so its interval does not depend on its company.
            scores = fixed_rng().permutation(ndtri((np.arange(len(values)) + 0.5) / len(values)))
            values = values + np.sqrt(noise) * scores[:, None]
        return SampledSpread(values).band(level)._replace(estimate=matrix @ self.mean)


def mixture_band(means: Array, variances: Array, level: float) -> Band:
    """Of equal mixtures of normal distributions: (components, rows)."""
    sd = np.sqrt(variances) + 1e-300
    wanted, reach = np.array([[1 - level], [1 + level]]) / 2, ndtri((1 + level) / 2) * sd
    low, high = (np.tile(edge, (2, 1)) for edge in ((means - reach).min(axis=0), (means + reach).max(axis=0)))
    for _ in range(30):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            below = ndtr((middle[:, None] - means) / sd).mean(axis=1) < wanted
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return Band(means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0)), *(low + high) / 2)


Spread: TypeAlias = NormalSpread | SampledSpread
