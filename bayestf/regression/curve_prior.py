"""The prior of one transfer function or smooth: precision λA'A, or λ(A'A + ℓ⁻⁴I) with `shrink`.

The hyperparameter that moves is not λ but the signal-to-noise ratio that λ implies. That ratio has no
units, and it is nearly independent of ℓ and Ω in the posterior, where λ is not.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.forms import Almon
from bayestf.core.hyper import Hyper
from bayestf.core.priors import LogNormal, LogUniform
from bayestf.data.panel import DriverBlock, SmoothBlock
from bayestf.numerics.roughness import CurveBasis, curve_basis, polynomial_basis

SNR_LIMITS = (-18.0, 24.0)


@dataclass(frozen=True)
class CurvePrior:
    block: DriverBlock
    basis: CurveBasis
    flat: slice
    """Its place among the unpenalized coefficients."""
    columns: slice
    """Its place among the penalized coefficients."""
    power: Array
    """The variance that a unit of each penalized coefficient gives a period's average response."""
    shared: bool
    """Whether all rows of a period have the same driver values."""
    smoothing: float | None
    """λ, if the user fixed it."""

    @property
    def name(self) -> str:
        return self.block.name

    @property
    def smooth(self) -> bool:
        """Whether it has a penalty."""
        return bool(self.power.size) and self.block.form is None

    def hypers(self) -> list[Hyper]:
        """The signal-to-noise ratio, unless λ is fixed, and the length ℓ under `shrink`."""
        hypers, shrink = [], self.block.shrink
        if self.smooth and self.smoothing is None:
            # The plain prior spends its variance on the broadest shapes, so it needs larger ratios.
            prior = LogNormal(0, 3 if shrink else 5)
            hypers.append(Hyper(f"{self.name}_snr", prior, SNR_LIMITS, prior_in_fit=shrink))
        if self.smooth and shrink:
            hypers.append(length_hyper(f"{self.name}_length", self.block))
        return hypers

    def shape(self, log_length: float) -> Array:
        """The coefficients' prior variances at λ = 1. An infinite length gives the plain prior."""
        return 1 / (self.basis.roughness + math.exp(-4 * log_length))

    def scale(self, shape: Array, log_snr: float, noise: float) -> float:
        """1/λ, such that the prior's variance of the signal is snr times the noise's."""
        if self.smoothing is not None:
            return 1 / self.smoothing
        return math.exp(log_snr) * noise / (self.power @ shape)

    def by_log_length(self, shape: Array, log_length: float, by_log_variances: Array) -> float:
        """The chain rule from the log variances to log ℓ, with the ratio (or a fixed λ) held."""
        slope = 4 * math.exp(-4 * log_length) * shape
        direct = float(by_log_variances @ slope)
        if self.smoothing is not None:
            return direct
        signal = self.power * shape
        return direct - by_log_variances.sum() * (signal @ slope) / signal.sum()


def length_hyper(name: str, block: DriverBlock) -> Hyper:
    longest = max(len(block.labels), 2)
    return Hyper(name, LogUniform(block.shortest_length, longest), (-3.0, math.log(longest) + 3))


def basis_of(block: DriverBlock, chosen: Mapping[str, float]) -> CurveBasis:
    """Every position of a rational lag has a column, which is held and never penalized."""
    size, none = len(block.labels), np.zeros((len(block.labels), 0))
    if block.mean_is_zero:
        return CurveBasis(none, none, np.zeros(0))
    if isinstance(block, SmoothBlock):
        flat = block.spline.roughness == 0
        return CurveBasis(np.eye(size)[:, flat], np.eye(size)[:, ~flat], block.spline.roughness[~flat])
    if isinstance(block.form, Almon):
        degree = chosen.get(f"{block.name}_degree", block.ends.count("zero"))
        return polynomial_basis(size, block.ends, int(degree) if block.form.degree is None else block.form.degree)
    if block.form is not None:
        return CurveBasis(none, np.eye(size), np.zeros(size))
    return curve_basis(size, block.ends, block.shrink)


def signal_power(basis_means: Array, sizes: Array, loadings: Array, n_series: int) -> Array:
    """For each penalized column, the variance between periods plus that within them over the series.

    `basis_means` are the period means of the orthonormal columns that `loadings` combine.
    """
    between = sizes @ (basis_means @ loadings) ** 2
    within = np.maximum((loadings**2).sum(axis=0) - between, 0)
    return (between + within / n_series) / sizes.sum()
