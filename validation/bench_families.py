"""A Poisson fit of Chicago's deaths beside `mgcv::gam` on one thread each, and how NUTS mixes on counts.

It needs Rscript with mgcv on the PATH.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import bayestf as bt
from bayestf.numerics.linalg import blas_threads
from validation import counts
from validation.designs import model_of
from validation.studies import mixing, print_table, run_r, timed

DATA = Path(__file__).parents[1] / "models/data/chicago_daily.csv"
SEASON = " + years(date)" + "".join(f" + {f}({2 * k}*pi*years(date))" for f in ("sin", "cos") for k in (1, 2, 3))


def chicago(ends: str, season: bool, family: str = "poisson", shrink: bool = False) -> bt.TransferFunction:
    data = bt.read_table(DATA)
    driver = bt.Lags(data, "temp", lags=30, ends=ends, shrink=shrink)
    return bt.TransferFunction("death ~ dow" + SEASON * season, data, time="date", drivers=[driver], family=family)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=7)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    with blas_threads(0):
        for ends, season in (("zero", False), ("free", False), ("zero", True), ("free", True)):
            models = [chicago(ends, season) for _ in range(options.repeats)]
            ours = timed(lambda models=models: models.pop().fit(), options.repeats)[0]
            (theirs,) = run_r("chicago.R", DATA, ends, season, options.repeats)
            row = {"Ends": ends, "Seasonal terms": "yes" if season else "no", "`gam`, ms": round(1000 * theirs)}
            rows.append(row | {"`fit()`, ms": round(1000 * ours), "Times as fast": f"{theirs / ours:.1f}"})
    print_table(rows)
    models = {
        "Chicago, Poisson": chicago("free", True, shrink=True),
        "Chicago, negative binomial": chicago("free", True, "negative_binomial", shrink=True),
        "Simulated count panel": model_of(*counts.simulate("poisson", np.random.default_rng(1)), family="poisson"),
    }
    mixing(models, options.draws)


if __name__ == "__main__":
    main()
