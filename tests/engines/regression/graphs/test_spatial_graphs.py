"""The PyMC graphs and NUTS, for smooths and Matérn errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from tests.graphs import compiled, evaluate, hyper_point, variables_at
from tests.oracle import Dense, finite_difference, partly_flat_density, somewhere
from tests.support import survey_model, survey_table

pytestmark = pytest.mark.sampling
CASES = {
    "repeated": {"layout": "repeated"},
    "coupled": {"layout": "missing", "ar1": True, "persistent": True, "nu": 1.5},
    "no nugget": {"layout": "changing", "nugget": False, "ar1": True},
}


def small(layout, **options):
    return survey_model(data=survey_table(layout, sites=8, periods=3), formula="z ~ s(x, k=4)", **options)


@pytest.mark.parametrize("case", CASES)
def test_explicit_density_is_the_oracles(case):
    model, rng = small(**CASES[case]), np.random.default_rng(0)
    (regression, z), graph = somewhere(model), model.to_pymc()
    point = {name: rng.standard_normal(value.shape) for name, value in graph.initial_point().items()}
    point |= hyper_point(graph, regression.space, z)
    dense, values = Dense(regression, z), variables_at(graph, ["Intercept", "s(x)", "field"], point)
    nugget, scores = dense.named["nugget"], [name for name in point if name.endswith("field_scores")]
    residuals = dense.y - dense.X @ np.append(values["Intercept"], values["s(x)"])
    expected = partly_flat_density(values["s(x)"], *dense.prior_of(regression.curves[0].term))
    if nugget:
        expected += stats.norm.logpdf(residuals - values["field"], scale=nugget**0.5).sum()
        expected += sum(stats.norm.logpdf(point[name]).sum() for name in scores)
        field = compiled(graph, graph.replace_rvs_by_values([graph["field"]])[0])
        steps = [
            {name: point[name] + step.reshape(point[name].shape)}
            for name in scores
            for step in np.eye(point[name].size)
        ]
        root = np.array([field(point | step) - values["field"] for step in steps]).T
        assert_allclose(root @ root.T + nugget * np.eye(len(root)), dense.errors, atol=1e-8)
    else:
        expected += stats.multivariate_normal.logpdf(residuals, cov=dense.errors)
    terms = graph.logp([graph[name] for name in ("s(x)", "z", *scores)], jacobian=False)
    assert_allclose(evaluate(graph, terms, point), expected, rtol=1e-8)

    import pytensor

    variables = [v for v in graph.value_vars if v.name.startswith(("range", "nu", "ar1"))]
    density, slopes = compiled(graph, terms), evaluate(graph, pytensor.grad(terms, variables), point)

    def moved(steps):
        return density(point | {v.name: point[v.name] + step for v, step in zip(variables, steps, strict=True)})

    assert_allclose(slopes, finite_difference(moved, np.zeros(len(variables))), rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_find_map_at_the_fitted_hyperparameters_gives_the_fit(case):
    import pymc as pm
    import pytensor

    data = survey_table(CASES[case]["layout"], sites=20, periods=3)
    # If the persistent field's variance runs away, the intercept is lost to rounding.
    priors = {"sigma2_persistent": bt.priors.LogNormal(-1, 0.5)} if case == "coupled" else {}
    model = survey_model(data=data, priors=priors, **CASES[case])
    fit = model.fit()
    with pytensor.config.change_flags(mode=pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")):
        found = pm.find_MAP(model=model.to_pymc(at=fit), progressbar=False, method="BFGS", tol=1e-8)
    assert_allclose(
        np.hstack([found[name] for name in ("Intercept", "y", "s(x)")]), fit._engine.fitted.latent.mean, atol=1e-4
    )
    assert_allclose(found["field"], fit.predict(part="field")["estimate"][fit._engine.fitted.alignment.used], atol=1e-4)


@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")
@pytest.mark.slow
def test_nuts_with_a_free_nu_kriges_compares_and_is_saved_whole(tmp_path):
    data = survey_table(sites=50, periods=1)
    model = bt.GAM("z ~ s(x, k=5)", data, errors=bt.Matern("x", "y"))
    posterior, new = model.sample(200, 200, 2, seed=1, progress=False), data[:3].assign(x=0.5)
    assert {"sigma2", "range", "nu", "nugget", "s(x)"} <= set(posterior.idata["posterior"].data_vars)
    fitted, table = posterior._engine.fitted, posterior.predict(new)
    rows, rng, values = fitted.alignment.new_design(new, {}).dense(), np.random.default_rng(0), []
    points, sites = new[["x", "y"]].to_numpy(), fitted.model.panel.design.sites
    for z, latent in zip(fitted.hyper_draws, fitted.draws, strict=True):
        dense = Dense(fitted.model, z)
        cross = dense.field(points, np.zeros(3), sites, np.zeros(50))
        gain = cross @ np.linalg.inv(dense.V)
        sd = np.sqrt(dense.named["sigma2"] - (gain * cross).sum(axis=1))
        values.append(rng.normal(rows @ latent + gain @ (dense.y - dense.X @ latent), sd, (100, 3)))
    assert_allclose(
        table[["lower", "upper"]].T,
        np.quantile(np.vstack(values), [0.025, 0.975], axis=0),
        atol=0.06 * table["se"].max(),
    )
    assert bt.load(posterior.save(tmp_path / "draws.nc")).predict(new).equals(table)
    independent = bt.GAM("z ~ s(x, k=5)", data).sample(200, 200, 2, seed=1, progress=False)
    assert bt.compare({"independent": independent, "spatial": posterior}).index[0] == "spatial"
