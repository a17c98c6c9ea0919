"""The fit of a functional regression, and its bootstraps."""

from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.core.records import FunctionalEstimate, Sample
from bayestf.functional.model import Functional, Group
from bayestf.functional.stages import Stages, choose_functions
from bayestf.inference.hyper_draws import HyperNormal
from bayestf.inference.optimise import hyper_covariance, maximise
from bayestf.inference.pieces import collect, run_pieces
from bayestf.inference.runs import Piece, Run
from bayestf.numerics.linalg import blas_threads, square_root
from bayestf.numerics.scores import JointData

CRITERIA = ("ml", "two-stage")


def estimate(
    model: Functional, criterion: str, used: int | None = None, held: Array | None = None
) -> FunctionalEstimate:
    """`used` overrides the number of β's functions, and `held` is a z whose smoothing is kept."""
    used, found, converged = model.settled.used if used is None else used, [], True
    with blas_threads(0):
        for g, group in enumerate(model.groups):
            stages = group.stages if criterion == "ml" else Stages(group.data, *model.settled[:3], diagonal=True)
            where, scale = group.joint.space.index.get(f"{group.joint.name}_scale"), None
            if held is not None and group.smooth and where is not None:
                scale = float(model.each(held)[g][1][where])
            z = group.least_squares(stages, used, scale)[1]
            if criterion == "ml":
                # The curvature grows with the subjects, so this slope is about 0.0003 standard errors from the top.
                flat = 3e-4 * len(group.data.design) ** 0.5
                try:
                    z, _, there = maximise(group.objective, [z], group.joint.bounds(z, used), flat)
                except BayestfError:
                    raise BayestfError(
                        "The likelihood cannot be evaluated for these curves. Give fewer components."
                    ) from None
                converged &= there
            found.append(z)
        loglik = sum(group.loglik(z)[0] for group, z in zip(model.groups, found, strict=True))
    return FunctionalEstimate(criterion, np.concatenate(found), float(loglik), bool(converged))


def hyper_cov(group: Group, z: Array) -> Array:
    with blas_threads(0):
        return hyper_covariance(group.objective, z, group.joint.space, group.joint.bounds(z, group.joint.settled.used))


def bootstrap(
    model: Functional,
    fit: FunctionalEstimate,
    kind: str,
    n: int,
    refit: bool,
    seed: int | None,
    run: Run,
) -> Sample:
    """The eigenfunctions stay as they are, and all parameters are estimated again."""
    normals = [
        HyperNormal(group.objective, z, hyper_cov(group, z), group.joint.space)
        for group, z in (model.each(fit.hyper) if kind == "hessian" else ())
    ]
    hyper, latent, discarded = run_pieces(_Job(model, fit, kind, refit, normals), n, 10, seed, run)
    return Sample(kind, hyper[None], latent[None], refit, "subject", discarded)


@dataclass(frozen=True)
class _Job:
    model: Functional
    fit: FunctionalEstimate
    kind: str
    refit: bool
    normals: list[HyperNormal]

    def __call__(self, size: int, rng: np.random.Generator) -> Piece:
        model, fit = self.model, self.fit

        def one() -> tuple[Array, Array]:
            if self.normals:
                z = np.concatenate([normal.draws(rng, 1)[0] for normal in self.normals])
                return z, model.latent(z)
            pairs = zip(model.each(fit.hyper), model.members, strict=True)
            other = model.with_data([self._resampled(*own, model.cohort.unit[rows], rng) for own, rows in pairs])
            chosen = (
                choose_functions([g.stages for g in other.groups]) if self.refit and model.options.chooses else None
            )
            found = estimate(other, fit.criterion, chosen, None if self.refit else fit.hyper)
            if not found.converged:
                raise BayestfError("Its likelihood has no maximum that could be reached.")
            return found.hyper, model.latent(found.hyper)

        return collect(one, size, "use fewer components, or sample()")

    def _resampled(self, group: Group, z: Array, unit: Index, rng: np.random.Generator) -> JointData:
        data, values, size = group.data, group.joint.values(z)[0], len(unit)
        curves, response, design, family = data.curves, data.response, data.design, data.family
        if self.kind == "case":
            units = np.split(np.argsort(unit, kind="stable"), np.flatnonzero(np.diff(np.sort(unit))) + 1)
            chosen = [units[i] for i in rng.integers(len(units), size=len(units))]
            rows, copy = np.concatenate(chosen), np.repeat(np.arange(len(chosen)), list(map(len, chosen)))
            if np.linalg.matrix_rank(design[rows]) < design.shape[1]:
                raise BayestfError("A level of a factor is missing from it.")
            family = np.unique(copy * (family.max() + 1) + family[rows], return_inverse=True)[1]
            return JointData(curves.take(rows), response.take(rows), design[rows], family, data.kin)
        if self.kind == "residual":
            fit = group.least_squares(group.stages, group.joint.settled.used)[0]
            left = group.stages.y - (fitted := group.stages.columns @ fit.coefficients)
            scores = fitted + rng.choice(left, size) * np.sqrt(size / (size - fit.edf))
        else:
            own, shared = (
                rng.standard_normal((size, curves.width)),
                rng.standard_normal((family.max() + 1, curves.width)),
            )
            white = (1 - data.kin) ** 0.5 * own + data.kin**0.5 * shared[family]
            x = design @ values.score_means + white @ square_root(values.score_cov).T
            errors = rng.standard_normal((size, response.width)) @ square_root(values.residual_cov).T
            curves, scores = (
                curves.redrawn(x, values.curve_noise, rng),
                design @ values.coefficients + x @ values.effects + errors,
            )
        return JointData(curves, response.redrawn(scores, values.response_noise, rng), design, family, data.kin)
