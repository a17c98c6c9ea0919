"""A regression as a PyMC model, with normal errors or a link, and its curves explicit or integrated out."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.graph_options import GraphOptions, model_key
from bayestf.core.graphs import WithGradient, dims, hyper_variable, mark, named_predictor, working
from bayestf.core.priors import LogNormal
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.generalized.latent_effects import Absent, LatentErrors
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.graphs.errors import latent_errors, observe, panel_errors
from bayestf.engines.regression.graphs.field import field_variable, observe_in_space
from bayestf.engines.regression.graphs.predictor import Predictor
from bayestf.engines.regression.graphs.rows import GraphRows
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import LATENT_ERROR, latent_variables, response_name
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.solvers.base import ErrorValues


def declare(model: Regression, but: Collection[str] = ()) -> Named:
    named = dict(model.space.joint.graph()) if model.space.joint else {}
    for hyper in sorted(model.space.separate, key=lambda hyper: hyper.per is not None):
        if hyper.per and isinstance(prior := hyper.prior, LogNormal):
            centre = prior.mu - np.log(hyper.per[0]) * named[hyper.per[1]]
            named[hyper.name] = pm.LogNormal(hyper.name, centre, prior.sigma)
        elif hyper.name not in but:
            named[hyper.name] = hyper_variable(hyper, dims(hyper.dimension)[0] if hyper.dimension else None)
    return named


def errors_and_noise(model: Regression, named: Named) -> tuple[ErrorValues, Tensor]:
    """The values of normal errors, and the variance that signal-to-noise ratios refer to."""
    return (ErrorValues(np.zeros(0)), model.spatial.scale**2) if model.spatial else panel_errors(model.errors, named)


def term_priors(model: Regression, named: Named, noise: Tensor) -> dict[str, Tensor]:
    return {prior.name: prior.graph(named, noise) for _, prior in model.parameters.penalized}


class Held(NamedTuple):
    """A fit whose hyperparameters are constants in a graph."""

    z: Array
    fit: Conditional

    def term_priors(self, model: Regression) -> dict[str, Tensor]:
        blocks = {prior.name: prior_cov.block(self.fit.prior, own) for own, prior in model.parameters.penalized}
        return {name: pt.as_tensor(np.ascontiguousarray(block)) for name, block in blocks.items()}


def collapsed_graph(model: Regression, fixed: Array | None, part: str = "") -> pm.Model:
    """With `fixed`, a vector z, the hyperparameters are constants."""
    with new_graph(model, part) as graph:
        z = fixed
        if z is None:
            named = declare(model)
            if not model.distribution:
                term_priors(model, named, errors_and_noise(model, named)[1])
            parts = [pt.flatten(working(hyper, named[name])) for name, hyper in model.space.hypers.items()]
            z = pt.concatenate(parts) if parts else np.zeros(0)
        pm.Potential("likelihood", WithGradient(model.log_marginal)(z)[0])
    return graph


def explicit_graph(
    alignment: Alignment, model: Regression, fixed: Held | None, options: GraphOptions, part: str = ""
) -> pm.Model:
    """With `fixed`, the hyperparameters are constants, and so is all else that is not integrated out."""
    rows = GraphRows.of(alignment, model, options)
    with new_graph(model, part) as graph:
        graph.add_coord(dims("row")[0], rows.labels)
        hidden = model.whitened_names
        named = declare(model, but=hidden) if fixed is None else model.space.values(fixed.z)
        series = rows.data("series_index", rows.design.series)
        errors, latent = ErrorValues(np.zeros(0)), None
        if isinstance(model, Generalized):
            latent, noise = _latent_errors(model, rows, named, series)
        elif fixed is None:
            errors, noise = errors_and_noise(model, named)
        else:
            errors = fixed.fit.values

        if fixed is None:
            priors, curves = term_priors(model, named, noise), model.explicit_curves(named, noise)
        else:
            priors = fixed.term_priors(model)
            curves = {name: pt.as_tensor(own) for name, own in model.not_integrated(fixed.fit.latent()).items()}
        terms = Predictor(model, rows, series, options, named, priors, curves).value
        if latent is not None:
            terms += pm.Deterministic(LATENT_ERROR, latent, dims=dims("row"))
        predictor = named_predictor(terms, ("row",), options.add, rows.table)
        mark(_key(alignment, model), predictor, proper=options.proper)

        name = response_name(model, alignment.description.formula.response.name)
        if isinstance(model, Generalized):
            _observe_through_link(model, rows, name, predictor, named)
            if np.any(model.tilt) and not (options.has_new_rows or options.proper):
                pm.Potential("empty_levels", pt.dot(model.tilt, predictor))
        elif model.spatial:
            observe_in_space(model.spatial, rows, named, name, predictor)
        else:
            observe(model, rows, name, predictor, series, errors)
    return graph


def new_graph(model: Regression, part: str) -> pm.Model:
    """A `part` is the name of a model within another."""
    coords: dict[str, Any] = {name: labels for v in latent_variables(model) for name, labels in v.coords.items()}
    coords |= model.errors.structure.coords | {"series": model.panel.series_labels, "period": model.panel.period_labels}
    with pm.Model(part) as graph:
        graph.add_coords({dims(name)[0]: list(labels) for name, labels in coords.items()})
    return graph


def _key(alignment: Alignment, model: Regression) -> str:
    settings, design = model.settings, model.panel.design
    priors = sorted((name, type(prior).__name__, *vars(prior).values()) for name, prior in settings.priors.items())
    shapes = [(driver.ends, driver.shrink, driver.vary) for driver in alignment.description.drivers]
    columns = [term.columns @ np.cos(np.arange(len(term.labels))) for term in design.terms]
    sizes = [own for own in (design.weights, design.trials, design.sites) if own is not None]
    words = repr((settings.family, settings.errors, list(model.space.hypers), priors, shapes))
    return model_key(words, model.panel.y, design.fixed, design.offset, *columns, *sizes)


def _latent_errors(model: Generalized, rows: GraphRows, named: Named, series: Tensor) -> tuple[Tensor | None, Tensor]:
    """If there are any; and the variance that signal-to-noise ratios refer to."""
    errors = model.errors
    if isinstance(errors, SpatialErrors):
        field = field_variable(errors, rows, named)
        if errors.matern.nugget:
            scores = pm.Normal("nugget_scores", shape=len(rows.y))
            field += pt.sqrt(named["nugget"]) * scores[rows.data("nugget_index", np.arange(len(rows.y)))]
        return field, errors.scale**2
    assert isinstance(errors, LatentErrors)
    if isinstance(errors.structure, Absent):
        return None, errors.sampling
    latent, cov = latent_errors(errors, rows, named, series)
    return latent, cov.mean() + errors.sampling


def _observe_through_link(model: Generalized, rows: GraphRows, name: str, predictor: Tensor, named: Named) -> None:
    design, is_count = rows.design, model.distribution.discrete
    weights = None if design.weights is None else rows.data("weights_data", design.weights)
    trials = None if design.trials is None else rows.data("trials_data", np.round(design.trials).astype(int))
    y = rows.data(f"{name}_values", np.round(rows.y).astype(int) if is_count else rows.y)
    kind, arguments = type(model.distribution)(weights, trials).graph(predictor, named)
    distribution = getattr(pm, kind) if isinstance(kind, str) else kind
    if not is_count or weights is None:
        distribution(name, **arguments, observed=y, dims=dims("row"))
        return

    def unweighted(weights: Tensor, *values_and_size: Any) -> Tensor:
        *values, size = values_and_size
        return distribution.dist(**dict(zip(arguments, values, strict=True)), size=size)

    def logp(y: Tensor, weights: Tensor, *values: Tensor) -> Tensor:
        return weights * pm.logp(unweighted(weights, *values, None), y)

    pm.CustomDist(name, weights, *arguments.values(), dist=unweighted, logp=logp, observed=y, dims=dims("row"))
