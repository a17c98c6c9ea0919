"""Fitting a large model again, to nearly the same rows, in a few steps from its fit."""

from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import HyperSpace
from bayestf.families.regression.inference.averaging import averaged
from bayestf.families.regression.inference.estimate import Estimate, estimate, hyper_cov, objective
from bayestf.families.regression.model.conditional import Conditional
from bayestf.families.regression.model.regression import Regression
from bayestf.inference.optimise import KnownCurvature, Optimum, maximise

_LARGE = 1_000_000
"""Entries in the model's largest matrix. A smaller model is fitted afresh, from all of its starts."""
_ENOUGH = 0.04
"""The square of the distance from the optimum that may be left, in standard errors."""


def is_worthwhile(model: Regression, fit: Estimate) -> bool:
    """Rational lags and ranks that the data chose could come out quite otherwise, so those are never taken over."""
    is_plain = not (model.sampled_terms or model.nonlinear_terms or model.settings.chosen)
    return is_plain and fit.criterion == "reml" and model.work >= _LARGE


class Nearby(NamedTuple):
    """Of a fit by REML."""

    space: HyperSpace
    hyper: Array
    curvature: Array
    df: Array | None
    rows: int

    @classmethod
    def of(cls, model: Regression, fit: Estimate, cov: Array) -> "Nearby":
        return cls(model.space, fit.hyper, np.linalg.pinv(cov, hermitian=True), fit.df, len(model.panel.y))

    @classmethod
    def fitted(cls, model: Regression) -> "Nearby":
        """Of a model that has no fit yet."""
        with model.threads():
            fit = estimate(model := model.remembering(), "reml", widen=False)
            return cls.of(model, fit, hyper_cov(model, "reml", fit.hyper))

    def suits(self, model: Regression) -> bool:
        """Fewer rows can leave a model without its replicates, or with a curve to choose a shape for."""
        return model.space.index == self.space.index and not model.settings.chosen

    def optimum(self, model: Regression) -> Optimum:
        curvature, start = self.curvature * len(model.panel.y) / self.rows, model.space.clip(self.hyper)
        known = KnownCurvature(np.full(len(start), True), lambda z: curvature)
        return maximise(objective(model, "reml"), [start], model.space.bounds, known=known, gain=_ENOUGH)

    def point_fit(self, model: Regression) -> Conditional:
        """As `estimate.point_fit`, with the degrees of freedom in proportion to the rows."""
        model = model.remembering()
        z, share = self.optimum(model).z, len(model.panel.y) / self.rows
        return averaged(model, z, model.around(z), None if self.df is None else share * self.df)
