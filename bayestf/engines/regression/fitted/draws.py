"""Joint draws from a result: of the quantities that `derive` reads, and of new data sets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, listing, warn
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.residuals import rows_table
from bayestf.engines.regression.inference.estimate import hyper_normal
from bayestf.engines.regression.model.variables import loading_variables, random_variables
from bayestf.inference.derived import Quantities, derive
from bayestf.inference.uncertainty import NormalUncertainty, fixed_rng


def derive_from(
    parts: Mapping[str, Fitted], function: Callable[[Mapping[str, Any]], Any], level: float
) -> pd.DataFrame:
    """Of independent results, whose quantities' names begin with these keys."""
    read: set[str] = set()

    def together(*found: dict[str, Any]) -> Quantities:
        named = {prefix + name: value for prefix, own in zip(parts, found, strict=True) for name, value in own.items()}
        return Quantities(named, read)

    first = next(iter(parts.values()))
    streams = map(_quantities, parts.values(), fixed_rng().spawn(len(parts)))
    table = derive(function, map(together, *streams), level, plug_in=not first.has_draws)
    held = read & {prefix + name for prefix, own in parts.items() for name in own.reported_draws}
    if first.sample is not None and not first.hypers_vary and held:
        warn(f"This bootstrap held {listing(sorted(held))} fixed, so the interval is too narrow. Use refit=True.")
    return table


def _quantities(fitted: Fitted, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """By name: at the estimate, and then at each draw."""
    model, design, uncertainty = fitted.model, fitted.model.panel.design, fitted.uncertainty()
    indexes = {term.name: term.positions() for term in design.terms}
    bases = {term.name: basis for term in design.terms if (basis := term.to_values(indexes[term.name])) is not None}
    slopes = {name: fitted.reading(name).curve()[0] for name in design.drivers if design.surface(name)}

    def named(latent: Array, hyper: Array) -> dict[str, Any]:
        curves = {
            name: pd.Series(bases[name] @ latent[where] if name in bases else latent[where], indexes[name])
            for name, where in design.slices.items()
        }
        curves |= {name: pd.Series(own @ latent[: own.shape[1]], indexes[name]) for name, own in slopes.items()}
        coefficients = dict(zip(design.fixed_names, latent, strict=False))
        for term, variable in zip(model.random_terms, random_variables(model), strict=True):
            by_level = latent[variable.where].reshape(variable.shape)
            if term.driver:
                curves[term.name] = pd.DataFrame(by_level.T, indexes[term.driver], term.levels)
            else:
                curves[term.name] = pd.DataFrame(by_level, term.levels, term.labels)
        for driver, (variable, sd) in loading_variables(model).items():
            own = model.loadings[driver]
            curves |= {own.name: pd.Series(latent[variable.where], own.levels), f"{own.name}_sd": latent[sd.where]}
        return coefficients | model.parameters.reported(hyper) | curves

    estimate = fitted.conditional.completed_mean() if fitted.posterior.draws is None else fitted.draws.mean(axis=0)
    yield named(estimate, fitted.posterior.hyper)
    if isinstance(uncertainty, NormalUncertainty):
        hyper = hyper_normal(model, fitted.posterior).draws(rng, 4000)
        if model.parametric:
            # Such a curve follows from the hyperparameters, so the two are drawn together.
            hyper = hyper[:1000]
            with model.threads():
                latent = np.array([model.given(z).draw(rng) for z in hyper])
        else:
            latent = fitted.with_effects(uncertainty.sample(4000, rng), rng)
    else:
        latent = fitted.draws
        hyper = np.broadcast_to(fitted.hyper_draws, (len(latent), model.space.size))
        if fitted.sample is None:
            hyper = hyper_normal(model, fitted.posterior).draws(rng, len(latent))
    yield from map(named, latent, hyper)


def estimate_and_draws(
    fitted: Fitted, size: int, rng: np.random.Generator, *, needs_effects: bool = True
) -> tuple[Array, Index]:
    """The estimate and then so many draws, laid out as `Fitted.draws` are; and each draw's row of `hyper_draws`."""
    uncertainty = fitted.uncertainty()
    if isinstance(uncertainty, NormalUncertainty) and not needs_effects:
        return np.vstack([uncertainty.mean, uncertainty.sample(size, rng)]), np.zeros(size, int)
    if isinstance(uncertainty, NormalUncertainty):
        drawn = fitted.with_effects(uncertainty.sample(size, rng), rng)
        estimate = np.append(uncertainty.mean, fitted.conditional.completed_mean()[len(uncertainty.mean) :])
        return np.vstack([estimate, drawn]), np.zeros(size, int)
    chosen = rng.choice(len(fitted.draws), size, replace=size > len(fitted.draws))
    return np.vstack([fitted.draws.mean(axis=0), fitted.draws[chosen]]), chosen * fitted.hypers_vary


def affordable_draws(fits: Sequence[Fitted], most: int) -> int:
    """As many as 200 MB hold, but at least 500; and no more than there are."""
    sizes = []
    for fitted in fits:
        model = fitted.model
        width = len(fitted.latent.mean) + model.n_effects
        sizes.append(int(np.clip(8_000_000 // (width + bool(model.spatial) * len(model.panel.y)), 500, most)))
        sizes += [len(fitted.draws)] if fitted.has_draws else []
    return min(sizes)


def replicates(fitted: Fitted, size: int, rng: np.random.Generator) -> Array:
    """(size, rows). Each has its own draw of the parameters and random effects, and new errors."""
    model, uncertainty, design = fitted.model, fitted.uncertainty(), fitted.model.panel.design
    limits.require_memory(f"{size:,} simulations", 32.0 * size * len(model.panel.y), "Ask for fewer.")
    with model.threads():
        if isinstance(uncertainty, NormalUncertainty):
            latent, chosen = fitted.with_effects(uncertainty.sample(size, rng), rng), np.zeros(size, int)
        else:
            latent = fitted.draws[chosen := rng.integers(len(fitted.draws), size=size)]
        random = model.grouping_matrices
        means = fitted.applied(latent, design.dense(), random) + design.offset
        hypers = fitted.hyper_draws[chosen * fitted.hypers_vary]
        try:
            return np.array(
                [model.simulate(z, m, rng, new_effects=False)[0] for z, m in zip(hypers, means, strict=True)]
            )
        except ValueError as error:
            raise BayestfError(f"The simulated means are too wild to draw from ({error}). See check().") from error


def replicates_table(fitted: Fitted, size: int, seed: int | None) -> pd.DataFrame:
    order = rows_table(fitted, {"place": np.arange(len(fitted.model.panel.y))})["place"]
    values = replicates(fitted, size, np.random.default_rng(seed))
    return pd.DataFrame(values.T[order.to_numpy()], order.index, pd.RangeIndex(1, size + 1, name="simulation"))
