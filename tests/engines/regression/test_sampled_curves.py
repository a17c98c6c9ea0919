"""`Adaptive`, `Weights` and loadings, on simulated panels whose curves are known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bayestf as bt
from bayestf.numerics.windows import shapes
from tests.engines.regression.generalized.cases import panel
from tests.graphs import variables_at
from tests.support import FIXTURES, SMALL, daily, grouped_tables, small_model, yearly
from validation.harness import covered
from validation.simulators.panels import model_of

DESIGN = replace(SMALL, periods=40, days=20, multiplied=False)
DAY = np.arange(1, 21)
FLAT = 0.2 * (abs(DAY - 9) <= 3)
TWO_PEAKS = 0.75 * shapes.window(1, 3, 5, 20) + 0.25 * shapes.window(1, 13, 5, 20)


def simulated(curve, loadings=(1, 1, 1), **options):
    tables = DESIGN.simulate(np.random.default_rng(0), np.outer(loadings, curve))
    return model_of(*tables, times=None, ends="free", **options)


@cache
def flat_fit():
    return simulated(FLAT, form=bt.Adaptive()).fit()


def assert_saved_whole(result, path):
    loaded = bt.load(result.save(path / "result.nc"))
    assert loaded.summary() == result.summary()
    assert loaded.predict(interval="prediction").equals(result.predict(interval="prediction"))


def test_a_flat_window_gets_its_dates(tmp_path):
    fit = flat_fit()
    assert list(fit.timing().loc[1, "estimate"][["start", "end"]]) == [6, 12]
    assert fit.windows(fdr=0.05)[["start", "end", "sign"]].to_numpy().tolist() == [[6, 12, 1]]
    assert_allclose(fit.probability()["positive"], FLAT > 0, atol=0.1)
    assert covered(fit.curve(), FLAT) == covered(fit.total(), FLAT.sum()) == 1
    assert fit.model.fit().curve().equals(fit.curve())
    assert_saved_whole(fit, tmp_path)


def test_the_report_opens_with_the_dates(tmp_path):
    page = flat_fit().report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("at positions 6 to 12") < page.index("start is position 6") < page.index("Checks")


def test_it_is_set_beside_the_smooth_prior():
    smooth = simulated(FLAT).fit()
    errors = [np.std(fit.curve()["estimate"] - FLAT) for fit in (flat_fit(), smooth)]
    assert errors[0] < 0.5 * errors[1]
    assert list(bt.compare({"smooth": smooth, "adaptive": flat_fit()}).index) == ["adaptive", "smooth"]
    assert "Bayesian, adaptive" in bt.compare_bands(smooth, flat_fit()).table.index
    assert covered(smooth.timing().loc[1].loc[["start", "end"]], [6, 12]) == 1
    assert len(smooth.plot(kind="timing").axes) == len(flat_fit().plot().axes) == 3


def test_without_an_effect_nothing_is_flagged():
    fit = simulated(0 * FLAT, form=bt.Adaptive()).fit()
    assert fit.windows(fdr=0.05).empty and fit.windows().empty
    assert "No window of c" in fit.summary()


def test_a_window_that_is_cut_off_is_named():
    assert flat_fit().check().ok
    assert [own.kind for own in simulated(0.2 * (DAY > 13), form=bt.Adaptive()).fit().check()] == ["edge"]


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample)")
def test_the_posterior_agrees_with_the_fit_and_opens_in_arviz(tmp_path):
    import arviz as az

    post = flat_fit().model.sample(200, 100, 2, seed=1, progress=False)
    sampled, fitted = post.total().iloc[0], flat_fit().total().iloc[0]
    assert abs(sampled["estimate"] - fitted["estimate"]) < 0.5 * sampled["se"]
    assert 0.75 < fitted["se"] / sampled["se"] < 1.25
    summary = az.summary(post.idata, var_names=["c"])
    assert len(summary) == 20 and summary["r_hat"].astype(float).max() < 1.1
    assert_saved_whole(post, tmp_path)


@pytest.mark.sampling
def test_the_graphs_window_is_the_samplers():
    model = simulated(FLAT, form=bt.Adaptive(), errors="exchangeable")
    graph, prior = model.to_pymc(), model._specification.regression.sampled["c"].prior
    point = graph.initial_point() | {"c_window_present": np.array([0, 1, 0, 0]), "c_smooth_present": np.array(0)}
    point |= {f"c_window_{key}": np.full(4, value) for key, value in (("shape", 5), ("middle", 7), ("scores", 2.0))}
    values = variables_at(graph, ["c", "sigma", "rho"], point | {"c_window_width_less_one": np.full(4, 5)})
    noise = values["sigma"] ** 2 * (1 + 2 * values["rho"]) / 3
    assert_allclose(values["c"], 2 * np.sqrt(noise / np.exp(prior.log_powers[5, 5])) * shapes.window(5, 5, 6, 20))


def test_weights_are_a_distribution_of_dates(tmp_path):
    fit, truth = simulated(-TWO_PEAKS / 2, form=bt.Weights()).fit(), TWO_PEAKS / TWO_PEAKS.sum()
    weights = fit.curve(scale="weights")
    assert weights["estimate"].sum() == pytest.approx(1) and (weights["lower"] >= 0).all()
    assert covered(fit.total(), -TWO_PEAKS.sum() / 2) == 1
    assert covered(fit.quantiles(q=0.5), DAY[np.searchsorted(truth.cumsum(), 0.5)]) == 1
    # The true peak is on day 6, but these data tie it with day 5: long chains give -0.329 and -0.328, ± 0.03.
    assert list(fit.shares()["peak"]) in ([5, 16], [6, 16]) and covered(fit.shares(), [0.75, 0.25]) == 1
    assert fit.check().ok and fit.modes() == 2
    assert_saved_whole(fit, tmp_path)


@pytest.mark.filterwarnings("ignore:The fit's short chains disagree")
def test_weights_against_effects_of_both_signs_are_doubted():
    fit = simulated(FLAT - np.roll(FLAT, 8), form=bt.Weights()).fit()
    assert "opposite-signs" in [own.kind for own in fit.check()]


def test_days_that_never_vary_neither_split_a_window_nor_date_it():
    data, c = DESIGN.simulate(np.random.default_rng(0), np.zeros((3, 20)))
    c[[3, 4, 5, 9]] = 0.0
    data["y"] += np.repeat(c.to_numpy() @ FLAT, 3)
    dates = model_of(data, c, times=None, ends="free", form=bt.Adaptive()).fit().timing()
    assert list(dates["estimate"].iloc[[0, 2]]) == [6, 12] and len(dates) == 3
    assert dates.loc[(1, "start"), "lower"] == 3


def test_a_hurdles_weights_have_windows():
    fit = panel("hurdle_gamma", form=bt.Weights(), errors="independent", ends="free").fit()
    assert fit.windows().equals(fit.windows(fdr=0.05))


def test_a_strong_effect_on_few_binary_outcomes_is_kept():
    """A smooth curve all but separates them."""
    rng, curve = np.random.default_rng(0), 0.5 * (abs(np.arange(60) - 30) < 8)
    for _ in range(3):
        x = pd.DataFrame(rng.normal(0, 2, (40, 60)))
        data = pd.DataFrame({"year": range(40), "y": rng.binomial(1, expit(x @ curve))})
        driver = bt.Matrix("x", x, form=bt.Adaptive())
        fit = bt.TransferFunction("y ~ 1", data, time="year", drivers=[driver], family="binomial").fit()
        assert fit.probability().loc[30, "positive"] > 0.8


def test_loadings(tmp_path):
    truth = np.array([0.4, 1.0, 1.6])
    fit = simulated(5 * FLAT, truth, vary="loading", errors="unstructured").fit()
    assert fit.check().ok
    loadings = fit.params.filter(like="c_loading[", axis=0)
    assert loadings["estimate"].mean() == pytest.approx(1)
    assert (abs(loadings["estimate"] - truth) < 3 * loadings["se"]).all() and loadings["se"].max() < 0.1
    assert_allclose(fit.total(series="s3")["estimate"], 1.6 * 5 * FLAT.sum(), rtol=0.05)
    assert fit.residuals().std() < 1.1 * DESIGN.sd
    assert_saved_whole(fit, tmp_path)


def test_the_idle_one_of_two_drivers_is_left_out():
    data, c = DESIGN.simulate(rng := np.random.default_rng(0), np.tile(FLAT, (3, 1)))
    idle = 0.6 * c + 0.8 * pd.DataFrame(rng.normal(size=c.shape), c.index, c.columns)
    drivers = [bt.Matrix(name, own, form=bt.Adaptive()) for name, own in (("idle", idle), ("c", c))]
    fit = bt.TransferFunction("y ~ b + s(year, k=5)", data, time="year", series="site", drivers=drivers).fit()
    assert fit.windows("idle", fdr=0.05).empty
    assert fit.windows("c", fdr=0.05)[["start", "end"]].to_numpy().tolist() == [[6, 12]]


@pytest.mark.parametrize(
    "build",
    [
        lambda **form: model_of(*grouped_tables("replicated"), "y ~ b + (1 | bird)", **form),
        lambda **form: small_model("unbalanced", errors="exchangeable", **form),
        lambda **form: panel("poisson", **form),
    ],
    ids=["random effects", "unbalanced", "counts"],
)
def test_in_other_models_it_predicts_much_as_the_smooth_prior(build):
    adaptive, smooth = build(form=bt.Adaptive()).fit(), build().fit().predict()
    assert ((adaptive.predict()["estimate"] - smooth["estimate"]) / smooth["se"]).abs().mean() < 0.75
    assert ("Laplace's approximation" in adaptive.summary()) == ("oisson" in adaptive.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.bootstrap(), r"bootstrap\(\) does not go with form=bt.Adaptive"),
        (lambda fit: fit.curve(band="frequentist"), "frequentist.* does not go with form=bt.Adaptive"),
        (lambda fit: fit.model.fit("gcv"), "gcv.* does not go with form=bt.Adaptive"),
        (lambda fit: fit.model.to_pymc(collapsed=True), "collapsed=True does not go with form=bt.Adaptive"),
        (lambda fit: fit.model.fit(smoothing={"c": 1}), "smoothing= does not go with form=bt.Adaptive"),
        (lambda fit: bt.compare({"a": fit, "b": fit}, by="aicc"), "aicc.* does not go with form=bt.Adaptive"),
        (lambda fit: fit.curve(scale="weights"), "needs a curve of weights"),
        (lambda fit: fit.windows(fdr=5), "fdr must be a share"),
        (lambda _: small_model(form=bt.Adaptive(), shrink=False), "Give only one of the two"),
        (lambda _: small_model(form=bt.Weights(), vary="multiplicative"), "multiplicative.* needs a smooth mean curve"),
        (lambda _: small_model(form=bt.Almon(2), vary="loading"), "loading.* does not go with"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(bt.BayestfError, match=message):
        call(flat_fit())


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("fixture", "kind"),
    [("format_3_loadings_nuts", "gibbs"), ("format_3_surface_nuts", "nuts"), ("format_1_nuts_pymc5", "nuts")],
)
def test_saved_draws_say_what_drew_them(fixture, kind):
    assert bt.load(FIXTURES / f"{fixture}.nc").kind == kind


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::bayestf.BayestfWarning")
@pytest.mark.parametrize(("family", "kind"), [("gaussian", "gibbs"), ("poisson", "gibbs-laplace")])
def test_gibbs_draws_say_whether_they_are_exact(family, kind, tmp_path):
    data = yearly().assign(y=lambda rows: np.round(5 * np.exp(0.3 * rows["y"])))
    driver = bt.Window(daily(), "temp", start="03-01", end="03-08", form=bt.Adaptive())
    post = bt.TransferFunction("y ~ 1", data, time="year", drivers=[driver], family=family).sample(10, 10, 1, seed=0)
    assert post.kind == bt.load(post.save(tmp_path / "post.nc")).kind == kind
    assert post.model.from_idata(post.idata).kind == "pymc"
