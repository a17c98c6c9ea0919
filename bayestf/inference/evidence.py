"""The evidence of a model: its likelihood with the hyperparameters integrated out too.

Unpenalized coefficients keep their flat prior, so only models that have the same ones compare.
"""

from functools import partial

import numpy as np
from scipy.special import logsumexp

from bayestf.core.arrays import Array
from bayestf.core.records import Estimate
from bayestf.inference.gcv import errors_likelihood
from bayestf.inference.optimise import curvature
from bayestf.inference.target import Target
from bayestf.numerics.linalg import LOG_2PI, blas_threads
from bayestf.regression.model import Regression

MOST_HYPERPARAMETERS = 15
"""Beyond these, the integral is too rough to be the default."""
_MANY_ROWS = 1_500


def proper_evidence(model: Regression) -> float:
    """Under the priors of `sample`, which scale with the data. By importance sampling from Student's t, fitted
    twice; or where a Matérn has so many rows that this would be slow and needless, by Laplace's method.
    """
    from scipy import stats

    with blas_threads(model.reduction.data.size):
        target, size = Target(model), model.space.size
        if model.spatial and max(np.bincount(model.panel.period).max(), len(model.panel.y) / 10) > _MANY_ROWS:
            return target(np.zeros(size))[0] + target.log_volume + size / 2 * LOG_2PI
        mean, cov, rounds = np.zeros(size), np.eye(size), []
        for seed in (0, 1):
            uniform = stats.qmc.Sobol(size + 1, seed=seed).random(256) + 2.0**-32
            scores = stats.norm.ppf(uniform[:, 1:]) * np.sqrt(5 / stats.chi2.ppf(uniform[:, :1], 5))
            points = mean + scores @ np.linalg.cholesky(cov).T
            rounds.append((points, np.array([target(x)[0] for x in points]), stats.multivariate_t(mean, cov, 5)))
            points, densities = (np.concatenate([one[i] for one in rounds]) for i in (0, 1))
            logs = densities - logsumexp([one[2].logpdf(points) for one in rounds], axis=0, b=1 / len(rounds))
            weights = np.exp(logs - logsumexp(logs))
            # Few effective draws say little about the shape, which then stays near the first one.
            trust = 1 / (1 + 2 * size * (weights**2).sum())
            mean = trust * weights @ points
            cov = trust * ((points - mean).T * weights) @ (points - mean) + (1 - trust) * np.eye(size)
    return float(logsumexp(logs) - np.log(len(logs)) + target.log_volume)


def laplace_evidence(model: Regression, fit: Estimate) -> float:
    """Fang and Chan's section 7: smoothing is held, and θ = (σ², ν, range/ν, nugget) has a flat prior, in the data's
    units. Independent errors have no θ. NaN for other errors, and where θ is not at a peak.
    """
    z, errors = fit.hyper, model.errors
    with blas_threads(model.reduction.data.size):
        value = model.log_restricted(z)[0]
        if not model.spatial:
            return value if list(errors.reported(z)) == ["sigma"] else np.nan
        size, given = errors.size, model.around(z)
        if "ml" in (fit.criterion, fit.covariance):
            objective = errors_likelihood(errors, given.errors)
        else:
            objective = partial(_restricted, model, z, given.variances)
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


def _restricted(model: Regression, z: Array, variances: Array, own: Array) -> tuple[float, Array]:
    value, gradient = model.log_given_smoothing(variances, True, np.append(own, z[len(own) :]))
    return value, gradient[: len(own)]
