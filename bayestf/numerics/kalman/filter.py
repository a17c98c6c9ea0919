"""A linear Gaussian state-space system: x[t] = B·x[t-1] + U + w, y[t] = Z·x[t] + A + v, w ~ N(0, Q), v ~ N(0, R)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.kalman.vague import VagueStart, total_gram
from bayestf.numerics.linalg import LOG_2PI


class Inputs(NamedTuple):
    """columns[t]·β is added to U[t], where β = mean + root·(standard normal scores). The filter integrates β out."""

    columns: Array
    """(steps, m, coefficients)"""
    mean: Array
    root: Array


class System(NamedTuple):
    """Each matrix is (times, rows, columns), and its last slice serves all later steps."""

    B: Array
    U: Array
    Q: Array
    Z: Array
    A: Array
    R: Array
    x0: Array
    V0: Array
    at_first: bool
    """Whether x0 and V0 belong to the first step, and not to the one before."""
    diffuse: bool = False
    """Whether nothing is known of the start. Its variance is then infinite, whatever V0 is."""
    inputs: Inputs | None = None

    def given(self, coefficients: Array) -> "System":
        """With the inputs known."""
        assert self.inputs is not None
        entering = along(self.U, len(self.inputs.columns)) + self.inputs.columns @ coefficients[:, None]
        return self._replace(U=entering, inputs=None)

    def propagate(self, start: Array, inputs: Array) -> Array:
        from bayestf.numerics.kalman import kernels

        return kernels.propagate(self.B, start, inputs + along(self.U, len(inputs)), self.at_first)

    def observe(self, states: Array) -> Array:
        """Zx + A, from (steps, m, 1) to (steps, n)."""
        return (along(self.Z, len(states)) @ states + along(self.A, len(states)))[..., 0]

    def simulate(self, steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The states (steps, m) and the observations (steps, n)."""

        def noise(cov: Array, size: int) -> Array:
            return along(roots(cov), size) @ rng.standard_normal((size, cov.shape[1], 1))

        states = self.propagate((self.x0 + noise(self.V0, 1))[0], noise(self.Q, steps))
        return states[..., 0], self.observe(states) + noise(self.R, steps)[..., 0]


def along(matrix: Array, steps: int) -> Array:
    """A slice for each step, or one that broadcasts."""
    return matrix if len(matrix) in (1, steps) else matrix[np.minimum(np.arange(steps), len(matrix) - 1)]


def roots(covs: Array, power: float = 0.5) -> Array:
    """For each covariance, which may be singular, F with FF' = cov; or with a power of -0.5, F's inverse."""
    sd = np.sqrt(np.maximum(np.einsum("tii->ti", covs), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(covs / sd / sd.transpose(0, 2, 1))
    sizes = np.where(values > 1e-12, np.maximum(values, 1e-12) ** power, 0)
    symmetric = (vectors * sizes[:, None]) @ vectors.transpose(0, 2, 1)
    return sd * symmetric if power > 0 else symmetric / sd.transpose(0, 2, 1)


class Moments(NamedTuple):
    """Each is (steps, k)."""

    mean: Array
    variance: Array


def _moments(mean: Array, cov: Array) -> Moments:
    return Moments(mean, np.maximum(np.einsum("tii->ti", cov), 0))


def _spread(columns: Array) -> Array:
    """The covariance that the columns after the first stand for."""
    return columns[..., 1:] @ columns[..., 1:].mT


class Kalman:
    """The filter's results for y, which is (steps, n) with NaN where it is missing; and on demand the smoother's."""

    def __init__(self, system: System, y: Array) -> None:
        from bayestf.numerics.kalman import kernels

        self.system, self.y, self._kernels = system, y, kernels
        self._x0, self._V0, self._held = system.x0, system.V0, system
        self._vague = VagueStart.of(system.V0[0], system.Z, y, diffuse=system.diffuse)
        entering = system.U
        if inputs := system.inputs:
            self._vague = (self._vague or VagueStart.none(system.V0[0])).followed_by(inputs.root.shape[1])
            of_start = np.zeros((*inputs.columns.shape[:2], self._vague.columns.shape[1]))
            entering = np.concatenate([system.given(inputs.mean).U, of_start, inputs.columns], axis=2)
        if self._vague:
            of_inputs = np.zeros((len(system.V0[0]), len(inputs.mean) if inputs else 0))
            self._x0, self._V0 = np.hstack([system.x0[0], self._vague.columns, of_inputs])[None], self._vague.rest[None]
        self.loglik, *found = kernels.forward(y, system.B, entering, *system[2:6], self._x0, self._V0, system.at_first)
        self._means, self._covs, self._surprises, self._totals, self.precisions, self._gains = found
        self._carried = self._means, self._surprises
        if self._vague:
            self._integrate(self._vague)

    def _integrate(self, vague: VagueStart) -> None:
        """From here on, the first column is that at δ's estimate, and the others are a root of its covariance."""
        inputs, first = self.system.inputs, 1 + vague.columns.shape[1]
        self._lift = np.eye(self._x0.shape[2], 1 + len(vague.precisions))
        """From the columns that were carried to those of δ."""
        if inputs:
            self._lift[first:, first:] = inputs.root
        self._gram = total_gram(self._surprises, self.precisions)
        try:
            self._turn, added = vague.given_all(self._lift.T @ self._gram @ self._lift)
        except np.linalg.LinAlgError:
            self.loglik, self._turn = -np.inf, np.full((self._lift.shape[1],) * 2, np.nan)
            return
        turn = self._lift @ self._turn
        self._x0, self._means, self._surprises = self._x0 @ turn, self._means @ turn, self._surprises @ turn
        held = self._held = self.system.given(inputs.mean + turn[first:, 0]) if inputs else self.system
        # Filtering again, and not subtracting squares, keeps the likelihood's digits.
        start = self._x0[..., :1].copy()
        self.loglik = added + self._kernels.forward(self.y, *held[:6], start, self._V0, held.at_first)[0]

    @cached_property
    def _unturned(self) -> tuple[Array, Array]:
        """The filtered means and the surprises, with a column for each entry of δ."""
        means, surprises = self._carried
        return (means @ self._lift, surprises @ self._lift) if self.system.inputs else (means, surprises)

    def input_scores(self) -> tuple[Array, Array]:
        """The posterior of the inputs' standard normal scores: its mean, and a root of its covariance."""
        assert self.system.inputs is not None
        own = self._turn[len(self._turn) - self.system.inputs.root.shape[1] :]
        return own[:, 0], own[:, 1:]

    def input_information(self) -> tuple[Array, Array]:
        """The log-likelihood's slope in the inputs' `mean`, and minus its curvature."""
        assert self.system.inputs is not None
        first = len(self._gram) - len(self.system.inputs.mean)
        cross = self._gram[first:] @ self._lift @ self._turn
        return -cross[:, 0], self._gram[first:, first:] - cross[:, 1:] @ cross[:, 1:].T

    @property
    def start_is_determined(self) -> bool:
        return self._vague is None or self._vague.is_determined(self._unturned[1], self.precisions)

    @property
    def generator(self) -> System:
        """The system to simulate from. A diffuse start, and any inputs, are where the data say that they were."""
        return self._held._replace(x0=self._x0[..., :1].copy(), diffuse=False) if self.system.diffuse else self._held

    def smooth_into(self, grad: tuple[Array, ...]) -> tuple[Array, ...]:
        """Add the gradient in each of the system's matrices to `grad`."""
        system, filtered = self.system, (self._means, self._covs, self._surprises, self.precisions, self._gains)
        return self._kernels.backward(system.B, system.Z, self._x0, self._V0, system.at_first, filtered, grad)

    @cached_property
    def _smoothed(self) -> tuple[Array, ...]:
        found = self.smooth_into(tuple(np.zeros_like(matrix) for matrix in self.system[:8]))
        if self._vague is None:
            return found
        means, covs, pulls, bends, crosses, shocks = found
        crosses = crosses - pulls[..., 1:] @ means[..., 1:].mT
        shocks = np.dstack([shocks[..., 0], shocks[..., -1] - (shocks[..., 1:-1] ** 2).sum(axis=2)])
        return means[..., :1], covs + _spread(means), pulls[..., :1], bends - _spread(pulls), crosses, shocks

    @cached_property
    def _turns(self) -> Array:
        assert self._vague is not None
        return self._vague.given_the_past(self._unturned[1], self.precisions)

    def _filtered(self) -> tuple[Array, Array]:
        """The states' means and covariances, given the steps up to each."""
        if self._vague is None:
            return self._means, self._covs
        means = self._unturned[0] @ self._turns[1:]
        return means[..., :1], self._covs + _spread(means)

    def _ahead(self) -> tuple[Array, Array]:
        """The means of Zx + A and the covariances of y, given the steps before each."""
        means, surprises = self._unturned
        predicted = means - self._gains.mT @ surprises
        if self._vague is None:
            return self.system.observe(predicted), self._totals
        predicted = predicted @ self._turns[:-1]
        spread = _spread(along(self.system.Z, len(self.y)) @ predicted)
        return self.system.observe(predicted[..., :1]), self._totals + spread

    def _known(self, mean: Array, cov: Array) -> Moments:
        """NaN where the steps so far leave a diffuse start open."""
        moments = _moments(mean, cov)
        if self._vague is None:
            return moments
        unknown = self._vague.still_unknown(moments.variance)
        return Moments(*(np.where(unknown, np.nan, part) for part in moments))

    def states(self, kind: str = "smoothed", rotation: Array | None = None) -> Moments:
        means, covs = self._smoothed[:2] if kind == "smoothed" else self._filtered()
        if rotation is not None:
            means, covs = rotation.T @ means, rotation.T @ covs @ rotation
        return _moments(means[..., 0], covs) if kind == "smoothed" else self._known(means[..., 0], covs)

    def fitted(self, kind: str = "smoothed", *, noisy: bool = False) -> Moments:
        """Of Zx + A, and if `noisy` of a new observation. "ahead" is given the steps before."""
        steps, system = len(self.y), self.system
        loads, noise = along(system.Z, steps), along(system.R, steps)
        if kind == "ahead":
            mean, totals = self._ahead()
            return self._known(mean, totals - (not noisy) * noise)
        means, covs = self._smoothed[:2] if kind == "smoothed" else self._filtered()
        return self._known(system.observe(means), loads @ covs @ loads.transpose(0, 2, 1) + noisy * noise)

    def filled(self) -> Moments:
        """Of y itself: a missing value also learns from the noise of the series that were seen."""
        (means, covs, pulls, bends, crosses, _), steps = self._smoothed, len(self.y)
        loads, noise = along(self.system.Z, steps), along(self.system.R, steps)
        cov = (loads @ covs - 2 * noise @ crosses) @ loads.transpose(0, 2, 1) + noise - noise @ bends @ noise
        mean, variance = _moments(self.system.observe(means) + (noise @ pulls)[..., 0], cov)
        return Moments(np.where(np.isnan(self.y), mean, self.y), np.isnan(self.y) * variance)

    def innovations(self) -> Moments:
        """The errors of predicting each step from those before, and their variances."""
        mean, totals = self._ahead()
        return self._known(self.y - mean, totals)

    def shocks(self) -> Array:
        """For each state and step, the z-score of a sudden jump (De Jong and Penzer, 1998)."""
        pull, information = self._smoothed[5].transpose(2, 0, 1)
        return pull / np.sqrt(np.where(information > 0, information, np.nan))

    def left_out(self) -> Array:
        """log p(y[t] | all other steps)"""
        pulls, bends = self._smoothed[2:4]
        unseen = np.einsum("tii->ti", self.precisions) == 0
        padded = bends + unseen[..., None] * np.eye(bends.shape[1])
        square = (pulls * np.linalg.solve(padded, pulls)).sum(axis=(1, 2))
        return 0.5 * (np.linalg.slogdet(padded)[1] - square - (~unseen).sum(axis=1) * LOG_2PI)

    def draw_states(self, rng: np.random.Generator) -> Array:
        """One draw given the data, by Durbin and Koopman's simulation smoother."""
        if self.system.inputs:
            return self.draw_with_inputs(rng)[0]
        states, y = self.generator.simulate(len(self.y), rng)
        return self.states().mean + states - Kalman(self.system, y + 0 * self.y).states().mean

    def draw_with_inputs(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The states, and the inputs' scores."""
        assert self.system.inputs is not None
        (_, mean, root), (centre, spread) = self.system.inputs, self.input_scores()
        scores = centre + spread @ rng.standard_normal(spread.shape[1])
        return Kalman(self.system.given(mean + root @ scores), self.y).draw_states(rng), scores

    @cached_property
    def _seen_totals(self) -> Array:
        seen = ~np.isnan(self.y)
        return self._totals * seen[:, None] * seen[..., None]

    def white_innovations(self) -> Array:
        """A vague start and any inputs are held at their estimates."""
        return (roots(self._seen_totals, -0.5) @ self._surprises)[..., 0] + 0 * self.y

    @cached_property
    def _colours(self) -> Array:
        return roots(self._seen_totals)

    def rebuilt(self, white: Array) -> Array:
        """The data whose `white_innovations` these are (Stoffer and Wall, 1991)."""
        system, surprises = self._held, self._colours @ np.nan_to_num(white)[..., None]
        updates = self._gains.transpose(0, 2, 1) @ surprises
        means = system.propagate(self._x0[0, :, :1] + system.at_first * updates[0], updates)
        return system.observe(means - updates) + surprises[..., 0] + 0 * self.y
