"""Small simulated data sets, and the dense likelihood that every fast path is checked against."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bayestf as bt
from validation.designs import Design, model_of

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
DATA = ROOT / "models" / "data"
SMALL = Design(periods=24, series=3, days=12, sd=0.2, driver_ar=0.4)
LAYOUTS = ("balanced", "unbalanced", "replicated")
STRUCTURES = ("independent", "diagonal", "exchangeable", "unstructured")


def small_tables(layout="balanced", seed=0, **design):
    rng = np.random.default_rng(seed)
    data, c = replace(SMALL, **design).simulate(rng)
    if layout != "balanced":
        copies = rng.choice([0, 1, 1, 1, 1] if layout == "unbalanced" else [0, 1, 2, 2, 3], len(data))
        data = data.loc[data.index.repeat(copies * (data["year"] != 1955))].reset_index(drop=True)
    if layout == "replicated":
        data["y"] += 0.1 * rng.standard_normal(len(data))
    return data, c


def small_model(layout="balanced", seed=0, own_drivers=False, **options):
    return model_of(*small_tables(layout, seed, own_drivers=own_drivers), **options)


def rainfall_model(rain=None, soi=None, window=None, **options):
    tables = bt.example_data()
    window = {"start": "01-01", "end": "12-31", "start_year": -1} | (window or {})
    driver = bt.Window(tables["soi"] if soi is None else soi, "soi", **window)
    rain = tables["rainfall"] if rain is None else rain
    return bt.TransferFunction("log(rain_mm) ~ 1", rain, time="year", series="state", drivers=[driver], **options)


def daily(first="1990-01-01", last="2019-12-31", seed=0):
    dates = pd.date_range(first, last)
    return pd.DataFrame({"date": dates, "temp": np.random.default_rng(seed).normal(size=len(dates))})


def yearly(first=1991, last=2019, seed=1):
    years = np.arange(first, last + 1)
    return pd.DataFrame({"year": years, "y": np.random.default_rng(seed).normal(size=len(years))})


def spring_model(weather, data=None, formula="y ~ 1", **window):
    driver = bt.Window(weather, "temp", **{"start": "02-20", "end": "03-10"} | window)
    return bt.TransferFunction(formula, yearly() if data is None else data, time="year", drivers=[driver])


def windows_of(model):
    """The first driver's values, a row for each fitted row."""
    return model._alignment.panel.design.drivers[0].dense()


def penalty_matrix(size, ends):
    """A'A, written out row by row."""
    first, last = (-2 if ends[0] == "zero" else 0), size - (0 if ends[1] == "zero" else 2)
    rows = [[{0: 1, 1: -2, 2: 1}.get(j - i, 0) for j in range(size)] for i in range(first, last)]
    return np.array(rows, float).T @ np.array(rows, float)


class Dense:
    """y ~ N(Wα, V + X K X'), from the panel's raw arrays and the hyperparameters as users see them."""

    def __init__(self, regression, z):
        panel, named = regression.panel, regression.reported(z)
        values, series, time = regression.errors.values(z)[0], panel.design.series, panel.steps[panel.period]
        self.y, self.X = panel.y - panel.design.offset, panel.design.dense()
        self.V = values.cov[series][:, series] * values.serial ** np.abs(time[:, None] - time)
        self.V += values.replicate * np.eye(len(time))
        size, fixed = self.X.shape[1], len(panel.design.fixed_names)
        self.K, flat = np.zeros((size, size)), [np.eye(size)[:, :fixed]]
        for block, where in zip(panel.design.drivers, panel.design.slices.values(), strict=True):
            count = len(block.labels)
            penalty, free = penalty_matrix(count, block.ends), block.ends == ("free", "free")
            if block.shrink:
                cov = np.linalg.inv(penalty + named[f"{block.name}_length"] ** -4 * np.eye(count))
                level = np.ones((count, 1)) if free else np.linalg.solve(penalty, np.ones((count, 1)))
                level /= np.linalg.norm(level)
                cov -= free * level @ level.T @ cov
            else:
                cov, level = np.linalg.pinv(penalty, 1e-12), np.linalg.eigh(penalty)[1][:, : 2 * free]
            self.K[where, where] = cov / named[f"{block.name}_smoothing"]
            flat.append(np.eye(size)[:, where] @ level)
        self.flat = np.hstack(flat)

    def logliks(self, rows=slice(None)):
        """The restricted log-likelihood, and the profile one."""
        X, y = self.X[rows], self.y[rows]
        total, W = self.V[rows][:, rows] + X @ self.K @ X.T, X @ self.flat
        information = W.T @ np.linalg.solve(total, W)
        r = y - W @ np.linalg.solve(information, W.T @ np.linalg.solve(total, y))
        profile = -0.5 * (np.linalg.slogdet(2 * np.pi * total)[1] + r @ np.linalg.solve(total, r))
        return profile - 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1], profile

    def posterior(self):
        """The mean, the Bayesian covariance and the frequentist one, by universal kriging."""
        inverse, W = np.linalg.inv(self.V + self.X @ self.K @ self.X.T), self.X @ self.flat
        flat_cov, gain = np.linalg.inv(W.T @ inverse @ W), self.K @ self.X.T @ inverse
        rest = self.flat - gain @ W
        smoother = gain + rest @ flat_cov @ W.T @ inverse
        return (
            smoother @ self.y,
            self.K - gain @ self.X @ self.K + rest @ flat_cov @ rest.T,
            smoother @ self.V @ smoother.T,
        )


def finite_difference(function, z, step=1e-5):
    return np.array([(function(z + h) - function(z - h)) / (2 * step) for h in step * np.eye(len(z))])
