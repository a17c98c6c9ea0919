"""The fit of a functional regression."""

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.engines.functional.model.functional import Functional, Group
from bayestf.engines.functional.model.stages import Stages
from bayestf.inference.optimise import HyperNormal, hyper_covariance, maximise
from bayestf.inference.posterior import Posterior
from bayestf.numerics.linalg import blas_threads

CRITERIA = ("ml", "two-stage")


def estimate(model: Functional, criterion: str, used: int | None = None, held: Array | None = None) -> Posterior:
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
    return Posterior(criterion, np.concatenate(found), float(loglik), bool(converged))


def hyper_cov(group: Group, z: Array) -> Array:
    with blas_threads(0):
        return hyper_covariance(group.objective, z, group.joint.space, group.joint.bounds(z, group.joint.settled.used))


def hyper_normals(model: Functional, fit: Posterior) -> list[HyperNormal]:
    """Of each group."""
    return [HyperNormal(own.objective, z, hyper_cov(own, z), own.joint.space) for own, z in model.each(fit.hyper)]
