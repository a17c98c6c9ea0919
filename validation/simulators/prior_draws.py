"""For each family, a small model whose parameters are drawn from its prior, and data simulated given them.

Default priors scale with the data, so these models fix theirs. A coefficient with a flat prior in a normal model may
take any value, since shifting it shifts the posterior by as much. A curve's prior covariance is the model's own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import softmax

import bayestf as bt
from bayestf.core.priors import Beta, LogNormal, LogUniform, Normal
from bayestf.engines.functional.model.functional import Functional
from bayestf.numerics.windows import shapes
from bayestf.numerics.windows.priors import WINDOW_CHANCE, AdaptivePrior, WeightsPrior
from bayestf.terms.loadings import SD_PRIOR
from validation.simulators import noisy_curves
from validation.simulators.surveys import matern

YEARS, SITES, DAYS = 15, 4, 12
Truth = dict[str, Any]
"""Values by their names in `idata`. An array has the shape of one draw."""


def drawn(priors: dict, rng: np.random.Generator, lowest: float = -1.0) -> Truth:
    def one(prior: object) -> float:
        match prior:
            case Normal(mu, sigma):
                return rng.normal(mu, sigma)
            case LogNormal(mu, sigma):
                return rng.lognormal(mu, sigma)
            case LogUniform(lower, upper):
                return np.exp(rng.uniform(np.log(lower), np.log(upper)))
            case Beta(alpha, beta):
                return lowest + (1 - lowest) * rng.beta(alpha, beta)
        raise TypeError(prior)

    return {name: one(prior) for name, prior in priors.items()}


def _curve(template: Any, truth: Truth, rng: np.random.Generator) -> tuple[np.ndarray, dict]:
    """Its coefficients, and any Γ."""
    regression = template._specification.regression
    state, curve = regression.parameters.state(regression.space.working(truth))[0], regression.curves[0]
    return curve.basis.penalized @ rng.normal(0, np.sqrt(state.prior[curve.columns])), state.errors.random


def panel(rng: np.random.Generator, vary: str | None = None, family: str = "gaussian", weight: int = 1) -> tuple:
    normal = family == "gaussian"
    priors = {"sigma": LogNormal(-1, 0.4), "rho": Beta(3, 3), "c_snr": LogNormal(1, 1)}
    priors |= {"c_length": LogUniform(1, DAYS)} if normal else {}
    priors |= {"c_vary_sd": LogNormal(-1, 0.5), "c_vary_length": LogUniform(1, DAYS)} if vary else {}
    levels = {} if normal else {f"Intercept[{site}]": Normal(2, 0.3) for site in range(SITES)}
    truth, x = drawn(priors, rng, -1 / (SITES - 1)), rng.normal(size=(YEARS, DAYS))
    rows = pd.MultiIndex.from_product([range(YEARS), range(SITES)], names=["year", "site"]).to_frame(index=False)

    def model(y: np.ndarray) -> bt.TransferFunction:
        driver = bt.Matrix("c", pd.DataFrame(x), ends="zero", shrink=normal, vary=vary)
        options = {"errors": "exchangeable", "family": family, "weights": None if normal else "w"}
        data = rows.assign(y=y.ravel(), w=weight)
        return bt.TransferFunction(
            "y ~ 1", data, time="year", series="site", drivers=[driver], priors=priors | levels, **options
        )

    template = model(rng.poisson(8, len(rows)))
    truth["c"], random = _curve(template, truth, rng)
    truth["Intercept"] = np.zeros(SITES) if normal else np.array([*drawn(levels, rng).values()])
    eta = truth["Intercept"] + (x @ truth["c"])[:, None]
    if vary:
        departures = rng.multivariate_normal(np.zeros(DAYS), *random.values(), SITES)
        truth["c_series"], eta = truth["c"] + departures, eta + (x - x.mean(axis=0)) @ departures.T
    cov = truth["sigma"] ** 2 * (truth["rho"] + (1 - truth["rho"]) * np.eye(SITES))
    eta = eta + rng.multivariate_normal(np.zeros(SITES), cov, YEARS)
    found = model(eta if normal else rng.poisson(np.exp(eta)))
    if not normal:
        found._specification.regression.errors.sampling = (
            template._specification.regression.errors.sampling
        )  # it scales the curve's prior
    return found, truth


def with_parts(rng: np.random.Generator, formula: str = "y ~ 1", **driver: Any) -> tuple:
    """With a surface, a modifier or a tensor product. Every term is drawn from its prior."""
    x = pd.DataFrame(rng.normal(size=(YEARS, DAYS)))
    rows = pd.MultiIndex.from_product([range(YEARS), range(SITES)], names=["year", "site"]).to_frame(index=False)
    rows = rows.assign(height=rows["site"] ** 2, u=rng.uniform(size=len(rows)), v=rng.uniform(size=len(rows)))

    def model(y: np.ndarray, priors: dict) -> bt.TransferFunction:
        options = {"time": "year", "series": "site", "errors": "exchangeable", "priors": priors}
        return bt.TransferFunction(formula, rows.assign(y=y), drivers=[bt.Matrix("c", x, **driver)], **options)

    noise = rng.normal(size=len(rows))
    by_ending = {"snr": LogNormal(0.5, 1), "length": LogUniform(1, DAYS), "balance": LogNormal(0, 1)}
    names = model(noise, {})._specification.regression.parameters.smoothing_names
    priors = {"sigma": LogNormal(-1, 0.4), "rho": Beta(3, 3)} | {
        name: by_ending[name.rpartition("_")[2]] for name in names
    }
    regression, truth = model(noise, priors)._specification.settled, drawn(priors, rng, -1 / (SITES - 1))
    state = regression.parameters.state(regression.space.working(truth))[0]
    y = rng.multivariate_normal(np.zeros(SITES), state.errors.cov, YEARS).ravel()
    for curve in regression.curves:
        truth[curve.name] = curve.basis.penalized @ rng.normal(0, np.sqrt(state.prior[curve.columns]))
        y += curve.term.columns @ truth[curve.name]
    return model(y, priors), truth


def events(rng: np.random.Generator, weight: int = 1) -> tuple:
    """Three individuals a year are watched for twelve days. A day's hazard follows its last four days' weather."""
    dates = pd.date_range("1999-12-01", f"{1999 + YEARS}-01-31")
    weather = pd.DataFrame({"date": dates, "c": rng.normal(size=len(dates))})
    priors = {"Intercept": Normal(-2.5, 0.3), "day": Normal(0.1, 0.05), "year_sd": LogNormal(-0.7, 0.4)}
    truth = drawn(priors, rng)
    truth["year_sd"] = np.array([truth["year_sd"]])

    def model(days: np.ndarray, log_snr: float) -> bt.TransferFunction:
        data = pd.DataFrame({"year": 2000 + np.arange(YEARS).repeat(3), "doy": np.minimum(days, DAYS).ravel()})
        options = {"family": bt.Event(censored="unseen"), "priors": priors | {"c_snr": LogNormal(log_snr, 1)}}
        drivers = [bt.Lags(weather, "c", lags=3, ends="zero", shrink=False)]
        data = data.assign(unseen=days.ravel() > DAYS, w=weight)
        return bt.TransferFunction("doy ~ day", data, time="year", drivers=drivers, weights="w", **options)

    def variances(model: bt.TransferFunction) -> np.ndarray:
        """Of the curve's penalized coefficients, at a signal-to-noise ratio of one."""
        regression = model._specification.regression
        state = regression.parameters.state(regression.space.working(truth | {"c_snr": 1.0}))[0]
        return state.prior[regression.curves[0].columns]

    template, snr = model(rng.integers(1, DAYS + 3, (YEARS, 3)), 0), rng.lognormal(0, 1)
    curve = _curve(template, truth | {"c_snr": snr}, rng)[0]
    places = np.flatnonzero(dates.day_of_year <= DAYS).reshape(YEARS, DAYS)
    eta = truth["Intercept"] + truth["day"] * np.arange(1, DAYS + 1) + rng.normal(0, truth["year_sd"], (YEARS, 1))
    eta += weather["c"].to_numpy()[places[..., None] - np.arange(4)] @ curve
    days = 1 + (np.exp(eta).cumsum(axis=1)[:, None] < rng.exponential(size=(YEARS, 3, 1))).sum(axis=2)
    # The ratio refers to the days at risk. Its prior is moved so that the curve's own stays that of the template.
    moved = variances(template)[0] / variances(model(days, 0))[0]
    fitted = model(days, np.log(moved))
    truth["year_sd[Intercept]"] = truth.pop("year_sd")
    return fitted, truth | {"c": curve, "c_snr": snr * moved}


def sampled_curve(prior: AdaptivePrior | WeightsPrior, noise: float, rng: np.random.Generator) -> np.ndarray:
    """`noise` is the variance that signal-to-noise ratios refer to."""

    def height() -> float:
        return np.sqrt(noise * rng.lognormal(0, prior.log_snr_sd))

    if isinstance(prior, WeightsPrior):
        variances = 1 / (prior.roughness + rng.lognormal(*prior.log_length) ** -4)
        coefficients = rng.normal(0, rng.lognormal(*prior.log_sd) * np.sqrt(variances / variances.sum()))
        return softmax(prior.log_taper + prior.vectors @ coefficients) * rng.normal(0, height() / np.sqrt(prior.power))
    size = len(prior.smooth_vectors)
    curve = prior.smooth_vectors @ rng.normal(0, height() * np.sqrt(rng.choice(prior.smooth_variances)))
    curve *= rng.random() < prior.smooth_chance
    for _ in range(rng.binomial(prior.windows, WINDOW_CHANCE)):
        shape = rng.choice(len(shapes.SHAPES), p=shapes.SHAPE_CHANCES)
        width = 1 + rng.choice(size, p=shapes.width_chances(size))
        window = shapes.window(shape, rng.integers(size) - (width - 1) // 2, width, size)
        curve += window * rng.normal(0, height() / np.exp(prior.log_powers[shape, width - 1] / 2))
    return curve


def sampled_panel(rng: np.random.Generator, weight: int = 1, **driver: Any) -> tuple:
    """With `form=` or `vary="loading"`. A `weight` repeats every year so many times."""
    priors = {"sigma": LogNormal(-1, 0.4), "rho": Beta(3, 3)}
    truth, x = drawn(priors, rng, -1 / (SITES - 1)), rng.normal(size=(YEARS, DAYS))
    rows = pd.MultiIndex.from_product([range(weight * YEARS), range(SITES)], names=["year", "site"])

    def model(y: np.ndarray) -> bt.TransferFunction:
        data = pd.DataFrame({"y": np.tile(y.ravel(), weight)}, rows).reset_index()
        drivers = [bt.Matrix("c", pd.DataFrame(np.tile(x, (weight, 1))), **driver)]
        return bt.TransferFunction(
            "y ~ 1", data, time="year", series="site", drivers=drivers, errors="exchangeable", priors=priors
        )

    cov = truth["sigma"] ** 2 * (truth["rho"] + (1 - truth["rho"]) * np.eye(SITES))
    errors = rng.multivariate_normal(np.zeros(SITES), cov, YEARS)
    truth["c"] = sampled_curve(model(errors)._specification.regression.sampled["c"].prior, cov.mean(), rng)
    y = errors + (x @ truth["c"])[:, None]
    if "vary" in driver:
        truth["c_loading_sd"], scores = SD_PRIOR.sigma * abs(rng.standard_t(SD_PRIOR.nu)), rng.normal(size=SITES)
        truth["c_loading"] = 1 + truth["c_loading_sd"] * (scores - scores.mean())
        y += np.outer((x - x.mean(axis=0)) @ truth["c"], truth["c_loading"] - 1)
    return model(y), truth | {"Intercept": np.zeros(SITES)}


def survey(rng: np.random.Generator) -> tuple:
    priors = {"sigma2": LogNormal(0, 0.5), "range": LogNormal(-2, 0.5), "nu": LogNormal(0, 0.4)}
    priors |= {"nugget": LogNormal(-1.5, 0.5), "s(x)_snr": LogNormal(0, 1)}
    truth, points = drawn(priors, rng), rng.uniform(size=(20, 2))
    rows = pd.DataFrame(np.tile(points, (3, 1)), columns=["x", "y"]).assign(period=np.arange(3).repeat(20))

    def model(z: np.ndarray) -> bt.GAM:
        return bt.GAM("z ~ s(x, k=6)", rows.assign(z=z), time="period", errors=bt.Matern("x", "y"), priors=priors)

    template = model(rng.normal(size=len(rows)))
    truth |= {"s(x)": _curve(template, truth, rng)[0], "Intercept": 0.0}
    cov = truth["sigma2"] * matern(cdist(points, points), truth["range"], truth["nu"]) + truth["nugget"] * np.eye(20)
    smooth = template._specification.regression.curves[0].term.spline(rows[["x"]].to_numpy()) @ truth["s(x)"]
    found = model(smooth + rng.multivariate_normal(np.zeros(20), cov, 3).ravel())
    found._specification.regression.errors.scale = (
        template._specification.regression.errors.scale
    )  # it scales the smooth's prior
    return found, truth


def state_space(rng: np.random.Generator) -> tuple:
    priors = {"R.diag": LogNormal(-1, 0.7), "Q.Q": LogNormal(-1, 0.7), "U.U": Normal(0, 0.3)}
    priors |= {"x0.x0": Normal(0, 2), "A.b": Normal(0, 1)}
    truth = drawn(priors, rng)
    states = truth["x0.x0"] + rng.normal(truth["U.U"], truth["Q.Q"] ** 0.5, 20).cumsum()
    y = rng.normal(states[:, None] + [0, truth["A.b"]], truth["R.diag"] ** 0.5)
    y[3::5, 0] = np.nan
    return bt.MARSS(pd.DataFrame(y, columns=["a", "b"]), Z="onestate", priors=priors), truth | {"states": states}


def functional(rng: np.random.Generator) -> tuple:
    """The likelihood takes the mean curve and the eigenfunctions as known, so they come from other data."""
    priors = {"sigma": LogNormal(0, 0.4), "z_noise": LogNormal(-1.5, 0.3), "z_sd_ratio": LogNormal(0, 0.3)}
    options, subjects = {"components": 2, "priors": priors}, 30
    template = noisy_curves.model_of(*noisy_curves.Mice(subjects).simulate(rng), **options)._model
    (basis, response, slope, *_), truth = template.settled, drawn(priors, rng)
    sd, corr = rng.lognormal(0, 0.3, 2) * np.sqrt(basis.variances), 2 * rng.beta(2, 2) - 1
    means = rng.normal(0, 5, 2) * np.sqrt(basis.variances)
    scores = rng.multivariate_normal(means, np.outer(sd, sd) * (corr + (1 - corr) * np.eye(2)), subjects)
    beta = slope.functions @ rng.normal(0, np.sqrt(response.variances / slope.precisions(0)))
    curves = scores @ basis.functions.T
    y = (
        response.means.item()
        + rng.normal(0, 10 * response.variances.item() ** 0.5)
        + curves @ (basis.weights * beta)
        + rng.normal(0, truth["sigma"], subjects)
    )
    table = noisy_curves.long_table(rng.normal(basis.means + curves, truth["z_noise"]), basis.points)
    model = noisy_curves.model_of(pd.DataFrame({"id": range(subjects), "y": y}), table, **options)
    model._model = Functional(model._subjects.cohort, model._options, template.settled)
    return model, {"sigma": truth["sigma"], "z_noise": truth["z_noise"], "z": beta, "z_sd[1]": sd[0], "z_sd[2]": sd[1]}


FAMILIES: dict[str, Callable[[np.random.Generator], tuple]] = {
    "Transfer function": panel,
    "Random curves": partial(panel, vary="smooth"),
    "Smooth with Matérn errors": survey,
    "MARSS": state_space,
    "Functional": functional,
    "Poisson panel": partial(panel, family="poisson"),
}
SAMPLED: dict[str, Callable[..., tuple]] = {
    "Adaptive": partial(sampled_panel, form=bt.Adaptive()),
    "Weights": partial(sampled_panel, form=bt.Weights()),
    "Loadings": partial(sampled_panel, vary="loading"),
}
"""The models of the Gibbs sampler."""
WITH_PARTS: dict[str, Callable[[np.random.Generator], tuple]] = {
    "Surface": partial(with_parts, form=bt.Surface()),
    "Modifier and drift": partial(with_parts, by=["height", "s(year)"]),
    "Tensor product": partial(with_parts, formula="y ~ te(u, v, k=4)"),
}

EVENTS: dict[str, Callable[..., tuple]] = {"Events": events}
