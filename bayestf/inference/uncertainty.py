"""The uncertainty of a vector, as a normal distribution or as draws, and the bands that follow from it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtr, ndtri, stdtrit

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice
from bayestf.numerics.linalg import square_root


class Band(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array

    @classmethod
    def normal(cls, estimate: Array, se: Array, level: float, df: float | Array = np.inf) -> "Band":
        """Student's, if `df` is finite."""
        half = quantile(level, df) * se
        return cls(estimate, se, estimate - half, estimate + half)

    @classmethod
    def joined(cls, pieces: Iterable["Band"]) -> "Band":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def shifted(self, offset: Array | float) -> "Band":
        return Band(self.estimate + offset, self.se, self.lower + offset, self.upper + offset)

    def simultaneous(self, deviations: Array, level: float) -> "Band":
        """Widened to contain `level` of whole curves, given their deviations from the estimate: (curves, size)."""
        return self.stretched(np.abs(deviations / np.where(self.se > 0, self.se, np.inf)).max(axis=1), level)

    def stretched(self, largest_scores: Array, level: float) -> "Band":
        """As `simultaneous`, given each curve's largest deviation in standard errors."""
        half = np.quantile(largest_scores, level) * self.se
        return self._replace(
            lower=np.minimum(self.lower, self.estimate - half), upper=np.maximum(self.upper, self.estimate + half)
        )

    def table(self, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(self._asdict(), index=index)


def quantile(level: float, df: float | Array = np.inf) -> Any:
    """The half-width of an interval, in standard errors."""
    return np.where(np.isinf(df), ndtri((1 + level) / 2), stdtrit(np.minimum(df, 1e9), (1 + level) / 2))[()]


def harmonic_mean(df: float | Array) -> float:
    doubt = np.sum(1 / np.asarray(df))
    return float(np.size(df) / doubt) if doubt else np.inf


def fixed_rng() -> np.random.Generator:
    """For Monte Carlo integrals inside a summary, which must give the same answer every time."""
    return np.random.default_rng(0)


@dataclass(frozen=True)
class NormalUncertainty:
    mean: Array
    cov: Array
    df: float | Array = np.inf
    """If it is finite, `cov` rests on estimated variances with so many degrees of freedom: Student's t.

    Each entry may have its own. A combination then has their harmonic mean, weighted by what each brings to it.
    """

    def select(self, where: slice) -> "NormalUncertainty":
        df = self.df[where] if isinstance(self.df, np.ndarray) else self.df
        return NormalUncertainty(self.mean[where], self.cov[where, where], df)

    def scaled(self, factors: Array) -> "NormalUncertainty":
        return NormalUncertainty(self.mean * factors, self.cov * factors * factors[:, None], self.df)

    def mapped(self, matrix: Array) -> "NormalUncertainty":
        return NormalUncertainty(matrix @ self.mean, matrix @ self.cov @ matrix.T, self.df_of(matrix))

    def df_of(self, matrix: Array) -> float | Array:
        """The degrees of freedom of each row of `matrix` times the vector."""
        if not isinstance(self.df, np.ndarray):
            return self.df
        shares = matrix**2 * self.cov.diagonal()
        doubt = shares @ (1 / self.df)
        return np.divide(shares.sum(axis=1), doubt, out=np.full(len(matrix), np.inf), where=doubt > 0)

    def sample(self, size: int, rng: np.random.Generator | None = None) -> Array:
        """The draws are multivariate t, which has one number of degrees of freedom."""
        rng, df = rng or fixed_rng(), harmonic_mean(self.df)
        steps = rng.standard_normal((size, len(self.mean))) @ square_root(self.cov).T
        return self.mean + steps * (np.sqrt(df / rng.chisquare(df, (size, 1))) if df < np.inf else 1)

    def band(self, level: float, *, simultaneous: bool = False) -> Band:
        band = Band.normal(self.mean, np.sqrt(np.maximum(self.cov.diagonal(), 0)), level, self.df)
        return band.simultaneous(self.sample(10_000) - self.mean, level) if simultaneous else band

    def of_combinations(self, matrix: Array, level: float, noise: Array | None = None) -> Band:
        """The band of each row of `matrix` times the vector, plus noise of these variances (1, rows)."""
        variance = np.maximum(((matrix @ self.cov) * matrix).sum(axis=1), 0)
        se = np.sqrt(variance if noise is None else variance + noise[0])
        return Band.normal(matrix @ self.mean, se, level, self.df_of(matrix))


@dataclass(frozen=True)
class SampledUncertainty:
    draws: Array
    """(draws, size)"""

    @cached_property
    def mean(self) -> Array:
        return self.draws.mean(axis=0)

    def select(self, where: slice) -> "SampledUncertainty":
        return type(self)(self.draws[:, where])

    def scaled(self, factors: Array) -> "SampledUncertainty":
        return type(self)(self.draws * factors)

    def mapped(self, matrix: Array) -> "SampledUncertainty":
        return type(self)(self.draws @ matrix.T)

    def sample(self, size: int) -> Array:
        """The draws that there are, however many are asked for."""
        return self.draws

    def band(self, level: float, *, simultaneous: bool = False) -> Band:
        lower, upper = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        band = Band(self.mean, self.draws.std(axis=0, ddof=1), lower, upper)
        return band.simultaneous(self.draws - self.mean, level) if simultaneous else band

    def around_medians(self, level: float) -> Band:
        """For quantities that span orders of magnitude, whose mean says little."""
        return self.band(level)._replace(estimate=np.median(self.draws, axis=0))

    def of_combinations(self, matrix: Array, level: float, noise: Array | None = None) -> Band:
        """The band of each row of `matrix` times the vector, plus noise of these variances (draws, rows)."""
        values = self.draws @ matrix.T
        if noise is not None:
            # Every row gets the same evenly spread scores, so its interval does not depend on its company.
            scores = fixed_rng().permutation(ndtri((np.arange(len(values)) + 0.5) / len(values)))
            values = values + np.sqrt(noise) * scores[:, None]
        return type(self)(values).band(level)._replace(estimate=matrix @ self.mean)


class SkewedUncertainty(SampledUncertainty):
    """Of values that are far from normal, as where most draws are zero. A standard error says little about those."""

    def band(self, level: float, *, simultaneous: bool = False) -> Band:
        """It is widened to hold the mean. The simultaneous band adds a margin on each side of the pointwise one.

        That is in proportion to the draws' mean excess there, smoothed over the positions. An envelope of the draws
        would be all spikes, since a few of them have a tall, narrow window, each in another place.
        """
        band = super().band(level)
        lower, upper = np.minimum(band.lower, self.mean), np.maximum(band.upper, self.mean)
        if simultaneous:
            beyond = np.maximum([lower - self.draws, self.draws - upper], 0)
            tails = scipy.ndimage.gaussian_filter1d(beyond.mean(axis=1), len(lower) / 40, mode="nearest") + 1e-300
            below, above = np.quantile((beyond / tails[:, None]).max(axis=(0, 2)), level) * tails * (band.se > 0)
            lower = np.maximum(lower - below, np.minimum(lower, self.draws.min()))
            upper = np.minimum(upper + above, np.maximum(upper, self.draws.max()))
        return band._replace(lower=lower, upper=upper)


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


Uncertainty: TypeAlias = NormalUncertainty | SampledUncertainty


def of_fit_or_draws(draws: Array | None, band: str | None, normal: Callable[[str], NormalUncertainty]) -> Uncertainty:
    """That of the draws, if there are any. Otherwise the fit's ``"bayesian"`` or ``"frequentist"`` one."""
    if draws is None:
        require_choice("band", band or "bayesian", ("bayesian", "frequentist"))
        return normal(band or "bayesian")
    if band is not None:
        raise BayestfError("Draws have one band, their own. band= belongs to a Fit.")
    return SampledUncertainty(draws)
