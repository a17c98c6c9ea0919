"""How well any model predicts units that it has not seen."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count, require_integer, warn
from bayestf.inference.runs import Run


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


def count_folds(folds: int | str | None, units: int, kind: str) -> int:
    if folds == "loo" or (folds is None and units <= 30):
        folds = units
    folds = 10 if folds is None else folds
    require_integer(f'folds (or "loo"; there are {count(units, kind)})', folds, 2, units)
    return int(folds)


class Holdout(ABC):
    """A model's observations, dealt out to folds. It predicts each fold in any process."""

    fold: Index
    """Of each observation, counted from 0."""
    observed: Array
    counts: Array | None = None
    """How many like observations each one stands for."""

    @abstractmethod
    def predict(self, fold: int) -> tuple[Array, Array]:
        """A fold's observations, by the model and its baseline when fitted without them. NaN where that cannot be."""

    @abstractmethod
    def hindsight(self) -> Array:
        """Every observation, by the baseline when fitted to all."""


def cross_validate(
    holdout: Holdout, run: Run, labelled: Callable[[dict[str, Array]], pd.DataFrame], unscored: Callable[[Array], str]
) -> CrossValidation:
    """`labelled` makes a table of columns over the observations, and `unscored` says why the marked ones are."""
    folds = np.unique(holdout.fold).tolist()
    predicted, baseline = np.empty((2, len(holdout.observed)))
    for fold, piece in zip(folds, run.map(holdout.predict, folds, "Holding out"), strict=True):
        predicted[holdout.fold == fold], baseline[holdout.fold == fold] = piece

    scored = np.isfinite(predicted + baseline)
    if not scored.any():
        raise BayestfError("No row can be predicted from the other folds: each series or level lies in one fold.")
    if not scored.all():
        warn(f"Not scored, because {unscored(~scored)}.")
    counts = None if holdout.counts is None else holdout.counts[scored]
    error, baseline_error, hindsight_error = (
        float(np.average((holdout.observed - values)[scored] ** 2, weights=counts))
        for values in (predicted, baseline, holdout.hindsight())
    )
    columns = {"fold": holdout.fold + 1, "observed": holdout.observed, "predicted": predicted, "baseline": baseline}
    return CrossValidation(
        predictions=labelled(columns),
        folds=folds[-1] + 1,
        rmse=error**0.5,
        baseline_rmse=baseline_error**0.5,
        re=1 - error / baseline_error,
        ce=1 - error / hindsight_error,
    )
