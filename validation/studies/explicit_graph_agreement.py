"""For every family, `pm.sample` on the explicit graph beside `sample()`."""

from functools import partial

import numpy as np
import pandas as pd

import bayestf as bt
from validation.harness import Study, print_table
from validation.simulators import counts, populations
from validation.simulators.noisy_curves import Mice, long_table
from validation.simulators.panels import Design, model_of
from validation.simulators.surveys import Survey

_SMALL = Design(periods=24, series=3, days=8, sd=0.3, driver_ar=0.4)
_MOST_ERRORS = 4.5
_COLUMNS = ("Comparisons", "Mean gap", "Largest gap", "Divergences", "Round trip")


def _panel(family: str | None = None, **options) -> bt.TransferFunction:
    rng = np.random.default_rng(0)
    if family is None:
        return model_of(*_SMALL.simulate(rng), **options)
    return model_of(*counts.simulate(family, rng, _SMALL), **counts.options_of(family), **options)


def _survey() -> bt.GAM:
    data = Survey(15, 3, range=0.15, nu=1.0).simulate(np.random.default_rng(0))
    data["z"] += np.random.default_rng(1).normal(0, 0.7, len(data))
    return bt.GAM("z ~ x + y", data, time="period", errors=bt.Matern("x", "y", nu=1.5))


def _events() -> bt.TransferFunction:
    rng, dates = np.random.default_rng(0), pd.date_range("2000-01-01", "2019-12-31")
    weather = pd.DataFrame({"date": dates, "temp": rng.standard_normal(len(dates))})
    data = pd.DataFrame({"year": range(2000, 2020), "doy": 100 + rng.geometric(0.15, 20)})
    drivers = [bt.Lags(weather, "temp", lags=3)]
    return bt.TransferFunction("doy ~ day", data, time="year", drivers=drivers, family=bt.Event(start="04-11"))


def _states(driven: bool) -> bt.MARSS:
    logs, weather = populations.Population(30, 8).simulate(np.random.default_rng(0))
    return populations.model_of(logs - 4, weather if driven else None, R=[[0.0225]], V0=[[0.1]], x0="zero")


def _functional() -> bt.FunctionalRegression:
    rng, mice, weeks = np.random.default_rng(0), Mice(), np.linspace(0, 59, 8)[None]
    scores = rng.normal(0, mice.spread, (30, 4))
    curves = (mice.functions(weeks) * scores[:, None]).sum(axis=2)
    table = long_table(curves + rng.normal(0, 0.5 * curves.std(), curves.shape), weeks)
    data = pd.DataFrame({"id": range(30), "y": scores @ mice.coefficients + rng.normal(0, 0.5, 30)})
    return bt.FunctionalRegression("y ~ 1", data, subject="id", curves=bt.Curves(table, "z", "t"), components=1)


MODELS = {
    "Normal, unstructured": partial(_panel, errors="unstructured"),
    "Normal, random curves": partial(_panel, errors="exchangeable", vary="identity"),
    "Normal, `Weights`": partial(_panel, errors="exchangeable", form=bt.Weights()),
    **{name: partial(_panel, name) for name in ("poisson", "negative_binomial", "trials", "gamma", "student_t")},
    **{name: partial(_panel, name) for name in ("tweedie", "hurdle_gamma")},
    "Matérn errors": _survey,
    "Events": _events,
    "MARSS": partial(_states, False),
    "MARSS with a driver": partial(_states, True),
    "Functional": _functional,
}


def _gaps(ours: bt.Draws, theirs: bt.Draws) -> np.ndarray:
    """Between the shares of their draws under each quantity's quartiles, in Monte Carlo standard errors."""
    import arviz as az

    one, other = (post._engine.groups()["posterior"] for post in (ours, theirs))
    gaps = []
    for quartile in (0.25, 0.75):
        edge = (
            (one.quantile(quartile, ("chain", "draw")) + other.quantile(quartile, ("chain", "draw"))) / 2
        ).drop_vars("quantile")
        shares = [(own <= edge).astype(float) for own in (one, other)]
        errors = [az.mcse(own, method="mean") for own in shares]
        for name in one.data_vars:
            difference = (shares[0][name] - shares[1][name]).mean(("chain", "draw")).to_numpy()
            gaps += np.ravel(difference / np.hypot(*(np.asarray(own[name]) for own in errors))).tolist()
    return np.abs(np.array(gaps)[np.isfinite(gaps)])


def _compared(draws: int, name: str) -> tuple[float, ...]:
    model, options = MODELS[name](), {"draws": draws, "tune": min(draws, 400), "chains": 2, "progress": False}
    ours = model.sample(**options, seed=1)
    theirs = model.sample(**options, seed=1, backend="pymc", target_accept=0.95, cores=1)
    gaps, back = _gaps(ours, theirs), model.from_idata(theirs.idata)
    divergences = int(theirs.idata["sample_stats"]["diverging"].sum())
    return len(gaps), gaps.mean(), gaps.max(), divergences, np.abs(back.params - theirs.params).max(axis=None)


def main(study: Study) -> None:
    names = study.size(list(MODELS), ["poisson"])
    rows = []
    for name, piece in zip(names, study.run.map(partial(_compared, study.size(600, 30)), names, "Models"), strict=True):
        found = dict(zip(_COLUMNS, map(float, piece), strict=True))
        rows.append({"Model": name} | {key: f"{value:.3g}" for key, value in found.items()})
        study.require(
            found["Largest gap"] < _MOST_ERRORS and found["Round trip"] < 1e-8, f"the samplers agree on {name}"
        )
    print_table(rows)
