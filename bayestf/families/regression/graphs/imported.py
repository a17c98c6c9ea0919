"""A regression's posterior, from draws of its explicit graph."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.free_variables import working_values
from bayestf.families.regression.fitted.base import Fitted
from bayestf.families.regression.generalized.model import Generalized
from bayestf.families.regression.generalized.posterior import unit_loglik
from bayestf.families.regression.model.regression import Regression
from bayestf.families.regression.model.variables import LATENT_ERROR, latent_variables, loading_variables
from bayestf.inference.runs import each_draw
from bayestf.numerics.likelihood import prior_cov
from bayestf.results.imported import Imported


def with_draws(fitted: Fitted, draws: Imported) -> Fitted:
    model = fitted.model
    hidden = model.whitened_names
    hyper = working_values(model.space, draws.shape, lambda name: None if name in hidden else draws.take(name))
    names = [variable.name for variable in latent_variables(model)]
    if isinstance(model, Generalized) and model.errors_alone.components:
        names.append(LATENT_ERROR)
    latent = draws.joined(names)
    if hidden:
        hyper = each_draw(partial(_with_whitened, model), hyper, latent)["z"]
    sample = draws.sample(hyper, latent, model.space.identified & ~model.space.marking(hidden))
    if draws.has_added_term:
        return replace(fitted, sample=sample)
    loglik = each_draw(_UnitLoglik(fitted), hyper, latent)["unit_loglik"]
    return replace(fitted, sample=replace(sample, unit_loglik=loglik))


def _with_whitened(model: Regression, rng: np.random.Generator, z: Array, latent: Array) -> dict[str, Array]:
    """The graph has the mean of multiplicative curves itself, and z has it in scaled coefficients."""
    z, variances = z.copy(), prior_cov.diagonal(model.state(z).prior)
    for curve, part in model.whitened.items():
        shapes = curve.basis.all * part.scales(variances[curve.columns])[0]
        z[model.parameters.own(part)] = np.linalg.lstsq(shapes, latent[model.panel.design.slices[curve.name]])[0]
    return {"z": z}


class _UnitLoglik:
    """Of one draw, as `sample` has it for leaving out a period."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._model = fitted, fitted.model
        self._design = fitted.model.panel.design
        self._dense, self._random = self._design.dense(), fitted.model.grouping_matrices

    def __call__(self, rng: np.random.Generator, z: Array, latent: Array) -> dict[str, Array]:
        model, design = self._model, self._design
        if isinstance(model, Generalized):
            terms = self._fitted.applied(latent[None], self._dense, self._random)[0] + design.offset
            errors = latent[-len(terms) :] if model.errors_alone.components else 0 * terms
            return {"unit_loglik": unit_loglik(model, z, terms + errors, errors)}
        if model.sampled:
            curves = {name: latent[design.slices[name]] for name in model.sampled}
            loadings = {name: latent[own.where] for name, (own, _) in loading_variables(model).items()}
            model = model.given_curves(
                curves, {name: np.outer(own - 1, curves[name]) for name, own in loadings.items()}
            )
        return {"unit_loglik": model.given(z).draw_with_loglik(rng)[1]}
