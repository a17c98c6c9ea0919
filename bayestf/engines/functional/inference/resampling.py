"""Bootstraps, which keep the eigenfunctions; and held-out prediction, which finds them again for each fold."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, require_choice
from bayestf.engines.functional.inference.estimate import estimate, hyper_normals
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.inference.prediction import expected
from bayestf.engines.functional.model.functional import Functional, Group, require_informed, settle
from bayestf.engines.functional.model.stages import choose_functions
from bayestf.inference.bootstrap import BOOTSTRAP_KINDS, Resampler
from bayestf.inference.crossval import Holdout, count_folds
from bayestf.inference.posterior import Posterior
from bayestf.numerics.curves.scores import JointData
from bayestf.numerics.linalg import square_root


class FunctionalResampler(Resampler):
    remedy = "use fewer components, or sample()"

    def __init__(self, model: Functional, fit: Posterior, kind: str, refit: bool, unit: str) -> None:
        """`unit` is what the case bootstrap resamples."""
        require_choice("kind", kind, BOOTSTRAP_KINDS)
        if kind == "hessian" and fit.criterion != "ml":
            raise BayestfError('Hessian draws need the maximum-likelihood fit. Use kind="case".')
        self.model, self.fit, self.kind, self.refit = model, fit, kind, refit
        self.unit, self.width = unit if kind == "case" else "subject", int(np.prod(model.shape))
        self.normals = hyper_normals(model, fit) if kind == "hessian" else []

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        z = (
            np.concatenate([normal.draws(rng, 1)[0] for normal in self.normals])
            if self.normals
            else self._refitted(rng)
        )
        return z, self.model.latent(z)

    def _refitted(self, rng: np.random.Generator) -> Array:
        model, data = self.model, []
        for (group, z), rows in zip(model.each(self.fit.hyper), model.members, strict=True):
            if self.kind == "case":
                data.append(_cases(group.data, model.cohort.unit[rows], rng))
            else:
                data.append(_residuals(group, z, rng) if self.kind == "residual" else _simulated(group, z, rng))
        other, used = model.with_data(data), None
        if self.refit and model.options.chooses:
            used = choose_functions([group.stages for group in other.groups])
        found = estimate(other, self.fit.criterion, used, None if self.refit else self.fit.hyper)
        if not found.converged:
            raise BayestfError("Its likelihood has no maximum that could be reached.")
        return found.hyper


def _cases(data: JointData, unit: Index, rng: np.random.Generator) -> JointData:
    units = np.split(np.argsort(unit, kind="stable"), np.flatnonzero(np.diff(np.sort(unit))) + 1)
    chosen = [units[i] for i in rng.integers(len(units), size=len(units))]
    rows, copy = np.concatenate(chosen), np.repeat(np.arange(len(chosen)), list(map(len, chosen)))
    if np.linalg.matrix_rank(data.design[rows]) < data.design.shape[1]:
        raise BayestfError("A level of a factor is missing from it.")
    relatives = np.unique(copy * (data.relatives.max() + 1) + data.relatives[rows], return_inverse=True)[1]
    return JointData(data.curves.take(rows), data.response.take(rows), data.design[rows], relatives, data.kin)


def _residuals(group: Group, z: Array, rng: np.random.Generator) -> JointData:
    data, size = group.data, len(group.data.design)
    fit = group.least_squares(group.stages, group.joint.settled.used)[0]
    fitted = group.stages.columns @ fit.coefficients
    scores = fitted + rng.choice(group.stages.y - fitted, size) * np.sqrt(size / (size - fit.edf))
    response = data.response.redrawn(scores, group.joint.values(z)[0].response_noise, rng)
    return JointData(data.curves, response, data.design, data.relatives, data.kin)


def _simulated(group: Group, z: Array, rng: np.random.Generator) -> JointData:
    data, values, size = group.data, group.joint.values(z)[0], len(group.data.design)
    own = rng.standard_normal((size, data.curves.width))
    shared = rng.standard_normal((data.relatives.max() + 1, data.curves.width))
    white = (1 - data.kin) ** 0.5 * own + data.kin**0.5 * shared[data.relatives]
    x = data.design @ values.score_means + white @ square_root(values.score_cov).T
    errors = rng.standard_normal((size, data.response.width)) @ square_root(values.residual_cov).T
    curves = data.curves.redrawn(x, values.curve_noise, rng)
    response = data.response.redrawn(
        data.design @ values.coefficients + x @ values.effects + errors, values.response_noise, rng
    )
    return JointData(curves, response, data.design, data.relatives, data.kin)


class FunctionalHoldout(Holdout):
    """Units are dealt out to the folds in turn, in the data's order. An observation is a point of a response."""

    def __init__(self, fitted: FunctionalFitted, folds: int | str | None) -> None:
        self._model, self._criterion = fitted.model, fitted.posterior.criterion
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
