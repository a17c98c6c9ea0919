"""Which models the compiled `shared_kernel` was written for, and its arguments."""

from collections.abc import Callable
from dataclasses import astuple

import numpy as np

from bayestf.core import priors
from bayestf.core.arrays import Array
from bayestf.families.regression.covariances.centred import CentredPrior
from bayestf.families.regression.covariances.natural import Natural, NaturalPrior
from bayestf.families.regression.covariances.structures import Diagonal, Exchangeable, Independent, Unstructured
from bayestf.families.regression.model.parameters import Parameters
from bayestf.numerics.likelihood.marginal import SharedLikelihood
from bayestf.terms.penalties import Roughness, ShrunkRoughness

# By exact class, since a subclass may change anything. The values name the kernel's constants.
_COVARIANCES = {
    Independent: "INDEPENDENT",
    Diagonal: "DIAGONAL",
    Exchangeable: "EXCHANGEABLE",
    Unstructured: "UNSTRUCTURED",
    Natural: "NATURAL",
}
_PRIORS = {
    priors.LogUniform: "FLAT",
    priors.LogNormal: "NORMAL",
    priors.HalfNormal: "HALF_NORMAL",
    priors.HalfStudentT: "HALF_STUDENT",
    priors.Beta: "BETA",
    priors.LKJ: "BETA",
}


def kernel_suits(parameters: Parameters) -> bool:
    """For a model that has a `SharedLikelihood`. Any other is sampled in NumPy."""
    term_priors = [prior for _, prior in parameters.penalized]
    return (
        bool(term_priors)
        and not parameters.nonlinear_terms
        and not isinstance(parameters.space.joint, CentredPrior)
        and type(parameters.errors.structure) in _COVARIANCES
        and all(type(prior.penalty) in (Roughness, ShrunkRoughness) and not prior.smoothing for prior in term_priors)
        and all(type(hyper.prior) in _PRIORS for hyper in parameters.space.separate)
    )


def compiled_posterior(
    parameters: Parameters, shared: SharedLikelihood, centre: Array, axes: Array
) -> Callable[[Array], tuple[float, Array]]:
    from bayestf.numerics.likelihood import shared_kernel

    space, prior_table = parameters.space, np.ones((parameters.space.size, 3))
    prior_table[:, 0] = shared_kernel.FLAT
    for hyper in space.separate:
        rows = np.atleast_2d(prior_table[space.index[hyper.name]])
        rows[:, 0] = getattr(shared_kernel, _PRIORS[type(hyper.prior)])
        if isinstance(hyper.prior, priors.LKJ):
            rows[:, 1:] = hyper.prior.shapes(len(rows))[:, None]
        else:
            rows[:, 1:] = astuple(hyper.prior)
    natural = (np.zeros((1, 1)), 0.0)
    if isinstance(joint := space.joint, NaturalPrior):
        # What is left of the separate priors is the Jacobian from z to Ω.
        prior_table[space.index["spreads"], 0] = shared_kernel.POWER
        prior_table[space.index["spreads"], 1] = joint.jacobian_powers
        natural = (joint.structure.contrasts, float(joint.structure.scale))

    columns, curves = np.tile(parameters.columns.known_variances, (3, 1)), []
    for own, prior in parameters.penalized:
        assert isinstance(prior.penalty, Roughness | ShrunkRoughness)
        columns[1:, own] = prior.penalty.roughness, prior.power
        snr = parameters.own(prior).start
        length = snr + 1 if prior.penalty_hypers else shared_kernel.NO_LENGTH
        curves.append([own.start, own.stop, snr, length])

    covariance = getattr(shared_kernel, _COVARIANCES[type(parameters.errors.structure)])
    boxes = np.array(space.boxes, float).reshape(-1, 3)
    arguments = (
        centre,
        axes,
        boxes,
        prior_table,
        covariance,
        natural,
        np.array(curves, np.int64),
        columns,
        shared.arrays,
    )
    return lambda x: shared_kernel.log_posterior(x, *arguments)
