"""Bootstraps of a functional regression. The eigenfunctions stay as they are, and all else is estimated again."""

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, require_choice
from bayestf.families.functional.inference.estimate import FunctionalEstimate, estimate, hyper_normals
from bayestf.families.functional.model.functional import Functional, Group
from bayestf.families.functional.model.stages import choose_functions
from bayestf.inference.bootstrap import BOOTSTRAP_KINDS, Resampler
from bayestf.numerics.curves.scores import JointData
from bayestf.numerics.linalg import square_root


class FunctionalResampler(Resampler):
    remedy = "use fewer components, or sample()"

    def __init__(self, model: Functional, fit: FunctionalEstimate, kind: str, refit: bool, unit: str) -> None:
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
