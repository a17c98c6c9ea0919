"""What it adds to a fit that its smoothing and variances are estimates: averaged curves, and wider intervals.

Each curve is averaged with the others' smoothing at the mode. Its mean is then that under one equivalent normal prior,
so the result is still a penalized fit: residuals, degrees of freedom and the frequentist band keep their meaning.
"""

from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper
from bayestf.engines.regression.model.columns import PlacedTerm
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.optimise import STEP, differences
from bayestf.inference.uncertainty import harmonic_mean
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.smoothing import Mixture, Noise, smoothing_mixture
from bayestf.numerics.linalg import inverse

_STEPS = np.arange(-24.0, 24.0, 0.5)
"""From the mode, in the log of the signal-to-noise ratio."""
_LENGTHS = 8


def averaged_curves(model: Regression) -> list[PlacedTerm]:
    if model.parametric:
        return []
    return [curve for curve, _ in model.parameters.free_smoothing if curve.term.shrinks]


def averaged_names(model: Regression) -> list[str]:
    """Of the hyperparameters that are averaged over."""
    return [hyper.name for curve in averaged_curves(model) for hyper in _hypers(model, curve)]


def _hypers(model: Regression, curve: PlacedTerm) -> list[Hyper]:
    """The ratio; and the length, unless the user's prior for it has no bounds."""
    assert curve.prior is not None
    ratio, *own = (model.space.hypers[hyper.name] for hyper in curve.prior.hypers)
    return [ratio, *own] if len(own) == 1 and own[0].support and not own[0].size else [ratio]


def averaged(model: Regression, z: Array, mode: Conditional, df: Array | None) -> Conditional:
    """`mode` is the fit at z. `df` are the latent vector's degrees of freedom: without them, nothing is done."""
    if df is None or not (curves := averaged_curves(model)):
        return mode
    prior = np.diag(mode.prior) if mode.prior.ndim == 1 else mode.prior.copy()
    curvature = prior_cov.add(mode.information.copy(), mode.penalty)
    more_cov = np.zeros_like(curvature)
    for curve in curves:
        own, reduction = curve.penalized_places, mode.columns.reduction
        rest = np.setdiff1d(np.arange(len(curvature)), own)
        rest_cov = inverse(curvature[np.ix_(rest, rest)])[0]
        mixture = _mixture(model, z, mode, curve, _noise(model, curve, df), reduction.expansion[:, rest], rest_cov)
        prior[curve.columns, curve.columns] = mixture.equivalent

        # The other coefficients follow the curve by regression. Its level has no penalty, and shares only the scale.
        follows = np.zeros((len(curvature), len(own)))
        follows[own], follows[rest] = np.eye(len(own)), -rest_cov @ curvature[np.ix_(rest, own)]
        level = reduction.restoration[0][curve.flat][:, rest]
        with_level = rest_cov @ level.T
        more_cov += follows @ mixture.more_cov @ follows.T
        more_cov[np.ix_(rest, rest)] += (
            (mixture.scale - 1) * with_level @ np.linalg.solve(level @ with_level, with_level.T)
        )

    fit = model.around(z, mode.state._replace(prior=prior))
    if model.whitened:
        # z holds such a curve still, so it is moved by as much as the new prior would move a free one.
        moved = model.z_at_coefficients(z, mode.mean + fit.relaxed().mean - mode.relaxed().mean)
        fit = model.around(moved, model.state(moved)._replace(prior=prior))
    fit.more_cov = more_cov
    return fit


def _noise(model: Regression, curve: PlacedTerm, df: Array) -> Noise:
    """A shared driver is measured against the noise between periods, and any other against that of all rows.

    Independent rows, or a family, may know its scale better. Doubt about persistence is none about the scale.
    """
    own = harmonic_mean(df[model.panel.design.slices[curve.name]])
    if not curve.shared:
        return Noise(max(own, len(model.panel.y) - model.reduction.n_flat), 0.0)
    periods = (1 - model.spent_on_weights) * (len(model.panel.steps) - model.columns.shared_flat)
    is_exact = model.errors.structure.correlated and not model.distribution
    return Noise(periods if is_exact else max(own, periods), model.spent_on_weights)


def _mixture(
    model: Regression, z: Array, fit: Conditional, curve: PlacedTerm, noise: Noise, rest: Array, rest_cov: Array
) -> Mixture:
    """`rest` takes the other coefficients to the reduced columns, and `rest_cov` is their covariance given these."""
    reduction, gram = fit.columns.reduction, fit.precision.gram
    crossed = gram[reduction.n_flat :, :-1] @ rest
    left = gram[reduction.n_flat :, reduction.n_flat :] - crossed @ rest_cov @ crossed.T
    values, vectors = np.linalg.eigh(left[:-1, :-1])
    keep = values > 1e-12 * values[-1]
    root, vectors = np.sqrt(values[keep]), vectors[:, keep]
    loadings = (vectors * root).T @ reduction.loadings[:, curve.columns]
    # Only the directions that the curve reaches: any others belong to the noise, whose scale `Noise` speaks for.
    rotation, singular, _ = np.linalg.svd(loadings, full_matrices=False)
    rotation = rotation[:, singular > 1e-7 * singular[0]]
    loadings, data = rotation.T @ loadings, (left[-1, :-1] @ vectors / root) @ rotation

    assert curve.prior is not None
    (ratio, *length), at_mode = _hypers(model, curve), z[model.parameters.own(curve.prior)]
    points = [at_mode[1:]]
    if length and length[0].support:
        points = list(np.linspace(*length[0].support, 2 * _LENGTHS + 1)[1::2, None])
    variance = model.errors.best_average(fit.values)[1]
    shapes = [curve.prior.covariance(np.append(0.0, point), variance)[0] for point in points]

    lowest, highest = ratio.support or ratio.limits
    logs = np.array([log for log in at_mode[0] + _STEPS if lowest <= log <= highest])
    mode = prior_cov.block(fit.prior, curve.columns)
    return smoothing_mixture(loadings, data, mode, shapes, np.exp(logs), ratio.prior.log_density(logs)[0], noise)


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
