"""The mean of multiplicative curves, which is part of their covariance and so cannot be integrated out."""

from collections.abc import Callable

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper
from bayestf.core.priors import Flat
from bayestf.families.regression.model.columns import Columns, PlacedTerm
from bayestf.numerics.likelihood import prior_cov
from bayestf.terms.base import NonlinearCurve


class WhitenedCurve(NonlinearCurve):
    """A smooth curve's coefficients, in about their posterior standard deviations. Their prior is in the likelihood."""

    def __init__(self, curve: PlacedTerm, columns: Columns, noise: float) -> None:
        periods, series = columns.layout.shape
        flat = columns.reduction.triangle.diagonal()[curve.flat] ** 2 / series
        power = prior_cov.diagonal(curve.prior.power) if curve.prior else np.zeros(0)
        self._information = np.append(flat, periods * power) / noise
        self.hypers = [Hyper(f"{curve.name}_whitened", Flat(), (-1e9, 1e9), len(self._information))]

    def scales(self, variances: Array) -> tuple[Array, Array]:
        """The coefficients' scales, and the slopes of the penalized ones' logarithms in their prior variances."""
        flat = len(self._information) - len(variances)
        scales = (np.pad(1 / variances, (flat, 0)) + self._information) ** -0.5
        return scales, 0.5 * (scales[flat:] / variances) ** 2

    def coefficients(self, z: Array, variances: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        scales, slopes = self.scales(variances)
        coefficients, flat = scales * z, len(z) - len(slopes)
        return coefficients, lambda grad: (grad * scales, (grad * coefficients)[flat:] * slopes)

    def tangent(self, z: Array) -> Array:
        return np.eye(len(z))

    def reported(self, z: Array) -> dict[str, float]:
        return {}
