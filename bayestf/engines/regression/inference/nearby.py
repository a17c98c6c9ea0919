"""Fitting a large model again, to nearly the same rows, in a few steps from its fit."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import HyperSpace
from bayestf.engines.regression.inference.averaging import averaged
from bayestf.engines.regression.inference.estimate import hyper_cov, objective
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.optimise import KnownCurvature, Optimum, maximise
from bayestf.inference.posterior import Posterior

_LARGE = 1_000_000
"""Entries in the model's largest matrix. A smaller model is fitted afresh, from all of its starts."""
_ENOUGH = 0.04
"""The square of the distance from the optimum that may be left, in standard errors."""


def is_worthwhile(model: Regression, fit: Posterior) -> bool:
    """Rational lags and ranks that the data chose could come out quite otherwise, so those are never taken over."""
    is_plain = model.integrates_every_term and not model.settings.chosen
    return is_plain and fit.criterion == "reml" and model.work >= _LARGE


class Nearby(NamedTuple):
    """Of a fit by REML."""

    space: HyperSpace
    hyper: Array
    curvature: Array
    df: Array | None
    rows: int

    @classmethod
    def of(cls, model: Regression, z: Array, cov: Array, df: Array | None) -> "Nearby":
        return cls(model.space, z, np.linalg.pinv(cov, hermitian=True), df, len(model.panel.y))

    @classmethod
    def fitted(cls, model: Regression) -> "Nearby":
        """Of a model without drivers, which has no fit yet."""
        with model.threads():
            z = maximise(objective(model, "reml"), model.starts(), model.space.bounds, gain=_ENOUGH).z
            return cls.of(model, z, hyper_cov(model, "reml", z), None)

    def suits(self, model: Regression) -> bool:
        """Fewer rows can leave a model without its replicates, or with a curve to choose a shape for."""
        return model.space.index == self.space.index and not model.settings.chosen

    def optimum(self, model: Regression) -> Optimum:
        return self._climbed(model, [self.hyper])

    def optimum_of_other_curves(self, model: Regression) -> Optimum:
        """The smoothing is scanned afresh: from a fit that found no signal, there is no slope towards one."""
        is_smoothing = model.space.marking(model.parameters.smoothing_names)
        return self._climbed(model, np.unique(np.where(is_smoothing, model.starts(), self.hyper), axis=0))

    def _climbed(self, model: Regression, starts: Iterable[Array]) -> Optimum:
        curvature = self.curvature * len(model.panel.y) / self.rows
        known = KnownCurvature(np.full(len(curvature), True), lambda z: curvature)
        starts = map(model.space.clip, starts)
        return maximise(objective(model, "reml"), starts, model.space.bounds, known=known, gain=_ENOUGH)

    def point_fit(self, model: Regression) -> Conditional:
        """As `estimate.point_fit`, with the degrees of freedom in proportion to the rows."""
        model = model.remembering()
        z, share = self.optimum(model).z, len(model.panel.y) / self.rows
        return averaged(model, z, model.around(z), None if self.df is None else share * self.df)
