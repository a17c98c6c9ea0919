"""What users of functional regression meet."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayestf as bt
from tests.engines.functional.cases import CASES, build, tables
from tests.support import DATA
from validation.simulators.noisy_curves import WEEKS, Mice, integrated_error, model_of, spectra, two_groups

STATISTICS = ("lr", "wald", "evaluation", "integrated")


@pytest.fixture(scope="module")
def mice():
    return Mice(120, strength=2).simulate(np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(mice):
    return model_of(*mice).fit()


def test_it_finds_the_components_and_beta(fit):
    assert fit.orders == {"components": 4, "functions": 4}
    curve, truth = fit.curve(simultaneous=True), Mice(strength=2).beta()
    assert list(curve.index) == list(WEEKS)
    assert ((curve["lower"] < truth) & (truth < curve["upper"])).all()
    assert fit.params.loc["z_noise", "estimate"] == pytest.approx(0.03, rel=0.05)
    assert fit.total().iloc[0, 0] == pytest.approx(np.trapezoid(curve["estimate"], WEEKS))
    assert fit.total(None, -1, 20.5).iloc[0, 0] + fit.total(None, 20.5, 60).iloc[0, 0] == pytest.approx(
        fit.total().iloc[0, 0]
    )
    assert fit.derive(lambda p: np.trapezoid(p["z"], WEEKS))["se"].item() == pytest.approx(
        fit.total()["se"].item(), rel=0.1
    )
    assert np.corrcoef(*fit.covariance().to_numpy().T)[0, 1] > 0.98
    assert fit.check().ok


def test_dti_is_predicted_as_well_as_by_pfr():
    # refund 0.1-37: pfr(y ~ lf(X, bs = "ps", k = 30), method = "REML"), on these subjects and folds, has 12.6344.
    data, table = pd.read_csv(DATA / "dti_subjects.csv").query("id != 2017"), pd.read_csv(DATA / "dti_cca.csv")
    skill = (
        bt.FunctionalRegression("pasat ~ 1", data, subject="id", curves=bt.Curves(table, "fa")).fit().cross_validate(10)
    )
    assert skill.baseline_rmse == pytest.approx(13.1224930244)
    assert skill.rmse < 1.015 * 12.6344


def test_signal_in_small_components_is_kept():
    assert model_of(*spectra(np.random.default_rng(0))).fit().cross_validate(5).rmse < 0.3 * 1.2


def test_noise_does_not_pull_beta_to_zero():
    design = Mice(3000, noise=0.15, sigma=0.3)
    data, table = design.simulate(np.random.default_rng(0))
    fit = model_of(data, table, components=4).fit()
    functions, z = fit.eigenfunctions().to_numpy(), table["z"].to_numpy().reshape(3000, -1)
    naive = (
        functions
        @ np.linalg.lstsq(np.linalg.lstsq(functions, (z - z.mean(axis=0)).T)[0].T, data["y"] - data["y"].mean())[0]
    )
    ours = integrated_error(fit.curve()["estimate"], design.beta())
    assert ours < 0.5 * integrated_error(pd.Series(naive, WEEKS), design.beta())


def test_each_subjects_own_times():
    design = Mice(400, strength=2, points=6)
    data, table = design.simulate(np.random.default_rng(0))
    fit = model_of(data, table.sample(frac=0.9, random_state=0)).fit()
    curve = fit.curve(simultaneous=True)
    truth = design.beta(curve.index.to_numpy())
    assert integrated_error(curve["estimate"], truth) < 0.35 * truth.std()
    assert fit.params.loc["z_noise", "estimate"] == pytest.approx(0.03, rel=0.1)


def test_ten_curves_with_one_missing_cell_and_curves_of_different_lengths():
    data, table, _ = tables(subjects=10)
    table.loc[4, "z"] = np.nan
    model = model_of(data, table)
    assert "1 value missing" in repr(model)
    assert len(model.fit().residuals()) == 10
    data, table, _ = tables()
    short = model_of(data, table[table["t"] < 25 + 2 * table["id"]], components=2).fit()
    assert len(short.residuals()) == 30
    errors = short.denoised([0, 29])["se"]
    assert errors["0"].iloc[-1] > 1.5 * errors["29"].iloc[-1]


def test_prediction_of_fitted_and_new_subjects(fit, mice):
    data, table = mice
    assert (fit.predict()["estimate"] + fit.residuals()).to_numpy() == pytest.approx(data["y"])
    for result in (fit, fit.bootstrap(n=20, seed=1)):
        alone = result.predict(data[7:8].assign(id="7"), curves=table[table["id"] == 7])
        pd.testing.assert_frame_equal(alone, result.predict(data, curves=table)[7:8])
    new, curves = Mice(2000, strength=2, points=5).simulate(np.random.default_rng(1))
    predicted = fit.predict(new, curves=curves, interval="prediction")
    assert new["y"].between(predicted["lower"], predicted["upper"]).mean() == pytest.approx(0.95, abs=0.035)
    assert "the error in each curve" in predicted.attrs["uncertainty"]
    with pytest.raises(bt.BayestfError, match="no curve of 'z' for '500'"):
        fit.predict(new[500:501])
    with pytest.warns(bt.BayestfWarning, match="extrapolates"):
        fit.predict(data[:1], curves=table.assign(z=1000 * table["z"]))
    with pytest.warns(bt.BayestfWarning, match="outside the fitted positions, -1 to 60"):
        fit.predict(data[:1], curves=table.assign(t=7 * table["t"]))


@pytest.mark.parametrize("own", [False, True])
def test_units_order_and_labels_change_no_conclusion(own):
    data, table, _ = tables(own=own, subjects=60)
    first = model_of(data, table).fit()
    data = data.assign(id="m" + (99 - data["id"]).astype(str), y=1e6 * data["y"] + 1e9)[::-1]
    table = table.assign(id="m" + (99 - table["id"]).astype(str), t=7 * table["t"] + 2000, z=1e-4 * table["z"] + 1)
    second = model_of(data, table.sample(frac=1, random_state=0)).fit()
    assert second.orders == first.orders
    assert second.curve().to_numpy() * 7e-10 == pytest.approx(
        first.curve().to_numpy(), abs=1e-3 * first.curve()["se"].max()
    )


def test_the_model_without_the_curves_keeps_the_prior_of_their_correlations(mice):
    null = model_of(*mice, components=4, priors={"z_corr": bt.priors.LKJ(4)}).without("z")
    assert "z_corr ~ LKJ" in repr(null)


def test_likelihood_ratio_is_that_of_the_joint_fits(mice):
    fit = model_of(*mice, components=4).fit()
    null, test = fit.model.without("z").fit(), fit.test(seed=1, n=99)
    assert test.statistic == pytest.approx(2 * (fit.loglik - null.loglik), abs=0.01)
    assert test.pvalue == 0.01
    assert fit.test(statistic="evaluation").statistic == pytest.approx(fit.test(statistic="wald").statistic)
    assert list(bt.compare({"without": null, "with": fit}).index) == ["with", "without"]
    assert fit.aic - null.aic == pytest.approx(8 - test.statistic, abs=0.01)


def test_permutations_give_the_f_test_under_normal_errors():
    data, table = Mice(60, strength=0.4).simulate(np.random.default_rng(0))
    fit = model_of(data.assign(age=np.arange(60) % 7), table, "y ~ age", components=4).fit()
    test = fit.test(seed=1, statistic="wald", n=9999)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic / 60 * 54 / 4, 4, 54), abs=0.03)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_groups_that_differ(statistic):
    data, table = two_groups(Mice(80, strength=2), Mice(60, strength=-1, shift=1), np.random.default_rng(0))
    fit = model_of(data, table, group="line").fit()
    assert fit.test_common(seed=1, statistic=statistic, n=99).pvalue == 0.01
    assert fit.test(seed=1, statistic=statistic, n=99, series="a").pvalue == 0.01
    difference, curves = fit.difference(simultaneous=True), fit.curve()
    assert difference["se"].to_numpy() == pytest.approx(np.hypot(curves.loc["a", "se"], curves.loc["b", "se"]))
    assert ((difference["lower"] < 3 * Mice().beta()) & (3 * Mice().beta() < difference["upper"])).all()


@pytest.mark.parametrize("kind", ["case", "residual", "parametric", "hessian"])
def test_bootstraps_agree_with_the_hessian(fit, kind):
    draws = fit.bootstrap(kind, 100, seed=1)
    assert draws.curve()["se"].mean() == pytest.approx(fit.curve()["se"].mean(), rel=0.25)
    assert len(bt.compare_bands(fit, draws).table) == 3
    with ThreadPoolExecutor(2) as pool:
        assert fit.bootstrap(kind, 12, True, 2, pool).curve().equals(fit.bootstrap(kind, 12, True, 2).curve())


def test_a_planted_outlier_is_named(mice):
    data, table = (part.copy() for part in mice)
    data.loc[5, "y"] += 12
    table.loc[table.index[table["id"] == 9][20], "z"] += 2
    fit = model_of(data, table).fit()
    assert list(fit.outliers().query("outlier").index) == ["5", "9"]
    assert "5 (its response)" in str(fit.check()).replace("\n  ", " ")


def test_a_response_curve_gives_the_surface():
    data, table, responses = tables(subjects=400)
    curves, response = bt.Curves(table, "z", "t"), bt.Curves(responses, "w", "s")
    fit = bt.FunctionalRegression("w ~ age", data, subject="id", curves=curves, response=response).fit()
    surface = fit.curve("z")["estimate"]
    s, t = (surface.index.get_level_values(i).to_numpy(float) for i in (0, 1))
    truth = s * Mice().beta(t) + 3 * np.cos(3 * s) * Mice.functions(t)[:, 1]
    assert np.corrcoef(surface, truth)[0, 1] > 0.95
    assert fit.curve("age")["estimate"].to_numpy() == pytest.approx(0.1 * np.linspace(0, 1, 12), abs=0.02)
    assert fit.test(seed=1, n=99, at=0.5, statistic="integrated").pvalue == 0.01
    assert fit.predict(data[:2]).index.names == ["id", "response_s"]


@pytest.mark.parametrize("case", CASES)
def test_every_layout_bootstraps_and_is_saved_whole(case, tmp_path):
    fit = build(**CASES[case]).fit()
    for kind in ("residual", "parametric"):
        assert np.isfinite(fit.bootstrap(kind, 3, True, seed=1).curve().to_numpy()).all()
    for result in (fit, fit.bootstrap(n=5, seed=1)):
        again = bt.load(result.save(tmp_path / "result.nc"))
        assert again.summary() == result.summary()
        pd.testing.assert_frame_equal(again.predict(interval="prediction"), result.predict(interval="prediction"))
    assert again.model.fit().loglik == pytest.approx(fit.loglik)


def test_report_keeps_names_as_text(tmp_path):
    data, table, _ = tables()
    model = model_of(data.assign(sex=data["sex"].replace("f", "<b>$f$")), table, group="sex", components=2)
    page = model.fit().report(tmp_path / "report.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;$f$" in page


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")
@pytest.mark.slow
def test_nuts_agrees_with_the_fit(mice, tmp_path):
    import arviz as az

    model = model_of(*mice, components=4)
    post, fit = model.sample(1000, 300, 2, seed=1, progress=False), model.fit()
    assert not {"rhat", "divergences"} & {finding.kind for finding in post.check()}
    assert (np.abs(post.curve() - fit.curve()).max(axis=1) < 0.5 * fit.curve()["se"]).all()
    assert az.summary(post.idata, var_names=["z"]).shape[0] == 58
    null = model.without("z").sample(200, 200, 2, seed=1, progress=False)
    assert list(bt.compare({"without": null, "with": bt.load(post.save(tmp_path / "post.nc"))}).index) == [
        "with",
        "without",
    ]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d, t: (d[:5], t), {}, "Too few subjects: this model needs at least 7"),
        (lambda d, t: (d, t[t["t"] < 10]), {}, "Too few points: 'z' has 2 positions"),
        (lambda d, t: (d, t), {"components": 10}, "at most 9 components"),
        (lambda d, t: (pd.concat([d, d[3:4]]), t), {}, "id '3' more than once"),
        (lambda d, t: (d, pd.concat([t, t[11:12]])), {}, "t 5 twice for '1'"),
        (lambda d, t: (d, t.assign(id=t["id"] + 100)), {}, "No subject has a curve of z"),
        (lambda d, t: (d, t.assign(t=t["t"].mask(t.index == 4))), {}, "row 5: the position 't' is missing"),
        (lambda d, t: (d, t.assign(z=t["z"].mask(t.index == 4, np.inf))), {}, "row 5: z is not finite"),
        (lambda d, t: (d, t.assign(z=t["t"])), {}, "the same curve"),
        (lambda d, t: (d.assign(y=1), t), {}, "response is constant"),
        (lambda d, t: (d, t), {"formula": "y ~ s(age)"}, "factors and linear terms"),
        (lambda d, t: (d, t), {"formula": "y ~ sex", "group": "sex"}, "constant in the group 'f'"),
        (lambda d, t: (d, t), {"related": "litter"}, "relatedness"),
        (lambda d, t: (d, t), {"errors": np.eye(3)}, "each of its 10 positions"),
        (lambda d, t: (d, t), {"errors": "unrestricted"}, "bt.identifiability"),
        (lambda d, t: (d, t), {"basis": 5, "components": 3}, "needs as many components"),
        (lambda d, t: (d, t), {"priors": {"sigm": bt.priors.HalfNormal(1)}}, "Did you mean 'sigma'"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(bt.BayestfError, match=message):
        model_of(*change(*tables()[:2]), **options)


def test_filled_gaps_add_no_components_however_many_the_subjects():
    from bayestf.engines.functional.model.basis import find_basis
    from validation.simulators.noisy_curves import Mice, model_of

    rng = np.random.default_rng(0)
    data, table = Mice(20_000).simulate(rng)
    cohort = model_of(data, table[rng.random(len(table)) > 0.05])._subjects.cohort
    assert find_basis(cohort.curves, cohort.group, 1, 30).size == 4
