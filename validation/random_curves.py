"""Random curves on simulated panels whose curves differ: 40 years, 12 series, 61 days, zero ends."""

import argparse
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayestf.data.drivers import VARIATIONS
from validation.designs import VARYING, Design, model_of
from validation.studies import percent, print_table, replicate, workers

TEST_CASES = {
    "A common curve": replace(VARYING, variation=0),
    "A common curve, strong year effect (ρ = 0.95)": replace(VARYING, variation=0, rho=0.95),
    "A common curve, 26 years of 3 series": replace(VARYING, variation=0, periods=26, series=3),
    **{f"Variation {size}": replace(VARYING, variation=size) for size in (0.05, 0.1, 0.2)},
}


def covered(table: pd.DataFrame, truth: np.ndarray) -> float:
    return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


def accuracy(design: Design, method: str, rng: np.random.Generator) -> dict:
    curves = design.own_curves(rng)
    (data, c), seed = design.simulate(rng, curves), int(rng.integers(2**32))
    sites, start = data["site"].unique(), time.perf_counter()
    if method == "separate":
        own = [model_of(data[data["site"] == site], c).fit().curve() for site in sites]
        mean, seconds, converged = np.nan, time.perf_counter() - start, True
    else:
        model = model_of(data, c, vary={"pooled": None, "NUTS": "smooth"}.get(method, method))
        result = model.sample(400, 250, 2, seed, False) if method == "NUTS" else model.fit()
        seconds, converged = time.perf_counter() - start, result._fitted.estimate.converged
        mean, own = covered(result.curve(), design.curve), [result.curve(series=site) for site in sites]
    return {
        "mean": mean,
        "own": np.mean([covered(table, truth) for table, truth in zip(own, curves, strict=True)]),
        "error": np.sqrt(np.mean((np.array([table["estimate"] for table in own]) - curves) ** 2)),
        "converged": converged,
        "seconds": seconds,
    }


def rejects(design: Design, rng: np.random.Generator) -> dict:
    fit = model_of(*design.simulate(rng)).fit()
    return {"rejects": fit.test_common(seed=int(rng.integers(2**32)), n=39).pvalue <= 0.05}


def bands(pool, replicates: int) -> None:
    rows = []
    for method in (*VARIATIONS, "NUTS", "pooled", "separate"):
        count = replicates // {"NUTS": 5, "general": 2, "multiplicative": 2}.get(method, 1)
        found = replicate(pool, partial(accuracy, VARYING, method), count, 1)
        rows.append(
            {
                "Fit": method,
                "Replicates": count,
                "Covers φ, %": percent(found["mean"]) if method != "separate" else "",
                "Covers ψ_s, %": percent(found["own"]),
                "RMSE of ψ_s": f"{found['error'].mean():.4f} ± {found['error'].sem():.4f}",
                "Converged": int(found["converged"].sum()),
                "Seconds": f"{found['seconds'].mean():.2f}",
            }
        )
    print_table(rows)


def gains(pool, replicates: int) -> None:
    """Each method sees the same data sets, so their errors compare in pairs."""
    rows = []
    for size in (0.1, 0.25, 0.5):
        study = partial(accuracy, replace(VARYING, variation=size))
        smooth, *others = (replicate(pool, partial(study, m), replicates, 1) for m in ("smooth", "pooled", "separate"))
        row = {"Variation": size, "Covers φ, %": percent(smooth["mean"]), "Covers ψ_s, %": percent(smooth["own"])}
        for name, other in zip(("pooled", "separate"), others, strict=True):
            row[f"RMSE below {name}, %"] = percent((other["error"] - smooth["error"]) / other["error"].mean())
        rows.append(row)
    print_table(rows)


def test(pool, replicates: int) -> None:
    rows = []
    for seed, (name, design) in enumerate(TEST_CASES.items()):
        count = replicates * (1 if design.variation else 5)
        found = replicate(pool, partial(rejects, design), count, seed)["rejects"]
        rows.append({"Simulated case": name, "Replicates": count, "`test_common` rejects at 5%, %": percent(found)})
    print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", choices=["bands", "gains", "test"])
    options = parser.parse_args()
    with workers(options.jobs) as pool:
        for study in (bands, gains, test):
            if options.only in (None, study.__name__):
                study(pool, options.replicates)


if __name__ == "__main__":
    main()
