"""A regression beside the dense oracle."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import comb

from bayestf.engines.regression.inference.estimate import objective
from tests.engines.regression.generalized.cases import dense_laplace, log_density
from tests.graphs import compiled, evaluate, hyper_point, variables_at
from tests.oracle import Dense, finite_difference, partly_flat_density


def somewhere_inside(regression):
    z = regression.starts()[0] + 0.3 * np.random.default_rng(3).standard_normal(regression.space.size)
    for i, lower, upper in regression.space.boxes:
        z[i] = 0.6 * lower + 0.4 * upper
    return z


def assert_numpy_matches_oracle(regression):
    z = somewhere_inside(regression)
    fit, dense = regression.given(z), Dense(regression, z)
    if regression.distribution:
        restricted, profile, latent, _ = dense_laplace(regression, z, fit.mode.eta + 0.01)
    else:
        (restricted, profile), latent = dense.logliks(), dense.posterior()[0]
    # The oracle's Laplace approximation has its derivatives from finite differences.
    tolerance = 2e-4 if regression.distribution else 1e-6
    for curve, whitened in regression.whitened.items():
        restricted += dense.log_prior + np.log(whitened.scales(fit.prior[curve.columns])[0]).sum()
    assert_allclose(regression.log_marginal(z)[0], restricted, atol=tolerance)
    if not regression.whitened:
        assert_allclose(regression.log_profile(z)[0], profile, atol=tolerance)
    assert_allclose(fit.latent(), latent, atol=tolerance / 10)
    for function in (regression.log_marginal, objective(regression, "reml"), objective(regression, "ml")):
        assert_allclose(function(z)[1], finite_difference(lambda p, f=function: f(p)[0], z, 1e-4), atol=2e-5, rtol=2e-5)


def assert_graph_matches_oracle(model):
    """Part by part: the data given all else, each curve's prior, and the covariances that the scores give."""
    regression, graph, rng = model._specification.settled, model.to_pymc(), np.random.default_rng(0)
    z, design = somewhere_inside(regression), regression.panel.design
    point = {name: 0.3 * rng.standard_normal(value.shape) for name, value in graph.initial_point().items()}
    point |= hyper_point(graph, regression.space, z)
    fixed = ["Intercept", *design.fixed_names[regression.panel.intercepts :], *design.slices]
    latent_errors = ["latent_error"] if "latent_error" in graph.named_vars else []
    values = variables_at(graph, [*fixed, *regression.groupings, *latent_errors], point)
    dense = Dense(regression, z)

    effects = [(values[term.name] - values.get(term.driver, 0)).ravel() for term in regression.random_terms]
    mean = dense.X @ np.hstack([values[name] for name in fixed]) + dense.Z @ np.hstack([[], *effects])
    if regression.distribution:
        expected = log_density(regression, dense.named, mean + design.offset + values.get("latent_error", 0)).sum()
        if regression.settings.family == "event":  # PyMC's binomial also counts the orders of a day's events
            expected += np.log(comb(design.trials, regression.panel.y)).sum()
    else:
        expected = stats.multivariate_normal.logpdf(regression.panel.y, mean, dense.errors)
    likelihood = [*graph.observed_RVs, *graph.potentials]
    assert_allclose(evaluate(graph, graph.logp(likelihood), point), expected, rtol=1e-8)
    if joint := regression.space.joint:
        prior = evaluate(graph, graph.logp(graph[joint.variable]), point)
        assert_allclose(prior, joint.log_density(z[regression.space.marking(joint.names)])[0], rtol=1e-8)

    for curve in regression.curves:
        if curve in regression.parametric:
            assert_allclose(values[curve.name], dense.held[design.slices[curve.name]], atol=1e-10)
        elif curve.prior:
            prior = evaluate(graph, graph.logp(graph[curve.name], jacobian=False), point)
            assert_allclose(prior, partly_flat_density(values[curve.name], *dense.prior_of(curve.term)), rtol=1e-8)
    if latent_errors:
        _assert_latent_errors(graph, point, regression.panel.steps, dense)
    first = 0
    for term in regression.random_terms:
        expected = dense.G[first : first + len(term.labels), first : first + len(term.labels)]
        if regression.whitened:
            expected = np.diag(dense.named[f"{term.prefix}_cv"] ** 2 * values[term.driver] ** 2)
        _assert_effects(graph, point, term.name, expected)
        first += term.grouping.size


def assert_given_curves_match_oracle(model):
    """The graph's likelihood at a point, and NumPy's given that point's curve, beside the model without the driver."""
    regression, graph, rng = model._specification.settled, model.to_pymc(), np.random.default_rng(0)
    plain, z, design = model.without("c")._specification.settled, somewhere_inside(regression), regression.panel.design
    point = {
        name: 0.3 * rng.standard_normal(value.shape) if value.dtype.kind == "f" else np.ones_like(value)
        for name, value in graph.initial_point().items()
    }
    point |= hyper_point(graph, regression.space, z)
    values = variables_at(graph, ["Intercept", "b", "c", *(["c_loading"] if regression.loadings else [])], point)
    effect, departures = design.term("c").columns.dense() @ values["c"], {}
    if regression.loadings:
        assert_allclose(values["c_loading"].mean(), 1)
        effect = effect + (values["c_loading"][design.series] - 1) * (effect - effect.mean())
        departures = {"c": np.outer(values["c_loading"] - 1, values["c"])}
    assert effect.std() > 0.001
    dense = Dense(plain.changed(replace(plain.panel, y=plain.panel.y - effect)), z)
    mean = effect + dense.X @ np.append(values["Intercept"], values["b"])
    assert_allclose(
        evaluate(graph, graph.logp([*graph.observed_RVs, *graph.potentials]), point),
        stats.multivariate_normal.logpdf(regression.panel.y, mean, dense.errors),
    )
    assert_allclose(regression.given_curves({"c": values["c"]}, departures).log_marginal(z)[0], dense.logliks()[0])


def _assert_latent_errors(graph, point, steps, dense):
    scores = point["error_scores"]
    serial = np.kron(dense.named.get("ar1", 0.0) ** np.abs(steps[:, None] - steps), np.eye(scores.shape[1]))
    density = evaluate(graph, graph.logp(graph["error_scores"]), point)
    assert_allclose(density, stats.multivariate_normal.logpdf(scores.ravel(), cov=serial), rtol=1e-8)
    errors = compiled(graph, graph.replace_rvs_by_values([graph["latent_error"]])[0])
    root = np.array([errors(point | {"error_scores": one.reshape(scores.shape)}) for one in np.eye(scores.size)])
    assert_allclose(root.T @ serial @ root, dense.errors, atol=1e-9)


def _assert_effects(graph, point, name, expected):
    key = f"{name}_scores"
    scores = point[key]
    assert_allclose(evaluate(graph, graph.logp(graph[key]), point), stats.norm.logpdf(scores).sum())
    first_level = compiled(graph, graph.replace_rvs_by_values([graph[name][0]])[0])
    steps = np.eye(scores.size)[: scores.shape[1]].reshape(-1, *scores.shape)
    root = np.array([first_level(point | {key: scores + step}) - first_level(point) for step in steps]).T
    assert_allclose(root @ root.T, expected, atol=1e-10)
