"""How well a state-space model fills in steps that it has not seen."""

import numpy as np
import pandas as pd

from bayestf.core.errors import warn
from bayestf.inference.runs import Run
from bayestf.inference.state_bootstrap import held_out
from bayestf.reporting.skill import CrossValidation, count_folds
from bayestf.reporting.statespace.fitted import StateFitted


def cross_validate(fitted: StateFitted, folds: int | str | None, run: Run) -> CrossValidation:
    data = fitted.model.data
    y, seen = data.y, np.isfinite(data.y).any(axis=1)
    size = count_folds(folds, int(seen.sum()), "observed step")
    fold = np.maximum(np.cumsum(seen) - 1, 0) * size // seen.sum()
    columns = {
        "fold": fold[:, None] + 1 + np.zeros(y.shape, int),
        "observed": y,
        "predicted": held_out(fitted.model, fitted.estimate.theta, fold, run),
        "baseline": np.array([pd.DataFrame(y[fold != k]).mean() for k in range(size)])[fold],
    }
    index = pd.MultiIndex.from_product([data.names, data.axis.index()], names=["series", data.axis.name])
    table = pd.DataFrame({key: values.T.ravel() for key, values in columns.items()}, index).dropna(subset="observed")
    if (alone := table["baseline"].isna()).any():
        warn(f"Not scored, because all of their series lies in one fold: {alone.sum()} values.")
    scored = table.assign(hindsight=table.groupby("series")["observed"].transform("mean"))[~alone]
    return CrossValidation.of(table, *scored.drop(columns="fold").to_numpy().T)
