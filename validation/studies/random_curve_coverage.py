"""Random curves on simulated panels whose curves differ: 40 years, 12 series, 61 days, zero ends."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from bayestf.data.drivers.kinds import VARIATIONS
from validation.harness import Study, covered, mean_and_error, percent, print_table
from validation.simulators.panels import VARYING, Design, model_of

TEST_CASES = {
    "A common curve": replace(VARYING, variation=0),
    "A common curve, strong year effect (ρ = 0.95)": replace(VARYING, variation=0, rho=0.95),
    "A common curve, 26 years of 3 series": replace(VARYING, variation=0, periods=26, series=3),
    **{f"Variation {size}": replace(VARYING, variation=size) for size in (0.05, 0.1, 0.2)},
}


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
        seconds, converged = time.perf_counter() - start, result._engine.fitted.posterior.converged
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


def bands(study: Study) -> None:
    rows = []
    for method in (*VARIATIONS, "NUTS", "pooled", "separate"):
        count = 60 // {"NUTS": 2, "general": 2, "multiplicative": 2}.get(method, 1)
        found = study.replicate(partial(accuracy, VARYING, method), count, 1)
        rows.append(
            {
                "Fit": method,
                "Replicates": len(found),
                "Covers φ, %": percent(found["mean"]) if method != "separate" else "",
                "Covers ψ_s, %": percent(found["own"]),
                "RMSE of ψ_s": mean_and_error(found["error"], 4),
                "Converged": int(found["converged"].sum()),
                "Seconds": f"{found['seconds'].mean():.2f}",
            }
        )
    print_table(rows)


def gains(study: Study) -> None:
    """Each method sees the same data sets, so their errors compare in pairs."""
    rows = []
    for size in (0.1, 0.25, 0.5):
        one = partial(accuracy, replace(VARYING, variation=size))
        smooth, *others = (study.replicate(partial(one, m), 200, 1) for m in ("smooth", "pooled", "separate"))
        row = {"Variation": size, "Covers φ, %": percent(smooth["mean"]), "Covers ψ_s, %": percent(smooth["own"])}
        for name, other in zip(("pooled", "separate"), others, strict=True):
            row[f"RMSE below {name}, %"] = percent((other["error"] - smooth["error"]) / other["error"].mean())
        rows.append(row)
    print_table(rows)


def test(study: Study) -> None:
    rows = []
    for seed, (name, design) in enumerate(TEST_CASES.items()):
        found = study.replicate(partial(rejects, design), 200 if design.variation else 1000, seed)["rejects"]
        rows.append(
            {"Simulated case": name, "Replicates": len(found), "`test_common` rejects at 5%, %": percent(found)}
        )
    print_table(rows)
