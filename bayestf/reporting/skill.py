"""How well a model predicts units that it has not seen."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, count, require_integer, warn
from bayestf.inference.crossval import HeldOut, Rows, held_out
from bayestf.inference.runs import SERIAL, Run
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

    @classmethod
    def of(
        cls, table: pd.DataFrame, y: Array, predicted: Array, baseline: Array, hindsight: Array
    ) -> "CrossValidation":
        """The arrays are those of the rows that are scored."""
        error, plain, best = (float(np.mean((y - values) ** 2)) for values in (predicted, baseline, hindsight))
        return cls(table, int(table["fold"].max()), error**0.5, plain**0.5, 1 - error / plain, 1 - error / best)


def count_folds(folds: int | str | None, units: int, kind: str) -> int:
    if folds == "loo" or (folds is None and units <= 30):
        folds = units
    folds = 10 if folds is None else folds
    require_integer(f'folds (or "loo"; there are {count(units, kind)})', folds, 2, units)
    return int(folds)


def folds_of(fitted: Fitted, folds: int | str | None) -> int:
    return count_folds(folds, len(fitted.model.units.labels), fitted.model.units.kind)


def cross_validate(fitted: Fitted, folds: int | str | None, run: Run = SERIAL) -> CrossValidation:
    rows = Rows.of(fitted.model, folds_of(fitted, folds))
    return scored(fitted, held_out(fitted.model, fitted.estimate, rows, run), fitted.model.panel.y)


def scored(fitted: Fitted, result: HeldOut, y: Array) -> CrossValidation:
    known = np.isfinite(result.predicted)
    if not known.any():
        raise BayestfError("No row can be predicted from the other folds: each series or level lies in one fold.")
    if not known.all():
        rows = fitted.alignment.rows.account(np.sort(fitted.alignment.used[~known]))
        warn(f"Not scored, because their series or level occurs in no other fold: {rows}.")
    columns = {
        "fold": result.fold + 1,
        "observed": y,
        "predicted": result.predicted,
        "baseline": result.baseline,
    }
    return CrossValidation.of(rows_table(fitted, columns), y[known], *(values[known] for values in result[1:]))
