"""Named hyperparameters: their layout in one vector z, and the free variable of each in a PyMC graph."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayestf.core import priors
from bayestf.core.arrays import Array, Named
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import variable_name
from bayestf.core.priors import LKJ, PRIORS, HalfStudentT, LogUniform, Prior, logit_beta

CORRELATION_LIMITS = (-16.0, 16.0)


class Bounded(float):
    """A reported value between -1 and 1. Its interval is made on Fisher's scale, and a plain float's on the log's."""


class Signed(float):
    """A reported value of either sign. Its interval is symmetric."""


_REPORTED_AS = {"positive": float, "correlation": Bounded, "correlation matrix": Bounded, "coefficient": Signed}


@dataclass(frozen=True)
class Hyper:
    """One hyperparameter, or a vector of them with a common prior."""

    name: str
    prior: Prior
    limits: tuple[float, float]
    """How far the optimiser may go on the working scale. NUTS is bound by the prior alone."""
    size: int | None = None
    """None for a single number."""
    lowest: float = -1.0
    """Where a correlation's range begins."""
    prior_in_fit: bool = False
    """Whether `fit` adds the prior to its criterion. `sample` always uses it."""
    unit: float = 1.0
    """What one step on the working scale is worth, for a coefficient."""
    pinned: float | None = None
    """The working value at which `fit` holds it."""
    identified: bool = True
    """False where other values give the same model, so that chains need not agree on it."""
    dimension: str | None = None
    """What a vector's entries stand for, in PyMC and ArviZ."""
    highest: float = 1.0
    """Where the range ends that begins at `lowest`."""
    per: tuple[float, str] | None = None
    """A number m and another hyperparameter p, if the prior is that of this positive one times mᵖ."""

    @property
    def span(self) -> float:
        return self.highest - self.lowest

    @property
    def support(self) -> tuple[float, float] | None:
        """The working values that the prior allows, if not all."""
        if isinstance(self.prior, LogUniform):
            return math.log(self.prior.lower), math.log(self.prior.upper)
        return None

    def value(self, z: Any) -> Any:
        """From the working scale to the natural one."""
        if self.prior.kind == "coefficient":
            return self.unit * z
        return np.exp(z) if self.prior.kind == "positive" else self.lowest + self.span * expit(z)

    def working(self, value: Any) -> Any:
        """From the natural scale to the working one."""
        if self.prior.kind == "coefficient":
            return value / self.unit
        if self.prior.kind == "positive":
            return np.log(value)
        return logit((value - self.lowest) / self.span)

    def slope(self, value: float) -> float:
        """Of the natural value in the working one."""
        if self.prior.kind == "coefficient":
            return self.unit
        return value if self.prior.kind == "positive" else (value - self.lowest) * (self.highest - value) / self.span

    def reported(self, z: Array, labels: Sequence[object] = ()) -> dict[str, float]:
        """The natural values of its entries of z, by name. A vector's are named by `labels`, or numbered."""
        values = map(_REPORTED_AS[self.prior.kind] if self.highest == 1 else float, self.value(z))
        if self.size is None:
            return {self.name: next(values)}
        names = (f"{self.name}[{label}]" for label in labels or range(1, self.size + 1))
        return dict(zip(names, values, strict=True))

    def overridden(self, priors: Mapping[str, Prior]) -> "Hyper":
        """With the user's prior, if there is one. That prior then counts in `fit` too."""
        if self.name not in priors:
            return self
        prior = priors[self.name]
        require_kind(self.name, prior, self.prior.kind)
        return replace(self, prior=prior, prior_in_fit=True, pinned=None, per=None)


def require_kind(name: str, prior: Prior, kind: str) -> None:
    """Refuse a prior whose support does not suit the quantity."""
    if prior.kind != kind:
        suitable = ", ".join(f"bt.priors.{key}" for key, option in PRIORS.items() if option.kind == kind)
        raise BayestfError(f"{prior} does not suit {name!r}. Use {suitable}.")


def total_size(hypers: Iterable[Hyper]) -> int:
    """How many entries of z they take."""
    return sum(hyper.size or 1 for hyper in hypers)


def split_among(hypers: Iterable[Hyper], z: Array) -> Iterator[tuple[Hyper, Array]]:
    """Each hyperparameter with its own entries of z."""
    first = 0
    for hyper in hypers:
        yield hyper, z[first : (first := first + (hyper.size or 1))]


def reported_values(hypers: Iterable[Hyper], z: Array) -> dict[str, float]:
    return {name: value for hyper, own in split_among(hypers, z) for name, value in hyper.reported(own).items()}


def sd_hyper(name: str, scale: float, size: int | None = None, dimension: str | None = None) -> Hyper:
    """A standard deviation, with a prior and limits in proportion to the response's spread."""
    limits = (math.log(scale) - 12, math.log(scale) + 7)
    return Hyper(name, HalfStudentT(3, scale), limits, size, dimension=dimension)


class JointPrior(ABC):
    """A prior for some consecutive hyperparameters together, in place of their own."""

    names: ClassVar[tuple[str, ...]]
    in_fit: bool
    """Whether `fit` adds `log_density_in_fit` to its criterion."""

    @abstractmethod
    def log_density(self, z: Array) -> tuple[float, Array]:
        """Of their entries of z, with its gradient."""

    @abstractmethod
    def log_density_in_fit(self, z: Array) -> tuple[float, Array]: ...

    @abstractmethod
    def graph(self) -> Named:
        """Declare their entries of z as the one variable `variable`, and return their natural values."""

    @property
    def variable(self) -> str:
        return "_and_".join(self.names)


class HyperSpace:
    """A model's hyperparameters in order, with their joint prior."""

    def __init__(self, hypers: Iterable[Hyper], joint: JointPrior | None = None) -> None:
        self.hypers, self.joint = {hyper.name: hyper for hyper in hypers}, joint
        self.index: dict[str, int | slice] = {}
        self.bounds: list[tuple[float, float]] = []
        self.boxes: list[tuple[int, float, float]] = []
        """Position, lower and upper end of each entry whose prior has bounded support."""
        for hyper in self.hypers.values():
            first, size = len(self.bounds), hyper.size or 1
            self.index[hyper.name] = first if hyper.size is None else slice(first, first + size)
            self.bounds += [(hyper.support or hyper.limits) if hyper.pinned is None else (hyper.pinned,) * 2] * size
            if hyper.support:
                self.boxes += [(first + i, *hyper.support) for i in range(size)]
        self.size = len(self.bounds)
        self.separate = [hyper for hyper in self.hypers.values() if not (joint and hyper.name in joint.names)]
        """Those that have a prior of their own."""
        self._per = [(own.name, math.log(own.per[0]), self.hypers[own.per[1]]) for own in self.separate if own.per]
        self._all = [(self.index[hyper.name], _density(hyper)) for hyper in self.separate]
        self._in_fit = [(self.index[own.name], _density_in_fit(own)) for own in self.separate if own.prior_in_fit]
        if joint:
            places = np.flatnonzero(self.marking(joint.names))
            together = slice(places[0], places[-1] + 1)
            self._all.append((together, joint.log_density))
            self._in_fit += [(together, joint.log_density_in_fit)] if joint.in_fit else []

    def marking(self, names: Iterable[str]) -> Array:
        """Which entries of z belong to these hyperparameters."""
        marked = np.zeros(self.size, bool)
        for name in names:
            marked[self.index[name]] = True
        return marked

    def values(self, z: Array) -> dict[str, Array]:
        """Natural values by name, for z of shape (..., size)."""
        return {name: hyper.value(z[..., self.index[name]]) for name, hyper in self.hypers.items()}

    def working(self, values: Mapping[str, Any]) -> Array:
        """The inverse of `values`."""
        parts = [hyper.working(np.asarray(values[name])) for name, hyper in self.hypers.items()]
        sized = zip(parts, self.hypers.values(), strict=True)
        return np.concatenate([part if hyper.size else part[..., None] for part, hyper in sized] or [[]], axis=-1)

    def pinning(self, z: Array, names: Iterable[str]) -> list[tuple[float, float]]:
        """The bounds, with these hyperparameters held as they are in z."""
        lower, upper = np.transpose(self.bounds)
        held = self.marking(names)
        lower[held] = upper[held] = z[held]
        return list(zip(lower, upper, strict=True))

    @property
    def identified(self) -> Array:
        """Which entries of z are identified."""
        return self.marking(name for name, hyper in self.hypers.items() if hyper.identified)

    def clip(self, z: Array) -> Array:
        """The nearest point within the optimiser's bounds."""
        lower, upper = np.reshape(self.bounds, (-1, 2)).T
        return np.clip(z, lower, upper)

    def log_prior(self, z: Array, *, fit_only: bool = False) -> tuple[float, Array]:
        """The log prior density of z and its gradient."""
        total, gradient, z = 0.0, np.zeros(self.size), z.copy() if self._per else z
        for name, log_base, power in self._per:
            z[self.index[name]] += log_base * power.value(z[self.index[power.name]])
        for where, density in self._in_fit if fit_only else self._all:
            value, gradient[where] = density(z[where])
            total += value if isinstance(where, int) else value.sum()
        for name, log_base, power in self._per:
            where = self.index[power.name]
            gradient[where] += gradient[self.index[name]] * log_base * power.slope(power.value(z[where]))
        return total, gradient


def _density(hyper: Hyper) -> Callable[[Any], tuple[Any, Any]]:
    if isinstance(hyper.prior, LKJ):
        shapes = hyper.prior.shapes(hyper.size or 1)
        return partial(logit_beta, alpha=shapes, beta=shapes)
    return hyper.prior.log_density if hyper.unit == 1 else partial(_in_units, hyper)


def _in_units(hyper: Hyper, z: Any) -> tuple[Any, Any]:
    value, slope = hyper.prior.log_density(hyper.unit * z)
    return value + math.log(hyper.unit), hyper.unit * slope


def _density_in_fit(hyper: Hyper) -> Callable[[Any], tuple[Any, Any]]:
    """As `_density`, but LKJ is |R|^(eta - 1) with no Jacobian, which would depend on the series' order."""
    if not isinstance(hyper.prior, LKJ):
        return _density(hyper)
    return partial(_determinant_power, power=hyper.prior.eta - 1)


def _determinant_power(z: Array, power: float) -> tuple[Array, Array]:
    return -2 * power * np.log(np.cosh(z / 2)), -power * np.tanh(z / 2)


class FreeVariable(NamedTuple):
    name: str
    from_working: Callable[[Array], Array]
    to_working: Callable[[Array], Array]


def free_variable(hyper: Hyper) -> FreeVariable:
    name = variable_name(hyper.name)
    match hyper.prior:
        case priors.SquaredHalfStudentT():
            return FreeVariable(f"{name}_sd", lambda z: np.exp(z / 2), lambda sd: 2 * np.log(sd))
        case priors.LogUniform():
            return FreeVariable(f"{name}_logarithm", np.asarray, np.asarray)
        case priors.LKJ() | priors.Beta():
            return FreeVariable(f"{name}_partial" if hyper.size else f"{name}_place", expit, logit)
    return FreeVariable(name, hyper.value, hyper.working)


def free_variables(space: HyperSpace) -> Iterator[tuple[FreeVariable, int | slice | Array]]:
    """Each with its entries of z."""
    for hyper in space.separate:
        yield free_variable(hyper), space.index[hyper.name]
    if space.joint:
        yield FreeVariable(space.joint.variable, np.asarray, np.asarray), space.marking(space.joint.names)


def free_values(space: HyperSpace, z: Array) -> dict[str, Array]:
    """For draws z of shape (chain, draw, size)."""
    return {variable.name: variable.from_working(z[..., where]) for variable, where in free_variables(space)}


def working_values(space: HyperSpace, shape: tuple[int, ...], values: Callable[[str], Array | None]) -> Array:
    """The inverse of `free_values`. A variable whose `values` are None is left at zero."""
    z = np.zeros((*shape, space.size))
    for variable, where in free_variables(space):
        if (own := values(variable.name)) is not None:
            z[..., where] = variable.to_working(own)
    return z
