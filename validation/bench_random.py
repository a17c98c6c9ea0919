"""Time and memory of a large fit with `vary="smooth"` (Linux), and NUTS on the seven Australian states."""

import time
from pathlib import Path

import numpy as np

from bayestf.cli.build import build_model
from bayestf.cli.spec import read_spec
from validation.designs import Design, model_of
from validation.studies import peak_megabytes, print_table


def large(name: str, own_drivers: bool, kept: float) -> dict:
    rng = np.random.default_rng(0)
    design = Design(50, 50, 365, sd=0.3, rho=0.4, driver_ar=0.7, variation=0.5, own_drivers=own_drivers)
    data, c = design.simulate(rng)
    start = time.perf_counter()
    fit = model_of(data.sample(frac=kept, random_state=rng), c, vary="smooth").fit()
    seconds = time.perf_counter() - start
    for site in data["site"].unique():
        fit.curve(series=site)
    return {
        "50 years × 50 series × 365 days": name,
        "`fit()`, s": f"{seconds:.1f}",
        "With all 50 bands, s": f"{time.perf_counter() - start:.1f}",
        "Peak memory so far, MB": peak_megabytes(),
    }


def main() -> None:
    cases = [("A shared driver", False, 1), ("The same, 10% of rows missing", False, 0.9), ("A driver each", True, 1)]
    print_table([large(*case) for case in cases])
    path, rows = Path(__file__).parents[1] / "models" / "australia_states.toml", []
    for seed in (1, 2):
        start = time.perf_counter()
        sample = build_model(read_spec(path), path.parent).sample(seed=seed, progress=False)._fitted.sample
        rows.append(
            {
                "Seed": seed,
                "Largest R-hat": f"{sample.rhat.max():.3f}",
                "Least ESS": round(sample.ess.min()),
                "Divergences": sample.stats["diverging"].sum(),
                "Seconds": round(time.perf_counter() - start),
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
