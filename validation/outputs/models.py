"""Small models of every kind, on simulated or shipped data. They use the public interface alone."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayestf as bt
from validation.simulators import populations
from validation.simulators.event_dates import Springs
from validation.simulators.panels import Design, model_of

ROOT = Path(__file__).parents[2]
DATA = ROOT / "models" / "data"


def panel_table(family="gaussian", *, replicated=False, gaps=False):
    rng = np.random.default_rng(0)
    data, driver = Design(periods=22, series=4, days=10, sd=0.3, driver_ar=0.4, variation=0.5).simulate(rng)
    copies = rng.choice([0, 1, 2, 2] if replicated else [0, 1, 1, 1, 1] if gaps else [1], len(data))
    data = data.loc[data.index.repeat(copies)].reset_index(drop=True)
    rows = len(data)
    data = data.assign(bird=rng.integers(8, size=rows), age=rng.uniform(1, 6, rows), n=rng.integers(2, 9, rows))
    data = data.assign(soil=rng.choice(["clay", "loam", "sand"], rows), sex=rng.choice(["f", "m"], rows))
    data["y"] += 0.1 * rng.standard_normal(rows) + rng.normal(0, 0.3, 8)[data["bird"]] + 0.3 * np.sin(data["age"])
    data["decade"] = data["year"] // 4
    eta = data["y"] - 0.7 * data["b"]
    chance = 1 / (1 + np.exp(-eta))
    responses = {
        "poisson": rng.poisson(np.exp(eta + 1)),
        "negative_binomial": rng.negative_binomial(4, 4 / (4 + np.exp(eta + 1))),
        "binomial": rng.binomial(data["n"], chance),
        "gamma": rng.gamma(5, np.exp(eta) / 5),
        "hurdle_gamma": rng.gamma(5, np.exp(eta) / 5) * (rng.random(rows) < 0.3 + 0.6 * chance),
    }
    return data.assign(y=responses.get(family, data["y"])), driver


def panel(formula="y ~ b", *, replicated=False, gaps=False, **options):
    tables = panel_table(options.get("family", "gaussian"), replicated=replicated, gaps=gaps)
    return model_of(*tables, formula, **options)


def rainfall(**options):
    tables = bt.example_data()
    soi = bt.Window(tables["soi"], "soi", start="07-01", end="12-31", start_year=-1)
    rain = tables["rainfall"].query("year > 1970")
    return bt.TransferFunction("log(rain_mm) ~ year", rain, time="year", series="state", drivers=[soi], **options)


def lagged(form=None, **options):
    rng, steps = np.random.default_rng(1), np.arange(72)
    x, noise = rng.standard_normal((2, 72))
    y = np.convolve(x, [0, *0.6 ** np.arange(8)])[:72] + np.convolve(noise, [0.4, 0.3, 0.1])[:72]
    lags = bt.Lags(pd.DataFrame({"t": steps, "x": x}), "x", date="t", lags=10, form=form)
    return bt.TransferFunction("y ~ 1", pd.DataFrame({"t": steps, "y": y})[12:], time="t", drivers=[lags], **options)


def meuse(formula, **options):
    return bt.GAM(formula, pd.read_csv(DATA / "meuse.csv")[::3], **options)


def walks(**options):
    rng = np.random.default_rng(2)
    y = np.cumsum(rng.normal(0.05, 0.2, 24))[:, None] + np.arange(3) + rng.normal(0, 0.15, (24, 3))
    table = pd.DataFrame(y, pd.RangeIndex(1990, 2014, name="year"), list("abc")).mask(rng.random(y.shape) < 0.1)
    return bt.MARSS.dfa(table, **options) if "trends" in options else bt.MARSS(table, **options)


def driven(**driver):
    return populations.model_of(*populations.Population(25, 8, states=2).simulate(np.random.default_rng(4)), driver)


def events():
    data, weather = Springs(10, 2, 2).simulate(np.random.default_rng(5))
    driver, event = bt.Lags(weather, "temp", lags=5, step="week", series="site"), bt.Event("04-10")
    return bt.TransferFunction("doy ~ day", data, time="year", series="site", drivers=[driver], family=event)


def functional(formula="y ~ age", *, surface=False, **options):
    rng, t = np.random.default_rng(3), np.linspace(0, 1, 12)
    scores = rng.normal(0, [1, 0.5], (30, 2))
    data = pd.DataFrame({"id": range(30), "age": rng.uniform(20, 40, 30), "sex": ["f", "m"] * 15})
    data["y"] = 0.1 * data["age"] + scores @ [1, -1] + rng.normal(0, 0.4, 30)
    long = pd.DataFrame({"id": np.repeat(range(30), 12), "t": np.tile(t, 30)})
    long["z"] = (scores @ [np.sin(3 * t), np.cos(5 * t)]).ravel() + rng.normal(0, 0.1, 360)
    long["w"] = np.outer(data["y"], t).ravel() + rng.normal(0, 0.2, 360)
    response = bt.Curves(long, "w", "t") if surface else None
    curves = bt.Curves(long, "z", "t")
    return bt.FunctionalRegression(formula, data, subject="id", curves=curves, response=response, **options)


MODELS = {
    "rainfall": rainfall,
    "exchangeable": partial(panel, errors="exchangeable", ar1=True, gaps=True, cluster="decade"),
    "plain prior": partial(panel, shrink=False, ends="free", errors="unstructured"),
    "replicates": partial(panel, errors="diagonal", replicated=True, priors={"b": bt.priors.Normal(1, 0.5)}),
    "weights": partial(panel, "y ~ b + soil * age + C(sex):b", errors="independent", weights="n"),
    "smooths": partial(panel, "y ~ b + s(age, by=sex, k=5) + (1 + age | bird)", errors="exchangeable"),
    "Almon": partial(panel, form=bt.Almon(), errors="exchangeable"),
    **{
        f"vary {vary}": partial(panel, vary=vary, errors="exchangeable")
        for vary in ("smooth", "identity", "diagonal", "ar1", "general", "multiplicative")
    },
    "lags": lagged,
    "rational": partial(lagged, bt.Rational(0, 1, delay=1), errors=bt.ARMA(1, 1)),
    "least squares": partial(meuse, "log(zinc) ~ poly(dist, 2) + C(ffreq, ref=2)"),
    "surface": partial(meuse, "log(zinc) ~ s(x, y, k=10)"),
    "Matern": partial(meuse, "log(zinc) ~ s(dist, k=5)", errors=bt.Matern("x", "y", nu=1.5)),
    "latent field": partial(meuse, "zinc ~ dist", errors=bt.Matern("x", "y", nu=0.5), family="gamma"),
    "Poisson": partial(panel, family="poisson"),
    "negative binomial": partial(panel, "y ~ b + s(age, k=5)", family="negative_binomial", errors="independent"),
    "binomial": partial(panel, family="binomial", trials="n", errors="independent"),
    "Student": partial(panel, family="student_t", errors="independent"),
    "hurdle": partial(panel, "y ~ b + s(age, k=4)", family="hurdle_gamma", errors="independent"),
    "Adaptive": partial(panel, form=bt.Adaptive(), errors="exchangeable"),
    "Weights": partial(panel, form=bt.Weights(), errors="exchangeable"),
    "bends": partial(panel, "y ~ 1", form=bt.Surface(), times=None, errors="exchangeable"),
    "modified": partial(panel, by="age", errors="exchangeable"),
    "events": events,
    "driven MARSS": driven,
    "MARSS": partial(walks, Z=[1, 1, 1]),
    "DFA": partial(walks, trends=2),
    "functional": functional,
    "functional groups": partial(functional, components=2, group="sex"),
    "functional surface": partial(functional, "w ~ age", surface=True, components=2, response_components=1),
}

FORMULAS = [
    "y ~ soil", "y ~ 0 + soil", "y ~ soil * sex", "y ~ 0 + soil + sex", "y ~ age + age:soil", "y ~ age:soil",
    "y ~ soil / age", "y ~ soil / sex", "y ~ (soil + sex + age)^2", "y ~ poly(age, 2) * sex", "y ~ soil:sex",
    "y ~ 0 + soil:sex", "y ~ C(bird, ref=3) + scale(age):b", "y ~ sex:age:soil + sex + age", "y ~ site + site:age",
    "y ~ I(age > 3) * C(n > 4) + offset(b)", "y ~ age + (0 + sex | bird)", "y ~ age + (sex || bird)",
]  # fmt: skip
