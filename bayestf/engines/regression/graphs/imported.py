"""A regression's posterior, from draws of its explicit graph."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from bayestf.core.arrays import Array
from bayestf.core.hyper import working_values
from bayestf.engines.imported import Imported
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.generalized.posterior import unit_loglik
from bayestf.engines.regression.model.conditional import loglik_given_others
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import LATENT_ERROR, at_draw, latent_variables
from bayestf.inference.runs import each_draw
from bayestf.numerics.likelihood import prior_cov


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
    added = draws.added(model.panel.y.shape)
    if draws.is_entangled and _has_normal_field(model):
        added = added + draws.take("field")
    loglik = each_draw(_UnitLoglik(fitted, draws.is_entangled), hyper, latent, added)["unit_loglik"]
    return fitted.with_posterior(sample=replace(sample, unit_loglik=loglik))


def _has_normal_field(model: Regression) -> bool:
    """Whether normal rows are independent given a field, which is then a variable of the graph."""
    return bool(model.spatial and model.spatial.matern.nugget and not model.distribution)


def _with_whitened(model: Regression, rng: np.random.Generator, z: Array, latent: Array) -> dict[str, Array]:
    """The graph has the mean of multiplicative curves itself, and z has it in scaled coefficients."""
    z, variances = z.copy(), prior_cov.diagonal(model.state(z).prior)
    for curve, part in model.whitened.items():
        shapes = curve.basis.all * part.scales(variances[curve.columns])[0]
        z[model.parameters.own(part)] = np.linalg.lstsq(shapes, latent[model.panel.design.slices[curve.name]])[0]
    return {"z": z}


class _UnitLoglik:
    """log p(unit | other units) at one draw, as `sample` has it, with any added term as an offset.

    Under an entangled extension nothing is integrated out. LOO then estimates the same score, less steadily.
    """

    def __init__(self, fitted: Fitted, is_entangled: bool) -> None:
        self._fitted, self._model, self._is_entangled = fitted, fitted.model, is_entangled
        self._design = fitted.model.panel.design
        self._dense, self._random = self._design.dense(), fitted.model.grouping_matrices

    def __call__(self, rng: np.random.Generator, z: Array, latent: Array, added: Array) -> dict[str, Array]:
        if self._is_entangled or self._model.distribution:
            return {"unit_loglik": self._given_predictor(z, latent, added)}
        return {"unit_loglik": at_draw(self._model, latent, added).given(z).draw_with_loglik(rng)[1]}

    def _given_predictor(self, z: Array, latent: Array, added: Array) -> Array:
        model = self._model
        terms = self._fitted.applied(latent[None], self._dense, self._random)[0] + self._design.offset + added
        if isinstance(model, Generalized):
            errors = latent[-len(terms) :] if model.errors_alone.components else 0 * terms
            return unit_loglik(model, z, terms + errors, None if self._is_entangled else errors)
        residuals, values = model.panel.y - terms, model.errors.values(z)[0]
        if _has_normal_field(model):
            return np.bincount(model.units.of_row, scipy.stats.norm.logpdf(residuals, scale=values.replicate**0.5))
        return loglik_given_others(model.errors.solver(residuals[:, None]).at(values), residuals, model.units)
