"""`fit()` beside the iterated `mgcv::magic`, on the same simulated data sets, on one thread each.

It needs Rscript with mgcv on the PATH.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from validation.designs import PAPER, model_of


def by_magic(sets: list) -> np.ndarray:
    """For each data set: seconds, whether the iteration converged, and the curve."""
    with tempfile.TemporaryDirectory() as folder:
        for i, (data, c) in enumerate(sets):
            b = data["b"].to_numpy()[:: PAPER.series, None]
            np.savetxt(f"{folder}/Y{i}.csv", data["y"].to_numpy().reshape(-1, PAPER.series), delimiter=",")
            np.savetxt(f"{folder}/X{i}.csv", np.hstack([b, b * c.to_numpy()]), delimiter=",")
        command = ["Rscript", str(Path(__file__).with_name("magic.R")), folder, str(len(sets))]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        output = subprocess.run(command, check=True, capture_output=True, text=True, env=one_thread).stdout
    return np.loadtxt(output.splitlines(), ndmin=2)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    rng = np.random.default_rng(1)
    sets = [PAPER.simulate(rng) for _ in range(parser.parse_args().replicates)]
    magic = by_magic(sets)
    warnings.simplefilter("ignore")
    model_of(*sets[0]).fit()
    seconds, converged, differences = [], [], []
    for tables, theirs in zip(sets, magic, strict=True):
        model, building = timed(model_of, *tables, shrink=False)
        reml, (fit, gcv) = timed(model.fit)[1], timed(model.fit, "gcv")
        seconds.append([theirs[0], reml, building + reml, gcv, timed(model_of(*tables).fit)[1]])
        converged.append(not fit._fitted.estimate.doubts)
        if theirs[1] and converged[-1]:
            differences.append(np.abs(fit.curve()["estimate"] - theirs[2:]).max() / np.abs(theirs[2:]).max())
    names = [
        "iterated magic",
        "fit(), shrink=False",
        "the same with the constructor",
        'fit("gcv"), shrink=False',
        "fit(), defaults",
    ]
    print("| Fit | Mean, ms | Median, ms | Times as fast (means) | (medians) |\n| --- | --- | --- | --- | --- |")
    means, medians = np.mean(seconds, axis=0), np.median(seconds, axis=0)
    for name, mean, median in zip(names, means, medians, strict=True):
        print(f"| {name} | {1e3 * mean:.1f} | {1e3 * median:.1f} | {means[0] / mean:.1f} | {medians[0] / median:.1f} |")
    theirs = magic[:, 1] == 1
    print(
        f"\nOf {len(sets)} data sets, magic converged on {theirs.sum()} (mean {1e3 * magic[theirs, 0].mean():.0f} ms),"
    )
    print(f"criterion='gcv' on {sum(converged)}, and both on {len(differences)}. There the curves differ by at most")
    print(f"{max(differences, default=np.nan):.1e} of the largest value (median {np.median(differences):.1e}).")


if __name__ == "__main__":
    main()
