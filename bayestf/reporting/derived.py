"""Intervals for any function of the parameters."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing, require_level, suggestion, warn
from bayestf.inference.estimate import hyper_normal
from bayestf.inference.spread import NormalSpread, SampledSpread, fixed_rng
from bayestf.numerics.linalg import blas_threads
from bayestf.regression.variables import random_variables
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.tables import band_table, positions


class Quantities(dict[str, Any]):
    """Notes in `read` the names that are asked for."""

    def __init__(self, values: dict[str, Any], read: set[str]) -> None:
        super().__init__(values)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise BayestfError(f"The result has no parameter or curve {name!r}. {suggestion(name, self)}")
        self._read.add(name)
        return super().__getitem__(name)


def with_effects(fitted: Fitted, latent: Array, rng: np.random.Generator) -> Array:
    """Each draw of the latent vector, followed by a draw of the random effects given it."""
    if not fitted.model.terms:
        return latent
    panel, random = fitted.conditional.columns.panel, fitted.conditional.random
    sizes = sum(grouping.size for grouping in fitted.model.groupings.values())
    limits.require_memory("derive()", 24.0 * len(latent) * sizes, "Use it on a bootstrap with fewer draws.")
    pieces = (piece.T for piece in np.array_split(latent, min(20, len(latent))))
    residuals = ((piece, (panel.y - panel.design.offset)[:, None] - panel.design @ piece) for piece in pieces)
    return np.vstack([random.joined(piece, random.draw(left, rng)).T for piece, left in residuals])


def derive(fitted: Fitted, function: Callable[[Mapping[str, Any]], Any], level: float) -> pd.DataFrame:
    return derive_from({"": fitted}, function, level)


def derive_from(
    parts: Mapping[str, Fitted], function: Callable[[Mapping[str, Any]], Any], level: float
) -> pd.DataFrame:
    """Of independent results, whose quantities' names begin with these keys."""
    require_level(level)
    if not callable(function):
        raise BayestfError('derive needs a function, such as lambda p: p["temp"].sum().')
    read: set[str] = set()

    def evaluate(*found: dict[str, Any]) -> Any:
        named = {prefix + name: value for prefix, own in zip(parts, found, strict=True) for name, value in own.items()}
        return function(Quantities(named, read))

    streams = map(_quantities, parts.values(), fixed_rng().spawn(len(parts)))
    values, fitted = map(evaluate, *streams), next(iter(parts.values()))
    table = derived_table(next(values), values, level, plug_in=fitted.sample is None)
    held = read & {prefix + name for prefix, own in parts.items() for name in own.reported_draws}
    if fitted.sample is not None and not fitted.hypers_vary and held:
        warn(f"This bootstrap held {listing(sorted(held))} fixed, so the interval is too narrow. Use refit=True.")
    return table


def _quantities(fitted: Fitted, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """By name: at the estimate, and then at each draw."""
    model, design, spread = fitted.model, fitted.model.panel.design, fitted.spread()
    indexes = {name: positions(fitted, name) for name in design.slices}
    bases = {name: block.spline(indexes[name].to_frame().to_numpy(float)) for name, block in fitted.smooths.items()}

    def named(latent: Array, hyper: Array) -> dict[str, Any]:
        curves = {
            name: pd.Series(bases[name] @ latent[where] if name in bases else latent[where], indexes[name])
            for name, where in design.slices.items()
        }
        coefficients = dict(zip(design.fixed_names, latent, strict=False))
        for term, variable in zip(model.terms, random_variables(model), strict=True):
            by_level = latent[variable.where].reshape(variable.shape)
            if term.driver:
                curves[term.name] = pd.DataFrame(by_level.T, indexes[term.driver], term.levels)
            else:
                curves[term.name] = pd.DataFrame(by_level, term.levels, term.labels)
        return coefficients | model.parameters.reported(hyper) | curves

    yield named(fitted.conditional.completed_mean(), fitted.estimate.hyper)
    if isinstance(spread, NormalSpread):
        hyper = hyper_normal(model, fitted.estimate).draws(rng, 4000)
        if model.rational_lags:
            # Such a curve follows from the hyperparameters, so the two are drawn together.
            hyper = hyper[:1000]
            with blas_threads(model.reduction.data.size):
                latent = np.array([model.given(z).draw(rng) for z in hyper])
        else:
            latent = with_effects(fitted, spread.sample(4000, rng), rng)
    else:
        latent = fitted.draws
        hyper = np.broadcast_to(fitted.hyper_draws, (len(latent), model.space.size))
    yield from map(named, latent, hyper)


def derived_table(at_estimate: Any, draws: Iterable[Any], level: float, *, plug_in: bool) -> pd.DataFrame:
    """From a function's value at the estimate, and at each draw. Without `plug_in`, the estimate is the draws' mean."""
    index = (
        pd.Series(at_estimate).index if np.ndim(at_estimate) or isinstance(at_estimate, dict) else pd.Index(["derived"])
    )

    def numbers(value: Any) -> Array:
        return np.ravel(np.asarray(list(value.values()) if isinstance(value, dict) else value, dtype=float))

    values = np.array([numbers(value) for value in draws])
    if not np.isfinite(values).all():
        raise BayestfError(
            f"The function is not finite for {(~np.isfinite(values)).any(axis=1).mean():.1%} of the draws."
        )
    band = SampledSpread(values).band(level)
    # A probability is the mean of a yes-or-no function, whose value at the estimate is only 0 or 1.
    if plug_in:
        yes_or_no = np.isin(values, (0, 1)).all(axis=0)
        band = band._replace(estimate=np.where(yes_or_no, band.estimate, numbers(at_estimate)))
    return band_table(band, index)
