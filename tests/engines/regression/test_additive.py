"""Additive models and Matérn errors, as a user meets them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayestf as bt
from bayestf.engines.regression.inference import evidence
from tests.oracle import Dense, finite_difference
from tests.support import meuse, small_tables, survey_model, survey_table
from validation.simulators.panels import model_of
from validation.simulators.surveys import Survey, matern

EXPONENTIAL = bt.Matern("x", "y", nu=0.5)


@pytest.fixture(scope="module")
def zinc():
    return bt.GAM("log(zinc) ~ s(dist)", meuse(), errors=EXPONENTIAL).fit()


def kinds(result):
    return {finding.kind for finding in result.check()}


def test_without_smooths_it_is_least_squares():
    data = meuse()
    fit, line = bt.GAM("zinc ~ elev", data, time="ffreq").fit(), stats.linregress(data["elev"], data["zinc"])
    assert_allclose(fit.params.loc["elev", ["estimate", "se"]], [line.slope, line.stderr], rtol=1e-5)
    assert_allclose(fit.predict(data[["elev"]])["estimate"], data["zinc"] - fit.residuals())


def test_a_smooth_is_centred_and_answers_to_its_names(zinc):
    assert abs(zinc.curve("s(dist)", at=meuse()["dist"])["estimate"].sum()) < 1e-9
    assert zinc.curve("dist").equals(zinc.curve())
    assert zinc.curve().index[[0, -1]].tolist() == pytest.approx([0, meuse()["dist"].max()])
    assert_allclose(zinc.edf, 1 + zinc.term_edf["s(dist)"])
    assert zinc.smooths().loc["s(dist)", "pvalue"] < 0.001
    assert zinc.windows()["sign"].tolist() == [1, -1]
    drop = zinc.derive(lambda p: p["s(dist)"].iloc[0] - p["s(dist)"].iloc[-1])
    assert_allclose(drop["estimate"].item(), np.ptp(zinc.curve()["estimate"]))


def test_each_level_gets_its_own_smooth_and_mean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=300), "g": rng.choice(["a", "b"], 300)})
    truth = np.where(data["g"] == "a", np.sin(6 * data["x"]), 5)
    data["y"] = truth + rng.normal(0, 0.2, 300)
    fits = [bt.GAM(formula, data).fit() for formula in ("y ~ s(x, by=g)", "y ~ g + s(x, by=C(g))")]
    assert_allclose(fits[0].predict(), fits[1].predict(), atol=1e-6)
    assert "Added, because smooths are centred: g[T.b]" in fits[0].summary()
    apart = bt.GAM("y ~ s(x)", data[data["g"] == "a"]).fit()
    assert_allclose(fits[0].curve("s(x):g[a]")["estimate"], apart.curve()["estimate"], atol=0.01)
    assert fits[0].test("s(x):g[a]", seed=1).pvalue < 0.001 < 0.01 < fits[0].test("s(x):g[b]", seed=1).pvalue
    assert np.abs(bt.GAM("y ~ x + s(x) + s(x, by=g)", data).fit().predict()["estimate"] - truth).max() < 0.2


def test_a_cyclic_smooth_joins_up():
    month = np.tile(np.arange(1, 13), 5)
    data = pd.DataFrame({"month": month, "y": np.cos(month * np.pi / 6) + np.random.default_rng(0).normal(0, 0.1, 60)})
    curve = bt.GAM("y ~ s(month, period=12)", data).fit().curve(at=[0.5, 12.5, 12, 1])["estimate"].to_numpy()
    assert_allclose(curve[0], curve[1])
    assert_allclose(curve[2:], [1, np.cos(np.pi / 6)], atol=0.1)


def test_pure_noise_gives_even_p_values_in_any_units():
    pvalues = []
    for seed in range(60):
        data = pd.DataFrame(np.random.default_rng(seed).normal(size=(40, 2)), columns=["x", "y"])
        pair = [
            bt.GAM("y ~ s(x)", data * units).fit().test(seed=seed).pvalue for units in ((1, 1000) if seed < 3 else (1,))
        ]
        assert np.ptp(pair) < 0.02  # the simulated directions may differ
        pvalues.append(pair[0])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


def test_row_order_and_units_change_nothing(zinc):
    data = (
        meuse()
        .sample(frac=1, random_state=1)
        .assign(zinc=lambda t: (t["zinc"] * 1.0) ** 10, dist=lambda t: 50 * t["dist"])
    )
    other = bt.GAM("log(zinc) ~ s(dist)", data, errors=bt.Matern("xk", "yk", nu=0.5)).fit()
    assert_allclose(other.predict().sort_index(), 10 * zinc.predict(), rtol=1e-5)
    assert_allclose(1000 * other.params.loc["range"], zinc.params.loc["range"], rtol=1e-4)


def test_standard_errors_of_the_covariance_are_those_of_the_information_matrix():
    fit = bt.GAM("log(zinc) ~ sqrt(dist)", meuse(), errors=bt.Matern("xk", "yk", nu=0.5)).fit()
    model, table = fit._engine.fitted.model, fit.params.loc[["sigma2", "range", "nugget"]]

    def slope(theta):
        return finite_difference(lambda point: Dense(model, np.log(point)).logliks()[0], theta, 1e-4)

    information = -finite_difference(slope, table["estimate"].to_numpy(), 1e-4)
    assert_allclose(table["se"], np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-3)


@pytest.mark.parametrize("covariance", ["ml", "reml"])
def test_the_papers_scheme_ends_at_its_fixed_point_and_gives_its_evidence(covariance):
    data = Survey(40, 3).simulate(np.random.default_rng(0))
    fit = survey_model(data=data, formula="z ~ s(x)").fit("gcv", covariance=covariance)
    model, z = fit._engine.fitted.model, fit._engine.fitted.posterior.hyper
    at = Dense(model, z)

    def gcv(scale):
        smoother = at.X @ Dense(model, z + scale * np.eye(5)[4]).posterior()[1] @ at.X.T @ np.linalg.inv(at.V)
        residuals = at.y - smoother @ at.y
        return residuals @ np.linalg.solve(at.V, residuals) / (120 - smoother.trace()) ** 2

    def loglik(theta):
        """θ is the paper's: σ², ρ = range/ν, ν and the nugget."""
        dense = Dense(model, np.append(np.log(theta * [1, theta[2], 1, 1]), z[4]))
        residuals = at.y - at.X @ at.posterior()[0]
        return dense.logliks()[0] if covariance == "reml" else stats.multivariate_normal.logpdf(residuals, cov=dense.V)

    assert gcv(0) <= min(gcv(-0.02), gcv(0.02), gcv(-3), gcv(3))
    theta = np.exp(z[:4] - [0, z[2], 0, 0])

    def slope(point):
        return finite_difference(lambda relative: loglik(relative * theta), point, 1e-3)

    assert_allclose(slope(np.ones(4)), 0, atol=2e-3)
    curvature = -finite_difference(slope, np.ones(4), 1e-3) / np.outer(theta, theta)
    expected = at.logliks()[0] - 0.5 * np.linalg.slogdet(curvature / (2 * np.pi))[1]
    assert_allclose(evidence.laplace_evidence(model, fit._engine.fitted.posterior), expected, atol=0.01)


def test_proper_evidence_agrees_with_averaging_the_likelihood_over_the_prior():
    model, rng = survey_model(formula="z ~ x", nu=0.5)._specification.regression, np.random.default_rng(0)
    size, reach = model.space.hypers["sigma2"].prior.sigma, model.space.hypers["range"].prior
    variances = np.log(size * np.abs(rng.standard_t(3, (2, 3000))))
    draws = np.column_stack([variances[0], rng.normal(reach.mu, reach.sigma, 3000), variances[1]])
    logs = np.array([model.log_marginal(z)[0] for z in draws])
    error = stats.sem(weights := np.exp(logs - logs.max())) / weights.mean()
    assert_allclose(evidence.proper_evidence(model), logsumexp(logs, b=1 / 3000), atol=4 * error)


def test_only_the_papers_evidence_depends_on_units():
    data = Survey(60, linear=True).simulate(np.random.default_rng(0))

    def gains(table):
        fits = {
            str(errors): bt.GAM("z ~ s(x) + y", table, errors=errors).fit() for errors in ("independent", EXPONENTIAL)
        }
        ranked = bt.compare(fits)
        assert (ranked.index[0], ranked["by"].iloc[0]) == (str(EXPONENTIAL), "evidence")
        return -ranked[["evidence", "laplace"]].diff().iloc[1]

    assert_allclose(gains(data * 1000) - gains(data), [0, 5 * np.log(1000)], atol=0.01)


@pytest.mark.parametrize("kind", ["residual", "parametric", "case", "hessian"])
@pytest.mark.parametrize("periods", [1, 12])
def test_bootstraps_of_a_smooth(kind, periods):
    data = Survey(120 // periods + 10, periods, range=0.04).simulate(np.random.default_rng(0))
    fit = survey_model(data=data, formula="z ~ s(x) + y", nu=1.5).fit()
    if (kind, periods) == ("case", 1):
        with pytest.raises(bt.BayestfError, match="independent periods"):
            fit.bootstrap(kind)
        return
    widths = bt.compare_bands(fit, fit.bootstrap(kind, n=300, seed=1)).table["width"]
    ratio = widths.iloc[2] / widths["Bayesian" if kind == "hessian" else "frequentist"]
    assert abs(ratio - 1) < (0.1 if kind == "parametric" else 0.35)


def test_a_period_stays_whole_in_folds_and_sites_are_kriged(zinc):
    held = bt.GAM("z ~ s(x)", survey_table(), time="period").fit().cross_validate().predictions
    assert (held.groupby("period")["fold"].nunique() == 1).all()
    assert zinc.cross_validate(5).rmse < bt.GAM("log(zinc) ~ s(dist)", meuse()).fit().cross_validate(5).rmse


def test_ljung_box_is_that_of_statsmodels_and_finds_a_drift():
    from statsmodels.stats.diagnostic import acorr_ljungbox

    data = Survey(12, 30).simulate(np.random.default_rng(0))
    fit = survey_model(data=data, nu=0.5).fit()
    means = fit.residuals().groupby(data["period"]).mean()
    assert_allclose(fit.ljung_box(6)[["statistic", "pvalue"]], acorr_ljungbox(means, 6))
    assert not kinds(fit) & {"autocorrelation", "period-effect"}
    data["z"] += 2 * np.sin(data["period"] / 3)
    assert "autocorrelation" in kinds(survey_model(data=data, nu=0.5).fit())
    assert "period-effect" in kinds(bt.GAM("z ~ s(x)", data, time="period").fit())
    assert not kinds(survey_model(data=data, formula="z ~ s(x) + s(period)", nu=0.5).fit()) & {"autocorrelation"}


def test_checks_of_the_field_and_the_basis(zinc):
    rng = np.random.default_rng(0)
    grid = pd.DataFrame(np.mgrid[:10, :10].reshape(2, -1).T, columns=["x", "y"])
    grid["z"] = (-1.0) ** (grid["x"] + grid["y"]) + rng.normal(0, 0.5, 100)
    assert "no-field" in kinds(bt.GAM("z ~ 1", grid, errors=EXPONENTIAL).fit())
    assert "long-range" in kinds(bt.GAM("I(z + 3 * x) ~ 1", grid, errors=EXPONENTIAL).fit())
    wiggly = pd.DataFrame({"x": np.linspace(0, 12, 200)}).assign(z=lambda t: np.sin(t["x"]) + rng.normal(0, 0.1, 200))
    assert "basis" in kinds(bt.GAM("z ~ s(x, k=6)", wiggly).fit())
    assert not kinds(zinc) & {"no-field", "long-range", "basis"}


def test_whitening_flattens_the_variogram():
    data = Survey(80, 10).simulate(np.random.default_rng(0))
    table = (fit := survey_model(data=data, formula="z ~ s(x) + s(y)").fit()).variogram(8)
    assert table["residual"].iloc[0] < 0.5 * table["residual"].iloc[-1]
    named, pairs = fit.params["estimate"], data.assign(r=fit.residuals()).reset_index()
    assert_allclose(
        table["model"],
        named["nugget"] + named["sigma2"] * (1 - matern(table.index.to_numpy(), *named[["range", "nu"]])),
    )
    pairs = pairs.merge(pairs, on="period").query("index_x < index_y")
    near = pairs[
        np.hypot(pairs["x_x"] - pairs["x_y"], pairs["y_x"] - pairs["y_y"])
        < np.hypot(*np.ptp(data[["x", "y"]], axis=0)) / 16
    ]
    assert_allclose(table[["pairs", "residual"]].iloc[0], [len(near), ((near["r_x"] - near["r_y"]) ** 2).mean() / 2])
    assert_allclose(table["whitened"], 1, atol=0.15)


def test_sites_either_side_of_the_date_line_are_neighbours():
    data = survey_table().assign(lon=lambda t: (t["x"] + 359.5) % 360 - 180, lat=lambda t: t["y"] - 0.5)
    fit = bt.GAM("z ~ 1", data, time="period", errors=bt.Matern("lon", "lat", nu=1, lonlat=True)).fit()
    points = fit._engine.fitted.alignment.new_places(pd.DataFrame({"lon": [179.9, -179.9], "lat": 0, "period": 1}))[0]
    assert_allclose(np.linalg.norm(points[0] - points[1]), 22.24, atol=0.01)
    planar = survey_model(formula="z ~ 1", nu=1).fit()
    assert_allclose(fit.params["estimate"]["range"], 111.195 * planar.params["estimate"]["range"], rtol=1e-3)
    assert np.ptp(fit.plot(kind="map").axes[0].get_xlim()) < 2
    with pytest.warns(bt.BayestfWarning, match="lonlat=True"):
        bt.GAM("z ~ 1", data, errors=bt.Matern("lon", "lat"))


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-6])
@pytest.mark.parametrize("nu", [None, 0.5])
def test_two_samples_at_or_near_one_site(gap, nu):
    data = survey_table(sites=40, periods=1)
    data.loc[1, ["x", "y"]] = data.loc[0, ["x", "y"]] + gap
    fitted = survey_model(data=data, nu=nu).fit()._engine.fitted
    assert fitted.posterior.converged
    assert np.isfinite(fitted.model.log_marginal(fitted.posterior.hyper)[1]).all()


def test_without_a_nugget_kriging_returns_the_data():
    data = survey_table()
    table = survey_model(data=data, nu=0.5, nugget=False).fit().predict()
    assert_allclose(table[["estimate", "lower", "upper"]].T, [data["z"]] * 3, atol=1e-6)


def test_a_row_predicts_alone_as_in_a_batch_and_far_sites_warn(zinc):
    new = meuse()[:5].assign(x=lambda t: t["x"] + 30)
    assert_allclose(zinc.predict(new[3:4]), zinc.predict(new)[3:4])
    with pytest.warns(bt.BayestfWarning, match="the site in row 1, 2.*far outside"):
        zinc.predict(new.assign(x=1000 * new["x"], y=1000 * new["y"]))
    with pytest.warns(bt.BayestfWarning, match=r"s\(dist\) in row 1"):
        zinc.predict(new.assign(dist=3))


def test_a_driver_with_matern_errors():
    (data, c), rng = small_tables(series=6), np.random.default_rng(0)
    data = data.join(pd.DataFrame(rng.uniform(size=(6, 2)), data["site"].unique(), ["east", "north"]), on="site")
    fit = model_of(data, c, errors=bt.Matern("east", "north", nu=0.5)).fit()
    other = model_of(data, c, errors="exchangeable").fit().curve()
    assert (np.abs(fit.curve()["estimate"] - other["estimate"]) < other["se"]).all()
    assert fit.test(seed=1).pvalue < 0.001
    assert fit.cross_validate(3).re > 0.3
    assert fit.test_common(seed=1, n=19).pvalue > 0.05


def test_the_approximation_is_chosen_by_size_and_named():
    assert "Vecchia" not in repr(survey_model(data=Survey(100, 30).simulate(np.random.default_rng(0))))
    rng = np.random.default_rng(0)
    large = pd.DataFrame(rng.uniform(size=(2600, 3)), columns=["x", "y", "z"])
    assert "Vecchia approximation with 50 neighbours" in " ".join(
        repr(bt.GAM("z ~ 1", large, errors=EXPONENTIAL)).split()
    )


@pytest.mark.parametrize(
    "model",
    [
        lambda: bt.GAM("log(zinc) ~ s(dist, by=C(lime), k=5) + s(x, y, k=12) + s(angle, bs='cc')", meuse()),
        lambda: survey_model("repeated", "z ~ s(x) + (1 | boat)", ar1=True, persistent=True, nu=1),
        lambda: survey_model("changing", vecchia=True, neighbours=5),
    ],
)
@pytest.mark.slow
def test_saving_plots_and_reports(model, tmp_path):
    fit = model().fit()
    for result in (fit, fit.bootstrap("residual", n=30, seed=1)):
        loaded = bt.load(result.save(tmp_path / "result.nc"))
        assert isinstance(loaded.model, bt.GAM)
        assert loaded.summary() == result.summary()
        assert loaded.predict(interval="prediction").equals(result.predict(interval="prediction"))
    page = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The smooth s(x" in page
    assert ("Correlation in space" in page) == isinstance(fit.model.errors, bt.Matern)


def test_without_takes_a_smooth_as_it_was_written():
    model = bt.GAM("log(zinc) ~ elev + s(dist, k=5) + s(x, y)", meuse())
    assert list(model.without("s(dist, k=5)").fit().term_edf) == ["s(x, y)"]
    assert model.without("s(x,y)").without("elev").fit().curve().shape == (100, 4)


@pytest.mark.skipif("BAYESTF_REFERENCE_DIR" not in os.environ, reason="needs data that cannot be shipped")
def test_the_pacific_cod_survey():
    cod = bt.read_table(Path(os.environ["BAYESTF_REFERENCE_DIR"]) / "data/unshipped/pacific_cod_survey.csv")
    cod = cod[cod["density"] > 0]
    errors = {"independent": "independent", "spatial": bt.Matern("x_km", "y_km", nu=1)}
    fits = {
        k: bt.GAM("log(density) ~ C(year) + s(log(depth_m))", cod, time="year", errors=e).fit()
        for k, e in errors.items()
    }
    assert bt.compare(fits, by="aicc").index[0] == "spatial"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("zinc ~ s(dist, k=2)", {}, "from 3 to"),
        ("zinc ~ s(lime)", {}, "linear term or a factor"),
        ("zinc ~ s(ffreq, k=5)", {}, "Use k=3"),
        ("zinc ~ s(landuse)", {}, "A smooth needs numbers"),
        ("zinc ~ s(log(dist))", {}, "not finite in"),
        ("zinc ~ s(dist, bs='re')", {}, "write a random effect"),
        ("zinc ~ s(dist, m=2)", {}, "A smooth takes"),
        ("zinc ~ s(x, y, dist)", {}, "one or two"),
        ("zinc ~ s(x, xk)", {}, "on a line"),
        ("zinc ~ s(dist):elev", {}, "by=group"),
        ("zinc ~ ti(x, y)", {}, r"write s\(x\)"),
        ("zinc ~ s(dist) + s(dist, k=4)", {}, "two smooths"),
        ("zinc ~ C(ffreq) + s(ffreq)", {}, "only repeats"),
        ("zinc ~ 1", {"errors": bt.Matern("x", "om")}, "coordinate 'om' is missing in 2 rows: row 42, row 43"),
        ("zinc ~ 1", {"errors": bt.Matern("x", "nort")}, "no column 'nort'"),
        ("zinc ~ 1", {"errors": bt.Matern("x", "y", lonlat=True)}, "beyond 360"),
        ("zinc ~ 1", {"errors": bt.Matern("ffreq", "soil", nugget=False)}, "sampled again"),
        ("zinc ~ 1", {"errors": bt.Matern("lime")}, "4 or more different sites"),
        ("zinc ~ 1", {"errors": "Matern('x', 'y', persistent=true)"}, "Too few periods"),
        ("zinc ~ 1", {"errors": "Matern('x', 'y', nu=0)"}, "nu must be"),
        ("zinc ~ 1", {"errors": EXPONENTIAL, "time": "sample"}, "Each period has one site"),
        ("zinc ~ 1", {"ar1": True}, "needs time="),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bt.BayestfError, match=message):
        bt.GAM(formula, meuse(), **options)


def test_a_spline_of_time_is_not_held_out_in_long_runs():
    rng, days = np.random.default_rng(0), np.arange(800)
    data = pd.DataFrame({"t": days, "y": np.sin(days / 20) + rng.normal(0, 0.1, len(days))})
    skill = bt.GAM("y ~ ns(t, 40)", data, time="t").fit().cross_validate(progress=False)
    assert skill.predictions["predicted"].notna().all()
    assert skill.rmse < 0.13
