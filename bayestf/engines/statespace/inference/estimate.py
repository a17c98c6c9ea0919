"""The maximum-likelihood fit of a state-space model, from several starts; and its normal approximation."""

from collections.abc import Iterable, Iterator

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.engines.statespace.model.starts import starting_point
from bayestf.engines.statespace.model.statespace import StateSpace
from bayestf.inference.optimise import curvature, maximise
from bayestf.inference.posterior import Posterior
from bayestf.numerics.linalg import blas_threads

_SAME = 1e-3
"""Optima whose log-likelihoods are this close count as one."""


def default_starts(model: StateSpace) -> int:
    """Large models get fewer: they are slow, and their likelihoods are more regular."""
    work = model.data.axis.size * (len(model.data.names) + len(model.states) + 8) ** 3 * (len(model.names) + 30)
    if model.forcing:
        work += (30 * model.forcing.columns.shape[2] ** 3 + 5e6) * (len(model.names) + 30)
    return int(np.clip(3e9 / work, 3, 30))


def starting_points(model: StateSpace, count: int) -> Iterator[Array]:
    """The same on every run."""
    rng = np.random.default_rng(0)
    return (starting_point(model, rng if i else None) for i in range(count))


def estimate(model: StateSpace, starts: Iterable[Array]) -> Posterior:
    if not model.names:
        return at(model, np.zeros(0))
    coordinates, found = model.coordinates, []
    lower, upper = np.transpose(coordinates.bounds)
    with blas_threads(0):
        for start in starts:
            try:
                optimum = maximise(model.objective, [np.clip(coordinates.of(start), lower, upper)], coordinates.bounds)
            except (BayestfError, np.linalg.LinAlgError):
                continue  # a random start can overflow
            theta = model.aligned(coordinates(optimum.z)[0])
            found.append((model.is_degenerate(theta), optimum, theta))
    if not found:
        raise BayestfError("The likelihood cannot be evaluated at any start. Give start=, or simplify B.")
    # Where an observation is fitted exactly, the likelihood is unbounded. That counts only if there is nothing else.
    found = [one for one in found if not one[0]] or found
    found.sort(key=lambda one: -one[1].value)
    groups = np.cumsum(-np.diff([one[1].value for one in found], prepend=np.inf) > _SAME)
    firsts, counts = np.unique(groups, return_index=True, return_counts=True)[1:]
    optima = [[model.loglik(found[i][2])[0], count, *found[i][2]] for i, count in zip(firsts, counts, strict=True)]
    converged = any(one[1].converged for one in found[: counts[0]])
    return Posterior("ml", found[0][2], float(optima[0][0]), converged, optima=np.array(optima))


def at(model: StateSpace, theta: Array) -> Posterior:
    loglik = float(model.loglik(theta)[0])
    return Posterior("ml", theta, loglik, optima=np.array([[loglik, 1, *theta]]), given=True)


class NormalApproximation:
    """In the fit's coordinates, where every draw is a valid θ."""

    def __init__(self, model: StateSpace, theta: Array) -> None:
        self._model, self._centre = model, model.coordinates.of(theta)
        with blas_threads(0):
            bend = curvature(model.objective, self._centre)
        # A curve's length may lie at an end of its range, whose width then stands in for the curvature.
        for i, lower, upper in model.of_drivers.boxes:
            place = model.driver_places.start + i
            bend[place, place] = max(bend[place, place], 0) + 12 / (upper - lower) ** 2
        values, self._vectors = np.linalg.eigh(bend)
        self._values = np.maximum(values, 1e-2)
        self.flat = ((self._vectors[:, values < 1e-2] ** 2).sum(axis=1) > 0.1) & ~model.is_smoothing
        """Which parameters the likelihood all but ignores."""

    def standard_errors(self) -> Array:
        pullback, root = self._model.coordinates(self._centre)[1], self._vectors / np.sqrt(self._values)
        return np.array([np.linalg.norm(pullback(one) @ root) for one in np.eye(len(root))])

    def draws(self, rng: np.random.Generator, size: int) -> Array:
        """In opposite pairs. A variance that is barely on its boundary has no curvature there, so the roots of the
        variances are also held to about the size of the data's own changes.
        """
        precision = (self._vectors * self._values) @ self._vectors.T
        precision += np.diag(np.isin(np.arange(len(precision)), self._model.blocks.places) * 1.0)
        steps = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal((len(precision), -(-size // 2)))).T
        points, own = self._centre + np.vstack([steps, -steps])[:size], self._model.driver_places
        points[:, own] = self._model.of_drivers.clip(points[:, own])
        return np.array([self._model.coordinates(point)[0] for point in points])
