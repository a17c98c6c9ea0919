"""Coverage of plug-in, bootstrap and NUTS intervals in a short local-level model, and how NUTS mixes.

The seal and Lake Washington models need BAYESTF_REFERENCE_DIR.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayestf as bt
from validation.marss_cases import FOLDER, model_of, read_case
from validation.studies import mixing, percent, print_table, replicate, workers

STEPS, AHEAD = 20, 5


def simulated_dfa(rng: np.random.Generator, steps: int = 60) -> pd.DataFrame:
    loadings = np.array([[1, 0], [0.3, 0.9], [-0.6, 0.5], [0.8, -0.4], [0.1, -0.8], [0.5, 0.5]])
    y = rng.normal(size=(steps, 2)).cumsum(axis=0) @ loadings.T + rng.normal(size=(steps, 6))
    return pd.DataFrame(y, columns=list("abcdef"))


def one(ratio: float, rng: np.random.Generator) -> dict:
    """R is 1, and Q is `ratio`."""
    states = 10 + rng.normal(0, ratio**0.5, STEPS + AHEAD).cumsum()
    y, seed = states + rng.normal(size=len(states)), int(rng.integers(2**32))
    fit = (model := bt.MARSS(pd.DataFrame({"y": y[:STEPS]}), U="zero")).fit()
    results = {
        "Plug-in": fit,
        "Hessian": fit,
        "Parametric bootstrap": fit.bootstrap("parametric", 200, seed=seed, progress=False),
        "Innovations bootstrap": fit.bootstrap("residual", 200, seed=seed, progress=False),
        "NUTS": model.sample(400, 300, 1, seed, progress=False),
    }
    covered = {}
    for name, result in results.items():
        uncertain = {"parameter_uncertainty": name != "Plug-in"}
        for what, table, truth in (
            ("states", result.states(**uncertain), states[:STEPS]),
            ("future states", result.forecast(AHEAD, **uncertain), states[STEPS:]),
            ("future observations", result.forecast(AHEAD, interval="prediction", **uncertain), y[STEPS:]),
        ):
            covered[f"{name}|{what}"] = ((table["lower"] <= truth) & (truth <= table["upper"])).mean()
    return covered


def real_models() -> dict:
    nile = pd.read_csv(Path(__file__).parents[1] / "models/data/nile.csv", index_col="Year")
    models = {
        "The Nile": bt.MARSS(nile, U="zero"),
        "Two simulated trends": bt.MARSS.dfa(simulated_dfa(np.random.default_rng(1)), 2),
    }
    if FOLDER.is_dir():
        models["Seals, one population"] = model_of(read_case("seal_wa_onepop_r_equal"))
        models["The same, unequal R"] = model_of(read_case("seal_wa_onepop_r_unequal"))
        models["Lake Washington"] = model_of(read_case("dfa_2trends_temp"))
    return models


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    mixing(real_models(), options.draws)
    with workers(options.jobs) as pool:
        for seed, ratio in enumerate((0.25, 1.0)):
            for key, values in replicate(pool, partial(one, ratio), options.replicates, seed).items():
                name, what = key.split("|")
                rows.setdefault((ratio, name), {"Q/R": ratio, "Intervals": name})[f"Cover {what}, %"] = percent(values)
    print_table(list(rows.values()))


if __name__ == "__main__":
    main()
