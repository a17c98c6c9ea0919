"""What users of state-space models meet."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayestf as bt
from tests.support import nile, walks


@pytest.fixture(scope="module")
def level():
    return bt.MARSS(nile(), U="zero").fit()


def widths(table):
    return (table["upper"] - table["lower"]).to_numpy()


def test_absent_years_are_missing_steps():
    y = walks(series=1)
    y.iloc[[0, 7, 8]] = np.nan
    shuffled = y.drop([1997, 1998]).sample(frac=1, random_state=0).reset_index()
    model = bt.MARSS(shuffled, time="year")
    assert "missing steps: 1997, 1998" in repr(model)
    assert model.fit().loglik == pytest.approx(bt.MARSS(y).fit().loglik)
    assert model.fit().filled().loc["a", "se"].gt(0).equals(y["a"].isna().rename("se"))


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.date_range("2001-01", periods=30, freq="MS"), "2003-07-01"),
        (pd.period_range("2001-01", periods=30, freq="M"), "2003-07-01"),
        (pd.date_range("2001-01-01", periods=30, freq="7D").strftime("%Y-%m-%d"), "2001-07-30"),
        (pd.date_range("2001-01-01", periods=30, freq="h"), "2001-01-02 06:00"),
        (np.arange(30) / 4, "7.5"),
        (range(1900, 2050, 5), "2050"),
        ([f"visit {chr(65 + i)}" for i in range(30)], "+1"),
    ],
)
def test_forecasts_continue_the_times(index, following):
    fit = bt.MARSS(walks(series=1).set_axis(index)).fit(starts=1)
    assert str(fit.forecast(1).index[0][1]).startswith(following)
    assert fit.loglik == pytest.approx(bt.MARSS(walks(series=1)).fit(starts=1).loglik)
    assert fit.plot(steps=3).axes


@pytest.mark.filterwarnings("ignore:[QR] is on its boundary")
def test_two_scenarios_share_their_origin():
    rng = np.random.default_rng(0)
    rain = pd.DataFrame({"rain": rng.normal(size=10)}, range(2000, 2010))
    y = (rain["rain"].cumsum() + rng.normal(0, 0.1, 10)).to_frame("count")
    fit = bt.MARSS(y, c=rain, U="zero", R=[[0.01]]).fit()
    wet = fit.forecast(3, c=pd.DataFrame({"rain": [1.0, 1, 1]}, [2010, 2011, 2012]))["estimate"].to_numpy()
    dry = fit.forecast(3, c=pd.DataFrame({"rain": [0.0, 0, 0]}))["estimate"].to_numpy()
    assert dry == pytest.approx(fit.states()["estimate"].iloc[-1])
    assert wet - dry == pytest.approx(fit.matrix("C").iloc[0, 0] * np.arange(1, 4))
    with pytest.raises(bt.BayestfError, match="future covariates: give c= with rain"):
        fit.forecast(3)
    with pytest.raises(bt.BayestfError, match="'rain' in c is missing at 1 step: 2012"):
        fit.forecast(3, c=pd.DataFrame({"rain": [1.0, 1]}, [2010, 2011]))
    assert list(bt.compare({"without": fit.model.without("rain").fit(), "with": fit}).index) == ["with", "without"]


def test_future_values_of_a_varying_matrix():
    x = np.random.default_rng(0).normal(size=30)
    fit = bt.MARSS(walks(series=1), Z=[[[1, value]] for value in x], A="zero", U="zero", Q=[["q", 0], [0, 0]]).fit()
    with pytest.warns(bt.BayestfWarning, match="Z keeps its last value"):
        held = fit.forecast(2)
    assert np.allclose(held, fit.forecast(2, matrices={"Z": [[1, x[-1]]]}))
    last = fit.states().xs(2019, level=1)["estimate"].to_numpy()
    later = fit.forecast(2, matrices={"Z": [[[1, 0]], [[1, 5]]]})["estimate"]
    assert later.tolist() == pytest.approx([last[0], last[0] + 5 * last[1]])


def test_intervals_say_whether_parameters_are_uncertain():
    fit = bt.MARSS(walks(15, 1)).fit()
    known, uncertain = (fit.forecast(10, parameter_uncertainty=flag) for flag in (False, True))
    assert "as known" in known.attrs["uncertainty"]
    assert "include the uncertainty of the parameters" in uncertain.attrs["uncertainty"]
    assert known["estimate"].equals(uncertain["estimate"])
    # The drift's error alone adds 10/15 to the variance ten steps ahead.
    assert widths(uncertain)[-1] > 1.2 * widths(known)[-1]


def test_units_change_nothing():
    y, options = walks(), {"Z": ["n", "n", "s"], "B": "diagonal and equal", "R": "diagonal and unequal"}
    fit, scaled = (bt.MARSS(y * factor, **options).fit(starts=6) for factor in (1, 1e5))
    assert scaled.loglik + y.count().sum() * np.log(1e5) == pytest.approx(fit.loglik, abs=1e-5)
    assert np.allclose(
        scaled.predict(parameter_uncertainty=False) / 1e5, fit.predict(parameter_uncertainty=False), atol=1e-3
    )


@pytest.mark.filterwarnings("ignore:[QR] is on its boundary")
def test_parameters_that_run_away_are_reported():
    # Two states of one walk leave B and U on a ridge.
    fit = bt.MARSS(walks(), Z=["n", "n", "s"], B="unconstrained", R="diagonal and unequal").fit(starts=6)
    assert {"boundary", "optima", "unidentified"} <= {finding.kind for finding in fit.check()}


def test_a_variance_of_zero_is_reported():
    y = pd.DataFrame({"y": 0.1 * np.arange(20) + (-1) ** np.arange(20)})
    with pytest.warns(bt.BayestfWarning, match=r"Q is on its boundary: Q\.Q is estimated as zero"):
        fit = bt.MARSS(y).fit()
    assert fit.params.loc["Q.Q", "lower"] == 0 < fit.params.loc["Q.Q", "upper"]
    assert fit.optima["starts"].sum() == 30


@pytest.mark.filterwarnings("ignore:[QR] is on its boundary")
@pytest.mark.filterwarnings("ignore:Some observations are fitted exactly")
def test_checks_find_what_is_planted(level):
    rng, t = np.random.default_rng(0), np.arange(80)

    def kinds(values, **options):
        return {finding.kind for finding in bt.MARSS(pd.DataFrame({"y": values}), **options).fit(starts=5).check()}

    assert level.check().ok
    assert (level.params["lower"] >= 0).all()
    assert level.residuals(kind="jumps").abs().idxmax().item() == 1899
    assert "autocorrelation" in kinds(np.sin(t / 2) + rng.normal(0, 0.1, 80))
    assert "non-normal" in kinds(rng.normal(size=80) + 12 * (t == 40))
    assert "explosive" in kinds(1.05**t + rng.normal(0, 0.1, 80), B="unconstrained")
    twins = pd.DataFrame({"a": (y := rng.normal(size=30).cumsum()), "b": y + 1})
    assert "singular" in {finding.kind for finding in bt.MARSS(twins, Z="onestate").fit().check()}


@pytest.mark.parametrize("kind", ["parametric", "residual", "hessian"])
def test_bootstraps(level, kind):
    draws = level.bootstrap(kind, 300, seed=1)
    # Resampling follows the expected information, as MARSSparamCIs() does, and the Hessian is the observed one.
    expected = level.params["se"].to_numpy() if kind == "hessian" else [2576.3, 679.7, 70.28]
    assert draws.params["se"].to_numpy() == pytest.approx(expected, rel=0.2)
    assert (draws.params["lower"] >= 0).all()
    table = bt.compare_bands(level, draws).table
    assert table["width"].idxmin() == "plug-in"
    assert (table["simultaneous_width"] > table["width"]).all()
    with ThreadPoolExecutor(2) as pool:
        assert level.bootstrap(kind, 30, seed=2, executor=pool).params.equals(level.bootstrap(kind, 30, seed=2).params)


def test_bootstrap_aic_nears_aic_in_a_long_series():
    fit = bt.MARSS(walks(300), Z="onestate").fit(starts=1)
    # The penalty is twice the mean of 300 chi-squared variables, and x0's share of it does not settle with length.
    assert fit.aicb(n=300, seed=1) == pytest.approx(fit.aic, abs=2 + 4 * 2 * np.sqrt(2 * fit.edf / 300))


@pytest.mark.usefixtures("impatient")
def test_long_runs_show_progress(level, capsys):
    level.bootstrap(n=30, seed=1)
    assert re.search(r"Resampling: \d+%, about \d:\d\d:\d\d left", capsys.readouterr().err)


def test_risk_of_a_decline():
    from scipy import stats

    fit = bt.MARSS(walks(series=1, drift=0), R=[[0.02]]).fit()
    drift = fit.params.loc["U.U"]
    risk = fit.derive(lambda p: p["U.U"] < 0)["estimate"].item()
    assert risk == pytest.approx(stats.norm.cdf(-drift["estimate"] / drift["se"]), abs=0.03)
    last = fit.derive(lambda p: p["states"].iloc[-1, 0])
    assert last.iloc[0].to_numpy() == pytest.approx(fit.states().iloc[-1].to_numpy(), abs=0.02)


def test_cross_validation_has_skill():
    skill = bt.MARSS(walks(drift=0.2), Z="onestate").fit().cross_validate(10)
    assert len(skill.predictions) == walks().count().sum()
    assert 0.15 < skill.rmse < 0.4 < skill.ce < skill.re


def test_linear_forms_and_shared_names():
    y = walks()
    fit = bt.MARSS(y, U=["u", "2*u", "0.1 - u"], Q=[["q", 0, 0], [0, "q", 0], [0, 0, "2*q"]]).fit(starts=2)
    u, q = fit.params["estimate"][["U.u", "Q.q"]]
    assert fit.matrix("U")["U"].tolist() == pytest.approx([u, 2 * u, 0.1 - u])
    assert np.diag(fit.matrix("Q")) == pytest.approx([q, q, 2 * q])


def test_a_prior_counts_in_the_fit():
    fit = bt.MARSS(nile(), U="zero", priors={"Q.Q": bt.priors.LogNormal(np.log(100), 0.01)}).fit()
    assert fit.params.loc["Q.Q", "estimate"] == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": np.eye(2)}, "Q must be 3 × 3, .* but it is 2 × 2"),
        ({"Z": ["n", "s"]}, "Z needs one state's label for each of the 3 series"),
        ({"R": "diagonal and equall"}, "R=.*Did you mean 'diagonal and equal'"),
        ({"Q": [["a", "b", 0], ["c", "a", 0], [0, 0, 1]]}, "Q cannot be kept a valid covariance"),
        ({"R": -np.eye(3)}, "R must be symmetric and positive semidefinite"),
        ({"U": ["a*b", 0, 0]}, "In U, 'a.b' is not a name or a linear form"),
        ({"B": [[1, 0, 0], [0, 1], [0, 0, 1]]}, "of B"),
        ({"B": np.ones((7, 3, 3))}, "B must be 3 × 3.*each of the 30 steps"),
        ({"A": "unequal"}, "not identified in A and x0"),
        ({"Z": [["a"], ["b"], ["c"]], "A": "zero"}, "not identified in Z"),
        ({"Z": "unconstrained"}, 'A="scaling", the default, needs'),
        ({"Z": "onestate", "R": "zero"}, "zeros in R and Q"),
        ({"C": "equal"}, "C is given, but not its covariates c"),
        ({"d": walks().rename(columns={"a": "rain"})}, "'rain' in d is missing at"),
        ({"tinitx": 2}, "tinitx must be"),
        ({"priors": {"Q": bt.priors.HalfNormal(1)}}, "no 'Q' to put a prior on"),
    ],
)
def test_bad_models_name_their_matrix(options, message):
    with pytest.raises(bt.BayestfError, match=message):
        bt.MARSS(walks(), **options)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (walks().reset_index(), "'year' looks like a time"),
        (walks().reset_index(names="t"), "'t' looks like a time"),
        (pd.concat([walks()] * 2), "the time 1990 twice"),
        (walks().assign(b=np.nan), "'b' has no value"),
        (walks().assign(b=-np.inf), "'b'.*(finite|inf)"),
        (walks().assign(b="seen"), "'b'.*seen"),
        (walks(3), "Too few observations"),
        ("counts.csv", "must be a DataFrame"),
    ],
)
def test_bad_data_are_named(y, message):
    with pytest.raises(bt.BayestfError, match=message):
        bt.MARSS(y)


@pytest.mark.filterwarnings("ignore:[QR] is on its boundary")
def test_saved_results_are_whole(tmp_path):
    rng = np.random.default_rng(0)
    y = walks().rename(columns={"a": "<b>$a/b$</b>"})
    d = pd.DataFrame({"effort": rng.normal(size=30)}, y.index)
    fit = bt.MARSS(y, Z=[1, 1, 2], U=["u", "2*u"], R=0.02 * np.eye(3), d=d, Q="unconstrained").fit(starts=3)
    for result in (fit, fit.bootstrap(n=20, seed=1), fit.model.at(fit.params["estimate"])):
        again, ahead = bt.load(result.save(tmp_path / "result.nc")), pd.DataFrame({"effort": [1.0, 2]})
        assert again.forecast(2, d=ahead).equals(result.forecast(2, d=ahead))
        assert again.summary() == result.summary()
    page = fit.report(tmp_path / "report.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;$a/b$" in page


def test_other_data_and_families_do_not_compare(level, small_fit):
    with pytest.raises(bt.BayestfError, match="different data"):
        bt.compare({"all": level, "part": bt.MARSS(nile()[10:], U="zero").fit()})
    with pytest.raises(bt.BayestfError, match="different kinds of model"):
        bt.compare({"states": level, "regression": small_fit})


def test_the_summary_says_why_it_has_no_aicc():
    fit = bt.MARSS(nile()[:5]).fit(starts=1)
    assert fit.aicc == np.inf
    assert "too few values for an AICc" in " ".join(fit.summary().split())
