"""The power of `test` beside a sliding search with randomization, for simulated responses on real temperatures."""

from functools import partial

import numpy as np
import pandas as pd

import bayestf as bt
from validation.harness import Study, Unavailable, percent, print_table
from validation.studies.adaptive_accuracy import CURVES
from validation.studies.adaptive_prediction import FOLDER

CLIMATES = ("swiss_larch_temperature_daily", "chaffinch_weather_daily", "ljubljana_daily")
YEARS, SHUFFLES, SIGNAL = 25, 199, 0.8
"""The signal's standard deviation is in units of the noise's."""


def temperatures(name: str) -> np.ndarray:
    """(whole years, 365)"""
    table = pd.read_csv(FOLDER / f"{name}.csv", parse_dates=["date"])
    days = table.set_index([table["date"].dt.year, table["date"].dt.day_of_year])
    return days["temp_c"].unstack().loc[:, :365].dropna().to_numpy()


def search_rejects(y: np.ndarray, weather: np.ndarray, rng: np.random.Generator) -> bool:
    """By the best correlation with the sum of any run of days. In a whole year, runs move by four days."""
    sums = np.pad(weather - weather.mean(axis=0), ((0, 0), (1, 0))).cumsum(axis=1)[:, :: weather.shape[1] // 90]
    first, last = np.triu_indices(sums.shape[1], 1)
    runs = sums[:, last] - sums[:, first]
    shuffled = np.vstack([y, rng.permuted(np.tile(y, (SHUFFLES, 1)), axis=1)])
    best = np.abs(shuffled @ (runs / np.linalg.norm(runs, axis=0))).max(axis=1)
    return bool(np.mean(best >= best[0]) <= 0.05)


def one(climate: np.ndarray, shape: np.ndarray, rng: np.random.Generator) -> dict:
    first, days = rng.integers(len(climate) - YEARS + 1), climate.shape[1]
    weather = climate[first : first + YEARS]
    signal = weather @ np.interp(np.linspace(0, len(shape) - 1, days), np.arange(len(shape)), shape)
    y = SIGNAL * (signal - signal.mean()) / (signal.std() or 1) + rng.standard_normal(YEARS)
    data, driver = pd.DataFrame({"year": range(YEARS), "y": y}), bt.Matrix("temp", pd.DataFrame(weather))
    fit = bt.TransferFunction("y ~ 1", data, time="year", drivers=[driver]).fit()
    return {"test": fit.test(seed=int(rng.integers(2**32))).pvalue <= 0.05, "search": search_rejects(y, weather, rng)}


def main(study: Study) -> None:
    if not FOLDER.exists():
        raise Unavailable("It needs the real weather under BAYESTF_REFERENCE_DIR.")
    climates, rows = [temperatures(name) for name in CLIMATES], []
    for i, (name, shape) in enumerate(study.size(CURVES, {"A ramp": CURVES["A ramp"]}).items()):
        row = {"Truth": name}
        for label, days in (("January to April", 120), ("The whole year", 365)):
            runs = (
                study.replicate(partial(one, own[:, :days], shape), 100, 1000 * days + 10 * i + k)
                for k, own in enumerate(climates)
            )
            row |= {f"{label}: {method}": percent(found) for method, found in pd.concat(runs).items()}
        rows.append(row)
    print_table(rows)
