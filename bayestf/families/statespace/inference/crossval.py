"""Filling in runs of whole steps from the rest. The baseline is each series' mean."""

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.families.statespace.inference.estimate import estimate
from bayestf.families.statespace.model.starts import starting_point
from bayestf.families.statespace.model.statespace import StateSpace
from bayestf.inference.crossval import Holdout, count_folds


class StateHoldout(Holdout):
    """The observations run series after series."""

    def __init__(self, model: StateSpace, theta: Array, folds: int | str | None) -> None:
        self._model, self._theta = model, theta
        y = model.data.y
        has_value = np.isfinite(y).any(axis=1)
        size = count_folds(folds, int(has_value.sum()), "observed step")
        self._fold_of_step = np.maximum(np.cumsum(has_value) - 1, 0) * size // has_value.sum()
        self._series, self._step = np.nonzero(np.isfinite(y.T))
        self.fold, self.observed = self._fold_of_step[self._step], y[self._step, self._series]

    def predict(self, fold: int) -> tuple[Array, Array]:
        y = np.where((self._fold_of_step == fold)[:, None], np.nan, self._model.data.y)
        rest = self._model.with_y(y)
        found = estimate(rest, [self._model.inside(self._theta), starting_point(self._model)])
        step, series = self._step[self.fold == fold], self._series[self.fold == fold]
        return rest.kalman(found.theta).fitted().mean[step, series], pd.DataFrame(y).mean().to_numpy()[series]

    def hindsight(self) -> Array:
        return np.nanmean(self._model.data.y, axis=0)[self._series]

    def labelled(self, columns: dict[str, Array]) -> pd.DataFrame:
        data = self._model.data
        levels = [np.array(data.names, object)[self._series], data.axis.index()[self._step]]
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(levels, names=["series", data.axis.name]))
