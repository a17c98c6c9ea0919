"""The tables of a state-space result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing, require_choice
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.inference.future import Future
from bayestf.engines.statespace.model.statespace import StateSpace
from bayestf.inference.uncertainty import Band, SampledUncertainty, fixed_rng
from bayestf.io.columns import label
from bayestf.numerics.kalman.filter import Kalman, Moments, System

_ALL = 10**12
_INTERVALS = ("confidence", "prediction")


def params_table(fitted: StateFitted, level: float) -> pd.DataFrame:
    """A fit's intervals are normal; those of variances on the scale of their roots, and so never negative."""
    model, theta, index = fitted.model, fitted.posterior.hyper, pd.Index(fitted.model.names, name="parameter")
    if fitted.has_draws:
        draws = fitted.thetas(_ALL)[:, : len(index)]
        return SampledUncertainty(draws).around_medians(level).table(index)
    if not fitted.is_estimated:
        return Band(theta, *np.full((3, len(theta)), np.nan)).table(index)
    se, places = fitted.normal.standard_errors(), np.array(model.blocks.variances, int)
    reach = np.outer([-1, 1], ndtri((1 + level) / 2) * se)
    ends, sd = theta + reach, np.sqrt(theta[places]) + 1e-300
    ends[:, places] = np.maximum(sd + reach[:, places] / (2 * sd), 0) ** 2
    if (zero := places[theta[places] < 1e-7 * model.scales.units[places]]).size:
        se[zero], ends[0, zero], ends[1, zero] = np.nan, 0, np.quantile(fitted.thetas(2000)[:, zero], level, axis=0)
    if (own := model.is_smoothing).any():
        ends[:, own] = np.quantile(fitted.thetas(2000)[:, own], [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Band(theta, se, *ends).table(index)


def optima_table(fitted: StateFitted) -> pd.DataFrame:
    names = ["loglik", "starts", *fitted.model.names]
    table = pd.DataFrame(fitted.posterior.optima[:, : len(names)], columns=names)
    return table.astype({"starts": int}).set_axis(pd.RangeIndex(1, len(table) + 1, name="optimum"))


def matrix_frame(fitted: StateFitted, key: str, theta: Array) -> pd.DataFrame:
    """One that varies has time as the first level of its index."""
    model, data = fitted.model, fitted.model.data
    require_choice("matrix", key, model.matrices)
    values = model.matrices[key](theta[model.slices[key]])
    rows = data.names if key in ("Z", "A", "R", "D") else model.states
    columns = {"R": data.names, "C": data.c.names, "D": data.d.names, "A": [key], "U": [key], "x0": [key]}
    index = pd.Index(rows) if len(values) == 1 else pd.MultiIndex.from_product([data.axis.index(), rows])
    return pd.DataFrame(values.reshape(len(index), values.shape[2]), index, list(columns.get(key, model.states)))


def _long(band: Band, kind: str, names: Sequence[str], times: pd.Index, said: str) -> pd.DataFrame:
    table = band.table(pd.MultiIndex.from_product([names, times], names=[kind, times.name]))
    table.attrs["uncertainty"] = said
    return table


def no_backcast(model: StateSpace) -> str:
    """Why the first steps of some states are empty, or nothing if none are."""
    times, waits = model.data.axis.index(), model.unknown_states().sum(axis=0)
    late = [f"{name} before {label(times[wait])}" for name, wait in zip(model.states, waits, strict=True) if wait]
    reason = "with a diffuse start and this B, the model says nothing of a state until its series begin"
    return f"There is no estimate of {listing(late)}: {reason}." if late else ""


def _fitted_steps(model: StateSpace, band: Band, kind: str, unknown: Array, said: str) -> pd.DataFrame:
    """The table of the states or the series, empty where they are `unknown`."""
    is_unknown = unknown.T.ravel()
    if (np.isnan(band.estimate) & ~is_unknown).any():
        said += " They are empty until the data have settled the diffuse start."
    if is_unknown.any():
        said += f" {no_backcast(model)}"
    band = Band(*(np.where(is_unknown, np.nan, part) for part in band))
    return _long(band, kind, model.states if kind == "state" else model.data.names, model.data.axis.index(), said)


def states_table(fitted: StateFitted, kind: str, level: float, uncertain: bool, rotate: bool) -> pd.DataFrame:
    require_choice("kind", kind, ("smoothed", "filtered"))
    model = fitted.model
    if fitted.states_are_drawn:
        band = _of_drawn_states(fitted, kind, level, rotate)
    else:
        band = fitted.band(
            lambda theta: model.kalman(theta).states(kind, fitted.rotation(theta, rotate)), level, uncertain
        )
    said = f"{100 * level:g}% intervals for the {kind} states. {fitted.allows_for(uncertain)}"
    return _fitted_steps(model, band, "state", model.unknown_states(), said)


def _of_drawn_states(fitted: StateFitted, kind: str, level: float, rotate: bool) -> Band:
    if kind == "filtered":
        raise BayestfError('states(kind="filtered") would leave out your extension of the graph, and so be wrong.')
    turns = np.array([fitted.rotation(theta, rotate) for theta in fitted.latent_draws[0]])
    return SampledUncertainty((fitted.state_draws() @ turns).mT.reshape(len(turns), -1)).band(level)


def fitted_table(fitted: StateFitted, kind: str, interval: str, level: float, uncertain: bool) -> pd.DataFrame:
    require_choice("kind", kind, ("smoothed", "filtered", "ahead"))
    require_choice("interval", interval, _INTERVALS)
    model = fitted.model
    band = fitted.band(lambda theta: model.kalman(theta).fitted(kind, noisy=interval == "prediction"), level, uncertain)
    said = f"{100 * level:g}% {interval} intervals for the series. {fitted.allows_for(uncertain)}"
    return _fitted_steps(model, band, "series", model.unknown_series(ahead=kind == "ahead"), said)


def filled_table(fitted: StateFitted, level: float, uncertain: bool) -> pd.DataFrame:
    """The intervals are for the missing observations themselves, and so include R."""
    data, band = fitted.model.data, fitted.band(lambda theta: fitted.model.kalman(theta).filled(), level, uncertain)
    y = data.y.T.ravel()
    band = Band(*(np.where(np.isnan(y), part, known) for part, known in zip(band, (y, 0 * y, y, y), strict=True)))
    said = f"{100 * level:g}% intervals for the missing values. {fitted.allows_for(uncertain)}"
    return _fitted_steps(fitted.model, band, "series", fitted.model.unknown_series(), said)


def forecast_table(
    fitted: StateFitted, future: Future, of: str, interval: str, level: float, uncertain: bool
) -> pd.DataFrame:
    require_choice("of", of, ("series", "states"))
    require_choice("interval", interval, _INTERVALS if of == "series" else ("confidence",))
    data, steps = fitted.model.data, future.steps
    y = np.vstack([data.y, np.full((steps, len(data.names)), np.nan)])

    def moments(theta: Array) -> Moments:
        kalman = Kalman(future.assembly.system(theta), y)
        found = (
            kalman.states("filtered") if of == "states" else kalman.fitted("filtered", noisy=interval == "prediction")
        )
        return Moments(found.mean[-steps:], found.variance[-steps:])

    said = f"{100 * level:g}% {interval} intervals for the {of}. {fitted.allows_for(uncertain)}"
    kind, names = ("state", fitted.model.states) if of == "states" else ("series", data.names)
    if future.windows is not None:
        return _long(fitted.band(moments, level, uncertain), kind, names, future.index, said)
    if not uncertain:
        raise BayestfError("A forecast in past weather always includes the parameters' uncertainty.")
    rng, which = fixed_rng(), 0 if of == "states" else 1 + (interval == "prediction")
    paths = np.array([future.path(*draw, rng)[which].T.ravel() for draw in zip(*fitted.latent_draws, strict=True)])
    return _long(
        SampledUncertainty(paths).band(level),
        kind,
        names,
        future.index,
        f"{said} The weather is of past years, drawn at random.",
    )


def residuals_frame(fitted: StateFitted, kind: str, standardized: bool) -> pd.DataFrame:
    require_choice("kind", kind, ("innovations", "smoothed", "jumps"))
    data, kalman = fitted.model.data, fitted.model.kalman(fitted.posterior.hyper)
    if kind == "jumps":
        shocks = np.where(fitted.model.unknown_states(ahead=True), np.nan, kalman.shocks())
        return pd.DataFrame(shocks, data.axis.index(), list(fitted.model.states))
    values, variances = kalman.innovations()
    if kind == "smoothed":
        smoothed = kalman.fitted()
        values, variances = data.y - smoothed.mean, kalman.fitted(noisy=True).variance - 2 * smoothed.variance
    sd = np.sqrt(np.where(variances > 1e-14 * fitted.model.scales.series**2, variances, np.nan)) if standardized else 1
    return pd.DataFrame(values / sd, data.axis.index(), list(data.names))


def loadings_table(fitted: StateFitted, rotate: bool, level: float) -> pd.DataFrame:

    def turned(theta: Array) -> Array:
        return (fitted.loadings(theta) @ fitted.rotation(theta, rotate)).T.ravel()

    band = SampledUncertainty(np.array([turned(theta) for theta in np.tile(fitted.thetas(2000), (2, 1))])).band(level)
    index = pd.MultiIndex.from_product([fitted.model.states, fitted.model.data.names], names=["state", "series"])
    return (band if fitted.has_draws else band._replace(estimate=turned(fitted.posterior.hyper))).table(index)


def simulations(fitted: StateFitted, n: int, rng: np.random.Generator, *, missing: bool, of: str) -> pd.DataFrame:
    """The fitted steps anew, in the same weather."""
    model, data = fitted.model, fitted.model.data
    limits.require_memory(f"{n} simulations", 32.0 * n * data.y.size, "Ask for fewer.")
    thetas = fitted.thetas(_ALL) if fitted.has_draws else fitted.posterior.hyper[None]

    def system(theta: Array) -> System:
        kalman = model.kalman(theta)
        if not (fitted.has_draws and (inputs := kalman.system.inputs)):
            return kalman.generator
        return Kalman(
            kalman.system.given(inputs.mean + inputs.root @ kalman.draw_with_inputs(rng)[1]), data.y
        ).generator

    sets = np.array(
        [system(thetas[i]).simulate(len(data.y), rng)[of == "series"] for i in rng.integers(len(thetas), size=n)]
    )
    sets[:, model.unknown_series() if of == "series" else model.unknown_states()] = np.nan
    if missing:
        sets[:, np.isnan(data.y)] = np.nan
    return _sets_table(model, sets, data.axis.index(), of)


def future_simulations(fitted: StateFitted, future: Future, n: int, rng: np.random.Generator, of: str) -> pd.DataFrame:
    """Each goes on from its own draw of the parameters, the curves and the last state."""
    limits.require_memory(f"{n} simulations", 32.0 * n * future.steps * len(fitted.model.data.names), "Ask for fewer.")
    thetas, latent = fitted.latent_draws
    sets = [
        future.path(thetas[i], latent[i], rng)[0 if of == "states" else 2] for i in rng.integers(len(thetas), size=n)
    ]
    return _sets_table(fitted.model, np.array(sets), future.index, of)


def _sets_table(model: StateSpace, sets: Array, times: pd.Index, of: str) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([range(1, len(sets) + 1), times], names=["simulation", times.name])
    return pd.DataFrame(sets.reshape(len(index), -1), index, list(model.states if of == "states" else model.data.names))
