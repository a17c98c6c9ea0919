"""Curves that cannot be integrated out, and so move with the hyperparameters.

A rational lag is not linear in its parameters, and under the multiplicative Γ the mean curve is part of the covariance.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.forms import Rational
from bayestf.core.hyper import Hyper
from bayestf.core.priors import Beta, Flat, Normal
from bayestf.numerics.noise_arma import filtered
from bayestf.numerics.stable import stable_coefficients
from bayestf.regression.columns import Columns
from bayestf.regression.curve_prior import CurvePrior

Held: TypeAlias = tuple[Array, Callable[[Array], tuple[Array, Array | float]]]
"""The coefficients, and the map from a gradient in them to those in the curve's own z and in its prior variances."""


class HeldCurve(ABC):
    hypers: list[Hyper]

    def __init__(self, curve: CurvePrior, columns: Columns) -> None:
        self.curve, self.name = curve, curve.name
        self.basis = np.hstack([curve.basis.flat, curve.basis.penalized])
        self.places: Index = np.r_[curve.flat, np.r_[curve.columns] + columns.reduction.n_flat]
        """Of its coefficients in (α, b)."""

    @abstractmethod
    def coefficients(self, z: Array, variances: Array) -> Held: ...

    @abstractmethod
    def tangent(self, z: Array) -> Array:
        """Columns that span the ways in which the coefficients can move."""


class RationalLag(HeldCurve):
    """ψ(B) = B^delay · ω(B) / δ(B), at the driver's lags."""

    def __init__(self, curve: CurvePrior, columns: Columns, form: Rational) -> None:
        super().__init__(curve, columns)
        self.form, self._after = form, np.array(curve.block.lags) - form.delay
        unit = columns.spread / math.sqrt(np.mean(curve.block.sd() ** 2))
        self.hypers = [Hyper(f"{self.name}_numerator", Normal(0, 5 * unit), (-1e6, 1e6), form.numerator + 1, unit=unit)]
        if form.denominator:
            self.hypers.append(Hyper(f"{self.name}_denominator", Beta(1, 1), (-12.0, 12.0), form.denominator))

    def _parts(self, z: Array) -> tuple[Array, Array, Array]:
        first = self.form.numerator + 1
        return self.hypers[0].value(z[:first]), *stable_coefficients(z[first:])

    def _delayed(self, response: Array, steps: range) -> Array:
        """The response at the driver's positions, after each of these further delays."""
        after = self._after[:, None] - np.array(steps, int)
        return np.where(after >= 0, response[np.maximum(after, 0)], 0.0)

    def _response(self, numerator: Array, denominator: Array) -> Array:
        return filtered(numerator, np.append(1, -denominator), np.eye(self._after.max() + 1, 1)[:, 0])

    def _slopes(self, z: Array) -> tuple[Array, Array]:
        """ψ, and dψ/dz."""
        numerator, denominator, by_partial = self._parts(z)
        by_numerator = self._delayed(self._response(np.ones(1), denominator), range(len(numerator)))
        twice = filtered(np.ones(1), np.append(1, -denominator), self._response(numerator, denominator))
        by_denominator = self._delayed(twice, range(1, len(denominator) + 1))
        return by_numerator @ numerator, np.hstack([by_numerator * self.hypers[0].unit, by_denominator @ by_partial])

    def coefficients(self, z: Array, variances: Array) -> Held:
        curve, slopes = self._slopes(z)
        return curve, lambda by_curve: (by_curve @ slopes, 0.0)

    def tangent(self, z: Array) -> Array:
        slopes = self._slopes(z)[1]
        slopes /= np.linalg.norm(slopes, axis=0) + 1e-300
        _, singular, rows = np.linalg.svd(slopes, full_matrices=False)
        return slopes @ (rows.T / np.maximum(singular, 1e-300))[:, singular > 1e-6]

    def reported(self, z: Array) -> dict[str, float]:
        numerator, denominator, _ = self._parts(z)
        named = {f"{self.name}_numerator[{k}]": value for k, value in enumerate(numerator)}
        return named | {f"{self.name}_denominator[{k}]": value for k, value in enumerate(denominator, 1)}

    def cut_off_share(self, z: Array) -> float:
        """How much of the whole response, by absolute size, lies beyond the driver's last lag."""
        numerator, denominator, _ = self._parts(z)
        kept = self._after.max() + 1
        sizes = np.abs(filtered(numerator, np.append(1, -denominator), np.eye(50 * kept, 1)[:, 0]))
        return float(sizes[kept:].sum() / (sizes.sum() + 1e-300))

    def starts(self, loadings: Array, target: Array) -> list[tuple[dict[str, Any], Array]]:
        """Least squares on a grid of denominators, in the reduced columns: the best values, each with its fit."""
        order, found = self.form.denominator, []
        firsts, seconds = (-0.8, -0.3, 0.3, 0.6, 0.8, 0.9, 0.97), (0.0, -0.8, -0.4, 0.5)
        for partial in dict.fromkeys((a, b, *[0.0] * order)[:order] for a in firsts for b in seconds):
            denominator = stable_coefficients(2 * np.arctanh(partial))[0]
            design = loadings @ self._delayed(self._response(np.ones(1), denominator), range(self.form.numerator + 1))
            numerator = np.linalg.lstsq(design, target)[0]
            values = {f"{self.name}_numerator": numerator, f"{self.name}_denominator": np.array(partial)}
            found.append((values, design @ numerator))
        return sorted(found, key=lambda start: -float(start[1] @ start[1]))[:3]


class WhitenedCurve(HeldCurve):
    """A smooth curve's coefficients, in about their posterior standard deviations. Their prior is in the likelihood."""

    def __init__(self, curve: CurvePrior, columns: Columns, noise: float) -> None:
        super().__init__(curve, columns)
        periods, series = columns.layout.shape
        flat = columns.reduction.triangle.diagonal()[curve.flat] ** 2 / series
        self._information = np.append(flat, periods * curve.power) / noise
        self.hypers = [Hyper(f"{self.name}_whitened", Flat(), (-1e9, 1e9), len(self.places))]

    def scales(self, variances: Array) -> tuple[Array, Array]:
        """The coefficients' scales, and the slopes of the penalized ones' logarithms in their prior variances."""
        flat = len(self.places) - len(variances)
        scales = (np.pad(1 / variances, (flat, 0)) + self._information) ** -0.5
        return scales, 0.5 * (scales[flat:] / variances) ** 2

    def coefficients(self, z: Array, variances: Array) -> Held:
        scales, slopes = self.scales(variances)
        coefficients = scales * z
        return coefficients, lambda by: (by * scales, (by * coefficients)[len(z) - len(slopes) :] * slopes)

    def tangent(self, z: Array) -> Array:
        return np.eye(len(z))
