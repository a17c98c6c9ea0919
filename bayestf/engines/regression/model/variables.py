"""The names and shapes of a regression's variables, in its PyMC graphs and in ArviZ."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import variable_name
from bayestf.core.records import Sample
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.runs import each_draw

LATENT_ERROR = "latent_error"
_RESERVED = ("chain", "draw", "series", "pair", "period", "block", "cluster", "row", "error_cov", LATENT_ERROR)


class Variable(NamedTuple):
    name: str
    where: int | slice
    """Its place in the latent vector."""
    coords: Mapping[str, tuple[object, ...]]
    """The labels of each of its dimensions."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))


def fixed_variables(model: Regression) -> list[Variable]:
    """The intercepts, each other coefficient, and the curves."""
    panel, variables = model.panel, []
    names, labels = panel.design.fixed_names, panel.series_labels
    first = len(labels) if panel.intercepts == len(labels) and labels != ("",) else 0
    if first:
        variables.append(Variable("Intercept", slice(0, first), {"series": labels}))
    variables += [Variable(variable_name(names[i]), i, {}) for i in range(first, len(names))]
    for term in panel.design.terms:
        name = variable_name(term.name)
        variables.append(Variable(name, panel.design.slices[term.name], {f"{name}_{term.dimension}": term.labels}))
    return variables


def random_variables(model: Regression) -> list[Variable]:
    """One for each of the model's `random_terms`. In draws they follow the latent vector."""
    variables, first = [], len(model.columns.prior_mean)
    for term in model.random_terms:
        name = variable_name(term.name)
        coords: dict[str, tuple[object, ...]] = {
            f"{variable_name(term.group)}_level": term.levels,
            f"{name}_term": term.labels,
        }
        if term.driver:
            dimension = model.panel.design.term(term.driver).dimension
            coords = {"series": term.levels, f"{variable_name(term.driver)}_{dimension}": term.labels}
        variables.append(Variable(name, slice(first, first + term.grouping.size), coords))
        first += term.grouping.size
    return variables


def loading_variables(model: Regression) -> dict[str, tuple[Variable, Variable]]:
    """For each driver, its loadings and their standard deviation. In draws they follow the random effects."""
    variables, first = {}, len(model.columns.prior_mean) + model.n_effects
    for driver, term in model.loadings.items():
        name, last = variable_name(term.name), first + len(term.levels)
        variables[driver] = (
            Variable(name, slice(first, last), {"series": term.levels}),
            Variable(f"{name}_sd", last, {}),
        )
        first = last + 1
    return variables


def split_draws(model: Regression, draws: Array) -> tuple[Array, dict[str, Array]]:
    """A fit's draws lack the random effects: the latent vector, and each driver's loadings with their sd last."""
    first, loadings = len(model.columns.prior_mean), {}
    for driver, term in model.loadings.items():
        loadings[driver] = draws[:, first : (first := first + len(term.levels) + 1)]
    return draws[:, : len(model.columns.prior_mean)], loadings


def at_mean_of(model: Regression, draws: Array) -> Regression:
    """The model, given the mean of these draws of its sampled curves."""
    latent, loadings = split_draws(model, draws)
    curves = {term.name: latent[:, model.panel.design.slices[term.name]] for term in model.sampled_terms}
    departures = {name: (own[:, :-1] - 1).T @ curves[name] / len(draws) for name, own in loadings.items()}
    return model.given_curves({name: own.mean(axis=0) for name, own in curves.items()}, departures)


def at_draw(model: Regression, latent: Array, offset: Array) -> Regression:
    """The model, given one draw of any sampled curves and an `offset` for each row."""
    if not (model.sampled or offset.any()):
        return model
    curves = {name: latent[model.panel.design.slices[name]] for name in model.sampled}
    loadings = {name: latent[own.where] for name, (own, _) in loading_variables(model).items()}
    return model.given_loadings(curves, loadings, offset)


def latent_scores(model: Regression, sample: Sample) -> dict[str, Array]:
    """Draws of the free variables from which the explicit graph makes polynomials, loadings and random effects."""
    from bayestf.terms.scores import effect_scores

    found, latent, slices = {}, sample.latent, model.panel.design.slices
    for curve in model.curves:
        if curve.basis.flat.size and curve.term.penalty(curve.basis) is None:
            to_amounts = np.linalg.pinv(curve.basis.flat).T
            found[f"{variable_name(curve.name)}_polynomial"] = latent[..., slices[curve.name]] @ to_amounts
    for variable, sd in loading_variables(model).values():
        found[f"{variable.name}_scores"] = (latent[..., variable.where] - 1) / latent[..., sd.where, None]
    for term, variable in zip(model.random_terms, random_variables(model), strict=True):
        effects = latent[..., variable.where].reshape(*latent.shape[:2], *variable.shape)
        if term.driver:
            mean = latent[..., None, slices[term.driver]]
            effects = term.scaled_departures(effects - mean, mean)
        found |= each_draw(effect_scores(term, model.space), sample.hyper, effects)
    return found


def latent_variables(model: Regression) -> list[Variable]:
    loadings = [variable for pair in loading_variables(model).values() for variable in pair]
    return fixed_variables(model) + random_variables(model) + loadings


def require_distinct_names(model: Regression) -> None:
    """Refuse a term or driver that is named like another, or like one of the model's own variables."""
    variables = latent_variables(model)
    taken = {*_RESERVED, *(dimension for variable in variables for dimension in variable.coords)}
    taken |= {f"{variable_name(curve.name)}_smoothing" for curve in model.curves}
    if model.spatial:
        taken |= {"field", "persistent_field", "field_site", "nu", "nugget"} - set(model.parameters.names)
    for name in (*map(variable_name, model.parameters.names), *(variable.name for variable in variables)):
        if name in taken:
            fault = "is one that results keep for themselves" if name in _RESERVED else "is used twice in the model"
            raise BayestfError(
                f"The name {name!r} {fault}. Give a driver another with name=, "
                f"rename the column, or write the term as I({name})."
            )
        taken.add(name)


def response_name(model: Regression, response: str) -> str:
    """The observed variable's name. A driver may be the response's own past, and be named after it."""
    name = variable_name(response)
    taken = {*_RESERVED, *model.space.hypers, *(variable.name for variable in latent_variables(model))}
    return f"{name}_observed" if name in taken else name
