"""The Gaussian model that stands in for a fit at its mode: the response η + score/w, with added noise of variance 1/w.

Through it, bands, predictions and tests are those of the Gaussian regression. As in mgcv, w is the expected weight.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from bayestf.core.arrays import Array
from bayestf.generalized.laplace import Mode, Response
from bayestf.generalized.system import Structure, System
from bayestf.numerics.arrow import Factor
from bayestf.numerics.noise import ErrorValues, Precision
from bayestf.regression.conditional import Conditional
from bayestf.regression.parameters import Parameters, State
from bayestf.regression.units import Units


class WorkingNoise:
    """V = the covariance of a structure's pieces + diag(1/w). It has what `Conditional` and kriging use of `Noise`."""

    def __init__(self, structure: Structure, weights: Array) -> None:
        self.structure, self.weights = replace(structure, columns=structure.columns[:, :0], flat=0), weights

    def at(self, values: ErrorValues, data: Array | None = None) -> Precision:
        return cast(Precision, _WorkingPrecision(self._system(values), self.weights, data))

    def _system(self, values: ErrorValues) -> System:
        return System(self.structure, State(values, np.zeros(0)))

    def simulate(self, values: ErrorValues, rng: np.random.Generator, size: int) -> Array:
        """Without the random terms."""
        system, own = self._system(values), rng.standard_normal((len(self.weights), size))
        return system.errors(system.from_prior(rng, size)) + own / np.sqrt(self.weights)[:, None]


class _WorkingPrecision:
    def __init__(self, system: System, weights: Array, data: Array | None) -> None:
        self._factor, self._weights = Factor(system.arrow, weights), weights[:, None]
        self.logdet = self._factor.logdet - np.log(weights).sum()
        self.gram = None if data is None else data.T @ self.solve(data)

    def solve(self, columns: Array) -> Array:
        arrow, weighted = self._factor.arrow, self._weights * columns
        if not (arrow.size and columns.size):
            return weighted
        return weighted - self._weights * arrow.times(self._factor.solve(arrow.collect(weighted)))


class WorkingFit(Conditional):
    """Its residuals and errors are the working model's. `mode` has the latent errors too."""

    def __init__(
        self, parameters: Parameters, system: System, response: Response, mode: Mode, units: Callable[[], Units]
    ) -> None:
        self.system, self.response, self.mode = system, response, mode
        self.row_weights = np.maximum(response.family.information(mode.eta, response.theta), 1e-200)
        noise, working = WorkingNoise(system.structure, self.row_weights), copy.copy(parameters)
        working.columns = parameters.columns.with_response(mode.eta + mode.terms.score / self.row_weights)
        precision = noise.at(system.state.errors, working.columns.reduction.data)
        super().__init__(working, precision, system.state, None, units, noise.simulate)

    @cached_property
    def _piece_edf(self) -> dict[str | None, float]:
        return self.system.edf(Factor(self.system.arrow, self.row_weights)) if self.system.structure.pieces else {}

    def random_edf(self) -> dict[str, float]:
        return {name: edf for name, edf in self._piece_edf.items() if name}

    @property
    def total_edf(self) -> float:
        """With the latent errors' own."""
        return float(self.influence.sum()) + sum(self._piece_edf.values())

    @property
    def deviance(self) -> float:
        return self.response.family.deviance(self.response.y, self.mode.eta, self.response.theta)

    @property
    def loglik(self) -> float:
        """Given all the latent values."""
        family, y, theta, _ = self.response
        return float((self.mode.terms.loglik + family.constant(y, theta)).sum())

    @property
    def score_by_cv(self) -> float:
        """GCV where the family has a scale; otherwise UBRE."""
        family, rows = self.response.family, len(self.response.y)
        if family.discrete or not family.concave:
            return (self.deviance + 2 * self.total_edf) / rows - 1
        unit = np.mean(self.row_weights / family.weights)
        return rows * self.deviance / unit / max(rows - self.total_edf, 1e-9) ** 2
