"""The evidence of any model: its likelihood with the hyperparameters integrated out too.

Unpenalized coefficients keep their flat prior, so only models that have the same ones compare.
"""

import numpy as np
from scipy.special import logsumexp

from bayestf.core.protocol import Collapsed
from bayestf.inference.target import Target
from bayestf.numerics.linalg import LOG_2PI


def evidence_by_laplace(model: Collapsed) -> float:
    target, size = Target(model), model.space.size
    return target(np.zeros(size))[0] + target.log_volume + size / 2 * LOG_2PI


def evidence_by_sampling(model: Collapsed) -> float:
    """Importance sampling from Student's t, which is fitted twice."""
    from scipy import stats

    target, size = Target(model), model.space.size
    mean, cov = np.zeros(size), np.eye(size)
    points, densities, proposals = np.zeros((0, size)), np.zeros(0), []
    for seed in (0, 1):
        uniform = stats.qmc.Sobol(size + 1, seed=seed).random(256) + 2.0**-32
        scores = stats.norm.ppf(uniform[:, 1:]) * np.sqrt(5 / stats.chi2.ppf(uniform[:, :1], 5))
        new = mean + scores @ np.linalg.cholesky(cov).T
        points, densities = np.vstack([points, new]), np.append(densities, [target(x)[0] for x in new])
        proposals.append(stats.multivariate_t(mean, cov, 5))
        logs = densities - logsumexp([proposal.logpdf(points) for proposal in proposals], axis=0, b=1 / len(proposals))
        weights = np.exp(logs - logsumexp(logs))
        # Few effective draws say little about the shape, which then stays near the first one.
        trust = 1 / (1 + 2 * size * (weights**2).sum())
        mean = trust * weights @ points
        cov = trust * ((points - mean).T * weights) @ (points - mean) + (1 - trust) * np.eye(size)
    return float(logsumexp(logs) - np.log(len(logs)) + target.log_volume)
