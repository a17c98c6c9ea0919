"""Box and Jenkins's rational lag: ψ(B) = B^delay · ω(B) / δ(B)."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.forms import Rational
from bayestf.core.hyper import Hyper, Signed
from bayestf.core.priors import Beta, Normal
from bayestf.numerics.correlation import stable_coefficients
from bayestf.numerics.roughness import CurveBasis
from bayestf.numerics.solvers.arma import filtered
from bayestf.terms.base import Chosen, ParametricCurve
from bayestf.terms.driver_curve import DriverCurve


class RationalCurve(DriverCurve):
    """Every position has a column. Their coefficients follow from a `RationalLag`, and are never penalized."""

    form: Rational

    def basis(self, chosen: Chosen) -> CurveBasis:
        size = len(self.labels)
        return CurveBasis(np.zeros((size, 0)), np.eye(size), np.zeros(size))

    def penalty(self, basis: CurveBasis) -> None:
        return None

    def parametric(self, scale: float) -> "RationalLag":
        return RationalLag(self.name, self.form, self.lags, scale / math.sqrt(np.mean(self.columns.sd() ** 2)))

    def unpenalized(self, basis: CurveBasis) -> int:
        return self.form.numerator + self.form.denominator + 1

    def describe(self, chosen: Chosen) -> str:
        form = self.form
        return f"a rational lag of orders ({form.numerator}, {form.denominator}) with a delay of {form.delay}"


class RationalLag(ParametricCurve):
    """z holds ω in `unit`s, then the partial autocorrelations of δ, which keep it stable."""

    def __init__(self, name: str, form: Rational, lags: tuple[int, ...], unit: float) -> None:
        self.name, self.form = name, form
        self._after = np.array(lags) - form.delay
        self.hypers = [Hyper(f"{name}_numerator", Normal(0, 5 * unit), (-1e6, 1e6), form.numerator + 1, unit=unit)]
        if form.denominator:
            self.hypers.append(Hyper(f"{name}_denominator", Beta(1, 1), (-12.0, 12.0), form.denominator))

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
        numerator, denominator, grad_partial = self._parts(z)
        grad_numerator = self._delayed(self._response(np.ones(1), denominator), range(len(numerator)))
        twice = filtered(np.ones(1), np.append(1, -denominator), self._response(numerator, denominator))
        grad_denominator = self._delayed(twice, range(1, len(denominator) + 1))
        return grad_numerator @ numerator, np.hstack(
            [grad_numerator * self.hypers[0].unit, grad_denominator @ grad_partial]
        )

    def coefficients(self, z: Array, variances: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        curve, slopes = self._slopes(z)
        return curve, lambda grad_curve: (grad_curve @ slopes, np.zeros(len(variances)))

    def graph(self, named: Named) -> Tensor:
        import pytensor.tensor as pt

        from bayestf.core.graphs import stable_polynomial

        size, order, name = self._after.max() + 1, self.form.denominator, f"{self.name}_denominator"
        denominator = stable_polynomial(name, named.get(name), order)
        recursion = pt.as_tensor(np.eye(size)) - sum(denominator[k] * np.eye(size, k=-k - 1) for k in range(order))
        impulse = pt.dot(np.eye(size, self.form.numerator + 1), named[f"{self.name}_numerator"])
        at_positions = np.eye(size)[np.maximum(self._after, 0)] * (self._after >= 0)[:, None]
        return pt.dot(at_positions, pt.linalg.solve(recursion, impulse))

    def tangent(self, z: Array) -> Array:
        slopes = self._slopes(z)[1]
        slopes /= np.linalg.norm(slopes, axis=0) + 1e-300
        _, singular, rows = np.linalg.svd(slopes, full_matrices=False)
        return slopes @ (rows.T / np.maximum(singular, 1e-300))[:, singular > 1e-6]

    def reported(self, z: Array) -> dict[str, float]:
        numerator, denominator, _ = self._parts(z)
        named: dict[str, float] = {f"{self.name}_numerator[{k}]": Signed(value) for k, value in enumerate(numerator)}
        return named | {f"{self.name}_denominator[{k}]": Signed(value) for k, value in enumerate(denominator, 1)}

    def cut_off_share(self, z: Array) -> float:
        """How much of the whole response, by absolute size, lies beyond the driver's last lag."""
        numerator, denominator, _ = self._parts(z)
        kept = self._after.max() + 1
        sizes = np.abs(filtered(numerator, np.append(1, -denominator), np.eye(50 * kept, 1)[:, 0]))
        return float(sizes[kept:].sum() / (sizes.sum() + 1e-300))

    def starts(self, loadings: Array, target: Array) -> list[tuple[dict[str, Any], Array]]:
        """Least squares on a grid of denominators, in the reduced columns: the best values, each with its fit."""
        order, found = self.form.denominator, []
        first_two = itertools.product((-0.8, -0.3, 0.3, 0.6, 0.8, 0.9, 0.97), (0.0, -0.8, -0.4, 0.5))
        for partial in dict.fromkeys((*pair, *np.zeros(order))[:order] for pair in first_two):
            denominator = stable_coefficients(2 * np.arctanh(partial))[0]
            design = loadings @ self._delayed(self._response(np.ones(1), denominator), range(self.form.numerator + 1))
            numerator = np.linalg.lstsq(design, target)[0]
            values = {f"{self.name}_numerator": numerator, f"{self.name}_denominator": np.array(partial)}
            found.append((values, design @ numerator))
        return sorted(found, key=lambda start: -float(start[1] @ start[1]))[:3]
