"""One shape times a loading for each series, ψ_s = λ_s·φ: the unit-rank model of Hansen, Chan and Stenseth's section 1.

The loadings are normal around one, on the condition that their mean is one. As with random curves, a series' departure
(λ_s - 1)·φ acts on the driver less its mean.
"""

from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import variable_name
from bayestf.core.priors import HalfStudentT
from bayestf.terms.random_curves import Departures

SD_PRIOR = HalfStudentT(3, 0.5)
_LOG_SDS = np.linspace(np.log(1e-3), np.log(30), 400)


class Loadings(Departures):
    @property
    def name(self) -> str:
        return f"{self.driver}_loading"

    def describe(self) -> str:
        return "a loading for each series, with a mean of one"

    def require_identified(self) -> None:
        if len(self.levels) < 2:
            raise BayestfError(f'vary="loading" compares the series of {self.driver!r}, so it needs two or more.')

    def graph(self, named: Named, dimensions: tuple[str, ...], curve: Tensor, *, exact: bool = False) -> Tensor:
        """Declare the loadings, and return the departures from the mean `curve`: (series, positions)."""
        import pymc as pm

        name = variable_name(self.name)
        sd = pm.HalfStudentT(f"{name}_sd", SD_PRIOR.nu, SD_PRIOR.sigma)
        scores = pm.ZeroSumNormal(f"{name}_scores", shape=len(self.levels))
        return (pm.Deterministic(name, 1 + sd * scores, dims=dimensions) - 1)[:, None] * curve

    @cached_property
    def _contrasts(self) -> Array:
        """Orthonormal columns that sum to zero."""
        return np.linalg.qr(np.ones((len(self.levels), 1)), mode="complete").Q[:, 1:]

    def draw(self, information: Array, score: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """The loadings and their standard deviation, from a likelihood of λ - 1 with this curvature and slope."""
        values, vectors = np.linalg.eigh(self._contrasts.T @ information @ self._contrasts)
        directions, values = self._contrasts @ vectors, np.maximum(values, 0)
        along, precisions = score @ directions, values + np.exp(-2 * _LOG_SDS)[:, None]
        gains = along**2 / precisions - np.log(precisions) - 2 * _LOG_SDS[:, None]
        logs = 0.5 * gains.sum(axis=1) + SD_PRIOR.log_density(_LOG_SDS)[0]
        chosen = np.argmax(logs + rng.gumbel(size=len(logs)))
        noise = rng.standard_normal(len(self.levels)) @ directions
        departures = along / precisions[chosen] + noise / np.sqrt(precisions[chosen])
        return 1 + directions @ departures, float(np.exp(_LOG_SDS[chosen]))
