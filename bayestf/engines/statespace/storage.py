"""A MARSS result to and from plain values."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayestf.core.names import variable_name
from bayestf.engines.driver_storage import pack_drivers, unpack_drivers
from bayestf.engines.statespace.data.axis import TimeAxis
from bayestf.engines.statespace.data.multiseries import Covariates, Observations
from bayestf.engines.statespace.driven import inferred_of
from bayestf.engines.statespace.inference.estimate import StateEstimate
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.inferred import StateInferred
from bayestf.engines.statespace.model.written import Written
from bayestf.engines.storage import Stored, pack_priors, picked, unpack_priors, unpack_sample, with_sample

_AXIS = ("name", "kind", "origin", "step", "size", "labels")


def pack(inferred: StateInferred) -> Stored:
    written, model, estimate = inferred.fitted.written, inferred.fitted.model, inferred.fitted.estimate
    data, matrices, drivers = written.data, dict[str, Any](), pack_drivers(written.drivers)
    arrays = xr.Dataset({"c": (("step", "c_name"), data.c.values), "d": (("step", "d_name"), data.d.values)})
    for key, spec in written.matrices.items():
        if isinstance(spec, str):
            matrices[key] = spec
        elif spec.dtype == object or not spec.ndim:
            matrices[key] = {"cells": np.asarray(np.frompyfunc(_plain, 1, 1)(spec)).tolist()}
        else:
            arrays[key] = ([f"{key}_{i}" for i in range(spec.ndim)], spec)
    plain = {
        "family": "marss",
        "axis": picked(data.axis, _AXIS),
        "names": {"y": data.names, "c": data.c.names, "d": data.d.names},
        "account": data.account,
        "matrices": matrices,
        "tinitx": model.tinitx,
        "trends": written.trends,
        "priors": pack_priors(model.priors),
        "parameters": model.names,
        "chosen": dict(written.chosen),
        "plain_start": written.has_plain_start,
        **drivers.plain,
        "estimate": {"loglik": estimate.loglik, "converged": bool(estimate.converged), "given": estimate.given},
    }
    found = xr.Dataset({"theta": ("hyperparameter", estimate.theta), "optima": (("optimum", "entry"), estimate.optima)})
    if estimate.draws is not None:
        found["draws"] = (("fit_draw", "hyperparameter"), estimate.draws)
    return with_sample(
        Stored(plain, {"bayestf_data": arrays, "bayestf_estimate": found} | drivers.groups), inferred.sample
    )


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, str | int | float) else str(cell)


def unpack(stored: Stored) -> StateInferred:
    plain, groups = stored
    arrays, names = {str(key): values.to_numpy() for key, values in groups["bayestf_data"].items()}, plain["names"]
    c, d = (Covariates(tuple(names[key]), arrays.pop(key)) for key in ("c", "d"))
    axis = TimeAxis(**plain["axis"] | {"labels": tuple(plain["axis"]["labels"])})
    y = np.ascontiguousarray(groups["observed_data"]["y"], float)
    if (axis.size, len(names["y"])) != y.shape or not len(y) == len(c.values) == len(d.values):
        raise ValueError("its data do not fit together")
    given = {key: spec if isinstance(spec, str) else spec["cells"] for key, spec in plain["matrices"].items()}
    data = Observations(axis, tuple(names["y"]), y, c, d, tuple(plain["account"]))
    written = Written.of(data, given | arrays, plain["tinitx"], unpack_priors(plain), plain["trends"])
    written = replace(written, drivers=unpack_drivers(plain, groups), chosen=plain.get("chosen", {}))
    written = replace(written, has_plain_start=plain.get("plain_start", True))
    model, arrays = written.model, {str(key): own.to_numpy() for key, own in groups["bayestf_estimate"].items()}
    estimate = StateEstimate(arrays["theta"], optima=arrays["optima"], draws=arrays.get("draws"), **plain["estimate"])
    size = len(model.names) + sum(map(len, model.forcing.held.values() if model.forcing else ()))
    stored.require_own_estimates((plain["parameters"], model.names), (len(estimate.theta), size))
    return inferred_of(
        StateFitted(written, estimate, unpack_sample(stored, list(map(variable_name, model.latent_shapes))))
    )
