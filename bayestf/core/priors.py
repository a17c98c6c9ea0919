"""Priors that serve both `fit` and `sample`, so they need no PyMC.

Each gives its log density and derivative on the working scale z where the optimiser and NUTS move,
Jacobian included: the logarithm of a positive quantity, the logit of a correlation's place in its range.
"""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln, expit

from bayestf.core.errors import BayestfError

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Prior:
    """A distribution for one named quantity."""

    kind: ClassVar[str]
    """What it is a prior for: "coefficient", "positive" or "correlation"."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            number = isinstance(value, numbers.Real) and math.isfinite(value)
            if not number or (field.name != "mu" and value <= 0):
                wanted = "a number" if field.name == "mu" else "a positive number"
                raise BayestfError(f"{type(self).__name__}: {field.name} must be {wanted}, not {value!r}.")
            object.__setattr__(self, field.name, float(value))

    def __str__(self) -> str:
        values = ", ".join(f"{getattr(self, field.name):.3g}" for field in fields(self))
        return f"{type(self).__name__}({values})"

    def log_density(self, z: Any) -> tuple[Any, Any]:
        """The log density at z, a number or an array, and its derivative."""
        raise BayestfError(f"{self} is not a prior for a variance, correlation or smoothing parameter.")


@dataclass(frozen=True)
class Normal(Prior):
    """For a coefficient, of the formula or of a rational lag's numerator."""

    kind = "coefficient"
    mu: float
    sigma: float

    def log_density(self, z: Any) -> tuple[Any, Any]:
        return _normal(z, self.mu, self.sigma)


@dataclass(frozen=True)
class Flat(Prior):
    """For a hyperparameter whose density is part of the model's likelihood."""

    kind = "coefficient"

    def log_density(self, z: Any) -> tuple[Any, Any]:
        return 0 * z, 0 * z


@dataclass(frozen=True)
class LogNormal(Prior):
    """For a positive quantity whose logarithm is normal with mean `mu` and standard deviation `sigma`."""

    kind = "positive"
    mu: float
    sigma: float

    def log_density(self, z: Any) -> tuple[Any, Any]:
        return _normal(z, self.mu, self.sigma)


@dataclass(frozen=True)
class HalfNormal(Prior):
    """For a positive quantity that is unlikely to exceed twice `sigma`."""

    kind = "positive"
    sigma: float

    def log_density(self, z: Any) -> tuple[Any, Any]:
        square = np.exp(2 * z) / self.sigma**2
        return z - 0.5 * square + (math.log(2 / self.sigma) - _HALF_LOG_2PI), 1 - square


@dataclass(frozen=True)
class HalfStudentT(Prior):
    """For a positive quantity of about the size `sigma`, with a heavy tail of `nu` degrees of freedom."""

    kind = "positive"
    nu: float
    sigma: float

    def log_density(self, z: Any) -> tuple[Any, Any]:
        nu = self.nu
        square = np.exp(2 * z) / (nu * self.sigma**2)
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2)
        constant += math.log(2 / (self.sigma * math.sqrt(nu * math.pi)))
        return z - (nu + 1) / 2 * np.log1p(square) + constant, 1 - (nu + 1) * square / (1 + square)


@dataclass(frozen=True)
class SquaredHalfStudentT(Prior):
    """For a variance whose standard deviation is `HalfStudentT`."""

    kind = "positive"
    nu: float
    sigma: float

    def log_density(self, z: Any) -> tuple[Any, Any]:
        value, slope = HalfStudentT(self.nu, self.sigma).log_density(z / 2)
        return value - math.log(2), slope / 2


@dataclass(frozen=True)
class LogUniform(Prior):
    """For a positive quantity whose logarithm is uniform between those of `lower` and `upper`."""

    kind = "positive"
    lower: float
    upper: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise BayestfError(f"{self}: lower must be less than upper.")

    def log_density(self, z: Any) -> tuple[Any, Any]:
        return 0 * z - math.log(math.log(self.upper / self.lower)), 0 * z


@dataclass(frozen=True)
class Beta(Prior):
    """For a correlation: a beta distribution stretched over the range that the correlation can take."""

    kind = "correlation"
    alpha: float
    beta: float

    def log_density(self, z: Any) -> tuple[Any, Any]:
        return logit_beta(z, self.alpha, self.beta)


@dataclass(frozen=True)
class LKJ(Prior):
    """For an unstructured correlation matrix. `eta=1` is uniform; more favours weak correlations."""

    kind = "correlation matrix"
    eta: float

    def shapes(self, pairs: int) -> Any:
        """The symmetric beta shapes of the partial correlations that make up the matrix, row by row."""
        size = (1 + math.isqrt(1 + 8 * pairs)) // 2
        return self.eta + (size - 2 - np.concatenate([np.arange(row) for row in range(size)])) / 2


def _normal(z: Any, mu: float, sigma: float) -> tuple[Any, Any]:
    score = (z - mu) / sigma
    return -0.5 * score * score - (math.log(sigma) + _HALF_LOG_2PI), -score / sigma


def logit_beta(z: Any, alpha: Any, beta: Any) -> tuple[Any, Any]:
    """The log density of the logit of a beta variable, and its derivative."""
    both = alpha + beta
    return alpha * z - both * np.logaddexp(0, z) - betaln(alpha, beta), alpha - both * expit(z)


PRIORS: dict[str, type[Prior]] = {
    prior.__name__: prior for prior in (Normal, LogNormal, HalfNormal, HalfStudentT, LogUniform, Beta, LKJ)
}


def checked_priors(priors: Any) -> dict[str, Prior]:
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping) or any(type(prior) not in PRIORS.values() for prior in priors.values()):
        raise BayestfError(
            f"priors must map names to priors from bt.priors ({', '.join(PRIORS)}), as in "
            '{"sigma": bt.priors.HalfNormal(1)}. For any other prior, extend to_pymc().'
        )
    return dict(priors)
