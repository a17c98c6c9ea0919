"""Saving a result, and loading it. docs/saving.md describes the format."""

import math
import os
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayestf.api.result import Result
from bayestf.api.results import Draws, Fit
from bayestf.core.errors import BayestfError
from bayestf.core.records import Estimate, Sample
from bayestf.regression.model import Regression
from bayestf.regression.variables import latent_variables
from bayestf.reporting.fitted import Fitted

if TYPE_CHECKING:
    import xarray as xr

_ARRAYS = {
    "hyper": ("hyperparameter",),
    "mean": ("latent",),
    "bayesian_cov": ("latent", "latent_2"),
    "frequentist_cov": ("latent", "latent_2"),
}


def save(result: Result, path: str | os.PathLike[str]) -> Path:
    import xarray as xr

    from bayestf.api import netcdf
    from bayestf.api.stored_model import pack_model
    from bayestf.reporting import datasets

    fitted = result._fitted
    estimate, sample = fitted.estimate, fitted.sample
    plain, groups = pack_model(result.model)
    plain["smoothing"] = dict(fitted.model.settings.smoothing)
    plain["chosen"] = dict(fitted.model.settings.chosen)
    plain["hyperparameters"] = list(fitted.model.space.hypers)
    plain["estimate"] = {f.name: getattr(estimate, f.name) for f in fields(estimate) if f.name not in _ARRAYS}
    arrays = xr.Dataset({name: (dimensions, getattr(estimate, name)) for name, dimensions in _ARRAYS.items()})
    if sample is not None:
        plain["sample"] = {name: getattr(sample, name) for name in ("kind", "refit", "unit", "discarded")}
        arrays["hyper_draws"] = (("chain", "draw", "hyperparameter"), sample.hyper)
        if sample.rhat is not None:
            arrays = arrays.assign(rhat=("quantity", sample.rhat), ess=("quantity", sample.ess))
    return netcdf.write(path, plain, datasets.groups(fitted) | groups | {"bayestf_estimate": arrays})


def load(path: str | os.PathLike[str]) -> Fit | Draws:
    """Open a result that `save` wrote, in this release or an earlier one. The file can run no code."""
    from bayestf.api import netcdf

    if not isinstance(path, str | os.PathLike):
        raise BayestfError(f"load needs the path of a file, not {type(path).__name__}.")
    try:
        return _result(*netcdf.read(Path(path)))
    except BayestfError as error:
        raise BayestfError(f"{path} cannot be loaded: {error}") from error
    except (
        OSError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
    ) as error:
        raise BayestfError(f"{path} cannot be loaded: it is damaged or incomplete ({error!r:.200}).") from error


def _result(plain: dict[str, Any], groups: dict[str, "xr.Dataset"]) -> Fit | Draws:
    from bayestf.api.stored_model import unpack_model

    model = unpack_model(plain, groups)
    settings = {name: plain[name] for name in ("smoothing", "chosen") if plain.get(name)}
    regression = model._regression.changed(**settings) if settings else model._regression
    arrays = groups["bayestf_estimate"]
    values = plain["estimate"] | {name: arrays[name].to_numpy() for name in _ARRAYS}
    estimate = Estimate(**values | {"doubts": tuple(values["doubts"])})
    shapes = (plain["hyperparameters"], len(estimate.hyper), len(estimate.mean))
    if shapes != (list(regression.space.hypers), regression.space.size, len(regression.columns.prior_mean)):
        raise ValueError("its estimates do not belong to its model")
    if "sample" not in plain:
        return Fit(model, Fitted(model._alignment, regression, estimate))
    return Draws(model, Fitted(model._alignment, regression, estimate, _sample(plain["sample"], groups, regression)))


def _sample(plain: dict[str, Any], groups: dict[str, "xr.Dataset"], model: Regression) -> Sample:
    arrays = groups["bayestf_estimate"]
    hyper = arrays["hyper_draws"].to_numpy()
    variables = latent_variables(model)
    parts = [groups["posterior"][v.name].to_numpy().reshape(*hyper.shape[:2], math.prod(v.shape)) for v in variables]
    latent = np.concatenate([np.empty((*hyper.shape[:2], 0)), *parts], axis=2)
    if plain["kind"] == "nuts":
        plain = plain | {
            "stats": {str(name): values.to_numpy() for name, values in groups["sample_stats"].data_vars.items()},
            "unit_loglik": groups["log_likelihood"].to_dataarray().to_numpy()[0],
            "rhat": arrays["rhat"].to_numpy(),
            "ess": arrays["ess"].to_numpy(),
        }
    return Sample(hyper=hyper, latent=latent, **plain)
