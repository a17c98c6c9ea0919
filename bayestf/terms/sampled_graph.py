"""Adaptive curves and weights in PyMC. `pm.sample` moves what is discrete by Metropolis steps."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.graphs import dims
from bayestf.core.names import variable_name
from bayestf.numerics.windows import shapes
from bayestf.numerics.windows.priors import WINDOW_CHANCE, AdaptivePrior, WeightsPrior


def sampled_curve(name: str, prior: AdaptivePrior | WeightsPrior, noise: Any) -> Any:
    """`noise` is the variance that signal-to-noise ratios refer to."""
    name = variable_name(name)
    if isinstance(prior, WeightsPrior):
        return _weighted(name, prior, noise)
    return pt.sqrt(noise) * ((_windows(name, prior) if prior.windows else 0.0) + _smooth_part(name, prior))


def _windows(name: str, prior: AdaptivePrior) -> Any:
    size, slots = len(prior.smooth_vectors), prior.windows
    present = pm.Bernoulli(f"{name}_window_present", WINDOW_CHANCE, shape=slots)
    shape = pm.Categorical(f"{name}_window_shape", shapes.SHAPE_CHANCES, shape=slots)
    spare = pm.Categorical(f"{name}_window_width_less_one", shapes.width_chances(size), shape=slots)
    middle = pm.Categorical(f"{name}_window_middle", np.full(size, 1 / size), shape=slots)
    log_snr = pm.Normal(f"{name}_window_log_snr", 0, prior.log_snr_sd, shape=slots)
    scores = pm.Normal(f"{name}_window_scores", shape=slots)
    heights = present * scores * pt.exp(0.5 * (log_snr - pt.as_tensor(prior.log_powers)[shape, spare]))
    u = (2 * (np.arange(size)[:, None] - middle + spare // 2) - spare) / (spare + 1)
    cells = pt.clip(pt.floor((u + shapes.REACH) * shapes.CELLS_PER_UNIT), 0, shapes.TABLES.shape[1] - 1)
    return pt.dot(pt.as_tensor(shapes.TABLES)[shape, cells.astype("int64")], heights)


def _smooth_part(name: str, prior: AdaptivePrior) -> Any:
    lengths, size = prior.smooth_variances.shape
    present = pm.Bernoulli(f"{name}_smooth_present", prior.smooth_chance) if prior.smooth_chance < 1 else 1
    length = pm.Categorical(f"{name}_smooth_length", np.full(lengths, 1 / lengths))
    log_snr = pm.Normal(f"{name}_smooth_log_snr", 0, prior.log_snr_sd)
    coefficients = pt.as_tensor(np.sqrt(prior.smooth_variances))[length] * pm.Normal(
        f"{name}_smooth_scores", shape=size
    )
    return present * pt.exp(log_snr / 2) * pt.dot(prior.smooth_vectors, coefficients)


def _weighted(name: str, prior: WeightsPrior, noise: Any) -> Any:
    sd, length = (
        pm.LogNormal(f"{name}_weights_sd", *prior.log_sd),
        pm.LogNormal(f"{name}_weights_length", *prior.log_length),
    )
    variances = 1 / (prior.roughness + length**-4)
    coefficients = (
        sd * pt.sqrt(variances / variances.sum()) * pm.Normal(f"{name}_weights_scores", shape=len(prior.roughness))
    )
    logs = prior.log_taper + pt.dot(prior.vectors, coefficients)
    weights = pm.Deterministic(f"{name}_weights", pt.exp(logs - pt.logsumexp(logs)), dims=dims(f"{name}_position"))
    log_snr = pm.Normal(f"{name}_log_snr", 0, prior.log_snr_sd)
    return weights * pm.Normal(f"{name}_total", 0, pt.sqrt(noise * pt.exp(log_snr) / prior.power))
