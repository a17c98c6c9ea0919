"""A MARSS result to and from plain values."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayestf.core.graph_options import variable_name
from bayestf.engines.statespace.data.axis import TimeAxis
from bayestf.engines.statespace.data.multiseries import Covariates, Observations
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.model.written import Written
from bayestf.engines.storage import (
    Stored,
    pack_drivers,
    pack_posterior,
    pack_priors,
    picked,
    unpack_drivers,
    unpack_posterior,
    unpack_priors,
)

_AXIS = ("name", "kind", "origin", "step", "size", "labels")
_ARRAYS = {"theta": ("hyperparameter",), "optima": ("optimum", "entry"), "draws": ("fit_draw", "hyperparameter")}


def pack(fitted: StateFitted) -> Stored:
    written, model = fitted.written, fitted.model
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
    }
    stored = Stored(plain, {"bayestf_data": arrays} | drivers.groups)
    return pack_posterior(stored, fitted.posterior, ("loglik", "converged", "given"), _ARRAYS)


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, str | int | float) else str(cell)


def unpack(stored: Stored) -> StateFitted:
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
    model = written.model
    posterior = unpack_posterior(stored, list(map(variable_name, model.latent_shapes)))
    size = len(model.names) + sum(model.curves_in_theta.values())
    stored.require_own_estimates((plain["parameters"], model.names), (len(posterior.hyper), size))
    return StateFitted(posterior, written)
