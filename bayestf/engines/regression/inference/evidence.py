"""The evidence of a regression, under proper priors or under Fang and Chan's flat ones."""

from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.engines.regression.inference.gcv import errors_likelihood
from bayestf.engines.regression.model.normal import NormalRegression
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.optimise import curvature
from bayestf.inference.posterior import Posterior
from bayestf.inference.target import evidence_by_laplace, evidence_by_sampling
from bayestf.numerics.linalg import LOG_2PI

MOST_HYPERPARAMETERS = 15
"""Beyond these, the integral is too rough to be the default."""
_MANY_ROWS = 1_500


def proper_evidence(model: Regression) -> float:
    """Under the priors of `sample`. For a Matérn with very many rows, sampling would be slow and needless."""
    is_large = model.spatial and max(np.bincount(model.panel.period).max(), len(model.panel.y) / 10) > _MANY_ROWS
    with model.threads():
        return evidence_by_laplace(model) if is_large else evidence_by_sampling(model.for_sampling())


def laplace_evidence(model: Regression, fit: Posterior) -> float:
    """Fang and Chan's section 7: smoothing is held, and θ = (σ², ν, range/ν, nugget) has a flat prior, in the data's
    units. Independent errors have no θ. NaN for other errors, and where θ is not at a peak.
    """
    z, errors = fit.hyper, model.errors
    with model.threads():
        value = model.log_restricted(z)[0]
        if not model.spatial:
            return value if list(errors.reported(z)) == ["sigma"] else np.nan
        assert isinstance(model, NormalRegression)
        size, given = errors.size, model.around(z)
        if "ml" in (fit.criterion, fit.covariance):
            objective = errors_likelihood(errors, given.errors)
        else:
            objective = partial(_restricted, model, z, given.prior)
        bend, slope = curvature(objective, z[:size]), objective(z[:size])[1]
    # From the working scale to θ. With an estimated ν the logarithms of θ are a linear map of z, of determinant one.
    names = [hyper.name for hyper in errors.hypers]
    back = np.eye(size)
    for i in [i for i, name in enumerate(names) if name.startswith("range") and "nu" in names]:
        back[i, names.index("nu")] = 1
    natural = errors.reported(z)
    slopes = {name: natural[name] / (natural["nu"] if name.startswith("range") else 1) for name in names}
    slopes |= {"ar1": (1 - natural["ar1"] ** 2) / 2} if errors.ar1 else {}
    values = np.linalg.eigvalsh(back.T @ bend @ back + np.diag(slope @ back))
    if values[0] <= 1e-4:
        return np.nan
    return float(value + size / 2 * LOG_2PI + np.log([*slopes.values()]).sum() - 0.5 * np.log(values).sum())


def _restricted(model: NormalRegression, z: Array, prior: Array, own: Array) -> tuple[float, Array]:
    value, gradient = model.log_given_smoothing(prior, True, np.append(own, z[len(own) :]))
    return value, gradient[: len(own)]
