"""Which models the compiled `shared_kernel` was written for, and its arguments."""

from dataclasses import astuple
from typing import TYPE_CHECKING

import numpy as np

from bayestf.core import priors
from bayestf.core.arrays import Array
from bayestf.core.hyper import HyperSpace
from bayestf.engines.regression.covariances.centred import CentredPrior, Natural, NaturalPrior
from bayestf.engines.regression.covariances.structures import Diagonal, Exchangeable, Independent, Unstructured
from bayestf.engines.regression.model.parameters import Parameters
from bayestf.inference.optimise import Objective
from bayestf.numerics.likelihood.marginal import SharedLikelihood, varying_arrays
from bayestf.terms.effects import RandomTerm
from bayestf.terms.penalties import Roughness, ShrunkRoughness
from bayestf.terms.random_curves import Identity, RandomCurve, SmoothDepartures

if TYPE_CHECKING:
    from bayestf.numerics.likelihood.shared_kernel import Hypers

_WIDEST = 100
"""Larger matrices are left to LAPACK, and there the overhead is small."""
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


def compiled_posterior(parameters: Parameters, centre: Array, axes: Array) -> Objective | None:
    """For a balanced panel with shared columns. None if the kernel does not suit it, and it is sampled in NumPy."""
    if not kernel_suits(parameters):
        return None
    from bayestf.numerics.likelihood import shared_kernel

    reduction, layout = parameters.columns.reduction, parameters.errors.layout
    hypers = _hypers(parameters, centre, axes)
    if not parameters.random_terms:
        shared = SharedLikelihood(reduction, layout).arrays
        return lambda x: shared_kernel.shared_posterior(x, hypers, shared)
    random = [term.grouping.columns[layout.period_starts] @ _shapes(term)[0] for term in parameters.random_terms]
    varying = varying_arrays(reduction, layout, np.hstack(random))
    return lambda x: shared_kernel.varying_posterior(x, hypers, varying)


def kernel_suits(parameters: Parameters) -> bool:
    term_priors, loadings = [prior for _, prior in parameters.penalized], parameters.columns.reduction.loadings
    width = loadings.shape[1] if parameters.random_terms else len(loadings)
    return (
        bool(term_priors)
        and max(parameters.errors.layout.n_series, width) <= _WIDEST
        and not parameters.nonlinear_terms
        and not isinstance(parameters.space.joint, CentredPrior)
        and type(parameters.errors.structure) in _COVARIANCES
        and all(type(prior.penalty) in (Roughness, ShrunkRoughness) and not prior.smoothing for prior in term_priors)
        and all(type(term) in (Identity, SmoothDepartures) for term in parameters.random_terms)
        and all(type(hyper.prior) in _PRIORS for hyper in parameters.space.separate)
    )


def _shapes(term: RandomTerm) -> tuple[Array, Array]:
    """The shapes whose coefficients are independent in a random curve, and their roughness."""
    if isinstance(term, SmoothDepartures):
        return term.eigenbasis[0], term.eigenbasis[1].roughness
    return np.eye(term.grouping.width), np.ones(term.grouping.width)


def _hypers(parameters: Parameters, centre: Array, axes: Array) -> "Hypers":
    from bayestf.numerics.likelihood import shared_kernel

    columns, curves = np.tile(parameters.columns.known_variances, (3, 1)), []
    for own, prior in parameters.penalized:
        assert isinstance(prior.penalty, Roughness | ShrunkRoughness)
        columns[1:, own] = prior.penalty.roughness, prior.power
        snr = parameters.own(prior).start
        curves.append([own.start, own.stop, snr, snr + 1 if prior.penalty_hypers else shared_kernel.NO_LENGTH, False])
    for term in parameters.random_terms:
        assert isinstance(term, RandomCurve)
        (shapes, roughness), first, sd = _shapes(term), columns.shape[1], parameters.own(term).start
        power = ((term.driver_cov @ shapes) * shapes).sum(axis=0)
        columns = np.hstack([columns, [0 * power, roughness, power]])
        curves.append([first, columns.shape[1], sd, sd + 1 if term.hypers[1:] else shared_kernel.NO_LENGTH, True])

    structure = parameters.errors.structure
    return shared_kernel.Hypers(
        centre=centre,
        axes=np.ascontiguousarray(axes),
        boxes=np.array(parameters.space.boxes, float).reshape(-1, 3),
        priors=_prior_table(parameters.space),
        structure=getattr(shared_kernel, _COVARIANCES[type(structure)]),
        contrasts=structure.contrasts if isinstance(structure, Natural) else np.zeros((structure.size, 1)),
        scale=float(structure.scale),
        curves=np.array(curves, np.int64),
        columns=columns,
    )


def _prior_table(space: HyperSpace) -> Array:
    from bayestf.numerics.likelihood import shared_kernel

    table = np.ones((space.size, 3))
    table[:, 0] = shared_kernel.FLAT
    for hyper in space.separate:
        rows = np.atleast_2d(table[space.index[hyper.name]])
        rows[:, 0] = getattr(shared_kernel, _PRIORS[type(hyper.prior)])
        if isinstance(hyper.prior, priors.LKJ):
            rows[:, 1:] = hyper.prior.shapes(len(rows))[:, None]
        else:
            rows[:, 1:] = astuple(hyper.prior)
    if isinstance(joint := space.joint, NaturalPrior):
        # What is left of the separate priors is the Jacobian from z to Ω.
        table[space.index["spreads"], 0] = shared_kernel.POWER
        table[space.index["spreads"], 1] = joint.jacobian_powers
    return table
