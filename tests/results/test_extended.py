"""A graph goes out to PyMC, is changed or extended there, and comes back."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayestf as bt
from bayestf.core.errors import collected_warnings
from tests.engines.regression.generalized.cases import panel
from tests.graphs import uncompiled
from tests.support import small_model, small_tables, survey_model, walks
from validation.simulators.panels import model_of

pytestmark = pytest.mark.sampling


def briefly(model, draws=100):
    with collected_warnings():
        return model.sample(draws=draws, tune=100, chains=1, seed=0, progress=False)


def predicted(post, graph, name):
    import pymc as pm

    options = {"var_names": [name], "predictions": True, "progressbar": False, "random_seed": 0}
    found = pm.sample_posterior_predictive(post.idata, graph, **options, **uncompiled())
    return found["predictions"][name].to_numpy()[0]


@pytest.fixture(scope="module")
def post():
    return briefly(small_model(errors="exchangeable", times=None), 200)


def with_variables(post, **variables):
    import xarray as xr

    posterior = post.idata["posterior"]
    posterior = posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior
    return {"posterior": posterior.assign({name: posterior["b"] * factor for name, factor in variables.items()})}


def test_set_data_changes_the_predictor_as_a_scenario_does(post):
    import pymc as pm

    with post.model.to_pymc() as graph:
        before = predicted(post, graph, "linear_predictor")
        pm.set_data({"b_data": graph["b_data"].get_value() + 2})
    assert_allclose(before.mean(axis=0), post.predict()["estimate"])
    change = predicted(post, graph, "linear_predictor") - before
    assert_allclose(change.mean(), post.scenario({"b": "b + 2"})["estimate"].item())


@pytest.mark.parametrize("options", [{"errors": "unstructured"}, {"layout": "replicated", "ar1": True}])
def test_set_data_can_change_the_number_of_rows(options):
    import pymc as pm

    post = briefly(small_model(**options), 20)
    with post.model.to_pymc() as graph:
        by_row = [own for own in graph.data_vars if graph.named_vars_to_dims[own.name][0] == "row"]
        pm.set_data({own.name: own.get_value()[:6] for own in by_row}, coords={"row": range(6)})
        if "period" in graph.named_vars_to_dims["y"]:
            pm.set_data({"y_values": np.zeros((2, 3))}, coords={"period": [1, 2]})
    assert predicted(post, graph, "y").reshape(20, -1).shape == (20, 6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow
def test_the_graph_of_new_rows_predicts_as_predict_does(family):
    post = briefly(panel(family, formula="y ~ b + (1 | bird)", weights=None), 500)
    new = pd.DataFrame({"year": [1970, 1952, 1970], "site": post.model._specification.alignment.series_labels[1]})
    new = new.assign(b=[0.5, -1, 0], bird=["b1", "b2", "unseen"])
    with pytest.warns(bt.BayestfWarning, match="new level"):
        graph, ours = post.model.to_pymc(new=new), post.predict(new, interval="prediction")
    theirs = predicted(post, graph, "y")
    assert (np.abs(theirs.mean(axis=0) - ours["estimate"]) < 4.5 * ours["se"] / np.sqrt(500)).all()
    assert_allclose(theirs.std(axis=0), ours["se"], rtol=0.2)


def test_the_scores_of_a_field_are_drawn_from_its_posterior():
    post = briefly(survey_model("repeated"), 300)
    rows = post.model._specification.alignment
    field, kriged = (
        predicted(post, post.model.to_pymc(), "field"),
        post.predict(rows.table.iloc[rows.used], part="field"),
    )
    assert (np.abs(field.mean(axis=0) - kriged["estimate"]) < 4.5 * kriged["se"] / np.sqrt(300)).all()
    assert_allclose(field.std(axis=0), kriged["se"], rtol=0.2)


def test_a_term_is_added_to_the_rows_that_it_was_made_for():
    import pymc as pm

    from tests.graphs import variables_at

    data = small_tables()[0].sample(frac=1, random_state=0)
    model = bt.GAM("y ~ 1", data, time="year", series="site")
    plain, graph = model.to_pymc(), model.to_pymc(add=lambda rows: pm.Normal("slope") * rows["y"].to_numpy())
    point = plain.initial_point() | {"slope": np.array(2.0)}
    one, other = (variables_at(own, ["linear_predictor"], point)["linear_predictor"] for own in (plain, graph))
    assert_allclose(other - one, 2 * graph["y_values"].get_value().ravel())


def test_an_extended_result_keeps_its_curves_and_refuses_the_rest(post, tmp_path):
    extended = post.model.from_idata(with_variables(post, gain=3))
    extended = bt.load(extended.save(tmp_path / "extended.nc"))
    for call in ("curve", "total", "windows", "timing"):
        assert_frame_equal(getattr(extended, call)(), getattr(post, call)())
    assert extended.params.loc["gain", "estimate"] == pytest.approx(3 * post.params.loc["b", "estimate"])
    assert "gain" in extended.idata["posterior"]
    assert "extended" in [finding.kind for finding in extended.check()]
    assert "gain" in extended.summary()
    page = extended.report(tmp_path / "report.html", beside=[post]).read_text()
    assert "When c matters" in page
    assert "No problems found" not in page
    assert extended.plot().axes
    refused = {
        "predict": lambda: extended.predict(),
        "scenario": lambda: extended.scenario({"b": "b + 1"}),
        "simulate": lambda: extended.simulate(),
        "residuals": lambda: extended.plot("residuals"),
    }
    for name, call in refused.items():
        with pytest.raises(bt.BayestfError, match=f"{name}.* would leave out your extension.*gain"):
            call()
    assert_frame_equal(
        post.model.from_idata(with_variables(post, gain=3), unrelated=["gain"]).predict(), post.predict()
    )


def test_the_states_of_an_extended_graph_are_the_drawn_ones():
    post = briefly(bt.MARSS(walks(), Z="onestate"), 30)
    posterior = post.idata["posterior"].copy()
    posterior["states"], posterior["own"] = posterior["states"] + 5, posterior["U.U"] * 2
    with collected_warnings():
        extended = post.model.from_idata({"posterior": posterior})
    assert_allclose(extended.states()["estimate"], post.idata["posterior"]["states"].mean(("chain", "draw"))[:, 0] + 5)
    with pytest.raises(bt.BayestfError, match="forecast would leave out"):
        extended.forecast(3)


def other_weather():
    data, c = small_tables()
    return model_of(data, c + 0.01 * np.cos(c), errors="exchangeable", times=None)


@pytest.mark.parametrize(
    "other",
    [
        lambda: small_model(errors="independent", times=None),
        lambda: small_model(errors="exchangeable", times=None, seed=1),
        lambda: small_model(errors="exchangeable", times=None, priors={"b": bt.priors.Normal(0, 1)}),
        other_weather,
        lambda: bt.MARSS(walks()),
    ],
)
def test_the_draws_of_another_model_are_refused(post, other):
    with pytest.raises(bt.BayestfError, match="of another model"):
        other().from_idata(post.idata)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda post: post.model.from_idata(post), "needs a posterior"),
        (lambda post: post.model.from_idata(post.idata, unrelated=["zz"]), "not 'zz'"),
        (
            lambda post: post.model.from_idata({"posterior": with_variables(post)["posterior"].drop_vars("c")}),
            "lack 'c'",
        ),
        (lambda post: post.model.from_idata(with_variables(post, sigma=np.nan)), "not finite"),
        (lambda post: post.model.to_pymc(add=lambda rows: None), "returned nothing"),
        (lambda post: post.model.to_pymc(add=lambda rows: np.ones(3)), "there are 72 rows"),
        (lambda post: post.model.to_pymc(True, proper=True), "for the explicit graph"),
        (lambda post: post.model.sample(init="auto"), "no option init="),
        (lambda post: post.model.sample(backend="stan"), "backend='stan' is not known"),
    ],
)
def test_mistakes_are_named(post, call, words):
    with pytest.raises(bt.BayestfError, match=words):
        call(post)


def test_a_flat_prior_says_how_to_draw_from_it(post):
    import pymc as pm

    with pytest.raises(bt.BayestfError, match=r"to_pymc\(proper=True\)"):
        pm.draw(post.model.to_pymc()["y"], mode="FAST_COMPILE")


@pytest.mark.parametrize("model", [small_model, lambda: panel("poisson"), lambda: bt.MARSS(walks(), Z="onestate")])
@pytest.mark.slow
def test_arviz_plots_the_predictions_and_weighs_the_priors(model):
    import arviz as az
    import pymc as pm

    post = briefly(model(), 200)
    idata, graph, quiet = post.idata.copy(), post.model.to_pymc(), {"progressbar": False}
    pm.sample_posterior_predictive(idata, graph, extend_inferencedata=True, **quiet, **uncompiled())
    pm.compute_log_prior(idata, model=graph, **quiet, **uncompiled())
    name = str(next(iter(idata["posterior"].data_vars)))
    if az.__version__.startswith("0."):
        assert az.plot_ppc(idata, num_pp_samples=3) is not None
        assert az.plot_bpv(idata, kind="t_stat") is not None
        sensitivity = az.psens(idata, component="prior", var_names=name).to_dataset(name=name)
    else:
        assert az.plot_ppc_dist(idata, num_samples=3) is not None
        assert az.plot_ppc_tstat(idata) is not None
        sensitivity = az.psense(idata, group="prior", var_names=[name])
    assert 0 < float(sensitivity[name].max()) < np.inf


def test_pymc_as_the_backend():
    model = bt.GAM("y ~ b", small_tables(series=1)[0])
    with collected_warnings():
        post = model.sample(100, 100, 1, seed=1, progress=False, backend="pymc", init="adapt_diag", **uncompiled())
    ours, exact = post.params.loc["b"], model.fit().params.loc["b"]
    assert abs(ours["estimate"] - exact["estimate"]) < 0.6 * exact["se"]
    assert "PyMC: 1 chain of 100 draws" in post.summary()


@pytest.mark.parametrize(
    ("B", "options", "init"),
    [
        ("diagonal and equal", {}, "adapt_diag"),
        ("diagonal and equal", {"init": "advi"}, "advi"),
        ("diagonal and equal", {"nuts_sampler": "nutpie"}, None),
        ("identity", {}, None),
    ],
)
def test_pymc_starts_a_free_b_without_jitter(monkeypatch, B, options, init):
    """Jitter can make B explosive, and the chain then stays there."""
    model = bt.MARSS(walks(), Z="onestate", B=B)
    monkeypatch.setattr("pymc.sample", lambda **given: given)
    monkeypatch.setattr(bt.MARSS, "from_idata", lambda _, given: given)
    assert model.sample(backend="pymc", **options).get("init") == init
