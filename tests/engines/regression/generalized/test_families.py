import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayestf as bt
from bayestf.engines.regression.prediction.means import predict
from bayestf.engines.requests import PredictOptions
from tests.engines.regression.generalized.cases import CASES, dense_laplace, panel, survey
from tests.oracle import Dense, assert_gradients, somewhere
from tests.support import FIXTURES, grouped_tables, small_tables
from validation.simulators import counts
from validation.simulators.panels import model_of

DATA = pd.read_csv(FIXTURES / "simulated_families.csv")
SOUND = "~ g + s(x) + (1 | site)"


def kinds(result):
    return {finding.kind for finding in result.check()}


@pytest.mark.parametrize(
    ("family", "column", "value", "options", "message"),
    [
        ("poisson", "poisson", -1, {}, "poisson is negative in 1 row: row 5"),
        ("negative_binomial", "poisson", 2.5, {}, "not a whole number in 1 row: row 5"),
        ("binomial", "binomial", 2, {}, "neither 0 nor 1 in 1 row: row 5.*trials="),
        ("binomial", "successes", 99, {"trials": "n"}, "above its number of trials in 1 row: row 5"),
        ("gamma", "gamma", 0, {}, "zero in 1 row: row 5.*hurdle_gamma"),
        ("hurdle_gamma", "hurdle_gamma", -2, {}, "negative in 1 row: row 5"),
        ("hurdle_gamma", "gamma", 1, {}, "no zeros"),
        ("gaussian", "gaussian", 1, {"weights": "x"}, "'x' is not a positive number in 1 row: row 5"),
        ("binomial", "binomial", 0, {"trials": "effort"}, "'effort' is not a positive whole number"),
        ("poisson", "poisson", 1, {"trials": "n"}, "belongs with"),
        ("poisson", "poisson", 1, {"weights": np.ones(300)}, "name of a column"),
        ("poison", "poisson", 1, {}, "poisson"),
        ("hurdle_gamma", "hurdle_gamma", 1, {"priors": {"x": bt.priors.Normal(0, 1)}}, "'presence_x'"),
    ],
)
def test_bad_input_is_named(family, column, value, options, message):
    data = DATA.astype({column: float}).assign(x=DATA["x"] + 1)
    data.loc[4, [column, "x"]] = value, 0
    with pytest.raises(bt.BayestfError, match=message):
        bt.GAM(f"{column} ~ x", data, family=family, **options)


def test_what_makes_no_sense_is_refused():
    fit = panel("poisson").fit()
    for job, message in (
        (lambda: fit.bootstrap("residual"), "parametric"),
        (lambda: CASES["weighted counts"]().fit().bootstrap("parametric"), "Weighted counts"),
        (lambda: fit.predict(method="t"), "for normal errors"),
        (lambda: panel("binomial", errors="unstructured"), "exchangeable"),
        (lambda: panel("poisson", vary="multiplicative"), "smooth"),
        (lambda: survey("poisson", vecchia=True), "Vecchia"),
        (
            lambda: bt.compare({f: bt.GAM("poisson ~ x", DATA, family=f).fit() for f in ("poisson", "gaussian")}),
            "counts",
        ),
    ):
        with pytest.raises(bt.BayestfError, match=message):
            job()


def test_a_count_panel_keeps_its_year_effect():
    tables = counts.simulate("poisson", np.random.default_rng(0))
    fit, naive = (model_of(*tables, family="poisson", errors=errors).fit() for errors in ("auto", "independent"))
    assert fit.model.errors == "exchangeable"
    # The overall level is a mean over 40 years, so its variance holds that of the year effect over 40.
    level, naive_level = (
        own.derive(lambda p: np.mean([p[f"Intercept[s{i}]"] for i in range(1, 9)])) for own in (fit, naive)
    )
    least = fit.error_cov.to_numpy().mean() / 40
    assert naive_level["se"].item() ** 2 < least < level["se"].item() ** 2
    assert "period-effect" in kinds(naive) - kinds(fit)
    assert fit.test(seed=0).pvalue < 0.01
    ratio = fit.total(scale="response")
    assert_allclose(np.log(ratio[["estimate", "lower", "upper"]]), fit.total()[["estimate", "lower", "upper"]])
    boot = fit.bootstrap(n=200, seed=0)
    assert boot.kind == "parametric"
    assert boot.total()["se"].item() == pytest.approx(fit.total(band="frequentist")["se"].item(), rel=0.2)


def test_prediction_intervals_are_the_mixtures_quantiles():
    fit = panel("negative_binomial", design={"rho": 0.9}).fit()
    found = fit.predict(interval="prediction")
    link = predict(fit._engine.fitted.for_means, PredictOptions(interval="prediction", scale="link"))
    assert_allclose(found["estimate"], np.exp(link["estimate"] + link["se"] ** 2 / 2))
    assert_allclose(found["estimate"], fit.predict()["estimate"])
    theta = fit.params.loc["theta", "estimate"]
    for (_, row), (_, eta) in zip(found[::9].iterrows(), link[::9].iterrows(), strict=True):

        def cdf(y, eta=eta):
            normal = stats.norm(eta["estimate"], eta["se"])
            at = np.linspace(*normal.interval(1 - 1e-9), 400)
            return integrate.simpson(stats.nbinom.cdf(y, theta, theta / (theta + np.exp(at))) * normal.pdf(at), at)

        assert cdf(row["lower"] - 1) - 5e-4 < 0.025 <= cdf(row["lower"]) + 5e-4
        assert cdf(row["upper"] - 1) - 5e-4 < 0.975 <= cdf(row["upper"]) + 5e-4


@pytest.mark.parametrize("family", ["poisson", "trials", "gamma", "student_t", "hurdle_gamma"])
def test_sound_models_have_calibrated_residuals_and_intervals(family):
    column, offset = family.replace("trials", "successes"), " + offset(log(effort))" * (family == "poisson")
    fit = bt.GAM(f"{column} {SOUND}{offset}", DATA, **counts.options_of(family)).fit()
    assert stats.kstest(fit.residuals(standardized=True), "norm").pvalue > 0.01
    assert not kinds(fit) & {"overdispersion", "excess-zeros", "distribution", "separation"}
    found = fit.predict(interval="prediction", level=0.8)
    inside, beyond = DATA[column].between(found["lower"], found["upper"]), DATA[column] > found["upper"]
    assert inside.mean() > 0.75
    assert 0.02 < beyond.mean() < 0.14
    assert family == "student_t" or found["lower"].min() >= 0
    assert family != "trials" or (found["upper"] <= DATA["n"]).all()


def test_overdispersion_and_excess_zeros_are_found():
    formula = f"{SOUND} + offset(log(effort))"
    fits = {f: bt.GAM(f"negative_binomial {formula}", DATA, family=f).fit() for f in ("poisson", "negative_binomial")}
    assert "overdispersion" in kinds(fits["poisson"])
    assert bt.compare(fits).index[0] == "negative_binomial"
    inflated = DATA.assign(poisson=DATA["poisson"].where(DATA.index % 4 > 0, 0))
    assert "excess-zeros" in kinds(bt.GAM(f"poisson {formula}", inflated, family="poisson").fit())


def test_separation_by_a_covariate_is_named_and_a_prior_cures_it():
    data = DATA.assign(y=DATA["x"] > DATA["x"].median())
    model = bt.GAM("y ~ x", data, family="binomial")
    with pytest.warns(bt.BayestfWarning, match=r"separation\), so .*'x' have no finite"):
        model.fit()
    with pytest.raises(bt.BayestfError, match="posterior does not exist"):
        model.sample()
    assert "separation" not in kinds(
        bt.GAM("y ~ x", data, family="binomial", priors={"x": bt.priors.Normal(0, 3)}).fit()
    )


def test_a_ratio_without_bounds_says_why():
    fit = bt.GAM("poisson ~ year", DATA.assign(year=2000 + DATA["x"]), family="poisson").fit()
    with pytest.warns(bt.BayestfWarning, match="As a ratio, Intercept has no useful bounds.*Centre"):
        fit.parameters(scale="response")


def test_a_field_has_one_variance_for_all_series():
    errors = bt.Matern("x", nu=0.5)
    fit = bt.GAM(
        "poisson ~ 1", DATA[:60].assign(year=1), time="year", series="g", errors=errors, family="poisson"
    ).fit()
    smooth, link = (fit.predict(part="smooth", scale=scale)["estimate"] for scale in ("response", "link"))
    assert_allclose(smooth / np.exp(link), (smooth / np.exp(link)).mean(), rtol=0.2)


def test_student_t_ignores_gross_outliers():
    data, c = small_tables()
    clean = model_of(data, c, errors="exchangeable").fit().curve()["estimate"]
    data.loc[::19, "y"] += 8  # in each series, so that no series can be weighted down in its place
    moved = [
        (model_of(data, c, family=f).fit().curve()["estimate"] - clean).abs().mean() for f in ("student_t", "gaussian")
    ]
    assert moved[0] < moved[1] / 2


@pytest.mark.parametrize(
    ("formula", "layout", "options"),
    [("y ~ b", "balanced", {}), ("y ~ b + (1 + age | bird)", "unbalanced", {"errors": "exchangeable", "ar1": True})],
)
def test_gaussian_weights(formula, layout, options):
    data, c = grouped_tables(layout)
    data = data.assign(w=np.random.default_rng(0).uniform(1, 9, len(data)), even=7)
    regression, z = somewhere(model := model_of(data, c, formula, weights="w", **options))
    dense, sd = Dense(regression, z), regression.panel.design.weights**-0.5
    dense.V += dense.errors * (np.outer(sd, sd) - 1)
    assert_allclose([regression.log_marginal(z)[0], regression.log_profile(z)[0]], dense.logliks(), atol=1e-7)
    assert_gradients(regression, z)
    even, plain = (model_of(data, c, formula, weights=name, **options).fit() for name in ("even", None))
    assert_allclose(even.predict(interval="prediction"), plain.predict(interval="prediction"), atol=1e-3)
    fit = model.fit()
    errors = [fit.bootstrap(kind, 2000, seed=0).total()["se"].item() for kind in ("parametric", "residual")]
    assert_allclose(errors, fit.total(band="frequentist")["se"].item(), rtol=0.2)


def test_kriging_is_the_dense_one():
    fit = survey("poisson", nu=0.5).fit()
    regression, given = fit._engine.fitted.model, fit._engine.fitted.conditional
    dense, new = (
        Dense(regression, fit._engine.fitted.posterior.hyper),
        pd.DataFrame({"east": [0.3, 0.6], "north": 0.5, "period": 2}),
    )
    pull = dense_laplace(regression, fit._engine.fitted.posterior.hyper, given.mode.eta)[3]
    points, steps = fit._engine.fitted.alignment.new_places(new)
    cross = dense.field(points, steps, regression.panel.design.sites, regression.panel.steps[regression.panel.period])
    assert_allclose(fit.predict(new, part="field")["estimate"], cross @ pull, atol=1e-6)


@pytest.mark.sampling
@pytest.mark.slow
def test_nuts_is_exact_where_laplace_is_not():
    """Few binary rows, whose posterior is skewed. Quadrature gives it."""
    data = pd.DataFrame({"y": [0, 0, 0, 1, 0, 1, 1, 1, 1, 1.0], "x": np.linspace(-1, 2, 10)})
    model = bt.GAM("y ~ x", data, family="binomial")
    a, b = np.meshgrid(np.linspace(-25, 25, 400), np.linspace(-10, 70, 400))
    density = np.prod([stats.logistic.cdf((2 * y - 1) * (a + b * x)) for y, x in data.to_numpy()], axis=0)
    mean = (density * b).sum() / density.sum()
    assert model.sample(seed=0, progress=False).params.loc["x", "estimate"] == pytest.approx(mean, rel=0.08)
    assert model.fit().params.loc["x", "estimate"] < 0.75 * mean


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")
def test_nuts_draws_hold_the_field():
    post = survey("poisson", nu=0.5, nugget=False, formula="y ~ east").sample(60, 100, 1, seed=0, progress=False)
    drawn = post.idata["posterior"]["latent_error"].mean(("chain", "draw")).sortby("row")
    assert_allclose(post.predict(part="field")["estimate"], drawn, atol=1e-3)


def test_an_effort_without_its_logarithm_is_refused():
    with pytest.raises(bt.BayestfError, match=r"offset\(log\(effort\)\)"):
        bt.GAM("poisson ~ x + offset(100 * effort)", DATA, family="poisson")


@pytest.mark.slow
def test_short_heavy_tailed_series_all_fit():
    rng, soi = np.random.default_rng(0), bt.Window(bt.example_data()["soi"], "soi", start="01-01", end="12-31")
    for y in rng.standard_t(4, (50, 15)):
        data = pd.DataFrame({"year": range(1990, 2005), "y": y})
        assert "convergence" not in kinds(
            bt.TransferFunction("y ~ 1", data, time="year", drivers=[soi], family="student_t").fit()
        )


def test_the_evidence_of_a_model_without_hyperparameters_is_its_likelihood():
    fit = bt.GAM("poisson ~ x", DATA, family="poisson").fit()
    assert bt.compare({"a": fit, "b": fit}).filter(like="evidence").iloc[0, 0] == pytest.approx(fit.loglik)
