"""Adaptive curves, weights and loadings in PyMC. `pm.sample` moves what is discrete by Metropolis steps."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.graphs import dims
from bayestf.core.names import variable_name
from bayestf.families.regression.model.regression import Regression
from bayestf.families.regression.model.variables import loading_variables
from bayestf.numerics.windows import shapes
from bayestf.numerics.windows.priors import WINDOW_CHANCE, AdaptivePrior, WeightsPrior
from bayestf.terms.loadings import SD_PRIOR


def sampled_curves(model: Regression, noise: Any) -> dict[str, Any]:
    """`noise` is the variance that signal-to-noise ratios refer to."""
    curves = {}
    for name, own in model.sampled.items():
        prefix = variable_name(name)
        if isinstance(own.prior, WeightsPrior):
            curves[name] = _weighted(prefix, own.prior, noise)
        else:
            windows = _windows(prefix, own.prior) if own.prior.windows else 0.0
            curves[name] = pt.sqrt(noise) * (windows + _smooth_part(prefix, own.prior))
    return curves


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


def loading_effects(model: Regression, driver: str, curve: Any) -> Any:
    """What a driver's loadings add to each row."""
    (variable, sd), grouping = loading_variables(model)[driver], model.loadings[driver].grouping
    spread = pm.HalfStudentT(sd.name, SD_PRIOR.nu, SD_PRIOR.sigma)
    scores = pm.ZeroSumNormal(f"{variable.name}_scores", shape=grouping.levels)
    loadings = pm.Deterministic(variable.name, 1 + spread * scores, dims=dims(*variable.coords))
    return (loadings[grouping.level] - 1) * pt.dot(grouping.columns, curve)
