"""What it adds to a fit's intervals that its variances and smoothing are estimates."""

from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.engines.regression.inference.averaging import averaged_names
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.optimise import STEP, differences
from bayestf.numerics.likelihood import prior_cov


def is_refined(model: Regression, criterion: str) -> bool:
    """Whether the fit has Student's t and is averaged. `shrink=False` and the other criteria are the papers' own."""
    drivers = model.panel.design.drivers
    is_published = model.spatial or any(curve.prior for curve in model.curves if curve.name in drivers)
    return criterion == "reml" and (model.shrinks or not is_published)


def widens(model: Regression, criterion: str, *, refined: bool) -> bool:
    """Whether the Bayesian covariance includes the uncertainty of the hyperparameters."""
    return (model.shrinks and criterion in ("reml", "ml")) or (refined and _has_estimated_weights(model))


def _has_estimated_weights(model: Regression) -> bool:
    return not (model.errors.structure.compound or model.distribution)


def carried_entries(model: Regression, *, refined: bool) -> Array:
    """Those of z whose uncertainty `hyper_slopes` carry to the latent vector. Averaging has seen to the others."""
    space = model.space
    if not refined:
        return np.ones(space.size, bool)
    return ~space.marking(averaged_names(model)) if model.shrinks else space.marking(model.parameters.variance_names)


def hyper_slopes(model: Regression, z: Array, fit: Conditional, *, refined: bool, effects: bool = True) -> Array:
    """How the latent estimate and any random `effects` move with each of the `carried_entries` of z, (size, latent).

    With `carried_cov`, they give what the uncertainty of z adds to theirs, to first order (Kass and Steffey).
    """
    near = partial(model.latent_near, fit=fit, effects=effects)
    size = len(model.columns.prior_mean) + (model.n_effects if effects else 0)
    slopes, carried = np.zeros((len(z), size)), carried_entries(model, refined=refined)
    if carried.any():
        slopes[carried] = differences(near, z, carried)
    return slopes


def carried_cov(model: Regression, hyper_cov: Array, *, refined: bool) -> Array:
    """The part of z's covariance that `hyper_slopes` carry to the latent vector."""
    if not refined:
        return hyper_cov
    loose = carried_entries(model, refined=refined)
    # Estimated weights also make the noise look smaller than it is, by as much again (Kenward and Roger).
    twice = _has_estimated_weights(model) and not model.spent_on_weights
    return _given_the_rest(hyper_cov, loose) * (2 if twice else 1)


def _given_the_rest(cov: Array, loose: Array) -> Array:
    crossed = cov[:, ~loose]
    return (cov - crossed @ np.linalg.pinv(crossed[~loose], hermitian=True) @ crossed.T) * loose * loose[:, None]


def degrees_of_freedom(model: Regression, z: Array, fit: Conditional, hyper_cov: Array) -> Array:
    """Satterthwaite's, for each entry of the latent vector: 2 over the variance of its log estimated variance."""
    loose, half = model.space.marking(model.parameters.variance_names), fit.columns.to_latent[0] @ fit.root
    gain, reduction = half @ fit.root.T, fit.columns.reduction
    on_columns, on_penalized = gain @ reduction.expansion.T, gain[:, reduction.n_flat :]
    penalty = prior_cov.precision(fit.prior)[0]
    falls = np.zeros((len(z), len(half)))
    for i in np.flatnonzero(loose):
        near = z + STEP * (np.arange(len(z)) == i)
        state = model.state(near)
        more_information = (model.gram_near(near, state.errors, fit) - fit.precision.gram)[:-1, :-1]
        more_penalty = prior_cov.precision(state.prior)[0] - penalty
        falls[i] = ((on_columns @ more_information) * on_columns).sum(axis=1)
        falls[i] += (prior_cov.loaded(on_penalized, more_penalty) * on_penalized).sum(axis=1)
    slopes = falls / (STEP * ((half**2).sum(axis=1) + 1e-300))
    doubt = (
        slopes * (_given_the_rest(hyper_cov, ~model.space.marking(model.parameters.smoothing_names)) @ slopes)
    ).sum(axis=0)
    # The expansion overshoots where a variance or a persistence is all but unknown, so there are at least two.
    return 2 / np.clip(doubt, 2e-9, 1)
