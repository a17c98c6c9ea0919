"""A MARSS model with its data. θ is the vector of its parameters, in the R package's order."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_integer, suggestion
from bayestf.core.priors import Prior, checked_priors
from bayestf.families.statespace.data.multiseries import Observations
from bayestf.families.statespace.model.coordinates import Roots, Scales, Working
from bayestf.families.statespace.model.linear import Assembly, Linear
from bayestf.families.statespace.model.specification import (
    VARIANCES,
    as_cells,
    dfa_matrices,
    is_diffuse,
    read_matrices,
    require_suits_diffuse,
)
from bayestf.families.statespace.model.variances import Blocks
from bayestf.numerics.kalman.filter import Kalman


class StateSpace:
    def __init__(
        self,
        data: Observations,
        matrices: Mapping[str, Linear],
        states: tuple[str, ...],
        tinitx: int,
        priors: Mapping[str, Prior],
        diffuse: bool = False,
    ) -> None:
        self.diffuse = diffuse
        self.data, self.matrices, self.states, self.tinitx, self.priors = data, matrices, states, tinitx, priors
        self.names = [name for matrix in matrices.values() for name in matrix.names]
        limits.require_at_most("Parameters", len(self.names), limits.STATE_PARAMETERS, "Give Q, R or B more structure.")
        needed = 40.0 * data.axis.size * (len(data.names) + len(states)) ** 2
        limits.require_memory("The Kalman filter", needed, "Use fewer series or steps.")
        edges = np.cumsum([0, *(len(matrix.labels) for matrix in matrices.values())])
        self.slices = {key: slice(edges[i], edges[i + 1]) for i, key in enumerate(matrices)}
        self.blocks, self.scales = Blocks(), Scales(matrices, data)
        for key in VARIANCES:
            self.blocks.add(matrices[key], self.slices[key].start)
        self.assembly = Assembly(matrices, data.c.values, data.d.values, tinitx, diffuse)
        self.working = Working(self.names, self.blocks, self.scales, priors)
        for name in priors:
            if name not in (known := self.working.space.hypers):
                raise BayestfError(f"The model has no {name!r} to put a prior on. {suggestion(name, known)}")
        self.coordinates = self.working if priors else Roots(self.blocks, self.scales.units)
        """Those of the fit."""

    @property
    def observed(self) -> int:
        return int(np.isfinite(self.data.y).sum())

    def with_y(self, y: Array) -> "StateSpace":
        """The same model, scales and priors, for other values."""
        other = copy.copy(self)
        other.data = replace(self.data, y=y)
        return other

    def kalman(self, theta: Array) -> Kalman:
        return Kalman(self.assembly.system(theta), self.data.y)

    def loglik(self, theta: Array) -> tuple[float, Array]:
        return self.assembly.loglik(theta, self.data.y)

    def objective(self, u: Array) -> tuple[float, Array]:
        """What the fit maximises, in its `coordinates`: the log-likelihood, plus any priors that the user gave."""
        theta, pullback = self.coordinates(u)
        value, gradient = self.loglik(theta)
        prior, grad_prior = self.working.space.log_prior(u, fit_only=True) if self.priors else (0.0, 0.0)
        return value + prior, pullback(gradient) + grad_prior

    def inside(self, theta: Array, share: float = 0.02) -> Array:
        """θ moved a little way off any boundary."""
        moved, places = theta.copy(), self.blocks.variances
        moved[places] += share * self.scales.units[places] * self.on_boundary(theta, share**2)[places]
        return moved

    def on_boundary(self, theta: Array, tolerance: float = 1e-7) -> Array:
        """Which parameters are a variance of zero, or belong to a singular block."""
        sized, marked = theta / self.scales.units, np.zeros(len(theta), bool)
        marked[self.blocks.singles] = sized[self.blocks.singles] < tolerance
        for i, j, size in self.blocks.equal:
            marked[[i, j]] = (
                min(theta[i] - theta[j], theta[i] + (size - 1) * theta[j]) < tolerance * self.scales.units[i]
            )
        for block in self.blocks.full:
            sd = np.sqrt(self.scales.units[block.diagonal()])
            marked[block] = np.linalg.eigvalsh(theta[block] / sd / sd[:, None])[0] < tolerance
        return marked

    def is_degenerate(self, theta: Array) -> bool:
        """Whether some observation is predicted all but exactly. The likelihood has no maximum in that direction."""
        return bool((np.einsum("tii->ti", self.kalman(theta).precisions) * self.scales.series**2).max() > 1e8)

    @cached_property
    def mirrors(self) -> list[Array]:
        """For each state whose sign the likelihood cannot see, the signs of θ that turn it over."""
        found = []
        for own in 1 - 2 * np.eye(len(self.states)):
            rows, both = own[:, None], np.outer(own, own)
            signs = {"Z": own, "B": both, "Q": both, "V0": both, "U": rows, "x0": rows, "C": rows}
            parts = [matrix.mirrored(signs.get(key, np.ones(1))) for key, matrix in self.matrices.items()]
            if all(part is not None for part in parts):
                mirror = np.concatenate([part for part in parts if part is not None])
                chosen = any(sign < 0 and name in self.priors for name, sign in zip(self.names, mirror, strict=True))
                if (mirror[self.slices["Z"]] < 0).any() and not chosen:
                    found.append(mirror)
        return found

    def aligned(self, theta: Array, reference: Array | None = None) -> Array:
        """With each such state turned to the reference's loadings or, without one, to a positive first loading."""
        own = self.slices["Z"]
        for mirror in self.mirrors:
            turned, loads = mirror[own] < 0, (theta / self.scales.units)[own]
            lean = (
                loads[turned][0] if reference is None else loads[turned] @ (reference / self.scales.units)[own][turned]
            )
            theta = theta * mirror if lean < 0 else theta
        return theta


class Posterior:
    """The model as NUTS sees it: `core.protocol.Collapsed`."""

    def __init__(self, model: StateSpace, optima: Sequence[Array] = ()) -> None:
        self.model, self.space, self._optima = model, model.working.space, optima

    def log_marginal(self, z: Array) -> tuple[float, Array]:
        theta, pullback = self.model.working(z)
        value, gradient = self.model.loglik(theta)
        return value, pullback(gradient)

    def starts(self) -> list[Array]:
        return [self.space.clip(self.model.working.of(self.model.inside(theta))) for theta in self._optima]

    def given(self, z: Array) -> "States":
        return States(self.model.kalman(self.model.working(z)[0]))


class States:
    """`core.protocol.Latent`. The units of leave-one-out are the steps that have an observation."""

    def __init__(self, kalman: Kalman) -> None:
        self._kalman = kalman

    def draw(self, rng: np.random.Generator) -> Array:
        return self._kalman.draw_states(rng).ravel()

    def draw_with_loglik(self, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.draw(rng), self._kalman.left_out()[np.isfinite(self._kalman.y).any(axis=1)]


@dataclass(frozen=True, eq=False)
class Written:
    data: Observations
    matrices: Mapping[str, Any]
    """Words, or cells. Those left to their defaults are absent."""
    tinitx: int
    priors: Mapping[str, Prior]
    trends: int | None
    """Of a factor analysis."""

    @classmethod
    def of(
        cls, data: Observations, given: Mapping[str, Any], tinitx: int, priors: Any, trends: int | None = None
    ) -> "Written":
        require_integer("tinitx", tinitx, 0, 1)
        given = {key: value for key, value in given.items() if value is not None}
        matrices = {key: value if isinstance(value, str) else as_cells(key, value) for key, value in given.items()}
        return cls(data, matrices, int(tinitx), checked_priors(priors), trends)

    @cached_property
    def model(self) -> StateSpace:
        implied = dfa_matrices(len(self.data.names), self.trends) if self.trends else {}
        diffuse = is_diffuse(self.matrices)
        implied |= {"V0": "zero", "x0": self.matrices.get("x0", "zero")} if diffuse else {}
        matrices, states = read_matrices({**self.matrices, **implied}, self.data)
        if diffuse:
            require_suits_diffuse(matrices, states)
        if self.trends:
            states = tuple(f"X{j + 1}" for j in range(self.trends))
        return StateSpace(self.data, matrices, states, 1 if diffuse else self.tinitx, self.priors, diffuse)

    def without(self, name: str) -> "Written":
        data, matrices = self.data, dict(self.matrices)
        if name not in (known := (*data.c.names, *data.d.names)):
            raise BayestfError(f"The model has no covariate {name!r}. {suggestion(name, known)}")
        for key, names in (("C", data.c.names), ("D", data.d.names)):
            if name in names and len(names) == 1:
                matrices.pop(key, None)
            elif name in names and isinstance(cells := matrices.get(key), np.ndarray):
                matrices[key] = np.delete(cells, names.index(name), axis=-1)
        data = replace(data, c=data.c.without(name), d=data.d.without(name))
        smaller = replace(self, data=data, matrices=matrices, priors={})
        left = smaller.model.working.space.hypers
        return replace(smaller, priors={key: prior for key, prior in self.priors.items() if key in left})
