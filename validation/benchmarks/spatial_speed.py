"""Matérn fits beside `mgcv::gamm` on one thread each, and how their time grows with the periods.

It needs Rscript with mgcv on the PATH.
"""

import tempfile
import time

import numpy as np
import pandas as pd

import bayestf as bt
from bayestf.numerics.linalg import blas_threads
from validation.harness import Study, print_table
from validation.peers.r import run_r
from validation.simulators.surveys import Survey


def ours(data: pd.DataFrame) -> list[float]:
    """Seconds, the constructor's included, and the covariance parameters."""
    start = time.perf_counter()
    fitted = bt.GAM("z ~ s(x) + s(y)", data, time="period", errors=bt.Matern("x", "y", nu=0.5)).fit()._engine.fitted
    seconds, named = time.perf_counter() - start, fitted.model.parameters.reported(fitted.posterior.hyper)
    return [seconds, named["sigma2"], named["range"], named["nugget"]]


def by_gamm(sets: list[pd.DataFrame]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        for i, data in enumerate(sets):
            data.to_csv(f"{folder}/{i}.csv", index=False)
        return run_r("mgcv_gamm.R", folder, len(sets))


def main(study: Study) -> None:
    count, rng, rows = study.size(10, 1), np.random.default_rng(1), []
    with blas_threads(0):
        ours(Survey().simulate(rng))  # imports are not part of either side's time
        for sites, periods in ((100, 10), (400, 1)):
            sets = [Survey(sites, periods, nu=0.5, range=0.18).simulate(rng) for _ in range(count)]
            theirs, mine = by_gamm(sets), np.array([ours(data) for data in sets])
            differences = np.abs(mine[:, 1:3] / theirs[:, 1:3] - 1).max(axis=1)
            rows.append(
                {
                    "Design": f"{sites}×{periods}",
                    "gamm, s": f"{theirs[:, 0].mean():.2f}",
                    "`fit()`, s": f"{mine[:, 0].mean():.3f}",
                    "Times as fast": f"{theirs[:, 0].sum() / mine[:, 0].sum():.0f}",
                    "gamm fails": f"{np.isnan(theirs[:, 1]).sum()} of {count}",
                    "Variance and range agree to 1%": f"{(differences < 0.01).sum()} of {count}",
                }
            )
        print_table(rows)
        sizes = study.size((10, 100, 1000), (10,))
        seconds = [np.mean([ours(Survey(100, size).simulate(rng))[0] for _ in range(3)]) for size in sizes]
    print_table(
        [{"Periods of 100 sites": size, "Seconds": f"{value:.2f}"} for size, value in zip(sizes, seconds, strict=True)]
    )
