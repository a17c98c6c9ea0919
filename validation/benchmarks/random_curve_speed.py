"""`fit()` beside the thesis's EM at the same fixed λ, on simulated panels, on one thread each."""

import time
from dataclasses import replace

import numpy as np

from bayestf.numerics.linalg import blas_threads
from bayestf.numerics.roughness import second_differences
from validation.harness import Study, print_table
from validation.peers import thesis_em
from validation.simulators.panels import VARYING, Design, model_of

LONG = replace(VARYING, periods=100, series=8, days=6, delta=5)
"""Here the thesis's unstructured Ω and a general Γ of full rank are identified."""
STRUCTURES = ("identity", "diagonal", "ar1", "multiplicative")
CASES = [(vary, VARYING, "exchangeable") for vary in STRUCTURES]
CASES.append(("general", replace(VARYING, days=10), "exchangeable"))
CASES += [(vary, LONG, "unstructured") for vary in (*STRUCTURES, "general")]


def compared(vary: str, design: Design, errors: str, rng: np.random.Generator, patience: float) -> dict:
    """The EM stops at a gain under 1e-6, or after `patience` seconds. It is timed until within 0.01 of `fit()`."""
    data, c = design.simulate(rng)
    options = {"shrink": False, "errors": errors}
    smoothing = model_of(data, c, vary="identity", **options).fit().smoothing
    model = model_of(data, c, vary=vary, rank=design.days if vary == "general" else None, **options)
    start = time.perf_counter()
    fit = model.fit("gcv", smoothing=smoothing)
    seconds = time.perf_counter() - start
    ours = fit._engine.fitted.model.log_penalized(fit._engine.fitted.posterior.hyper)[0]

    b, differences = data["b"].to_numpy()[:: design.series], second_differences(design.days, ("zero", "zero"))
    y, penalty = data["y"].to_numpy().reshape(len(b), -1), smoothing["c"] * differences.T @ differences
    start, path, reached = time.perf_counter(), [-np.inf], np.nan
    for value in thesis_em.iterate(y, b, b[:, None] * c.to_numpy(), penalty, vary, errors):
        path.append(value)
        if value > ours - 0.01 and np.isnan(reached):
            reached = time.perf_counter() - start
        if time.perf_counter() - start > patience or abs(path[-1] - path[-2]) < 1e-6:
            break
    total = time.perf_counter() - start
    return {"lead": ours - max(path), "ours": seconds, "em": np.fmin(reached, total), "reached": reached == reached}


def main(study: Study) -> None:
    rows = []
    for vary, design, errors in CASES:
        rng = np.random.default_rng(1)
        with blas_threads(0):
            runs = [compared(vary, design, errors, rng, study.size(20, 0.1)) for _ in range(study.size(3, 1))]
        lead, ours, em, reached = (np.array([run[key] for run in runs]) for key in runs[0])
        rows.append(
            {
                "T, S, D, Ω": f"{design.periods}, {design.series}, {design.days}, {errors}",
                "Γ": vary,
                "Lead of `fit()`": f"{lead.min():.3f} to {lead.max():.3f}",
                "EM gets within 0.01": f"{reached.sum()} of {len(runs)}",
                "`fit()`, s": f"{ours.mean():.2f}",
                "EM, s": f"{em.mean():.1f}",
                "Times as fast": f"{em.sum() / ours.sum():.0f}",
            }
        )
    print_table(rows)
