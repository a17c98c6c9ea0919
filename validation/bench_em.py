"""`fit()` beside the thesis's EM at the same fixed λ, on simulated panels, on one thread each."""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np

from bayestf.numerics.linalg import blas_threads
from bayestf.numerics.roughness import second_differences
from validation import thesis_em
from validation.designs import VARYING, Design, model_of
from validation.studies import print_table

CASES = [
    *((vary, VARYING, None) for vary in ("identity", "diagonal", "ar1", "multiplicative")),
    ("general", VARYING, 10),
    ("general", replace(VARYING, days=10), 10),
]


def compared(vary: str, design: Design, rank: int | None, rng: np.random.Generator, steps: int) -> dict:
    """The EM stops when it gains less than 1e-6, or after so many steps. It is timed until within 0.01 of `fit()`."""
    data, c = design.simulate(rng)
    options = {"shrink": False, "errors": "unstructured"}
    smoothing = model_of(data, c, vary="identity", **options).fit().smoothing
    model = model_of(data, c, vary=vary, rank=rank, **options)
    start = time.perf_counter()
    fit = model.fit("gcv", smoothing=smoothing)
    seconds = time.perf_counter() - start
    ours = fit._fitted.model.log_penalized(fit._fitted.estimate.hyper)[0]

    b, differences = data["b"].to_numpy()[:: design.series], second_differences(design.days, ("zero", "zero"))
    y, penalty = data["y"].to_numpy().reshape(len(b), -1), smoothing["c"] * differences.T @ differences
    start, path, reached = time.perf_counter(), [-np.inf], np.nan
    for value in thesis_em.iterate(y, b, b[:, None] * c.to_numpy(), penalty, vary):
        path.append(value)
        if value > ours - 0.01 and np.isnan(reached):
            reached = time.perf_counter() - start
        if len(path) > steps or abs(path[-1] - path[-2]) < 1e-6:
            break
    total = time.perf_counter() - start
    return {"lead": ours - max(path), "ours": seconds, "em": np.fmin(reached, total), "reached": reached == reached}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--steps", type=int, default=500)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for vary, design, rank in CASES:
        rng = np.random.default_rng(1)
        with blas_threads(0):
            runs = [compared(vary, design, rank, rng, options.steps) for _ in range(options.replicates)]
        lead, ours, em, reached = (np.array([run[key] for run in runs]) for key in runs[0])
        rows.append(
            {
                "Γ": f"{vary}, D = {design.days}" + f", rank {rank}" * bool(rank),
                "Lead of `fit()`": f"{lead.min():.3f} to {lead.max():.3f}",
                "EM gets within 0.01": f"{reached.sum()} of {len(runs)}",
                "`fit()`, s": f"{ours.mean():.2f}",
                "EM, s": f"{em.mean():.1f}",
                "Times as fast": f"{em.sum() / ours.sum():.0f}",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
