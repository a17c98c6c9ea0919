"""Intervals for new rows, and for any function of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing, require_choice, require_level, suggestion, warn
from bayestf.data.panel import Design
from bayestf.inference.spread import Band, NormalSpread, SampledSpread, fixed_rng
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import square_root
from bayestf.regression.variables import random_variables
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.tables import band_table, positions


def predict(
    fitted: Fitted, new: pd.DataFrame | None, tables: Mapping[str, Any] | None, interval: str, level: float
) -> pd.DataFrame:
    require_choice("interval", interval, ("confidence", "prediction"))
    require_level(level)
    if tables is not None and not isinstance(tables, Mapping):
        raise BayestfError('drivers must map each name to its new table, as in drivers={"temp": table}.')
    alignment = fitted.alignment
    if new is None:
        new = alignment.rows.table.iloc[np.sort(alignment.used)]
    design = alignment.new_design(new, tables or {})
    _warn_of_extrapolation(fitted, design)
    model, spread, pieces = fitted.model, fitted.spread(), []
    noise = _noise_variances(fitted) if interval == "prediction" else None
    for rows in np.array_split(np.arange(len(new)), 1 + len(new) // (250 if model.terms else 1000)):
        part = design.take(rows)
        matrix, extra = part.dense(), None if noise is None else noise[:, part.series]
        if model.terms:
            groupings = {term.name: term.grouping_of(part) for term in model.terms}
            spread, matrix = fitted.combination(matrix, groupings), np.eye(len(rows))
            if any((grouping.level < 0).any() for grouping in groupings.values()):
                extra = _new_level_variances(fitted, part, groupings) + (0 if extra is None else extra)
        pieces.append(spread.of_combinations(matrix, level, extra))
    estimate, se, lower, upper = map(np.concatenate, zip(*pieces, strict=True))
    table = band_table(Band(estimate + design.offset, se, lower + design.offset, upper + design.offset), new.index)
    table.attrs["uncertainty"] = f"{100 * level:g}% {interval} intervals for {fitted.response}. They allow for " + (
        f"{'the noise of a new observation, and for ' * (noise is not None)}uncertainty in the {fitted.uncertainty}."
    )
    if (design.series < 0).any() or any((block.level < 0).any() for block in design.effects):
        table.attrs["uncertainty"] += " A new series or level has the mean effects, and the variation around them."
    return table


def _noise_variances(fitted: Fitted) -> Array:
    """(draws, series + 1). The last column, their mean, serves a new series."""
    values = (fitted.model.errors.values(z)[0] for z in fitted.hyper_draws)
    noise = np.array([value.cov.diagonal() + value.replicate for value in values])
    return np.column_stack([noise, noise.mean(axis=1)])


def _new_level_variances(fitted: Fitted, design: Design, groupings: Mapping[str, Grouping]) -> Array:
    """(draws, rows): what the unknown effects of new series and levels add."""

    def at(z: Array) -> Array:
        random = fitted.model.state(z).errors.random
        return sum((rows.prior_variances(random[name]) * (rows.level < 0) for name, rows in groupings.items()), none)

    none = np.zeros(len(design.series))
    variances = np.array([at(z) for z in fitted.hyper_draws])
    if fitted.alignment.own_intercepts:
        # The new series' intercept is taken as one more draw from the population of the fitted ones.
        intercepts = fitted.spread().mean[: fitted.model.panel.intercepts]
        variances += (design.series < 0) * intercepts.var(ddof=1) * (1 + 1 / len(intercepts))
    return variances


def _warn_of_extrapolation(fitted: Fitted, new: Design) -> None:
    old = fitted.model.panel.design
    pairs = [(repr(name), old.fixed[:, i], new.fixed[:, i]) for i, name in enumerate(old.fixed_names)]
    for was, now in zip(old.drivers, new.drivers, strict=True):
        curve = fitted.estimate.mean[old.slices[was.name]]
        summaries = np.column_stack([np.ones(len(curve)), curve])
        pairs += [
            (f"the driver {was.name!r}", a, b) for a, b in zip((was @ summaries).T, (now @ summaries).T, strict=True)
        ]
    beyond = {}
    for name, was_values, now_values in pairs:
        margin = 0.1 * np.ptp(was_values) + 1e-9 * np.abs(was_values).max()
        outside = (now_values < was_values.min() - margin) | (now_values > was_values.max() + margin)
        if outside.any():
            beyond[name] = f"{name} in row {listing(np.flatnonzero(outside) + 1, 4)}"
    if beyond:
        warn(f"This prediction extrapolates. Outside the range of the fitted data: {'; '.join(beyond.values())}.")


class _Quantities(dict[str, Any]):
    """Notes in `read` the names that are asked for."""

    def __init__(self, values: dict[str, Any], read: set[str]) -> None:
        super().__init__(values)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise BayestfError(f"The result has no parameter or curve {name!r}. {suggestion(name, self)}")
        self._read.add(name)
        return super().__getitem__(name)


def _with_effects(fitted: Fitted, latent: Array) -> Array:
    """Each draw of the latent vector, followed by a draw of the random effects given it."""
    if not fitted.model.terms:
        return latent
    panel, random, rng = fitted.model.panel, fitted.conditional.random, fixed_rng().spawn(2)[1]
    sizes = sum(grouping.size for grouping in fitted.model.groupings.values())
    limits.require_memory("derive()", 24.0 * len(latent) * sizes, "Use it on a bootstrap with fewer draws.")
    pieces = (piece.T for piece in np.array_split(latent, 20))
    residuals = ((piece, (panel.y - panel.design.offset)[:, None] - panel.design @ piece) for piece in pieces)
    return np.vstack([random.joined(piece, random.draw(left, rng)).T for piece, left in residuals])


def derive(fitted: Fitted, function: Callable[[Mapping[str, Any]], Any], level: float) -> pd.DataFrame:
    require_level(level)
    if not callable(function):
        raise BayestfError('derive needs a function, such as lambda p: p["temp"].sum().')
    model, design, spread = fitted.model, fitted.model.panel.design, fitted.spread()
    indexes = {name: positions(fitted, name) for name in fitted.names}

    read: set[str] = set()

    def evaluate(latent: Array, hyper: Array) -> Any:
        curves = {name: pd.Series(latent[where], indexes[name]) for name, where in design.slices.items()}
        coefficients = dict(zip(design.fixed_names, latent, strict=False))
        for term, variable in zip(model.terms, random_variables(model), strict=True):
            by_level = latent[variable.where].reshape(variable.shape)
            if term.driver:
                curves[term.name] = pd.DataFrame(by_level.T, indexes[term.driver], term.levels)
            else:
                curves[term.name] = pd.DataFrame(by_level, term.levels, term.labels)
        return function(_Quantities(coefficients | model.parameters.reported(hyper) | curves, read))

    if isinstance(spread, NormalSpread):
        latent = _with_effects(fitted, spread.sample(4000))
        steps = fixed_rng().spawn(1)[0].standard_normal((len(latent), model.space.size))
        hyper = model.space.clip(fitted.estimate.hyper + steps @ square_root(fitted.hyper_cov).T)
    else:
        latent = fitted.draws
        hyper = np.broadcast_to(fitted.hyper_draws, (len(latent), model.space.size))
    at_estimate = evaluate(fitted.conditional.completed_mean(), fitted.estimate.hyper)
    index = (
        pd.Series(at_estimate).index if np.ndim(at_estimate) or isinstance(at_estimate, dict) else pd.Index(["derived"])
    )

    def numbers(value: Any) -> Array:
        return np.ravel(np.asarray(list(value.values()) if isinstance(value, dict) else value, dtype=float))

    values = np.array([numbers(evaluate(*draw)) for draw in zip(latent, hyper, strict=True)])
    if not np.isfinite(values).all():
        raise BayestfError(
            f"The function is not finite for {(~np.isfinite(values)).any(axis=1).mean():.1%} of the draws."
        )
    if fitted.sample is not None and not fitted.hypers_vary and (held := read & set(fitted.reported_draws)):
        warn(f"This bootstrap held {listing(sorted(held))} fixed, so the interval is too narrow. Use refit=True.")
    band = SampledSpread(values).band(level)
    # A probability is the mean of a yes-or-no function, whose value at the estimate is only 0 or 1.
    if fitted.sample is None:
        yes_or_no = np.isin(values, (0, 1)).all(axis=0)
        band = band._replace(estimate=np.where(yes_or_no, band.estimate, numbers(at_estimate)))
    return band_table(band, index)
