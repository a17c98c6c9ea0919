"""What the simulation studies share: seeded replicates on all cores, and tables with Monte Carlo errors."""

import os
import subprocess
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import bayestf as bt
from bayestf.numerics.linalg import blas_threads


def _quietly(one: Callable[[np.random.Generator], dict], seed: np.random.SeedSequence) -> dict:
    with warnings.catch_warnings(), blas_threads(0):
        warnings.simplefilter("ignore", bt.BayestfWarning)
        warnings.simplefilter("ignore", FutureWarning)
        return one(np.random.default_rng(seed))


def replicate(
    pool: ProcessPoolExecutor, one: Callable[[np.random.Generator], dict], count: int, seed: int
) -> pd.DataFrame:
    """A row for each replicate. A replicate that fails ends the study."""
    seeds = np.random.SeedSequence(seed).spawn(count)
    return pd.DataFrame(pool.map(partial(_quietly, one), seeds, chunksize=5)).astype(float)


def workers(jobs: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(jobs, get_context("spawn"))


def peak_megabytes() -> int:
    """Of this process so far, on Linux."""
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return round(int(peak.split()[1]) * 1.024 / 1000)


def timed(job, repeats: int = 5) -> tuple[float, object]:
    """The median time, and the outcome."""
    seconds = []
    for _ in range(repeats):
        start, outcome = time.perf_counter(), job()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), outcome


def covered(table: pd.DataFrame, truth: np.ndarray) -> float:
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def percent(values: pd.Series) -> str:
    """The mean, with its Monte Carlo standard error."""
    return f"{100 * values.mean():.1f} ± {100 * values.sem():.1f}"


def print_table(rows: list[dict]) -> None:
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print(f"| {' | '.join(map(str, cells))} |")
    print(flush=True)


def run_r(script: str, *arguments: object) -> list[float]:
    """The numbers on the last line that a script of this folder prints, on one thread."""
    command = ["Rscript", str(Path(__file__).with_name(script)), *map(str, arguments)]
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    output = subprocess.run(command, check=True, capture_output=True, text=True, env=one_thread).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def mixing(models: dict, draws: int) -> None:
    """How NUTS does on each model with its default settings, if `draws` is 1000."""
    rows = []
    for name, model in models.items():
        seconds, post = timed(partial(model.sample, draws, draws, seed=1, progress=False), 1)
        rows.append(
            {
                "Model": name,
                "Seconds": round(seconds),
                "Largest R-hat": f"{post._sample.rhat.max():.3f}",
                "Least ESS": round(post._sample.ess.min()),
                "Divergences": post._sample.stats["diverging"].sum(),
                "`check()` finds": ", ".join(finding.kind for finding in post.check()),
            }
        )
    print_table(rows)
