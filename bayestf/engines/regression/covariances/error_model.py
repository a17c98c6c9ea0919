"""The errors of a panel: Ω within periods, AR(1) or ARMA between them, and the noise of replicates."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, Pullback
from bayestf.core.errors import BayestfError, count
from bayestf.core.forms import ARMA
from bayestf.core.hyper import Bounded, Hyper, Signed, sd_hyper, total_size
from bayestf.core.priors import Beta
from bayestf.engines.regression.covariances.structures import COVARIANCES, Covariance, Independent
from bayestf.engines.regression.data.panel import Panel
from bayestf.io.columns import same_partition
from bayestf.numerics.correlation import stable_coefficients
from bayestf.numerics.linalg import add_to_diagonal, inverse
from bayestf.numerics.solvers import serial
from bayestf.numerics.solvers.added import GappedSolver
from bayestf.numerics.solvers.arma import ArmaSolver, Process
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues, Layout, ScaledSolver, best_weights
from bayestf.numerics.solvers.compound import CompoundSerialSolver, CompoundSolver
from bayestf.numerics.solvers.grid import GridSolver, PatternCells
from bayestf.numerics.solvers.serial import SerialCells, uncertain_cells
from bayestf.numerics.solvers.simulation import simulate_errors

AR1 = Hyper("ar1", Beta(1, 1), (-9.0, 9.0))
SHARED_AR1 = replace(AR1, name="ar1_shared")
_SHORT_SERIES = 200
_SPARSE_OVERHEAD = 3e7
"""The operations that take as long as SciPy needs to set up the sparse matrices of one evaluation."""
WITHIN_PERIODS = {"exchangeable": "independent", "unstructured": "diagonal"}
"""What is left of a structure once the formula has an effect for each period."""


def automatic_structure(panel: Panel, family: str) -> tuple[str, str]:
    """The structure that `errors="auto"` stands for, and why."""
    periods, series = panel.shape
    if series == 1:
        shrinks = any(curve.shrinks for curve in panel.design.drivers.values())
        if lacks_dispersion(panel, family) and shrinks and len(panel.y) == periods <= _SHORT_SERIES:
            return "diagonal", "the curve of a short series could take up overdispersion unseen"
        return "independent", "one series"
    if panel.has_period_effects:
        errors = "independent" if family == "gaussian" else "exchangeable"
        return errors, "the formula has an effect for each period"
    if family != "gaussian":
        return "exchangeable", "the series share their good and bad periods"
    sizes = f"{count(periods, 'period')} for {series} series"
    if periods < 5 * series:
        return "exchangeable", f"{sizes} is fewer than five per series"
    if series > limits.UNSTRUCTURED_SERIES:
        return "exchangeable", f"{series} series are too many for an unstructured covariance"
    complete = int(panel.layout.counts.all(axis=1).sum())
    if complete < series + 2:
        return "exchangeable", f"all {series} series are observed together in only {count(complete, 'period')}"
    if still := panel.still_series():
        return (
            "exchangeable",
            f"{still[0]!r} hardly varies, and would take all the weight in an unstructured covariance",
        )
    return "unstructured", f"{sizes} is five or more per series"


def lacks_dispersion(panel: Panel, family: str) -> bool:
    """Whether only latent errors can let the response vary more than its family says."""
    return family == "poisson" or (panel.design.trials is not None and panel.design.trials.max() > 1)


def rows_apart(series: Index, n_series: int) -> Layout:
    """The layout of rows that share no error: each is a period of its own."""
    return Layout(np.arange(len(series)), series, np.arange(len(series)), n_series)


class ErrorModel:
    """From hyperparameters to `ErrorValues`. Its own come first in z: Ω's, then AR(1) or ARMA, then replicates.

    A row's error is divided by the square root of its weight. With `shared_ar1`, what correlated series share has an
    AR(1) of its own.
    """

    of_cells = True
    """Whether each period and series has an error of its own."""

    def __init__(
        self,
        layout: Layout,
        labels: tuple[str, ...],
        structure: str | type[Covariance],
        scale: float,
        *,
        ar1: bool,
        shared_ar1: bool = False,
        arma: ARMA | None = None,
        weights: Array | None = None,
    ) -> None:
        self.layout, self.ar1, self.arma = layout, ar1, arma
        self.serial = ar1 or arma is not None
        self._row_noise = "is the same as the noise" if layout.replicates or not self.serial else None
        """What an effect of each row would be, if the rows have independent noise already."""
        self.row_sd = None if weights is None else weights**-0.5
        self.typical = 1.0 if weights is None else float(np.mean(1 / weights))
        """The variance of a typical row, over that of a row of weight one."""
        scale /= math.sqrt(self.typical)
        # Identical replicates would otherwise make the likelihood unbounded.
        self.replicate_floor = (1e-5 * scale) ** 2

        kind = COVARIANCES[structure] if isinstance(structure, str) else structure
        within_periods = kind(labels, scale) if layout.n_series > 1 else Independent(labels, scale)
        self.shared_ar1 = ar1 and shared_ar1 and within_periods.correlated
        self._replicate_hypers = [sd_hyper("sigma_replicate", scale)] if layout.replicates else []
        self._set_structure(within_periods)

    def _set_structure(self, structure: Covariance) -> None:
        """Take this as Ω, and lay out the hyperparameters."""
        self.structure, self.hypers = structure, structure.hypers()
        self.cov_size = total_size(self.hypers)
        if self.ar1:
            self.hypers += [AR1, SHARED_AR1] if self.shared_ar1 else [AR1]
        if self.arma:
            orders = {"ar": self.arma.p, "ma": self.arma.q}
            self.hypers += [Hyper(name, Beta(1, 1), (-12.0, 12.0), order) for name, order in orders.items() if order]
        self.hypers += self._replicate_hypers
        self.size = total_size(self.hypers)

    def require_identified(self, panel: Panel, shared_columns: int) -> None:
        """Refuse errors that these data cannot inform."""
        if self.arma:
            _require_one_series(self, self.arma, shared_columns)
        if panel.has_period_effects:
            shared_columns = 1  # the errors are measured between the series
        if self.ar1 and len(panel.steps) < shared_columns + 4:
            raise BayestfError(
                f"Too few periods: ar1=True needs at least {shared_columns + 4}, not {len(panel.steps)}."
            )
        self.structure.require_identified(self.layout.counts > 0, shared_columns)

    def values(self, z: Array) -> tuple[ErrorValues, Callable[[ErrorValues], Array]]:
        """The values, and the map from a gradient in them to one in this model's part of z."""
        cov, cov_pullback = self.structure.covariance(z[: self.cov_size])
        serial = math.tanh(z[self.cov_size] / 2) if self.ar1 else 0.0
        if self.arma:
            return _with_arma(self.arma, z[1 : self.size], cov, cov_pullback)
        shared = math.tanh(z[self.cov_size + 1] / 2) if self.shared_ar1 else None
        replicated = bool(self._replicate_hypers)
        excess = math.exp(2 * z[self.size - 1]) if replicated else 0.0

        def pullback(grad: ErrorValues) -> Array:
            gradient = np.empty(self.size)
            gradient[: self.cov_size] = cov_pullback(grad.cov)
            if self.ar1:
                gradient[self.cov_size] = grad.serial * (1 - serial**2) / 2
            if shared is not None:
                gradient[self.cov_size + 1] = grad.serial_of_average * (1 - shared**2) / 2
            if replicated:
                gradient[-1] = 2 * excess * grad.replicate
            return gradient

        replicate = excess + self.replicate_floor if replicated else 0.0
        return ErrorValues(cov, serial, replicate, shared_serial=shared), pullback

    def reported(self, z: Array) -> dict[str, float]:
        """The parameters as users see them."""
        named = self.structure.reported(z[: self.cov_size])
        if self.ar1:
            named["ar1"] = Bounded(math.tanh(z[self.cov_size] / 2))
        if self.shared_ar1:
            named["ar1_shared"] = Bounded(math.tanh(z[self.cov_size + 1] / 2))
        if self.arma:
            coefficients = self.values(z)[0].arma
            named["sigma_innovation"] = named["sigma"] / math.sqrt(Process(coefficients).variance)
            for name, order, row in zip(("ar", "ma"), (self.arma.p, self.arma.q), coefficients, strict=True):
                named |= {f"{name}[{lag + 1}]": Signed(row[lag]) for lag in range(order)}
        if self._replicate_hypers:
            named["sigma_replicate"] = math.sqrt(math.exp(2 * z[self.size - 1]) + self.replicate_floor)
        return named

    def expected_information(self, z: Array) -> Array:
        """Fisher's, of Ω's entries of z, as if the periods were independent and had no other terms. Zero elsewhere."""
        own, (periods, series), seen = z[: self.cov_size], self.layout.shape, self.layout.counts > 0
        values, together = self.values(z)[0], seen[:, :, None] & seen[:, None]
        moved = np.array([self.structure.covariance(own + step)[0] for step in 1e-6 * np.eye(len(own))])
        slopes = (moved - values.cov).reshape(len(own), -1) / 1e-6
        cov = self.cell_cov(values)
        within = (np.linalg.inv(np.where(together, cov, np.eye(series))) * together).reshape(periods, -1)
        pairs = (within.T @ within).reshape((series,) * 4).swapaxes(1, 2).reshape(series**2, -1)
        return np.pad(0.5 * slopes @ pairs @ slopes.T, (0, len(z) - len(own)))

    @cached_property
    def replicate_share(self) -> float:
        """The part of a replicate's noise variance that a typical cell mean keeps."""
        return float(np.mean(1 / np.unique(self.layout.cell, return_counts=True)[1]))

    def cell_cov(self, values: ErrorValues) -> Array:
        """Of a period's cell means: Ω, with what they keep of the replicates' noise."""
        if not values.replicate:
            return values.cov
        return add_to_diagonal(values.cov.copy(), values.replicate * self.replicate_share)

    def best_average(self, values: ErrorValues) -> tuple[Array, float]:
        """The weights of the least noisy average of the series in a period, and its noise variance."""
        cov = self.cell_cov(values)
        if self.structure.compound:
            return np.full(len(cov), 1 / len(cov)), self.typical * cov[0].sum() / len(cov)
        weights = inverse(cov)[0].sum(axis=0)
        precision = weights.sum()
        return weights / precision, self.typical / precision

    def through_noise(self, grad: ErrorValues, weights: Array, grad_noise: float) -> ErrorValues:
        """Add to a gradient the part that comes through the noise variance of `best_average`."""
        scaled, grad_replicate = self.typical * grad_noise * weights, grad.replicate
        if self.layout.replicates:
            grad_replicate += self.replicate_share * float(scaled @ weights)
        return grad._replace(cov=grad.cov + scaled[:, None] * weights, replicate=grad_replicate)

    def is_singular(self, values: ErrorValues, tolerance: float = 1e-4) -> bool:
        """Whether some combination of the series has all but no noise."""
        cov = self.cell_cov(values)
        sd = np.sqrt(cov.diagonal())
        return bool(sd.min() < 1e-4 * sd.max() or np.linalg.eigvalsh(cov / sd / sd[:, None])[0] < tolerance)

    def simulate(self, values: ErrorValues, rng: np.random.Generator, size: int) -> Array:
        """(rows, size)"""
        errors = simulate_errors(self.layout, values, rng, size)
        return errors if self.row_sd is None else errors * self.row_sd[:, None]

    def sequential_loglik(self, values: ErrorValues, errors: Array) -> Array:
        """log p(a period's errors | those of earlier periods), for each period. The sum is their joint density."""
        from bayestf.numerics.kalman.sequential import row_logliks

        layout, cov = self.layout, values.cov
        if self.arma:
            transition, correlation = Process(values.arma).markov()
            cov = cov[0, 0] * correlation
        else:
            of_average = (values.serial_of_average - values.serial) * best_weights(cov)[0]
            transition = values.serial * np.eye(len(cov)) + of_average
        gaps, move = np.unique(np.diff(layout.steps[layout.period], prepend=layout.steps[0]), return_inverse=True)
        moves = np.array([np.linalg.matrix_power(transition, gap) for gap in gaps])
        sd = np.ones(len(errors)) if self.row_sd is None else self.row_sd
        rows = row_logliks(errors / sd, layout.series, move - 1, moves[1:], np.array(cov, order="C"), values.replicate)
        return np.bincount(layout.period, rows - np.log(sd))

    def repeats(self, level: Index) -> str | None:
        """Why random intercepts of these levels would add nothing, if that is so."""
        if np.bincount(level).max() == 1 and self._row_noise:
            return f"each of its levels has one row, so it {self._row_noise}"
        if not self.serial and self.of_cells and same_partition(level, self.layout.cell):
            return "the rows of a period and series share a random effect already, whose standard deviation is sigma"
        if not self.serial and self.structure.correlated and same_partition(level, self.layout.period):
            return "the correlation between the errors of the series is a shared effect of the period already"
        return None

    def unweighted(self) -> "ErrorModel":
        plain = copy.copy(self)
        plain.row_sd = None
        return plain

    def solver(self, data: Array) -> CovarianceSolver:
        """The fastest way to work with V that is exact for this layout."""
        if self.row_sd is not None:
            return ScaledSolver(self.unweighted().solver, self.row_sd, data)
        layout = self.layout
        if self.arma:
            places = layout.steps - layout.steps[0]
            size = int(places[-1]) + 1
            limits.require_memory(
                "ARMA errors with this many absent periods",
                100.0 * size * (size - len(places) + data.shape[1]),
                "Use ar1=True, or fit one unbroken stretch.",
            )
            return GappedSolver(ArmaSolver, places, size, data)
        if self.ar1 and serial.suits(layout, data.shape[1]):
            return serial.LongSolver(layout, data)
        if self.ar1:
            return self._serial_solver(data)
        if self.structure.compound and not layout.replicates:
            return CompoundSolver(layout, data)
        limits.require_memory(
            "This error structure",
            32.0 * layout.counts.size * (data.shape[1] + layout.n_series),
            'Use errors="exchangeable" with one row for each period and series, or fewer series.',
        )
        return GridSolver(layout, data, PatternCells(layout))

    def _serial_solver(self, data: Array) -> CovarianceSolver:
        layout, (periods, series), width = self.layout, self.layout.shape, data.shape[1]
        uncertain = uncertain_cells(layout).sum(axis=1).astype(float)
        by_grid = 4.0 * periods * series * width * (series + width) + 6 * (uncertain**2 * (uncertain + width)).sum()
        if self.structure.compound and not layout.replicates and 10.0 * periods**3 + _SPARSE_OVERHEAD < by_grid:
            return CompoundSerialSolver(layout, data)
        limits.require_memory(
            "ar1=True with this many series, or empty or replicated cells",
            32.0 * periods * series * (series + width) + 200 * (uncertain**2).sum(),
            'Average the replicates, or use errors="exchangeable".',
        )
        return GridSolver(layout, data, SerialCells(layout))


def _with_arma(
    arma: ARMA, z: Array, cov: Array, cov_pullback: Pullback
) -> tuple[ErrorValues, Callable[[ErrorValues], Array]]:
    """z holds the partial autocorrelations of the two polynomials, which makes them stationary and invertible."""
    (ar, grad_ar), (ma, grad_ma) = stable_coefficients(z[: arma.p]), stable_coefficients(z[arma.p :])
    coefficients = np.zeros((2, max(arma.p, arma.q)))
    coefficients[0, : arma.p], coefficients[1, : arma.q] = ar, -ma

    def pullback(grad: ErrorValues) -> Array:
        return np.concatenate(
            [cov_pullback(grad.cov), grad.arma[0, : arma.p] @ grad_ar, -grad.arma[1, : arma.q] @ grad_ma]
        )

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
