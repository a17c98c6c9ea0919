"""What `errors=` means on the link scale, and the hyperparameters of a family."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.forms import Matern
from bayestf.core.hyper import Hyper
from bayestf.core.priors import Beta, LogNormal
from bayestf.data.columns import same_partition
from bayestf.data.panel import Panel
from bayestf.numerics.families import Family
from bayestf.numerics.noise import ErrorValues, Layout
from bayestf.regression.error_model import ErrorModel, rows_apart
from bayestf.regression.spatial import SpatialErrors
from bayestf.regression.structures import Independent, Pullback, sd_hyper

DF_LIMITS = (1.0, 200.0)


def family_hypers(family: Family, spread: float) -> list[Hyper]:
    unit = 1 / np.mean(1 / np.asarray(family.weights))
    options = {
        "theta": Hyper("theta", LogNormal(math.log(10), 2.5), (-8.0, 13.0)),
        "shape": Hyper("shape", LogNormal(math.log(3 / unit), 2.5), (-8 - math.log(unit), 16 - math.log(unit))),
        "scale": sd_hyper("scale", spread * math.sqrt(unit)),
        "df": Hyper("df", LogNormal(math.log(6), 1), (math.log(DF_LIMITS[0]), math.log(DF_LIMITS[1]))),
    }
    return [options[name] for name in family.parameters]


def family_guess(family: Family, y: Array, residuals: Array) -> dict[str, float]:
    """Natural values to start from, given residuals on the link scale."""
    weighted = np.mean(family.weights * residuals**2) + 1e-12 * np.mean(y**2) * (family.link == "identity")
    theta = 1 / max(residuals.var() - np.mean(1 / (np.abs(y) + 1)), 0.01)
    return {"theta": theta, "shape": 1 / (weighted + 1e-6), "scale": 0.7 * math.sqrt(weighted), "df": 5.0}


class Absent(Independent):
    """Ω = 0."""

    def hypers(self, scale: float) -> list[Hyper]:
        return []

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        return np.zeros((self.size, self.size)), lambda by_cov: np.zeros(0)

    def reported(self, z: Array) -> dict[str, float]:
        return {}


class Shared(Independent):
    """Ω = σ²11': an effect of each period, the same for all series."""

    correlated = True

    def hypers(self, scale: float) -> list[Hyper]:
        return [sd_hyper("sigma_period", scale)]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        variance = math.exp(2 * z[0])
        return np.full((self.size, self.size), variance), lambda by_cov: np.array([2 * variance * by_cov.sum()])

    def nearest(self, cov: Array) -> dict[str, Array | float]:
        return {"sigma_period": math.sqrt(cov.mean())}

    def reported(self, z: Array) -> dict[str, float]:
        return {"sigma_period": math.exp(z[0])}


class LatentErrors(ErrorModel):
    """An effect of each cell with the covariance Ω, less whatever part of it the family's own noise would repeat.

    `sampling` is about the variance that this noise gives a period's mean, on the link scale.
    """

    def __init__(
        self,
        layout: Layout,
        labels: tuple[str, ...],
        structure: str,
        ar1: bool,
        scale: float,
        family: Family,
        sampling: float,
    ) -> None:
        super().__init__(rows_apart(np.arange(layout.n_series), layout.n_series), labels, structure, ar1, None, scale)
        self.layout, self.sampling, self._scale, self._own_noise = layout, sampling, scale, family.own_noise
        if not layout.replicates and type(self.structure) is Independent and not ar1:
            self.structure = Absent(labels)
        elif not layout.replicates and self.structure.compound and self.structure.correlated and family.own_noise:
            self.structure = Shared(labels)
        self.hypers = self.structure.hypers(scale) + [Hyper("ar1", Beta(1, 1), (-9.0, 9.0))] * ar1
        self.size = sum(hyper.size or 1 for hyper in self.hypers)

    @property
    def of_cells(self) -> bool:
        return not isinstance(self.structure, Absent | Shared)

    def values(self, z: Array) -> tuple[ErrorValues, Callable[[ErrorValues], Array]]:
        cov, through = self.structure.covariance(z[: self.size - self.ar1])
        serial = math.tanh(z[self.size - 1] / 2) if self.ar1 else 0.0
        return ErrorValues(cov, serial), lambda by: np.append(
            through(by.cov), [by.serial * (1 - serial**2) / 2] * self.ar1
        )

    def reported(self, z: Array) -> dict[str, float]:
        named = self.structure.reported(z[: self.size - self.ar1])
        return named | ({"ar1": math.tanh(z[self.size - 1] / 2)} if self.ar1 else {})

    def best_average(self, values: ErrorValues) -> tuple[Array, float]:
        return np.full(len(values.cov), 1 / len(values.cov)), values.cov.mean() + self.sampling

    def through_noise(self, by: ErrorValues, weights: Array, by_noise: float) -> ErrorValues:
        return by._replace(cov=by.cov + by_noise / len(weights) ** 2)

    def is_singular(self, values: ErrorValues, tolerance: float = 1e-4) -> bool:
        """The family's own noise is always there."""
        return False

    def repeats(self, level: Index) -> str | None:
        if np.bincount(level).max() == 1 and self._own_noise:
            return "each of its levels has one row, so it repeats the family's own noise"
        if not self.serial and self.of_cells and same_partition(level, self.layout.cell):
            return "the rows of a period and series share a random effect already, whose standard deviation is sigma"
        return None if not self.structure.correlated else self._repeats_period(level)

    def guess(self, residuals: Array) -> dict[str, Any]:
        means = np.bincount(self.layout.period, residuals) / np.bincount(self.layout.period)
        variance, size = 0.4 * means.var() + (0.03 * self._scale) ** 2, self.layout.n_series
        return self.structure.nearest(variance * (1 + 0.7 * np.eye(size))) | {"ar1": 0.4}


class LatentField(SpatialErrors):
    """Matérn errors on the link scale. The family's own noise takes the nugget's place, if it has any."""

    def __init__(self, panel: Panel, matern: Matern, ar1: bool, scale: float, family: Family) -> None:
        super().__init__(panel, replace(matern, nugget=matern.nugget and not family.own_noise), ar1, scale)
        self._twin, self._own_noise = SpatialErrors(panel, replace(matern, nugget=True), ar1, scale), family.own_noise
        self.route = "dense" if self.coupled else "blocks"

    def is_singular(self, values: ErrorValues, tolerance: float = 1e-4) -> bool:
        return False

    def repeats(self, level: Index) -> str | None:
        return super().repeats(level) if self.matern.nugget or self._own_noise else None

    def guess(self, residuals: Array) -> dict[str, Any]:
        return self._twin.guess(residuals)
