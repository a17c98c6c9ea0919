"""β, and the coefficients of a response curve, as `Curve`s."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.wording import worded
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.inference.uncertainty import Band, NormalUncertainty, Uncertainty
from bayestf.numerics.curves.eigenfunctions import trapezoid
from bayestf.reporting.curves import Curve
from bayestf.reporting.words import band_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class _Projection:
    """A matrix times the latent vector, plus a constant. It is far longer than that vector, so is never drawn whole."""

    latent: Uncertainty
    matrix: Array
    shift: Array | float = 0.0

    def band(self, level: float, *, simultaneous: bool = False) -> Band:
        band = self.latent.of_combinations(self.matrix, level)
        if simultaneous:
            draws = self.latent.sample(10_000) if isinstance(self.latent, NormalUncertainty) else self.latent.draws
            scaled = (self.matrix / np.where(band.se > 0, band.se, np.inf)[:, None]).T
            batches = np.array_split(draws - self.latent.mean, 20)
            band = band.stretched(np.concatenate([np.abs(batch @ scaled).max(axis=1) for batch in batches]), level)
        return band.shifted(self.shift)

    def of_combinations(self, matrix: Array, level: float) -> Band:
        shift = matrix @ np.broadcast_to(self.shift, len(self.matrix))
        return _Projection(self.latent, matrix @ self.matrix, shift).band(level)

    def sample(self, size: int) -> Array:
        return self.latent.sample(size) @ self.matrix.T + self.shift


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionView(Curve):
    weights: Array
    """Of the integral over its positions."""

    def stretch_weights(self, stretch: slice) -> Array:
        return self.weights[stretch]

    @property
    def marks_windows(self) -> bool:
        return self.name != "Intercept"

    def draw_axis(self, axes: "Axes", most_ticks: int) -> Array:
        from bayestf.reporting.plots.style import plain

        axes.set_xlabel(plain(worded(self.positions.name)))
        return self.positions.to_numpy(float)


@dataclass(frozen=True, eq=False, kw_only=True)
class SlopeView(FunctionView):
    """β(s), or β(t, s) for a response curve."""

    has_total = True

    fitted: FunctionalFitted
    functions: Array
    """Of β, at all the curves' points."""
    combined: Callable[[Array, Array], _Projection]
    """From weights on β's functions, and values of the response's functions."""

    def total(self, start: Any, end: Any, level: float) -> pd.DataFrame:
        basis, response, *_ = self.fitted.model.settled
        points = basis.points
        start, end = points[0] if start is None else start, points[-1] if end is None else end
        are_numbers = isinstance(start, numbers.Real) and isinstance(end, numbers.Real)
        if not (are_numbers and points[0] <= start < end <= points[-1]):
            raise BayestfError(f"start and end must be increasing numbers from {points[0]:g} to {points[-1]:g}.")
        inside = np.array([start, *points[(points > start) & (points < end)], end], float)
        summed = trapezoid(inside) @ np.column_stack([np.interp(inside, points, column) for column in self.functions.T])
        index = pd.Index([f"{start:g} to {end:g}"], name=self.name) if self.fitted.scalar else self.fitted.response_axis
        return self.combined(self.units * summed[None], response.functions).band(level).table(index)


def function_view(
    fitted: FunctionalFitted, name: str, groups: dict[int, float], band: str | None = None, *, per_sd: bool = False
) -> FunctionView:
    """Of one of the `groups`, or of the difference between two, as their weights say."""
    basis, response, slope, *_ = fitted.model.settled
    terms, latent = fitted.model.options.terms, fitted.uncertainty(band)
    if name in terms:
        matrix = fitted.combination(groups, np.eye(1, fitted.model.shape[1], terms.index(name)), response.functions)
        means = sum(weight * response.means[g] for g, weight in groups.items()) if name == "Intercept" else 0.0
        return FunctionView(
            name=name,
            positions=fitted.response_axis,
            uncertainty=_Projection(latent, matrix, means),
            band_name=band_name(fitted.sample, band),
            effect_label=f"{worded(name)}: effect on {worded(fitted.response)}",
            weights=response.weights,
        )

    def combined(along: Array, across: Array) -> _Projection:
        return _Projection(latent, fitted.combination(groups, np.pad(along, ((0, 0), (len(terms), 0))), across))

    functions = slope.functions * np.sqrt(basis.functions**2 @ basis.variances)[:, None] if per_sd else slope.functions
    s, t = fitted.shown(len(basis.points)), fitted.shown(len(response.points))
    positions = fitted.curve_axis[s]
    return SlopeView(
        name=name,
        positions=positions if fitted.scalar else pd.MultiIndex.from_product([fitted.response_axis[t], positions]),
        uncertainty=combined(functions[s], response.functions[t]),
        band_name=band_name(fitted.sample, band),
        effect_label=f"Change in {worded(fitted.response)} per unit of {worded(name)}\n"
        f"over one unit of {worded(positions.name)}",
        weights=basis.weights,
        fitted=fitted,
        functions=functions,
        combined=combined,
    )
