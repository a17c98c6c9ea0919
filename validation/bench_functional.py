"""Functional regression beside `refund::pfr` on one thread each, and its time and memory up to 100,000 subjects.

It needs Rscript with refund on the PATH, and Linux.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bayestf.numerics.linalg import blas_threads
from validation.mice import Mice, long_table, model_of, spectra
from validation.studies import peak_megabytes, print_table, run_r, timed

DATA = Path(__file__).parents[1] / "models/data"


def by_pfr(data: pd.DataFrame, table: pd.DataFrame, mode: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        grid = table.pivot(index="id", columns="t", values="z").loc[data["id"]]
        np.savetxt(f"{folder}/data.csv", np.column_stack([data["y"], grid]), delimiter=",")
        return run_r("pfr.R", f"{folder}/data.csv", mode)


def large(subjects: int, missing: float) -> dict:
    rng, mice, t = np.random.default_rng(0), Mice(), np.linspace(-1, 60, 100)
    x = rng.normal(0, mice.spread, (subjects, 4))
    z = x @ mice.functions(t).T + rng.normal(0, mice.noise, (subjects, 100))
    z[rng.random(z.shape) < missing] = np.nan
    data = pd.DataFrame({"id": np.arange(subjects), "y": x @ mice.coefficients + rng.normal(size=subjects)})
    table = long_table(z, t)
    del z
    seconds = timed(lambda: model_of(data, table).fit().curve(), 1)[0]
    return {
        "Subjects": f"{subjects:,}",
        "Missing": f"{missing:.0%}",
        "Seconds": f"{seconds:.1f}",
        "Peak MB": peak_megabytes(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, type=float, help="fit so many subjects, with this share missing")
    parser.add_argument("--replicates", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.one:
        print(json.dumps(large(int(options.one[0]), options.one[1])))
        return
    data = pd.read_csv(DATA / "dti_subjects.csv").rename(columns={"pasat": "y"}).query("id != 2017").dropna(subset="y")
    table = pd.read_csv(DATA / "dti_cca.csv").set_axis(["id", "t", "z"], axis=1)
    with blas_threads(0):
        (ours, fit), theirs = timed(lambda: model_of(data, table).fit(), 7), by_pfr(data, table, "time")[0]
        row = {
            "pfr, ms": round(1000 * theirs),
            "`fit()`, ms": round(1000 * ours),
            "Times as fast": f"{theirs / ours:.1f}",
        }
        for name in ("lr", "integrated"):
            row[f"1,000 permutations ({name}), in fits"] = (
                f"{timed(lambda s=name: fit.test(n=1000, statistic=s))[0] / ours:.2f}"
            )
        print_table([row])
        sets = {"DTI": (data, table)} | {
            f"Simulated spectra {i + 1}": spectra(np.random.default_rng(i)) for i in range(options.replicates)
        }
        rows = []
        for name, tables in sets.items():
            rmse, (splines, default) = model_of(*tables).fit().cross_validate(10).rmse, by_pfr(*tables, "cv")
            errors = {
                "bayestf": rmse,
                "pfr, 30 P-splines": splines,
                "pfr, default": default,
                "Ratio to the better": rmse / min(splines, default),
            }
            rows.append({"Ten-fold RMSE": name} | {key: f"{value:.4g}" for key, value in errors.items()})
        print_table(rows)
    sizes = [(1000, 0), (10_000, 0), (100_000, 0), (10_000, 0.02)]
    commands = ([sys.executable, "-m", "validation.bench_functional", "--one", *map(str, size)] for size in sizes)
    print_table([json.loads(subprocess.run(command, capture_output=True, check=True).stdout) for command in commands])


if __name__ == "__main__":
    main()
