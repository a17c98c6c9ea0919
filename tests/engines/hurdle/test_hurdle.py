import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.engines.regression.generalized.cases import panel
from tests.support import FIXTURES

DATA = pd.read_csv(FIXTURES / "simulated_families.csv")


@pytest.fixture(scope="module")
def hurdle():
    return bt.GAM("hurdle_gamma ~ g + s(x)", DATA, family="hurdle_gamma").fit()


def test_a_hurdle_is_its_two_parts(hurdle, tmp_path):
    presence, positive = hurdle.presence, hurdle.positive
    assert_allclose(
        hurdle.predict()["estimate"], presence.predict(DATA)["estimate"] * positive.predict(DATA)["estimate"]
    )
    assert hurdle.loglik == presence.loglik + positive.loglik
    at = [0.2, 0.7]
    totals = [hurdle.predict(DATA.assign(x=x))["estimate"].sum() for x in at]
    assert_allclose(np.diff(hurdle.curve(at=at)["estimate"]), np.diff(np.log(totals)), atol=1e-6)
    both = hurdle.derive(lambda p: p["presence_g[T.b]"] + p["positive_g[T.b]"])
    assert both["se"].item() == pytest.approx(np.hypot(*hurdle.params.filter(like="g[T.b]", axis=0)["se"]), rel=0.05)
    assert hurdle.cross_validate(3).re > 0.1
    assert hurdle.test(seed=0).pvalue < 0.001
    without = hurdle.model.without("s(x)").fit("ml")
    assert bt.compare({"without": without, "with": hurdle.model.fit("ml")}).index[0] == "with"
    for result in (hurdle, hurdle.bootstrap(n=20, seed=0)):
        assert bt.load(result.save(tmp_path / "hurdle.nc")).predict().equals(result.predict())


@pytest.mark.slow
def test_report_of_a_hurdle(tmp_path):
    fit = panel("hurdle_gamma", design={"periods": 31}).fit()
    page = fit.report(tmp_path / "report.html", per={"c": 2}).read_text()
    for words in (
        "With zeros included, a rise of 2 units in c over",
        "When c matters (presence part)",
        "The positive part:",
    ):
        assert words in page
    assert page.count('alt="The data beside simulated data') == 2


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")
@pytest.mark.slow
def test_nuts_on_a_hurdle_panel(tmp_path):
    import arviz as az

    model = panel("hurdle_gamma", design={"series": 6})
    post, fit = bt.load(model.sample(200, 150, 1, seed=0, progress=False).save(tmp_path / "post.nc")), model.fit()
    assert abs(post.total() - fit.total())["estimate"].item() < 0.5 * fit.total()["se"].item()
    assert {"presence_c", "positive_shape", "positive_latent_error"} <= set(post.idata["posterior"].data_vars)
    assert post.idata["log_likelihood"]["y"].shape == (1, 200, 24)
    assert len(az.summary(post.idata, var_names=["positive_c"])) == 12
    assert {"presence::c", "positive::c", "positive::shape"} <= set(model.to_pymc().named_vars)


def test_a_hurdle_points_to_its_parts(hurdle):
    with pytest.raises(AttributeError, match=r"presence\.simulate"):
        hurdle.simulate()
    model = bt.GAM("hurdle_gamma ~ x + offset(log(effort))", DATA, family="hurdle_gamma")
    assert ["offset" in part for part in repr(model).split("The positive part")] == [False, True]


def test_a_hurdle_with_fields_has_a_map():
    rng = np.random.default_rng(0)
    east, north = rng.uniform(size=(2, 80))
    rich = np.sin(5 * east)
    amount = rng.gamma(4, np.exp(rich) / 4) * (rng.random(80) < 0.6 + 0.35 * rich)
    data = pd.DataFrame({"east": east, "north": north, "density": amount})
    fit = bt.GAM("density ~ 1", data, family="hurdle_gamma", errors=bt.Matern("east", "north", nu=1.5)).fit()
    for part, title in ((None, "Predicted log mean density"), ("field", "Field in log mean density")):
        assert fit.plot(kind="map", part=part).axes[0].get_title() == title


@pytest.mark.filterwarnings("ignore:Some rows are predicted perfectly")
def test_an_interval_without_a_bound_says_why():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.append(np.zeros(40), 1 + rng.random(40)), "n": rng.poisson(np.repeat([3, 0], 40))})
    fit = bt.GAM("n ~ x", data, family="poisson").fit()
    with pytest.warns(bt.BayestfWarning, match="no bound in row 1. Some rows are predicted perfectly"):
        assert fit.predict(data[-1:])["upper"].item() > 1e12
