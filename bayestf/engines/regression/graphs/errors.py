"""A panel's errors in PyMC: normal ones as the likelihood, and latent ones as a part of the predictor."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Index, Named, Tensor
from bayestf.core.graphs import Pointwise, WithGradient, data, dims, one_by_one, stable_polynomial
from bayestf.engines.regression.covariances.error_model import ErrorModel
from bayestf.engines.regression.generalized.latent_effects import LatentErrors
from bayestf.engines.regression.graphs.rows import GraphRows
from bayestf.engines.regression.model.regression import Regression
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.solvers.simulation import simulate_errors


def panel_errors(errors: ErrorModel, named: Named) -> tuple[ErrorValues, Tensor]:
    """The error values, and the noise variance of a period's best average."""
    size = errors.layout.n_series
    cov = pm.Deterministic("error_cov", pt.as_tensor(errors.structure.graph(named)))
    replicate = named["sigma_replicate"] ** 2 + errors.replicate_floor if errors.layout.replicates else 0.0
    values = ErrorValues(cov, named["ar1"] if errors.ar1 else 0.0, replicate)
    if errors.shared_ar1:
        values = values._replace(shared_serial=named["ar1_shared"])
    if arma := errors.arma:
        ar, ma = stable_polynomial("ar", named.get("ar"), arma.p), stable_polynomial("ma", named.get("ma"), arma.q, -1)
        width = max(arma.p, arma.q)
        rows = [pt.concatenate([ar, np.zeros(width - arma.p)]), pt.concatenate([ma, np.zeros(width - arma.q)])]
        values = values._replace(arma=pt.stack(rows))
    cell_cov = cov + replicate * errors.replicate_share * np.eye(size)
    return values, errors.typical / pt.linalg.solve(cell_cov, np.ones(size), assume_a="pos").sum()


def observe(model: Regression, rows: GraphRows, name: str, mean: Tensor, series: Tensor, errors: ErrorValues) -> None:
    """A full grid of correlated series is observed as (period, series), and anything else by row.

    Where errors link rows, the log-likelihood has a value for each period, given the earlier ones.
    """
    layout, cov, weights = model.layout, pt.as_tensor(errors.cov), rows.design.weights
    has_periods_apart = not model.errors.serial and not layout.replicates
    is_grid = has_periods_apart and rows.are_fitted and weights is None and layout.counts.all()
    if is_grid and model.errors.structure.correlated:
        grid = data(f"{name}_values", rows.y.reshape(layout.shape), "period", "series")
        pm.MvNormal(name, mean.reshape((-1, layout.n_series)), cov=cov, observed=grid, dims=dims("period", "series"))
        return

    y = rows.data(f"{name}_values", rows.y)
    row_sd = pt.ones_like(mean) if weights is None else rows.data("weights_data", weights) ** -0.5
    if has_periods_apart and not model.errors.structure.correlated:
        pm.Normal(name, mean, pt.sqrt(pt.diag(cov))[series] * row_sd, observed=y, dims=dims("row"))
        return
    density = Pointwise(partial(_by_period, model), len(layout.steps), WithGradient(partial(_gaussian, model)))
    serial = pt.as_tensor(_serial_of(model.errors, errors), dtype="float64")
    pm.CustomDist(
        name,
        mean,
        cov,
        serial,
        pt.as_tensor(errors.replicate, dtype="float64"),
        rows.data("period_index", rows.steps),
        series,
        row_sd,
        logp=lambda value, mean, cov, serial, replicate, *places: density(value - mean, cov, serial, replicate),
        random=one_by_one(_simulate),
        signature=f"(n),(s,s),({','.join('pq'[: serial.ndim])}),(),(n),(n),(n)->(n)",
        observed=y,
        dims=dims("row"),
    )


def _serial_of(errors: ErrorModel, values: ErrorValues) -> Any:
    """The correlation of AR(1) errors, or both such correlations, or the coefficients of ARMA errors."""
    if errors.arma:
        return values.arma
    return [values.serial, values.shared_serial] if errors.shared_ar1 else values.serial


def _values(cov: Array, serial: Array, replicate: Array) -> ErrorValues:
    """The inverse of `_serial_of`."""
    if np.ndim(serial) == 2:
        return ErrorValues(cov, arma=serial)
    if np.ndim(serial) == 1:
        return ErrorValues(cov, float(serial[0]), float(replicate), shared_serial=float(serial[1]))
    return ErrorValues(cov, float(serial), float(replicate))


def _gaussian(model: Regression, residuals: Array, cov: Array, serial: Array, replicate: Array) -> list[Any]:
    precision = model.errors.solver(residuals[:, None]).at(_values(cov, serial, replicate))
    value = -0.5 * (precision.logdet + precision.gram[0, 0] + len(residuals) * LOG_2PI)
    grad = precision.gradient(np.ones((1, 1)))
    grad_serial = _serial_of(model.errors, grad)
    return [value, -precision.solve(residuals[:, None])[:, 0], grad.cov, grad_serial, grad.replicate]


def _by_period(model: Regression, residuals: Array, *values: Array) -> Array:
    return model.errors.sequential_loglik(_values(*values), residuals)


def _simulate(
    rng: np.random.Generator,
    mean: Array,
    cov: Array,
    serial: Array,
    replicate: Array,
    steps: Index,
    series: Index,
    row_sd: Array,
) -> Array:
    """For rows in any order."""
    distinct, period = np.unique(steps, return_inverse=True)
    in_time, across = np.indices((len(distinct), len(cov))).reshape(2, -1)
    grid = simulate_errors(Layout(in_time, across, distinct, len(cov)), _values(cov, serial, replicate), rng, 1)
    return mean + row_sd * (grid[period * len(cov) + series, 0] + rng.normal(0, np.sqrt(replicate), len(mean)))


def latent_errors(errors: LatentErrors, rows: GraphRows, named: Named, series: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's, and their covariance. New rows have new ones."""
    size = errors.layout.n_series if errors.of_cells else 1
    cov = pt.as_tensor(errors.structure.graph(named))[:size, :size]
    steps, period = np.unique(rows.steps, return_inverse=True)
    name, shape = "error_scores" if rows.are_fitted else "new_error_scores", (len(steps), size)
    scores = _serial_scores(name, named["ar1"], steps, shape) if errors.ar1 else pm.Normal(name, shape=shape)
    cells = pt.dot(scores, pt.linalg.cholesky(cov).T)
    return cells[rows.data("period_index", period), series if errors.of_cells else 0], cov


def _serial_scores(name: str, rho: Tensor, steps: Array, shape: tuple[int, int]) -> Tensor:
    def logp(scores: Tensor, carry: Tensor) -> Tensor:
        fresh = (scores[1:] - carry[1:] * scores[:-1]) ** 2 / (1 - carry[1:] ** 2) + pt.log1p(-(carry[1:] ** 2))
        return -0.5 * ((scores[0] ** 2).sum() + fresh.sum() + np.prod(shape) * LOG_2PI)

    def draw(rng: np.random.Generator, carry: Array) -> Array:
        scores = rng.standard_normal(shape)
        for t in range(1, len(scores)):
            scores[t] = carry[t] * scores[t - 1] + np.sqrt(1 - carry[t] ** 2) * scores[t]
        return scores

    carry = pt.specify_shape(pt.as_tensor(rho) ** np.append(1, np.diff(steps))[:, None] * np.ones(shape), shape)
    return pm.CustomDist(
        name,
        carry,
        logp=logp,
        random=one_by_one(draw),
        support_point=lambda rv, size, carry: 0 * carry,
        signature="(t,s)->(t,s)",
    )
