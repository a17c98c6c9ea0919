"""The errors of a panel: Ω within periods, AR(1) or ARMA between them, and the noise of replicates."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count
from bayestf.core.forms import ARMA
from bayestf.core.hyper import Hyper
from bayestf.core.priors import Beta
from bayestf.data.columns import same_partition
from bayestf.data.panel import Panel
from bayestf.numerics import noise_long
from bayestf.numerics.linalg import add_to_diagonal, inverse
from bayestf.numerics.noise import ErrorValues, Layout, Noise
from bayestf.numerics.noise_added import GappedNoise
from bayestf.numerics.noise_arma import ArmaNoise, Process
from bayestf.numerics.noise_compound import CompoundNoise
from bayestf.numerics.noise_grid import GridNoise, PatternCells
from bayestf.numerics.noise_scaled import ScaledNoise
from bayestf.numerics.noise_serial import SerialCells, uncertain_cells
from bayestf.numerics.simulation import simulate_errors
from bayestf.numerics.stable import stable_coefficients
from bayestf.regression.structures import STRUCTURES, Pullback, sd_hyper


def layout_of(panel: Panel) -> Layout:
    return Layout(panel.period, panel.design.series, panel.steps, len(panel.series_labels))


def automatic_structure(panel: Panel, family: str) -> tuple[str, str]:
    """The structure that `errors="auto"` stands for, and why."""
    periods, series = panel.shape
    if series == 1:
        return "independent", "one series"
    if family != "gaussian":
        return "exchangeable", "the series share their good and bad periods"
    sizes = f"{count(periods, 'period')} for {series} series"
    if periods < 5 * series:
        return "exchangeable", f"{sizes} is fewer than five per series"
    if series > limits.UNSTRUCTURED_SERIES:
        return "exchangeable", f"{series} series are too many for an unstructured covariance"
    complete = int(layout_of(panel).counts.all(axis=1).sum())
    if complete < series + 2:
        return (
            "exchangeable",
            f"all {series} series are observed together in only {count(complete, 'period')}",
        )
    return "unstructured", f"{sizes} is five or more per series"


def rows_apart(series: Index, n_series: int) -> Layout:
    """The layout of rows that share no error: each is a period of its own."""
    return Layout(np.arange(len(series)), series, np.arange(len(series)), n_series)


class ErrorModel:
    """From hyperparameters to `ErrorValues`. Its own come first in z: Ω's, then AR(1) or ARMA, then replicates.

    A row's error is divided by the square root of its weight.
    """

    def __init__(
        self,
        layout: Layout,
        labels: tuple[str, ...],
        structure: str,
        ar1: bool,
        arma: ARMA | None,
        scale: float,
        weights: Array | None = None,
    ) -> None:
        self.row_sd = None if weights is None else weights**-0.5
        self.typical = 1.0 if weights is None else float(np.mean(1 / weights))
        """The variance of a typical row, over that of a row of weight one."""
        scale /= math.sqrt(self.typical)
        self.layout, self.ar1, self.arma = layout, ar1, arma
        self.serial = ar1 or arma is not None
        self.structure = STRUCTURES[structure if self.layout.n_series > 1 else "independent"](labels)
        self.hypers = self.structure.hypers(scale)
        self._cov_size = sum(hyper.size or 1 for hyper in self.hypers)
        if ar1:
            self.hypers.append(Hyper("ar1", Beta(1, 1), (-9.0, 9.0)))
        for name, order in (("ar", arma.p), ("ma", arma.q)) if arma else ():
            self.hypers += [Hyper(name, Beta(1, 1), (-12.0, 12.0), order)] if order else []
        if self.layout.replicates:
            self.hypers.append(sd_hyper("sigma_replicate", scale))
        self.size = sum(hyper.size or 1 for hyper in self.hypers)
        # Identical replicates would otherwise make the likelihood unbounded.
        self.replicate_floor = (1e-5 * scale) ** 2

    def values(self, z: Array) -> tuple[ErrorValues, Callable[[ErrorValues], Array]]:
        """The values, and the map from a gradient in them to one in this model's part of z."""
        cov, cov_pullback = self.structure.covariance(z[: self._cov_size])
        serial = math.tanh(z[self._cov_size] / 2) if self.ar1 else 0.0
        if self.arma:
            return _with_arma(self.arma, z[1 : self.size], cov, cov_pullback)
        replicated = bool(self.layout.replicates)
        excess = math.exp(2 * z[self.size - 1]) if replicated else 0.0

        def pullback(by: ErrorValues) -> Array:
            gradient = np.empty(self.size)
            gradient[: self._cov_size] = cov_pullback(by.cov)
            if self.ar1:
                gradient[self._cov_size] = by.serial * (1 - serial**2) / 2
            if replicated:
                gradient[-1] = 2 * excess * by.replicate
            return gradient

        return ErrorValues(cov, serial, excess + self.replicate_floor if replicated else 0.0), pullback

    def reported(self, z: Array) -> dict[str, float]:
        """The parameters as users see them."""
        named = self.structure.reported(z[: self._cov_size])
        if self.ar1:
            named["ar1"] = math.tanh(z[self._cov_size] / 2)
        if self.arma:
            coefficients = self.values(z)[0].arma
            named["sigma_innovation"] = named["sigma"] / math.sqrt(Process(coefficients).variance)
            for name, order, row in zip(("ar", "ma"), (self.arma.p, self.arma.q), coefficients, strict=True):
                named |= {f"{name}[{lag + 1}]": row[lag] for lag in range(order)}
        if self.layout.replicates:
            named["sigma_replicate"] = math.sqrt(math.exp(2 * z[self.size - 1]) + self.replicate_floor)
        return named

    @cached_property
    def replicate_share(self) -> float:
        """The part of a replicate's noise variance that a typical cell mean keeps."""
        return float(np.mean(1 / np.unique(self.layout.cell, return_counts=True)[1]))

    def best_average(self, values: ErrorValues) -> tuple[Array, float]:
        """The weights of the least noisy average of the series in a period, and its noise variance."""
        cov = values.cov
        if values.replicate:
            cov = add_to_diagonal(cov.copy(), values.replicate * self.replicate_share)
        if self.structure.compound:
            return np.full(len(cov), 1 / len(cov)), self.typical * cov[0].sum() / len(cov)
        weights = inverse(cov)[0].sum(axis=0)
        precision = weights.sum()
        return weights / precision, self.typical / precision

    def through_noise(self, by: ErrorValues, weights: Array, by_noise: float) -> ErrorValues:
        """Add to a gradient the part that comes through the noise variance of `best_average`."""
        scaled, by_replicate = self.typical * by_noise * weights, by.replicate
        if self.layout.replicates:
            by_replicate += self.replicate_share * float(scaled @ weights)
        return ErrorValues(by.cov + scaled[:, None] * weights, by.serial, by_replicate, by.arma, by.random)

    def is_singular(self, values: ErrorValues, tolerance: float = 1e-4) -> bool:
        """Whether some combination of the series has all but no noise."""
        cov = values.cov + values.replicate * self.replicate_share * np.eye(len(values.cov))
        sd = np.sqrt(cov.diagonal())
        return bool(sd.min() < 1e-4 * sd.max() or np.linalg.eigvalsh(cov / sd / sd[:, None])[0] < tolerance)

    def simulate(self, values: ErrorValues, rng: np.random.Generator, size: int) -> Array:
        """(rows, size)"""
        errors = simulate_errors(self.layout, values, rng, size)
        return errors if self.row_sd is None else errors * self.row_sd[:, None]

    def repeats(self, level: Index) -> str | None:
        """Why random intercepts of these levels would add nothing, if that is so."""
        if np.bincount(level).max() == 1 and (self.layout.replicates or not self.serial):
            return "each of its levels has one row, so it is the same as the noise"
        if not self.serial and same_partition(level, self.layout.cell):
            return "the rows of a period and series share a random effect already, whose standard deviation is sigma"
        return self._repeats_period(level) if self.structure.correlated else None

    def _repeats_period(self, level: Index) -> str | None:
        if self.serial or not same_partition(level, self.layout.period):
            return None
        return "the correlation between the errors of the series is a shared effect of the period already"

    def unweighted(self) -> "ErrorModel":
        plain = copy.copy(self)
        plain.row_sd = None
        return plain

    def noise(self, data: Array) -> Noise:
        """The fastest way to work with V that is exact for this layout."""
        if self.row_sd is not None:
            return ScaledNoise(self.unweighted().noise, self.row_sd, data)
        layout = self.layout
        if self.arma:
            places = layout.steps - layout.steps[0]
            size = int(places[-1]) + 1
            limits.require_memory(
                "ARMA errors with this many absent periods",
                100.0 * size * (size - len(places) + data.shape[1]),
                "Use ar1=True, or fit one unbroken stretch.",
            )
            return GappedNoise(ArmaNoise, places, size, data)
        if self.ar1 and noise_long.suits(layout, data.shape[1]):
            return noise_long.LongNoise(layout, data)
        if self.ar1:
            limits.require_memory(
                "ar1=True with this many empty or replicated cells",
                64.0 * float(uncertain_cells(layout).sum()) ** 2,
                "Average the replicates, or leave out series that are mostly missing.",
            )
            return GridNoise(layout, data, SerialCells(layout))
        if self.structure.compound and not layout.replicates:
            return CompoundNoise(layout, data)
        limits.require_memory(
            "This error structure",
            32.0 * layout.counts.size * (data.shape[1] + layout.n_series),
            'Use errors="exchangeable" with one row for each period and series, or fewer series.',
        )
        return GridNoise(layout, data, PatternCells(layout))


def _with_arma(
    arma: ARMA, z: Array, cov: Array, cov_pullback: Pullback
) -> tuple[ErrorValues, Callable[[ErrorValues], Array]]:
    """z holds the partial autocorrelations of the two polynomials, which makes them stationary and invertible."""
    (ar, by_ar), (ma, by_ma) = stable_coefficients(z[: arma.p]), stable_coefficients(z[arma.p :])
    coefficients = np.zeros((2, max(arma.p, arma.q)))
    coefficients[0, : arma.p], coefficients[1, : arma.q] = ar, -ma

    def pullback(by: ErrorValues) -> Array:
        return np.concatenate([cov_pullback(by.cov), by.arma[0, : arma.p] @ by_ar, -by.arma[1, : arma.q] @ by_ma])

    return ErrorValues(cov, arma=coefficients), pullback


def _require_one_series(errors: ErrorModel, arma: ARMA, shared_columns: int) -> None:
    periods, series = errors.layout.shape
    if errors.ar1:
        raise BayestfError("ARMA errors take the place of ar1=True. Give only one of the two.")
    if series > 1 or errors.layout.replicates:
        found = f"{series} series" if series > 1 else "replicates"
        raise BayestfError(
            f"ARMA errors need one series with one row for each period, and there are {found}. Use ar1=True."
        )
    if periods < (needed := shared_columns + 3 * (arma.p + arma.q) + 2):
        raise BayestfError(f"Too few periods: {arma} errors need at least {needed}, not {periods}. Lower the orders.")


def require_identified(errors: ErrorModel, panel: Panel, structure: str, shared_columns: int) -> None:
    """Refuse an error structure that these data cannot inform."""
    (periods, series), ar1, seen = panel.shape, errors.ar1, errors.layout.counts > 0
    if errors.arma:
        _require_one_series(errors, errors.arma, shared_columns)
    simpler = 'Use errors="exchangeable".'
    if ar1 and periods < shared_columns + 4:
        raise BayestfError(f"Too few periods: ar1=True needs at least {shared_columns + 4}, not {periods}.")
    if series > 1 and structure in ("diagonal", "unstructured") and seen.sum(axis=0).min() < 2:
        label = panel.series_labels[int(seen.sum(axis=0).argmin())]
        raise BayestfError(f"Series {label!r} has one period, too few for a variance of its own. {simpler}")
    if series == 1 or structure != "unstructured":
        return
    limits.require_at_most("Series with unstructured errors", series, limits.UNSTRUCTURED_SERIES, simpler)
    if periods <= series + shared_columns:
        raise BayestfError(
            f"Too few periods: unstructured errors for {series} series need more than "
            f"{series + shared_columns}, and there are {periods}. {simpler}"
        )
    together = seen.T.astype(int) @ seen
    if together.min() < 3:
        pair = [panel.series_labels[i] for i in np.unravel_index(together.argmin(), together.shape)]
        raise BayestfError(
            f"Series {pair[0]!r} and {pair[1]!r} share {count(int(together.min()), 'period')}, too few to "
            f"estimate their correlation. {simpler}"
        )
