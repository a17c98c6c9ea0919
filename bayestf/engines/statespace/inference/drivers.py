"""What is inferred about the drivers of states: their degrees, their curves, the test, and scenarios."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, suggestion, warn
from bayestf.core.records import TestResult
from bayestf.data.drivers.changes import Change, changed_record, columns_read
from bayestf.engines.statespace.data.weather import windows_of
from bayestf.engines.statespace.inference.estimate import default_starts, estimate, starting_points
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.model.starts import curvature_along, mean_places
from bayestf.engines.statespace.model.statespace import States, StateSpace
from bayestf.engines.statespace.model.written import Written
from bayestf.inference.score_test import SIMULATIONS, calibrated_test, on_sphere, whitened
from bayestf.inference.uncertainty import NormalUncertainty, SampledUncertainty, SkewedUncertainty, Uncertainty
from bayestf.io.columns import folded
from bayestf.io.table import as_list
from bayestf.numerics.kalman.filter import Inputs, Kalman, along
from bayestf.numerics.linalg import blas_threads
from bayestf.terms.base import outside_range
from bayestf.terms.forms import MOST_DEGREE, AlmonCurve


def with_degrees(written: Written) -> Written:
    """With the degree chosen of each Almon polynomial that was given none."""
    forcing = written.model.forcing
    for name, term in forcing.terms.items() if forcing else ():
        if not isinstance(curve := term.curve, AlmonCurve) or curve.degree(written.chosen) is not None:
            continue
        room = min(term.size - 1, (written.data.axis.size - len(written.model.names)) // 3)
        scored = []
        for degree in range(curve.lowest_degree, min(curve.lowest_degree + max(room, 0), MOST_DEGREE) + 1):
            candidate = replace(written, chosen={**written.chosen, f"{name}_degree": degree})
            model = candidate.twin().model
            loglik = estimate(model, starting_points(model, 3)).loglik
            scored.append((_price(curve.form.criterion, len(model.names), model.observed) - 2 * loglik, candidate))
        written = min(scored, key=lambda pair: pair[0])[1]
    return written


def _price(criterion: str, parameters: int, observed: int) -> float:
    """As everywhere in MARSS, AIC has its correction for short series."""
    if criterion == "bic":
        return parameters * math.log(observed)
    return 2 * parameters * observed / max(observed - parameters - 1, 0.5)


def curve_uncertainty(fitted: StateFitted, name: str, state: int | None, uncertain: bool) -> Uncertainty:
    """Of the common curve, or a state's own. A fit keeps its estimate, and adds how far other θ would move it."""
    model = fitted.model
    assert model.forcing is not None
    term = model.forcing.terms[name]
    if fitted.has_draws:
        drawn = model.split_latent(fitted.latent_draws[1])
        draws = drawn[term.variation.name][:, state] if term.variation and state is not None else drawn[name]
        return (SkewedUncertainty if term.curve.is_skewed else SampledUncertainty)(draws)

    def moments(theta: Array) -> tuple[Array, Array]:
        given = States(model, theta)
        assert given.priors is not None
        return given.priors.posterior(given.kalman, name, state)

    with blas_threads(0):
        mean, cov = moments(fitted.posterior.hyper)
        if not fitted.is_estimated:
            return NormalUncertainty(mean, cov)
        if not uncertain:
            return NormalUncertainty(mean, cov + _of_levels(fitted, lambda theta: moments(theta)[0] - mean))
        others = [moments(theta) for theta in fitted.thetas(300)]
    cov = np.mean([own + np.outer(other - mean, other - mean) for other, own in others], axis=0)
    return NormalUncertainty(mean, cov, max(model.data.axis.size - len(model.names), 3))


def _of_levels(fitted: StateFitted, moved: Callable[[Array], Array]) -> Array:
    """What the parameters of the mean add to a curve's covariance, where B and the variances are known."""
    model, theta = fitted.model, fitted.posterior.hyper
    steps = np.eye(len(theta))[mean_places(model)] * model.units
    if not len(steps):
        return np.zeros(())
    bend = curvature_along(model, theta, steps)
    slopes = np.array([moved(theta + step) for step in steps])
    return slopes.T @ np.linalg.pinv(bend) @ slopes


def curves_are_zero(written: Written, names: Sequence[str], rng: np.random.Generator) -> TestResult:
    """As in a regression, from the innovations of the model without them. Its means and its B are partialled out."""
    forcing, smaller = written.twin().model.forcing, written.twin()
    assert forcing is not None
    for name in names:
        smaller = smaller.without(name)
    null, terms = smaller.model, [forcing.terms[name] for name in names]
    theta = estimate(null, starting_points(null, min(default_starts(null), 10))).hyper
    columns = np.concatenate([forcing.windows[term.name] - term.centre for term in terms], axis=2)
    # B is left out: where the null data hardly determine it, its observed information makes the test too eager.
    steps = 1e-5 * np.eye(len(theta))[np.asarray(mean_places(null), int)] * null.units
    with blas_threads(0):
        slope, information = _information(null, theta, columns)
        cross = np.array([_information(null, theta + step, columns)[0] - slope for step in steps]).reshape(
            -1, len(slope)
        )
        bend = curvature_along(null, theta, steps)
    if len(steps):
        information = information - cross.T @ np.linalg.pinv((bend + bend.T) / 2, 1e-9) @ cross
    # At the estimates, the squares of the standardized innovations sum to about their number.
    seen = null.observed - null.diffuse * len(null.states)
    gram = np.block([[information, slope[:, None]], [slope, seen]])
    part = whitened(gram, seen - len(steps), 1e-8 * information.trace())
    return calibrated_test([part], on_sphere(part, rng, SIMULATIONS), [term.curve.alternatives() for term in terms])


def _information(null: StateSpace, theta: Array, columns: Array) -> tuple[Array, Array]:
    """The likelihood's slope at zero in the coefficients of more columns, and minus its curvature."""
    system, size = null.assembly.system(theta), columns.shape[2]
    own = system.inputs or Inputs(columns[..., :0], np.zeros(0), np.zeros((0, 0)))
    root = scipy.linalg.block_diag(own.root, np.zeros((size, 0)))
    inputs = Inputs(np.concatenate([own.columns, columns], axis=2), np.append(own.mean, np.zeros(size)), root)
    slope, information = Kalman(system._replace(inputs=inputs), null.data.y).input_information()
    return slope[-size:], information[-size:, -size:]


def scenario_table(fitted: StateFitted, changes: Any, by: Any, level: float) -> pd.DataFrame:
    """The change enters the states from the first step on, and B carries it forward."""
    model, data = fitted.model, fitted.model.data
    changed, (thetas, latent) = _changed_windows(fitted, Change.listed(changes)), fitted.latent_draws
    if not fitted.has_draws:
        thetas = np.vstack([fitted.posterior.hyper, thetas])
        latent = np.vstack([States(model, fitted.posterior.hyper).mean(), latent])
    kept = [{"time": data.axis.name}.get(folded(name), name) for name in ([] if by is None else as_list(by))]
    for name in kept:
        require_choice("by", name, (data.axis.name, "series"))
    index = pd.MultiIndex.from_product([data.axis.index(), data.names], names=[data.axis.name, "series"])

    assert model.forcing is not None
    plain, found = model.assembled(None, None), []
    before = {name: model.forcing.windows[name] for name in changed}
    for theta, drawn in zip(thetas, map(model.split_latent, latent), strict=True):
        system = plain.system(theta)
        entering = model.forcing.entering(changed, drawn) - model.forcing.entering(before, drawn)
        moved = system._replace(U=0 * system.U).propagate(0 * system.x0[0], entering[..., None])
        found.append((along(system.Z, len(moved)) @ moved).ravel())
    table = pd.DataFrame(np.transpose(found), index)
    means = table.groupby(kept, sort=False).mean() if kept else table.mean().to_frame("change").T
    band = SampledUncertainty(means.to_numpy().T).band(level)
    result = (band if fitted.has_draws else band._replace(estimate=means[0].to_numpy())).table(means.index)
    result.attrs["uncertainty"] = f"{100 * level:g}% intervals for the change in the series. {fitted.allows_for(True)}"
    return result


def _changed_windows(fitted: StateFitted, changes: list[Change]) -> dict[str, Array]:
    model, drivers = fitted.model, fitted.written.drivers
    assert model.forcing is not None
    known = [name for driver in drivers for name in columns_read(driver)]
    for change in changes:
        if not any(map(change.is_of, known)):
            raise BayestfError(
                f"In a MARSS model a scenario changes a column of a driver's table, and {change.column!r} is none. "
                f"{suggestion(change.column, known)}"
            )
    changed, times = {}, model.data.axis.index()[model.tinitx :]
    for driver in drivers:
        if (record := changed_record(driver, changes, drivers)) is not None:
            old, new = model.forcing.windows[driver.name], windows_of(driver, record, times, model.states, "")[0]
            changed[driver.name] = np.concatenate([old[: model.tinitx], new])
            warn_of_extrapolation(driver.name, old, new)
    return changed


def warn_of_extrapolation(name: str, fitted: Array, new: Array) -> None:
    if (outside := outside_range(fitted.sum(axis=2).ravel(), new.sum(axis=2).ravel())).any():
        warn(f"This extrapolates: {outside.mean():.0%} of the new windows of {name!r} lie outside the fitted range.")
