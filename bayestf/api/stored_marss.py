"""A MARSS result to and from plain values."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from bayestf.api.marss import MARSS
from bayestf.api.marss_results import MarssDraws, MarssFit, MarssResult
from bayestf.api.stored_sample import unpack_sample
from bayestf.core.priors import PRIORS
from bayestf.core.records import StateEstimate
from bayestf.data.axis import TimeAxis
from bayestf.data.multiseries import Covariates, Observations
from bayestf.reporting.statespace.fitted import StateFitted


def pack(result: MarssResult) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    model, estimate = result._fitted.model, result._fitted.estimate
    data, matrices = model.data, dict[str, Any]()
    arrays = xr.Dataset({"c": (("step", "c_name"), data.c.values), "d": (("step", "d_name"), data.d.values)})
    for key, spec in result.model._given.items():
        if isinstance(spec, str):
            matrices[key] = spec
        elif spec.dtype == object or not spec.ndim:
            matrices[key] = {"cells": np.asarray(np.frompyfunc(_plain, 1, 1)(spec)).tolist()}
        else:
            arrays[key] = ([f"{key}_{i}" for i in range(spec.ndim)], spec)
    plain = {
        "family": "marss",
        "axis": asdict(data.axis),
        "names": {"y": data.names, "c": data.c.names, "d": data.d.names},
        "account": data.account,
        "matrices": matrices,
        "tinitx": model.tinitx,
        "trends": result.model._trends,
        "priors": {name: [type(prior).__name__, asdict(prior)] for name, prior in model.priors.items()},
        "parameters": model.names,
        "estimate": {"loglik": estimate.loglik, "converged": bool(estimate.converged), "given": estimate.given},
    }
    found = xr.Dataset({"theta": ("hyperparameter", estimate.theta), "optima": (("optimum", "entry"), estimate.optima)})
    return plain, {"bayestf_data": arrays, "bayestf_estimate": found}


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, str | int | float) else str(cell)


def unpack(plain: dict[str, Any], groups: dict[str, xr.Dataset]) -> MarssFit | MarssDraws:
    arrays, names = {str(key): values.to_numpy() for key, values in groups["bayestf_data"].items()}, plain["names"]
    c, d = (Covariates(tuple(names[key]), arrays.pop(key)) for key in ("c", "d"))
    axis = TimeAxis(**plain["axis"] | {"labels": tuple(plain["axis"]["labels"])})
    y = np.ascontiguousarray(groups["observed_data"]["y"], float)
    if (axis.size, len(names["y"])) != y.shape or not len(y) == len(c.values) == len(d.values):
        raise ValueError("its data do not fit together")
    given = {key: spec if isinstance(spec, str) else spec["cells"] for key, spec in plain["matrices"].items()}
    priors = {name: PRIORS[kind](**values) for name, (kind, values) in plain["priors"].items()}
    data = Observations(axis, tuple(names["y"]), y, c, d, tuple(plain["account"]))
    model, found = MARSS._of(data, given | arrays, plain["tinitx"], priors, plain["trends"]), groups["bayestf_estimate"]
    estimate = StateEstimate(found["theta"].to_numpy(), optima=found["optima"].to_numpy(), **plain["estimate"])
    if plain["parameters"] != model._model.names or len(estimate.theta) != len(model._model.names):
        raise ValueError("its estimates do not belong to its model")
    sample = unpack_sample(plain, groups, ["states"]) if "sample" in plain else None
    return (MarssDraws if sample else MarssFit)(
        model, StateFitted(model._model, estimate, sample, bool(plain["trends"]))
    )
