"""A MARSS model with its data. θ is the vector of its parameters, in the R package's order."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion
from bayestf.core.hyper import HyperSpace
from bayestf.core.priors import Prior
from bayestf.engines.statespace.data.multiseries import Observations
from bayestf.engines.statespace.model.coordinates import Roots, Scales, VarianceBlocks, WithDrivers, Working
from bayestf.engines.statespace.model.diffuse import DiffuseStart
from bayestf.engines.statespace.model.forcing import Forcing
from bayestf.engines.statespace.model.linear import Assembly, Linear
from bayestf.engines.statespace.model.specification import VARIANCES
from bayestf.numerics.kalman.filter import Kalman, along


class StateSpace:
    def __init__(
        self,
        data: Observations,
        matrices: Mapping[str, Linear],
        states: tuple[str, ...],
        tinitx: int,
        priors: Mapping[str, Prior],
        start: DiffuseStart | None,
        forcing_for: Callable[[float], Forcing | None],
    ) -> None:
        """`forcing_for` makes the drivers' part, given the typical change of a state."""
        self.diffuse = start is not None
        self.data, self.matrices, self.states, self.tinitx, self.priors = data, matrices, states, tinitx, priors
        self.names = [name for matrix in matrices.values() for name in matrix.names]
        limits.require_at_most("Parameters", len(self.names), limits.STATE_PARAMETERS, "Give Q, R or B more structure.")
        needed = 40.0 * data.axis.size * (len(data.names) + len(states)) ** 2
        limits.require_memory("The Kalman filter", needed, "Use fewer series or steps.")
        edges = np.cumsum([0, *(len(matrix.labels) for matrix in matrices.values())])
        self.slices = {key: slice(edges[i], edges[i + 1]) for i, key in enumerate(matrices)}
        self.blocks, self.scales = VarianceBlocks(), Scales(matrices, data)
        for key in VARIANCES:
            self.blocks.add(matrices[key], self.slices[key].start)
        forcing = forcing_for(float(np.median(self.scales.states)))
        self.assembly = self.assembled(start, forcing)

        self.of_matrices = Working(self.names, self.blocks, self.scales, priors)
        self.of_drivers = forcing.space if forcing else HyperSpace([])
        self.space = HyperSpace([*self.of_matrices.space.hypers.values(), *self.of_drivers.hypers.values()])
        for name in priors:
            if name not in self.space.hypers:
                raise BayestfError(
                    f"The model has no {name!r} to put a prior on. {suggestion(name, self.space.hypers)}"
                )
        self._has_matrix_priors = bool(set(priors) & set(self.of_matrices.space.hypers))
        in_fit = self.of_matrices if self._has_matrix_priors else Roots(self.blocks, self.scales.units)
        self.working, self.coordinates = (WithDrivers(own, self.of_drivers) for own in (self.of_matrices, in_fit))
        """Those of NUTS, and those of the fit."""

        self.driver_places = slice(len(self.names), len(self.names) + self.of_drivers.size)
        self.names += list(self.of_drivers.hypers)
        self.units = np.append(self.scales.units, [hyper.unit for hyper in self.of_drivers.hypers.values()])
        self.is_smoothing = np.zeros(len(self.names), bool)
        """Which parameters belong to the prior of a curve."""
        self.is_smoothing[self.driver_places] = ~forcing.is_flat if forcing else False

    @property
    def forcing(self) -> Forcing | None:
        return self.assembly.forcing

    @property
    def is_sampled(self) -> bool:
        """Whether some curve cannot be integrated out. Such curves then follow the parameters in θ."""
        return bool(self.forcing and self.forcing.sampled)

    @property
    def curves_in_theta(self) -> dict[str, int]:
        """The sizes of the curves that follow the parameters in a posterior's θ."""
        return {name: len(curve) for name, curve in self.forcing.held.items()} if self.forcing else {}

    def require_integrable(self, what: str, value: str = "") -> None:
        """Refuse an option or call that one of its drivers' curves rules out."""
        for term in self.forcing.terms.values() if self.forcing else ():
            term.curve.require_integrable(what, value)

    @property
    def latent_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of what a draw holds."""
        return {"states": (self.data.axis.size, len(self.states))} | (self.forcing.curve_shapes if self.forcing else {})

    def split_latent(self, latent: Array) -> dict[str, Array]:
        """Of draws (..., size)."""
        shapes = self.latent_shapes
        parts = np.split(latent, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1], axis=-1)
        return {name: part.reshape(*latent.shape[:-1], *shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def with_windows(self, windows: Mapping[str, Array]) -> "StateSpace":
        """With other weather for some drivers."""
        assert self.forcing is not None
        return self._with_forcing(self.forcing.with_windows({**self.forcing.windows, **windows}))

    def with_curves(self, curves: Mapping[str, Array]) -> "StateSpace":
        """With the sampled curves at these values."""
        assert self.forcing is not None
        return self._with_forcing(self.forcing.with_curves(curves))

    def _with_forcing(self, forcing: Forcing) -> "StateSpace":
        other = copy.copy(self)
        other.assembly = self.assembly.with_forcing(forcing)
        return other

    @property
    def observed(self) -> int:
        return int(np.isfinite(self.data.y).sum())

    def unknown_states(self, *, ahead: bool = False) -> Array:
        """Where a state has only the random walk that holds it until its series begin: (steps, states).

        `ahead` adds the step at which they begin, whose prediction comes from that walk.
        """
        waits = self.assembly.diffuse.waits if self.assembly.diffuse else np.zeros(len(self.states), int)
        return (np.arange(self.data.axis.size)[:, None] < waits + ahead) & (waits > 0)

    def unknown_series(self, *, ahead: bool = False) -> Array:
        """Where a series loads on such a state: (steps, series)."""
        loads = self.matrices["Z"]
        reaches = along(loads.free | (loads.fixed != 0), self.data.axis.size)
        return np.asarray((reaches & self.unknown_states(ahead=ahead)[:, None]).any(axis=2))

    def with_y(self, y: Array) -> "StateSpace":
        """The same model, scales and priors, for other values."""
        other = copy.copy(self)
        other.data = replace(self.data, y=y)
        if self.diffuse and not np.array_equal(np.isnan(y), np.isnan(self.data.y)):
            other.assembly = self.assembled(DiffuseStart.of(self.matrices, y), self.forcing)
        return other

    def assembled(self, start: DiffuseStart | None, forcing: Forcing | None) -> Assembly:
        return Assembly(self.matrices, self.data.c.values, self.data.d.values, self.tinitx, start, forcing)

    def kalman(self, theta: Array) -> Kalman:
        return Kalman(self.assembly.system(theta), self.data.y)

    def loglik(self, theta: Array) -> tuple[float, Array]:
        return self.assembly.loglik(theta, self.data.y)

    def objective(self, u: Array) -> tuple[float, Array]:
        """What the fit maximises, in its `coordinates`: the log-likelihood, with the user's and the curves' priors."""
        theta, pullback = self.coordinates(u)
        value, gradient = self.loglik(theta)
        gradient = pullback(gradient)
        if self._has_matrix_priors or self.forcing:
            own, space = (slice(None), self.space) if self._has_matrix_priors else (self.driver_places, self.of_drivers)
            prior, grad_prior = space.log_prior(u[own], fit_only=True)
            value += prior
            gradient[own] += grad_prior
        return value, gradient

    def inside(self, theta: Array, share: float = 0.02) -> Array:
        """θ moved a little way off any boundary."""
        moved, places = theta.copy(), self.blocks.variances
        moved[places] += share * self.scales.units[places] * self.on_boundary(theta, share**2)[places]
        return moved

    def on_boundary(self, theta: Array, tolerance: float = 1e-7) -> Array:
        """Which parameters are a variance of zero, or belong to a singular block."""
        sized, marked = theta[: len(self.units)] / self.units, np.zeros(len(theta), bool)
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
        for own in () if self.forcing else 1 - 2 * np.eye(len(self.states)):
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


class CollapsedStateSpace:
    """The model as NUTS sees it: `core.protocol.Collapsed`."""

    def __init__(self, model: StateSpace, optima: Sequence[Array] = ()) -> None:
        self.model, self.space, self._optima = model, model.space, optima

    def log_marginal(self, z: Array) -> tuple[float, Array]:
        theta, pullback = self.model.working(z)
        value, gradient = self.model.loglik(theta)
        return value, pullback(gradient)

    def starts(self) -> list[Array]:
        return [self.space.clip(self.model.working.of(self.model.inside(theta))) for theta in self._optima]

    def given(self, z: Array) -> "States":
        return States(self.model, self.model.working(z)[0])


class States:
    """`core.protocol.Latent`. The units of leave-one-out are the steps that have an observation."""

    def __init__(self, model: StateSpace, theta: Array) -> None:
        self.priors = model.assembly.curve_priors(theta) if model.forcing else None
        self.kalman = Kalman(model.assembly.system(theta, self.priors), model.data.y)

    def mean(self) -> Array:
        states = self.kalman.states().mean.ravel()
        return np.append(states, self.priors.curves(self.kalman.input_scores()[0], None)) if self.priors else states

    def draw(self, rng: np.random.Generator) -> Array:
        """The states, followed by any curves."""
        if self.priors is None:
            return self.kalman.draw_states(rng).ravel()
        states, scores = self.kalman.draw_with_inputs(rng)
        return np.append(states, self.priors.curves(scores, rng))

    def unit_loglik(self) -> Array:
        return self.kalman.left_out()[np.isfinite(self.kalman.y).any(axis=1)]

    def draw_with_loglik(self, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.draw(rng), self.unit_loglik()
