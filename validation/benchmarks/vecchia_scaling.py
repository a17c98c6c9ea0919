"""Vecchia's approximation: its error at 2,000 sites, and its time and memory up to 50,000 (Linux), on all cores.

GPBoost is timed too if it can be imported.
"""

import importlib.util
import time

import numpy as np
import pandas as pd

import bayestf as bt
from validation.benchmarks.measuring import in_new_process, peak_megabytes
from validation.harness import Study, print_table
from validation.simulators.surveys import Survey

NAMES = ["sigma2", "range", "nugget"]


def simulated(sites: int, seed: int = 1) -> pd.DataFrame:
    return Survey(sites, nu=1.5, range=0.05, linear=True).simulate(np.random.default_rng(seed))


def ours(data: pd.DataFrame, criterion: str = "ml", formula: str = "z ~ x + y", **options) -> bt.Fit:
    return bt.GAM(formula, data, errors=bt.Matern("x", "y", **{"nu": 1.5} | options)).fit(criterion)


def by_gpboost(data: pd.DataFrame) -> list[float]:
    import gpboost

    points = data[["x", "y"]].to_numpy()
    model = gpboost.GPModel(
        gp_coords=points, cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia", num_neighbors=30
    )
    model.fit(y=data["z"].to_numpy(), X=np.column_stack([np.ones(len(data)), points]))
    nugget, variance, reach = np.ravel(model.get_cov_pars())[:3]
    return [variance, reach / np.sqrt(3), nugget]


def one(who: str, sites: int) -> dict:
    def run(data: pd.DataFrame) -> list[float]:
        if who == "GPBoost":
            return by_gpboost(data)
        more = {"nu": None, "criterion": "reml", "formula": "z ~ s(x) + s(y)"} if "smooths" in who else {}
        fitted = ours(data, vecchia=True, **more)._engine.fitted
        return [fitted.model.parameters.reported(fitted.posterior.hyper)[name] for name in NAMES]

    run(simulated(200))  # imports and compiling are not part of either side's time
    data = simulated(sites)
    start = time.perf_counter()
    found = ", ".join(f"{value:.4f}" for value in run(data))
    return {"Seconds": f"{time.perf_counter() - start:.1f}", "Peak MB": peak_megabytes(), ", ".join(NAMES): found}


def speed(study: Study) -> None:
    few, some, many = study.size((5_000, 15_000, 50_000), (300, 400, 500))
    cases = [("bayestf", few), ("bayestf", some), ("bayestf", many), ("bayestf, with smooths and ν", many)]
    cases += [("GPBoost", many)] * bool(importlib.util.find_spec("gpboost"))
    print_table([{"Fit": who, "Sites": f"{sites:,}"} | in_new_process(one, who, sites) for who, sites in cases])


def error(study: Study) -> None:
    errors = {None: [], 30: []}
    for data in (simulated(study.size(2000, 200), seed) for seed in range(study.count(5))):
        exact = ours(data, "reml", nu=None, vecchia=False).params
        for neighbours, found in errors.items():
            rough = ours(data, "reml", nu=None, vecchia=True, neighbours=neighbours).params
            found.append((rough["estimate"] - exact["estimate"]).abs() / exact["se"])
    print_table(
        [{"Neighbours": n or "default"} | pd.DataFrame(found).max().round(2).to_dict() for n, found in errors.items()]
    )
