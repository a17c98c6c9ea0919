"""Draws to and from a saved result. Their latent part lies in ArviZ's groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayestf.core.records import Sample


def pack_sample(sample: Sample, plain: dict[str, Any], arrays: xr.Dataset) -> None:
    plain["sample"] = {name: getattr(sample, name) for name in ("kind", "refit", "unit", "discarded")}
    arrays["hyper_draws"] = (("chain", "draw", "hyperparameter"), sample.hyper)
    if sample.rhat is not None:
        arrays.update({"rhat": ("quantity", sample.rhat), "ess": ("quantity", sample.ess)})


def unpack_sample(plain: dict[str, Any], groups: dict[str, xr.Dataset], latent_names: Sequence[str]) -> Sample:
    arrays, options = groups["bayestf_estimate"], plain["sample"]
    hyper = arrays["hyper_draws"].to_numpy()
    parts = [groups["posterior"][name].to_numpy().reshape(*hyper.shape[:2], -1) for name in latent_names]
    if options["kind"] == "nuts":
        options = options | {
            "stats": {str(name): values.to_numpy() for name, values in groups["sample_stats"].data_vars.items()},
            "unit_loglik": groups["log_likelihood"].to_dataarray().to_numpy()[0],
            "rhat": arrays["rhat"].to_numpy(),
            "ess": arrays["ess"].to_numpy(),
        }
    return Sample(hyper=hyper, latent=np.concatenate([np.empty((*hyper.shape[:2], 0)), *parts], axis=2), **options)
