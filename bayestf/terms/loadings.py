"""One shape times a loading for each series, ψ_s = λ_s·φ: the unit-rank model of Hansen, Chan and Stenseth's section 1.

The loadings are normal around one, on the condition that their mean is one. As with random curves, a series' departure
(λ_s - 1)·φ acts on the driver less its mean.
"""

from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.priors import HalfStudentT
from bayestf.numerics.grouping import Grouping
from bayestf.terms.design import Design
from bayestf.terms.driver_curve import DriverCurve

SD_PRIOR = HalfStudentT(3, 0.5)
_LOG_SDS = np.linspace(np.log(1e-3), np.log(30), 400)


class Loadings:
    def __init__(self, curve: DriverCurve, design: Design, series: tuple[str, ...]) -> None:
        self.driver, self.name, self.levels = curve.name, f"{curve.name}_loading", series
        self.centre = curve.columns.dense().mean(axis=0)
        self.grouping = self.grouping_of(design)

    def grouping_of(self, design: Design) -> Grouping:
        return Grouping(design.series, len(self.levels), design.term(self.driver).columns.dense() - self.centre)

    def describe(self) -> str:
        return "a loading for each series, with a mean of one"

    def require_identified(self) -> None:
        if len(self.levels) < 2:
            raise BayestfError(f'vary="loading" compares the series of {self.driver!r}, so it needs two or more.')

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
