"""The fit averaged over each smooth curve's signal-to-noise ratio and length, as the posterior is.

Each curve is averaged with the others' smoothing at the mode. Its mean is then that under one equivalent normal prior,
so the result is still a penalized fit: residuals, degrees of freedom and the frequentist band keep their meaning.
"""

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper
from bayestf.engines.regression.model.columns import PlacedTerm
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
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
