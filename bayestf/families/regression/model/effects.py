"""The posterior of the random effects, given the hyperparameters and the fixed part.

It is normal, with the mean ΓZ'V⁻¹r for the fixed part's residuals r. Its covariance is never formed whole,
since 50 curves of 365 days would make that 2.7 GB.
"""

from collections.abc import Callable, Mapping

import numpy as np

from bayestf.core.arrays import Array
from bayestf.families.regression.model.parameters import Parameters
from bayestf.numerics.solvers.base import ErrorValues, Precision
from bayestf.numerics.solvers.simulation import simulate_effects

Effects = Mapping[str, Array]
"""For each term, (levels, width, k)."""
Simulate = Callable[[ErrorValues, np.random.Generator, int], Array]


class EffectsPosterior:
    """`simulate` draws the errors, if they are not the model's own."""

    def __init__(
        self, parameters: Parameters, precision: Precision, values: ErrorValues, simulate: Simulate | None = None
    ) -> None:
        self._columns, self._terms, self.joined = parameters.columns, parameters.random_terms, parameters.joined
        self._simulate = simulate or parameters.errors.simulate
        self._precision, self._values = precision, values
        self._groupings = {term.name: term.grouping for term in self._terms}

    def predicted(self, residuals: Array) -> dict[str, Array]:
        """The mean for each column of residuals."""
        solved = self._precision.solve(residuals) if self._terms else residuals
        return {
            name: self._values.random[name] @ grouping.collect(solved) for name, grouping in self._groupings.items()
        }

    def on_rows(self, effects: Effects) -> Array:
        """Zu, as (rows, k)."""
        none = np.zeros((len(self._columns.panel.y), 1))
        return sum((self._groupings[name].spread(values) for name, values in effects.items()), none)

    def from_prior(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        return simulate_effects(self._groupings, self._values, rng, size)

    def draw(self, residuals: Array, rng: np.random.Generator) -> dict[str, Array]:
        """One exact draw for each column of residuals: a draw from the prior, corrected by what it misses."""
        size = residuals.shape[1]
        prior, errors = self.from_prior(rng, size), self._simulate(self._values, rng, size)
        correction = self.predicted(residuals - self.on_rows(prior) - errors)
        return {name: prior[name] + correction[name] for name in prior}
