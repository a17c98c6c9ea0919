"""A functional regression's result to and from plain values. Its eigenfunctions are kept, and not found again."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from bayestf.api.functional import FunctionalRegression
from bayestf.api.functional_results import FunctionalDraws, FunctionalFit, FunctionalResult
from bayestf.api.stored_sample import unpack_sample
from bayestf.api.stored_table import pack_table, unpack_table
from bayestf.core.curves import Observed
from bayestf.core.priors import PRIORS
from bayestf.core.records import FunctionalEstimate
from bayestf.data.curves import Curves
from bayestf.data.formula import Formula
from bayestf.data.subjects import Study, Subjects
from bayestf.functional.basis import Basis
from bayestf.functional.joint import Settled
from bayestf.functional.model import Functional, Options
from bayestf.functional.slope import Slope
from bayestf.reporting.functional.fitted import FunctionalFitted

_MARKS = ("subject", "group", "related", "cluster")
_CURVES = ("column", "at", "name", "transform")
_OPTIONS = ("components", "constant", "smooth", "response_components", "kin", "null")


def _arrays(values: dict[str, Any]) -> xr.Dataset:
    present = {key: np.asarray(value) for key, value in values.items() if value is not None}
    return xr.Dataset({key: ([f"{key}_{i}" for i in range(value.ndim)], value) for key, value in present.items()})


def _values(group: xr.Dataset) -> dict[str, Any]:
    return {str(key): value.to_numpy() if value.ndim else value.item() for key, value in group.items()}


def pack(result: FunctionalResult) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    subjects, model, estimate = result._fitted.subjects, result._fitted.model, result._fitted.estimate
    study, options, settled = subjects.study, model.options, model.settled
    data, framed = xr.Dataset({"used": ("used_row", subjects.used)}), isinstance(options.basis, np.ndarray)
    plain = {
        "family": "functional",
        "formula": study.formula.source.original,
        "marks": {key: getattr(study, key) for key in _MARKS},
        "curves": [part and {key: getattr(part, key) for key in _CURVES} for part in (study.curves, study.response)],
        "options": {key: getattr(options, key) for key in _OPTIONS} | ({} if framed else {"basis": options.basis}),
        "priors": {name: [type(prior).__name__, asdict(prior)] for name, prior in options.priors.items()},
        "account": subjects.account,
        "hyperparameters": list(model.space.hypers),
        "estimate": {key: getattr(estimate, key) for key in ("criterion", "loglik", "converged")},
        **pack_table(subjects.table, data),
    }
    found = {"used": settled.used, "residual_sd": settled.residual_sd, "basis": options.basis if framed else None}
    groups = {"bayestf_data": data, "bayestf_slope": _arrays(asdict(settled.slope) | found)}
    for key, observed, basis in (
        ("curves", model.cohort.curves, settled.basis),
        ("response", model.cohort.response, settled.response),
    ):
        groups |= {f"bayestf_{key}": _arrays(asdict(observed)), f"bayestf_{key}_basis": _arrays(asdict(basis))}
    return plain, groups | {"bayestf_estimate": xr.Dataset({"hyper": ("hyperparameter", estimate.hyper)})}


def unpack(plain: dict[str, Any], groups: dict[str, xr.Dataset]) -> FunctionalFit | FunctionalDraws:
    curves, response = (part and Curves(None, **part) for part in plain["curves"])
    study = Study(Formula.parse(plain["formula"]), curves=curves, response=response, **plain["marks"])
    observed = [Observed(**_values(groups[f"bayestf_{key}"])) for key in ("curves", "response")]
    data, found = groups["bayestf_data"], _values(groups["bayestf_slope"])
    subjects = Subjects(study, unpack_table(plain, data), (data["used"].to_numpy(), observed[0], observed[1]))
    subjects.account = list(plain["account"])
    priors = {name: PRIORS[kind](**values) for name, (kind, values) in plain["priors"].items()}
    given = {"basis": found.get("basis"), "priors": priors} | plain["options"]
    model = FunctionalRegression._of(subjects, Options(curves.title, subjects.names, subjects.groups, **given))
    basis, outcome = (Basis(**_values(groups[f"bayestf_{key}_basis"])) for key in ("curves", "response"))
    settled = Settled(
        basis, outcome, Slope(found["functions"], found["penalties"]), found["used"], found["residual_sd"]
    )
    inner = vars(model)["_model"] = Functional(subjects.cohort, model._options, settled)
    estimate = FunctionalEstimate(hyper=groups["bayestf_estimate"]["hyper"].to_numpy(), **plain["estimate"])
    if (plain["hyperparameters"], len(estimate.hyper)) != (list(inner.space.hypers), inner.space.size):
        raise ValueError("its estimates do not belong to its model")
    if "sample" not in plain:
        return FunctionalFit(model, FunctionalFitted(subjects, inner, estimate))
    sample = unpack_sample(plain, groups, [])
    sample = replace(sample, latent=np.apply_along_axis(inner.latent, -1, sample.hyper))
    return FunctionalDraws(model, FunctionalFitted(subjects, inner, estimate, sample))
