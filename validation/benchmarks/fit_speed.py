"""`fit()` beside the iterated `mgcv::magic`, on the same simulated data sets, on one thread each.

It needs Rscript with mgcv on the PATH.
"""

import tempfile
from functools import partial

import numpy as np

from validation.benchmarks.measuring import timed
from validation.harness import Study, print_table
from validation.peers.r import run_r
from validation.simulators.panels import PAPER, model_of


def by_magic(sets: list) -> np.ndarray:
    """For each data set: seconds, whether the iteration converged, and the curve."""
    with tempfile.TemporaryDirectory() as folder:
        for i, (data, c) in enumerate(sets):
            b = data["b"].to_numpy()[:: PAPER.series, None]
            np.savetxt(f"{folder}/Y{i}.csv", data["y"].to_numpy().reshape(-1, PAPER.series), delimiter=",")
            np.savetxt(f"{folder}/X{i}.csv", np.hstack([b, b * c.to_numpy()]), delimiter=",")
        return run_r("mgcv_magic.R", folder, len(sets))


def main(study: Study) -> None:
    rng = np.random.default_rng(1)
    sets = [PAPER.simulate(rng) for _ in range(study.count(200))]
    magic, seconds, converged, differences = by_magic(sets), [], [], []
    model_of(*sets[0]).fit()
    for tables, theirs in zip(sets, magic, strict=True):
        building, model = timed(partial(model_of, *tables, shrink=False), 1)
        reml, (gcv, fit) = timed(model.fit, 1)[0], timed(partial(model.fit, "gcv"), 1)
        seconds.append([theirs[0], reml, building + reml, gcv, timed(model_of(*tables).fit, 1)[0]])
        converged.append(not fit._engine.fitted.posterior.doubts)
        if theirs[1] and converged[-1]:
            differences.append(np.abs(fit.curve()["estimate"] - theirs[2:]).max() / np.abs(theirs[2:]).max())
    names = ["Iterated `magic`", "`fit()`, `shrink=False`", "The same with the constructor"]
    names += ['`fit("gcv")`, `shrink=False`', "`fit()`, defaults"]
    means, medians = 1000 * np.mean(seconds, axis=0), 1000 * np.median(seconds, axis=0)
    print_table(
        [
            {"Fit": name, "Mean, ms": f"{mean:.1f}", "Median, ms": f"{median:.1f}"}
            | {"Times as fast, by means": f"{means[0] / mean:.1f}", "By medians": f"{medians[0] / median:.1f}"}
            for name, mean, median in zip(names, means, medians, strict=True)
        ]
    )
    print(f"Of {len(sets)} data sets, magic converged on {magic[:, 1].sum():.0f}, GCV on {sum(converged)}, and both on")
    print(f"{len(differences)}. There the curves differ by {max(differences, default=0):.1e} of the largest value.\n")
