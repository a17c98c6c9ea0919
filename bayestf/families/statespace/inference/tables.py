"""The tables of a state-space result, and the quantities that `derive` can read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, require_integer, require_level, suggestion, warn
from bayestf.families.statespace.inference.fitted import StateFitted
from bayestf.families.statespace.model.linear import Assembly
from bayestf.families.statespace.model.specification import extended
from bayestf.inference.uncertainty import Band, SampledUncertainty, fixed_rng
from bayestf.numerics.kalman.filter import Kalman, Moments

_INTERVALS = ("confidence", "prediction")


def params_table(fitted: StateFitted, level: float) -> pd.DataFrame:
    """A fit's intervals are normal; those of variances on the scale of their roots, and so never negative."""
    require_level(level)
    model, theta, index = fitted.model, fitted.estimate.theta, pd.Index(fitted.model.names, name="parameter")
    if fitted.sample is not None:
        draws = fitted.thetas(fitted.sample.hyper.size)
        return SampledUncertainty(draws).around_medians(level).table(index)
    if not fitted.is_estimated:
        return Band(theta, *np.full((3, len(theta)), np.nan)).table(index)
    se, places = fitted.normal.standard_errors(), np.array(model.blocks.variances, int)
    reach = np.outer([-1, 1], ndtri((1 + level) / 2) * se)
    ends, sd = theta + reach, np.sqrt(theta[places]) + 1e-300
    ends[:, places] = np.maximum(sd + reach[:, places] / (2 * sd), 0) ** 2
    if (zero := places[theta[places] < 1e-7 * model.scales.units[places]]).size:
        se[zero], ends[0, zero], ends[1, zero] = np.nan, 0, np.quantile(fitted.thetas(2000)[:, zero], level, axis=0)
    return Band(theta, se, *ends).table(index)


def optima_table(fitted: StateFitted) -> pd.DataFrame:
    table = pd.DataFrame(fitted.estimate.optima, columns=["loglik", "starts", *fitted.model.names])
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


def _why_empty(band: Band) -> str:
    reason = " They are empty until the data have settled the diffuse start."
    return reason if np.isnan(band.estimate).any() else ""


def states_table(fitted: StateFitted, kind: str, level: float, uncertain: bool, rotate: bool) -> pd.DataFrame:
    require_choice("kind", kind, ("smoothed", "filtered"))
    model = fitted.model
    band = fitted.band(lambda theta: model.kalman(theta).states(kind, fitted.rotation(theta, rotate)), level, uncertain)
    said = f"{100 * level:g}% intervals for the {kind} states. {fitted.allows_for(uncertain)}{_why_empty(band)}"
    return _long(band, "state", model.states, model.data.axis.index(), said)


def fitted_table(fitted: StateFitted, kind: str, interval: str, level: float, uncertain: bool) -> pd.DataFrame:
    require_choice("kind", kind, ("smoothed", "filtered", "ahead"))
    require_choice("interval", interval, _INTERVALS)
    model = fitted.model
    band = fitted.band(lambda theta: model.kalman(theta).fitted(kind, noisy=interval == "prediction"), level, uncertain)
    said = f"{100 * level:g}% {interval} intervals for the series. {fitted.allows_for(uncertain)}{_why_empty(band)}"
    return _long(band, "series", model.data.names, model.data.axis.index(), said)


def filled_table(fitted: StateFitted, level: float, uncertain: bool) -> pd.DataFrame:
    """The intervals are for the missing observations themselves, and so include R."""
    data, band = fitted.model.data, fitted.band(lambda theta: fitted.model.kalman(theta).filled(), level, uncertain)
    y = data.y.T.ravel()
    band = Band(*(np.where(np.isnan(y), part, known) for part, known in zip(band, (y, 0 * y, y, y), strict=True)))
    said = f"{100 * level:g}% intervals for the missing values. {fitted.allows_for(uncertain)}"
    return _long(band, "series", data.names, data.axis.index(), said)


def future_assembly(
    fitted: StateFitted, steps: int, c: object, d: object, matrices: Mapping[str, Any] | None
) -> Assembly:
    model, data = fitted.model, fitted.model.data
    require_integer("steps", steps, 1, limits.RESPONSE_ROWS)
    if matrices is not None and not isinstance(matrices, Mapping):
        raise BayestfError('matrices must map each name to its future values, as in {"Z": array}.')
    future = dict(model.matrices)
    for key, values in (matrices or {}).items():
        require_choice("matrices", key, [name for name in future if name not in ("x0", "V0")])
        future[key] = extended(future[key], values, data.axis.size, steps)
    if held := [key for key, matrix in future.items() if len(matrix.fixed) == data.axis.size]:
        warn(f"{' and '.join(held)} keeps its last value in this forecast. matrices= can give its future ones.")
    return Assembly(future, data.future("c", c, steps), data.future("d", d, steps), model.tinitx, model.diffuse)


def forecast_table(
    fitted: StateFitted, assembly: Assembly, steps: int, of: str, interval: str, level: float, uncertain: bool
) -> pd.DataFrame:
    require_choice("of", of, ("series", "states"))
    require_choice("interval", interval, _INTERVALS if of == "series" else ("confidence",))
    data = fitted.model.data
    y = np.vstack([data.y, np.full((steps, len(data.names)), np.nan)])

    def moments(theta: Array) -> Moments:
        kalman = Kalman(assembly.system(theta), y)
        found = (
            kalman.states("filtered") if of == "states" else kalman.fitted("filtered", noisy=interval == "prediction")
        )
        return Moments(found.mean[-steps:], found.variance[-steps:])

    said = f"{100 * level:g}% {interval} intervals for the {of}. {fitted.allows_for(uncertain)}"
    kind, names = ("state", fitted.model.states) if of == "states" else ("series", data.names)
    return _long(fitted.band(moments, level, uncertain), kind, names, data.axis.index(data.axis.size, steps), said)


def residuals_frame(fitted: StateFitted, kind: str, standardized: bool) -> pd.DataFrame:
    require_choice("kind", kind, ("innovations", "smoothed", "jumps"))
    data, kalman = fitted.model.data, fitted.model.kalman(fitted.estimate.theta)
    if kind == "jumps":
        return pd.DataFrame(kalman.shocks(), data.axis.index(), list(fitted.model.states))
    values, variances = kalman.innovations()
    if kind == "smoothed":
        smoothed = kalman.fitted()
        values, variances = data.y - smoothed.mean, kalman.fitted(noisy=True).variance - 2 * smoothed.variance
    sd = np.sqrt(np.where(variances > 1e-14 * fitted.model.scales.series**2, variances, np.nan)) if standardized else 1
    return pd.DataFrame(values / sd, data.axis.index(), list(data.names))


def loadings_table(fitted: StateFitted, rotate: bool, level: float) -> pd.DataFrame:
    require_level(level)

    def turned(theta: Array) -> Array:
        return (fitted.loadings(theta) @ fitted.rotation(theta, rotate)).T.ravel()

    band = SampledUncertainty(np.array([turned(theta) for theta in np.tile(fitted.thetas(2000), (2, 1))])).band(level)
    index = pd.MultiIndex.from_product([fitted.model.states, fitted.model.data.names], names=["state", "series"])
    return (band if fitted.sample else band._replace(estimate=turned(fitted.estimate.theta))).table(index)


def simulations(fitted: StateFitted, n: int, rng: np.random.Generator, *, missing: bool) -> pd.DataFrame:
    data = fitted.model.data
    limits.require_memory(f"{n} simulations", 32.0 * n * data.y.size, "Ask for fewer.")
    thetas = fitted.thetas(fitted.sample.hyper.size) if fitted.sample else fitted.estimate.theta[None]
    systems = (fitted.model.kalman(thetas[i]).generator for i in rng.integers(len(thetas), size=n))
    sets = np.array([system.simulate(len(data.y), rng)[1] for system in systems])
    if missing:
        sets[:, np.isnan(data.y)] = np.nan
    index = pd.MultiIndex.from_product([range(1, n + 1), data.axis.index()], names=["simulation", data.axis.name])
    return pd.DataFrame(sets.reshape(-1, len(data.names)), index, list(data.names))


class _Quantities(Mapping[str, Any]):
    """The parameters, the matrices and the states at one θ. States are drawn only if they are read."""

    def __init__(self, fitted: StateFitted, theta: Array, states: Callable[[], Array]) -> None:
        self._fitted, self._theta, self._draw = fitted, theta, states

    def __iter__(self) -> Iterator[str]:
        model = self._fitted.model
        return iter(dict.fromkeys([*model.names, *model.matrices, "states", *model.states]))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    @cached_property
    def _states(self) -> pd.DataFrame:
        return pd.DataFrame(self._draw(), self._fitted.model.data.axis.index(), list(self._fitted.model.states))

    def __getitem__(self, name: str) -> Any:
        model = self._fitted.model
        if name in model.names:
            return self._theta[model.names.index(name)]
        if name in model.matrices:
            return matrix_frame(self._fitted, name, self._theta)
        if name != "states" and name not in model.states:
            raise BayestfError(f"The result has no parameter, matrix or state {name!r}. {suggestion(name, self)}")
        return self._states if name == "states" else self._states[name]


def state_quantities(fitted: StateFitted) -> Iterator[Mapping[str, Any]]:
    """At the estimate, and then at each draw."""
    model, rng, estimate = fitted.model, fixed_rng().spawn(1)[0], fitted.estimate.theta

    def drawn(theta: Array) -> Array:
        return model.kalman(theta).draw_states(rng)

    yield _Quantities(fitted, estimate, lambda: model.kalman(estimate).states().mean)
    if fitted.sample is None:
        for theta in np.resize(fitted.thetas(4000), (4000, len(estimate))):
            yield _Quantities(fitted, theta, partial(drawn, theta))
    else:
        for theta, states in zip(*fitted.state_draws(), strict=True):
            yield _Quantities(fitted, theta, states.copy)
