"""Predicting subjects from the rest. Each fit finds its own eigenfunctions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.families.functional.inference.estimate import estimate
from bayestf.families.functional.inference.fitted import FunctionalFitted
from bayestf.families.functional.inference.prediction import expected
from bayestf.families.functional.model.functional import Functional, settle
from bayestf.families.functional.model.validity import require_informed
from bayestf.inference.crossval import Holdout, count_folds


class FunctionalHoldout(Holdout):
    """Units are dealt out to the folds in turn, in the data's order. An observation is a point of a response."""

    def __init__(self, fitted: FunctionalFitted, folds: int | str | None) -> None:
        self._model, self._criterion = fitted.model, fitted.estimate.criterion
        self._response_curve = None if fitted.scalar else fitted.response
        points, unit = fitted.model.cohort.response, pd.factorize(fitted.model.cohort.unit)[0]
        self._fold_of_subject = unit % count_folds(folds, int(unit.max()) + 1, "unit")
        self._offset = fitted.subjects.offset[points.subject]
        self.fold, self.observed = self._fold_of_subject[points.subject], points.values + self._offset

    def predict(self, fold: int) -> tuple[Array, Array]:
        model = self._model
        test, train = np.flatnonzero(self._fold_of_subject == fold), np.flatnonzero(self._fold_of_subject != fold)
        rest, held = model.cohort.take(train), model.cohort.take(test)
        rest = replace(rest, curves=rest.curves.trimmed(), response=rest.response.trimmed())
        try:
            if len(np.unique(rest.group)) < len(model.groups):
                raise BayestfError("It holds a whole group.")
            require_informed(rest, model.options, self._response_curve)
            other = Functional(rest, model.options, settle(rest, model.options))
            z = estimate(other, self._criterion).hyper
        except BayestfError as cause:
            raise BayestfError(f"The model cannot be fitted without fold {fold + 1}. {cause}") from cause
        predicted = expected(other, z, held.curves, held.design, held.group, held.response)
        offset = self._offset[self.fold == fold]
        return predicted + offset, _covariates_alone(model, train, test) + offset

    def hindsight(self) -> Array:
        everyone = np.arange(len(self._fold_of_subject))
        return _covariates_alone(self._model, everyone, everyone) + self._offset


def _covariates_alone(model: Functional, train: Index, test: Index) -> Array:
    """The baseline at the test subjects' points: the mean response, and least squares on the covariates."""
    cohort, response = model.cohort, model.settled.response
    predicted = np.zeros((len(cohort.group), model.shape[2]))
    for group, members in zip(model.groups, model.members, strict=True):
        known = np.isin(members, train)
        predicted[members] = group.data.design @ np.linalg.lstsq(group.data.design[known], group.stages.y[known])[0]
    points = cohort.response.take(test)
    means, functions = (response.at(points.positions, part) for part in (response.means.T, response.functions))
    owners = test[points.subject]
    return means[points.place, cohort.group[owners]] + (predicted[owners] * functions[points.place]).sum(axis=1)
