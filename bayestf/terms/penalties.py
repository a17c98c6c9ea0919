"""Penalties: the normal priors of a term's penalized coefficients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayestf.core.arrays import Array, Named, Pullback, Tensor
from bayestf.core.graph_options import variable_name
from bayestf.core.hyper import Hyper
from bayestf.core.priors import LogNormal, LogUniform, Prior
from bayestf.numerics.roughness import shrunk_variances


class Penalty(ABC):
    """The coefficients' covariance at λ = 1: a vector of variances or, if `dense`, a matrix.

    `TermPrior` supplies λ. Any further smoothing parameters are the penalty's own `hypers`.
    """

    dense: ClassVar[bool] = False
    snr_prior: ClassVar[Prior] = LogNormal(0, 3)
    """Of the term's signal-to-noise ratio."""
    snr_prior_in_fit: ClassVar[bool] = True

    @abstractmethod
    def hypers(self, term: str) -> list[Hyper]:
        """Their names begin with the term's. The search for starting values spans their support, or their limits."""

    @abstractmethod
    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        """For the working values of `hypers`."""

    @abstractmethod
    def graph(self, *values: Tensor) -> Tensor:
        """The same covariance in PyTensor, for the natural value of each of `hypers`."""


@dataclass(frozen=True, eq=False)
class Roughness(Penalty):
    """The papers' precision λA'A, in the basis where it is diagonal."""

    # It spends its variance on the broadest shapes, so it needs larger ratios.
    snr_prior = LogNormal(0, 5)
    snr_prior_in_fit = False

    roughness: Array

    def hypers(self, term: str) -> list[Hyper]:
        return []

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        return 1 / self.roughness, lambda grad: np.zeros(0)

    def graph(self, *values: Tensor) -> Tensor:
        return 1 / self.roughness


@dataclass(frozen=True, eq=False)
class ShrunkRoughness(Penalty):
    """The precision λ(A'A + ℓ⁻⁴I), which also pulls shapes that are broader than the length ℓ towards zero."""

    roughness: Array
    lengths: tuple[float, float]
    """The shortest and the longest."""

    def hypers(self, term: str) -> list[Hyper]:
        return [Hyper(f"{term}_length", LogUniform(*self.lengths), (-3.0, math.log(self.lengths[1]) + 3))]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        length = math.exp(z[0])
        variances = shrunk_variances(self.roughness, length)
        return variances, lambda grad: np.array([4 * length**-4 * (grad @ variances**2)])

    def graph(self, *values: Tensor) -> Tensor:
        return shrunk_variances(self.roughness, values[0])


@dataclass(frozen=True, eq=False)
class SeparableRoughness(ShrunkRoughness):
    """For a curve for each of some functions: `ShrunkRoughness`, times a variance for each function."""

    snr_prior = LogNormal(-2, 3)

    variances: Array

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        along, pullback = super().covariance(z)
        return np.kron(along, self.variances), lambda grad: pullback(grad.reshape(len(along), -1) @ self.variances)

    def graph(self, *values: Tensor) -> Tensor:
        return (super().graph(*values)[:, None] * self.variances).ravel()


@dataclass(frozen=True, eq=False)
class TensorRoughness(Penalty):
    """The precision λ(S₁ + balance·S₂) of a tensor product, which has a penalty along each of its margins."""

    snr_prior = LogNormal(0, 5)
    snr_prior_in_fit = False

    first: Array
    second: Array

    def hypers(self, term: str) -> list[Hyper]:
        return [Hyper(f"{term}_balance", LogNormal(0, 4), (-16.0, 16.0))]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        balance = math.exp(z[0])
        variances = self.graph(balance)
        return variances, lambda grad: np.array([-balance * (grad @ (self.second * variances**2))])

    def graph(self, *values: Tensor) -> Tensor:
        return 1 / (self.first + values[0] * self.second)


def scaled_to_variance(
    shape: Array, through_shape: Pullback, power: Array, variance: float
) -> tuple[Array, Callable[[Array], tuple[float, Array]]]:
    """The multiple K of a covariance `shape` for which tr(power·K) is this variance.

    With the map from a gradient in K to those in the log of the variance and in the shape's own parameters.
    """
    signal = np.vdot(power, shape)
    scale = variance / signal

    def pullback(grad: Array) -> tuple[float, Array]:
        grad_log_variance = scale * np.vdot(grad, shape)
        return grad_log_variance, through_shape(scale * grad - (grad_log_variance / signal) * power)

    return scale * shape, pullback


SNR_LIMITS = (-18.0, 24.0)


@dataclass(frozen=True, eq=False)
class TermPrior:
    """A penalty with its λ.

    The hyperparameter that moves is not λ but the signal-to-noise ratio that λ implies. That ratio has no units, and in
    the posterior it is nearly independent of the other hyperparameters, where λ is not.
    """

    name: str
    penalty: Penalty
    power: Array
    """Its inner product with the coefficients' covariance is the variance of the signal."""
    smoothing: float | None
    """λ, if the user fixed it."""

    @cached_property
    def penalty_hypers(self) -> list[Hyper]:
        return self.penalty.hypers(self.name)

    @cached_property
    def hypers(self) -> list[Hyper]:
        """The signal-to-noise ratio, unless λ is fixed, and then the penalty's own."""
        if self.smoothing is not None:
            return self.penalty_hypers
        snr = Hyper(f"{self.name}_snr", self.penalty.snr_prior, SNR_LIMITS, prior_in_fit=self.penalty.snr_prior_in_fit)
        return [snr, *self.penalty_hypers]

    def smoothing_at(self, z: Array, noise: float) -> float:
        """λ, for the working values of `hypers` and this variance of the noise."""
        if self.smoothing is not None:
            return self.smoothing
        return float(np.vdot(self.power, self.penalty.covariance(z[1:])[0]) / (math.exp(z[0]) * noise))

    def covariance(self, z: Array, noise: float) -> tuple[Array, Callable[[Array], tuple[Array, float]]]:
        """K, and the map from a gradient in it to those in z and in the noise's variance."""
        if (smoothing := self.smoothing) is not None:
            shape, through_shape = self.penalty.covariance(z)
            return shape / smoothing, lambda grad: (through_shape(grad / smoothing), 0.0)

        cov, through_scaling = scaled_to_variance(*self.penalty.covariance(z[1:]), self.power, math.exp(z[0]) * noise)

        def pullback(grad: Array) -> tuple[Array, float]:
            grad_log_snr, grad_shape = through_scaling(grad)
            return np.append(grad_log_snr, grad_shape), grad_log_snr / noise

        return cov, pullback

    def graph(self, named: Named, noise: Tensor) -> Tensor:
        """K in PyTensor. It declares λ as ``NAME_smoothing``."""
        import pymc as pm
        import pytensor.tensor as pt

        shape = pt.as_tensor(self.penalty.graph(*(named[hyper.name] for hyper in self.penalty_hypers)))
        smoothing = self.smoothing or (self.power * shape).sum() / (named[f"{self.name}_snr"] * noise)
        return shape / pm.Deterministic(f"{variable_name(self.name)}_smoothing", pt.as_tensor(smoothing))
