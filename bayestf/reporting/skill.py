"""How well a model predicts units that it has not seen."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, count, require_integer, warn
from bayestf.inference.crossval import HeldOut, Rows, held_out
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.tables import rows_table


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Held-out predictions, and their skill against a baseline. Skill above 0 is a gain.

    The baseline is the model without drivers or, if it has none, its intercepts alone.
    """

    predictions: pd.DataFrame = field(repr=False)
    """For each row: `fold`, `observed`, `predicted`, and the `baseline` model's prediction."""
    folds: int
    rmse: float
    baseline_rmse: float
    re: float
    """Reduction of error: 1 - SSE / SSE of the baseline, held out in the same way."""
    ce: float
    """Coefficient of efficiency: the same, against the baseline fitted to all rows, held-out ones included."""

    def __str__(self) -> str:
        return (
            f"Held out in {self.folds} folds: RMSE {self.rmse:.3g}, against {self.baseline_rmse:.3g} for the "
            f"baseline; RE {self.re:.2f}, CE {self.ce:.2f}."
        )


def count_folds(fitted: Fitted, folds: int | str | None) -> int:
    units = len(fitted.model.units.labels)
    if folds == "loo" or (folds is None and units <= 30):
        folds = units
    folds = 10 if folds is None else folds
    require_integer(f'folds (or "loo"; there are {count(units, fitted.model.units.kind)})', folds, 2, units)
    return int(folds)


def cross_validate(fitted: Fitted, folds: int | str | None) -> CrossValidation:
    rows = Rows.of(fitted.model, count_folds(fitted, folds))
    return scored(fitted, held_out(fitted.model, fitted.estimate, rows), fitted.model.panel.y)


def scored(fitted: Fitted, result: HeldOut, y: Array) -> CrossValidation:
    known = np.isfinite(result.predicted)
    if not known.any():
        raise BayestfError("No row can be predicted from the other folds: each series or level lies in one fold.")
    if not known.all():
        rows = fitted.alignment.rows.account(np.sort(fitted.alignment.used[~known]))
        warn(f"Not scored, because their series or level occurs in no other fold: {rows}.")
    error, baseline, hindsight = (float(np.mean((y - values)[known] ** 2)) for values in result[1:])
    columns = {
        "fold": result.fold + 1,
        "observed": y,
        "predicted": result.predicted,
        "baseline": result.baseline,
    }
    table = rows_table(fitted, columns)
    return CrossValidation(
        table, int(result.fold.max()) + 1, error**0.5, baseline**0.5, 1 - error / baseline, 1 - error / hindsight
    )
