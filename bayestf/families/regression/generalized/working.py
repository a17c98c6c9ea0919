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
from bayestf.families.regression.generalized.laplace import Likelihood, Mode
from bayestf.families.regression.generalized.system import Structure, System
from bayestf.families.regression.model.conditional import Conditional
from bayestf.families.regression.model.parameters import Parameters, State
from bayestf.families.regression.model.units import Units
from bayestf.numerics.likelihood.arrow import Factor
from bayestf.numerics.solvers.base import ErrorValues, Precision


class WorkingSolver:
    """V = the latent effects' covariance + diag(1/w), with what `Conditional` and kriging use of a solver."""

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
        self, parameters: Parameters, system: System, response: Likelihood, mode: Mode, units: Callable[[], Units]
    ) -> None:
        self.system, self.response, self.mode = system, response, mode
        self.row_weights = np.maximum(response.distribution.information(mode.eta, response.theta), 1e-200)
        noise, working = WorkingSolver(system.structure, self.row_weights), copy.copy(parameters)
        working.columns = parameters.columns.with_response(mode.eta + mode.derivatives.score / self.row_weights)
        precision = noise.at(system.state.errors, working.columns.reduction.data)
        super().__init__(working, precision, system.state, None, units, noise.simulate)

    @cached_property
    def _component_edf(self) -> dict[str | None, float]:
        return self.system.edf(Factor(self.system.arrow, self.row_weights)) if self.system.structure.components else {}

    def random_edf(self) -> dict[str, float]:
        return {name: edf for name, edf in self._component_edf.items() if name}

    @property
    def total_edf(self) -> float:
        """With the latent errors' own."""
        return float(self.influence.sum()) + sum(self._component_edf.values())

    @property
    def deviance(self) -> float:
        return self.response.distribution.deviance(self.response.y, self.mode.eta, self.response.theta)

    @property
    def loglik(self) -> float:
        """Given all the latent values."""
        distribution, y, theta, _ = self.response
        return float((self.mode.derivatives.loglik + distribution.constant(y, theta)).sum())

    @property
    def score_by_cv(self) -> float:
        """GCV where the family has a scale; otherwise UBRE."""
        distribution, rows = self.response.distribution, len(self.response.y)
        if not distribution.has_dispersion:
            return (self.deviance + 2 * self.total_edf) / rows - 1
        unit = np.mean(self.row_weights / distribution.weights)
        return rows * self.deviance / unit / max(rows - self.total_edf, 1e-9) ** 2
