"""A regression as a PyMC model, with normal errors or a link, and its curves explicit or integrated out."""

from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.graphs import WithGradient, dims, hyper_variable, stable_polynomial, working
from bayestf.families.regression.covariances.error_model import ErrorModel
from bayestf.families.regression.generalized.latent_effects import Absent, LatentErrors
from bayestf.families.regression.generalized.model import Generalized
from bayestf.families.regression.graphs.field import field_variable, observe_in_space
from bayestf.families.regression.graphs.predictor import linear_predictor
from bayestf.families.regression.graphs.sampled import sampled_curves
from bayestf.families.regression.model.conditional import Conditional
from bayestf.families.regression.model.regression import Regression
from bayestf.families.regression.model.variables import LATENT_ERROR, latent_variables, response_name
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.solvers.base import ErrorValues


def declare(model: Regression, but: Collection[str] = ()) -> Named:
    named = {
        name: hyper_variable(hyper, dims(hyper.dimension)[0] if hyper.dimension else None)
        for name, hyper in model.space.hypers.items()
        if name not in but
    }
    if model.space.joint:
        pm.Potential("joint_prior", model.space.joint.graph(named))
    return named


def errors_and_noise(model: Regression, named: Named) -> tuple[ErrorValues, Tensor]:
    """The values of normal errors, and the variance that signal-to-noise ratios refer to."""
    return (ErrorValues(np.zeros(0)), model.spatial.scale**2) if model.spatial else _panel_errors(model.errors, named)


def term_priors(model: Regression, named: Named, noise: Tensor) -> dict[str, Tensor]:
    return {prior.name: prior.graph(named, noise) for _, prior in model.parameters.penalized}


class Held(NamedTuple):
    """A fit whose hyperparameters are constants in a graph."""

    z: Array
    fit: Conditional

    def term_priors(self, model: Regression) -> dict[str, Tensor]:
        blocks = {prior.name: prior_cov.block(self.fit.prior, own) for own, prior in model.parameters.penalized}
        return {name: pt.as_tensor(np.ascontiguousarray(block)) for name, block in blocks.items()}

    def curves(self, model: Regression) -> dict[str, Tensor]:
        """Those that are nonlinear or sampled."""
        latent, names = self.fit.latent(), [*(curve.name for curve in model.nonlinear_terms), *model.sampled]
        return {name: pt.as_tensor(latent[model.panel.design.slices[name]]) for name in names}


def _panel_errors(errors: ErrorModel, named: Named) -> tuple[ErrorValues, Tensor]:
    """The error values, and the noise variance of a period's best average."""
    size = errors.layout.n_series
    cov = pm.Deterministic("error_cov", pt.as_tensor(errors.structure.graph(named)))
    replicate = named["sigma_replicate"] ** 2 + errors.replicate_floor if errors.layout.replicates else 0.0
    values = ErrorValues(cov, named["ar1"] if errors.ar1 else 0.0, replicate)
    if errors.shared_ar1:
        values = values._replace(shared_serial=named["ar1_shared"])
    if arma := errors.arma:
        ar, ma = stable_polynomial("ar", named.get("ar"), arma.p), stable_polynomial("ma", named.get("ma"), arma.q, -1)
        width = max(arma.p, arma.q)
        rows = [pt.concatenate([ar, np.zeros(width - arma.p)]), pt.concatenate([ma, np.zeros(width - arma.q)])]
        values = values._replace(arma=pt.stack(rows))
    cell_cov = cov + replicate * errors.replicate_share * np.eye(size)
    return values, errors.typical / pt.linalg.solve(cell_cov, np.ones(size), assume_a="pos").sum()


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


def explicit_graph(model: Regression, response: str, fixed: Held | None, *, exact: bool) -> pm.Model:
    """With `fixed`, the hyperparameters are constants, and so are the nonlinear terms and the sampled curves."""
    with new_graph(model, "") as graph:
        if fixed is None:
            named = declare(model, but=[part.hypers[0].name for part in model.whitened.values()])
            errors, noise = errors_and_noise(model, named)
            priors, curves = term_priors(model, named, noise), sampled_curves(model, noise)
            curves |= {curve.name: part.graph(named) for curve, part in model.parametric.items()}
        else:
            named, errors, priors = model.space.values(fixed.z), fixed.fit.values, fixed.term_priors(model)
            curves = fixed.curves(model)
        name, mean = response_name(model, response), linear_predictor(model, named, priors, curves, exact=exact)
        if model.spatial:
            observe_in_space(model.spatial, named, name, mean, model.panel.y)
        else:
            _observe(model, name, mean, errors)
    return graph


def new_graph(model: Regression, part: str) -> pm.Model:
    """A `part` is the name of a model within another."""
    coords: dict[str, Any] = {name: labels for v in latent_variables(model) for name, labels in v.coords.items()}
    coords |= model.errors.structure.coords | {"series": model.panel.series_labels, "period": model.panel.period_labels}
    with pm.Model(part) as graph:
        graph.add_coords({dims(name)[0]: list(labels) for name, labels in coords.items()})
    return graph


def _observe(model: Regression, name: str, mean: Any, errors: ErrorValues) -> None:
    layout, y = model.layout, model.panel.y
    cov = pt.as_tensor(errors.cov)
    plain = not model.errors.serial and not layout.replicates and model.errors.row_sd is None
    if plain and not model.errors.structure.correlated:
        pm.Normal(name, mean, pt.sqrt(pt.diag(cov))[layout.series], observed=y)
    elif plain and layout.counts.all():
        grid = y.reshape(layout.shape)
        pm.MvNormal(name, mean.reshape(layout.shape), cov=cov, observed=grid, dims=("period", "series"))
    else:
        density = WithGradient(partial(_gaussian, model))
        serial = pt.as_tensor(_serial_of(model.errors, errors), dtype="float64")
        pm.CustomDist(
            name,
            pt.specify_shape(mean, len(y)),
            cov,
            serial,
            pt.as_tensor(errors.replicate, dtype="float64"),
            logp=lambda value, mean, *rest: density(value - mean, *rest)[0],
            random=partial(_simulate, model),
            signature=f"(n),(s,s),({','.join('pq'[: serial.ndim])}),()->(n)",
            observed=y,
        )


def _serial_of(errors: ErrorModel, values: ErrorValues) -> Any:
    """The correlation of AR(1) errors, or both such correlations, or the coefficients of ARMA errors."""
    if errors.arma:
        return values.arma
    return [values.serial, values.shared_serial] if errors.shared_ar1 else values.serial


def _values(cov: Array, serial: Array, replicate: Array) -> ErrorValues:
    """The inverse of `_serial_of`."""
    if np.ndim(serial) == 2:
        return ErrorValues(cov, arma=serial)
    if np.ndim(serial) == 1:
        return ErrorValues(cov, float(serial[0]), float(replicate), shared_serial=float(serial[1]))
    return ErrorValues(cov, float(serial), float(replicate))


def _gaussian(model: Regression, residuals: Array, cov: Array, serial: Array, replicate: Array) -> list[Any]:
    precision = model.errors.solver(residuals[:, None]).at(_values(cov, serial, replicate))
    value = -0.5 * (precision.logdet + precision.gram[0, 0] + len(residuals) * LOG_2PI)
    grad = precision.gradient(np.ones((1, 1)))
    grad_serial = _serial_of(model.errors, grad)
    return [value, -precision.solve(residuals[:, None])[:, 0], grad.cov, grad_serial, grad.replicate]


def _simulate(
    model: Regression, mean: Array, cov: Array, serial: Array, replicate: Array, *, rng: Any, size: Any
) -> Array:
    errors = model.errors.simulate(_values(cov, serial, replicate), rng, int(np.prod(size or 1)))
    return mean + errors.T.reshape(*(size or ()), -1)


def generalized_graph(model: Generalized, response: str, fixed: Held | None, part: str) -> pm.Model:
    """With `fixed`, the hyperparameters are constants. `latent_error` has a value for each row."""
    with new_graph(model, part) as graph:
        named = declare(model) if fixed is None else model.space.values(fixed.z)
        errors, noise = _errors(model, named)
        priors = term_priors(model, named, noise) if fixed is None else fixed.term_priors(model)
        curves = sampled_curves(model, noise) if fixed is None else fixed.curves(model)
        eta = linear_predictor(model, named, priors, curves, exact=False)
        if errors is not None:
            eta = eta + pm.Deterministic(LATENT_ERROR, errors)

        name, distribution = response_name(model, response), model.distribution
        y = np.round(model.panel.y).astype(int) if distribution.discrete else model.panel.y
        kind, arguments = distribution.graph(eta, named)
        getattr(pm, kind)(name, **arguments, observed=y)
        if distribution.discrete and np.ndim(distribution.weights):
            loglik = pm.logp(getattr(pm, kind).dist(**arguments), y)
            pm.Potential(f"{name}_weights", pt.dot(distribution.weights - 1, loglik))
    return graph


def _errors(model: Generalized, named: Named) -> tuple[Any, Any]:
    """The latent errors, if there are any; and the variance that signal-to-noise ratios refer to."""
    errors = model.errors
    if not isinstance(errors, LatentErrors):
        field = field_variable(errors, named)
        if errors.matern.nugget:
            field += pt.sqrt(named["nugget"]) * pm.Normal("nugget_scores", shape=len(model.panel.y))
        return field, errors.scale**2
    if isinstance(errors.structure, Absent):
        return None, errors.sampling
    layout, size = errors.layout, errors.layout.n_series if errors.of_cells else 1
    cov = pt.as_tensor(errors.structure.graph(named))[:size, :size]
    shape = (len(layout.steps), size)
    scores = _serial_scores(named["ar1"], layout.steps, shape) if errors.ar1 else pm.Normal("error_scores", shape=shape)
    cells = pt.dot(scores, pt.linalg.cholesky(cov).T)
    return cells[layout.period, layout.series if errors.of_cells else 0], cov.mean() + errors.sampling


def _serial_scores(rho: Any, steps: Array, shape: tuple[int, int]) -> Any:
    def logp(scores: Any, carry: Any) -> Any:
        fresh = (scores[1:] - carry[1:] * scores[:-1]) ** 2 / (1 - carry[1:] ** 2) + pt.log1p(-(carry[1:] ** 2))
        return -0.5 * ((scores[0] ** 2).sum() + fresh.sum() + np.prod(shape) * LOG_2PI)

    carry = pt.specify_shape(pt.as_tensor(rho) ** np.append(1, np.diff(steps))[:, None] * np.ones(shape), shape)
    return pm.CustomDist(
        "error_scores", carry, logp=logp, support_point=lambda rv, size, carry: 0 * carry, signature="(t,s)->(t,s)"
    )
