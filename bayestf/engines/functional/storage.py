"""A functional regression's result as ArviZ's groups, and to and from a file. That keeps its eigenfunctions."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayestf.core.curves import Observed
from bayestf.core.graph_options import variable_name
from bayestf.data.formula.parser import Formula
from bayestf.engines.datasets import DRAWS, sample_groups
from bayestf.engines.functional.data.curves import Curves
from bayestf.engines.functional.data.subjects import Study, Subjects
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.inference.tables import coefficients
from bayestf.engines.functional.model.basis import Basis, Slope
from bayestf.engines.functional.model.functional import Functional, FunctionalOptions
from bayestf.engines.functional.model.joint import Settled
from bayestf.engines.storage import Stored, pack_posterior, pack_priors, picked, unpack_posterior, unpack_priors
from bayestf.io.netcdf import pack_table, unpack_table

_MARKS = ("subject", "group", "related", "cluster")
_CURVES = ("column", "at", "name", "transform")
_OPTIONS = ("components", "constant", "smooth", "response_components", "kin", "null")
_OBSERVED = ("positions", "counts", "place", "values", "correlation")
_BASIS = ("points", "means", "functions", "variances", "noise", "smoothing")


def arviz_groups(fitted: FunctionalFitted) -> dict[str, xr.Dataset]:
    """A surface is too large to keep for each draw, so it is there as its coefficients."""
    model, sample, subjects = fitted.model, fitted.sample, fitted.subjects
    response, points = variable_name(fitted.response), model.cohort.response
    if response in ("row", "unit", *DRAWS):
        response += "_observed"
    found = {"observed_data": xr.Dataset({response: ("row", points.values + subjects.offset[points.subject])})}
    if sample is None:
        return found
    shape = sample.hyper.shape[:2]
    names, places, shifts = coefficients(fitted)
    named = {name: sample.latent[..., place] + shift for name, place, shift in zip(names, places, shifts, strict=True)}
    named |= fitted.reported_draws
    posterior = xr.Dataset({variable_name(name): (DRAWS, values) for name, values in named.items()})
    own = sample.latent.reshape(*shape, *model.shape)[:, :, :, len(model.options.terms) :]
    for g, suffix in enumerate(() if model.options.null else model.suffixes):
        name, position = variable_name(fitted.name + suffix), f"{variable_name(fitted.name)}_position"
        if fitted.scalar:
            posterior[name] = ((*DRAWS, position), own[:, :, g, :, 0] @ model.settled.slope.functions.T)
            posterior.coords[position] = fitted.curve_axis.to_numpy()
        else:
            posterior[name] = ((*DRAWS, "function", "response_component"), own[:, :, g])
    return found | sample_groups(sample, posterior, response, "unit", subjects.units)


def _arrays(values: dict[str, Any]) -> xr.Dataset:
    present = {key: np.asarray(value) for key, value in values.items() if value is not None}
    return xr.Dataset({key: ([f"{key}_{i}" for i in range(value.ndim)], value) for key, value in present.items()})


def _values(group: xr.Dataset) -> dict[str, Any]:
    return {str(key): value.to_numpy() if value.ndim else value.item() for key, value in group.items()}


def pack(fitted: FunctionalFitted) -> Stored:
    subjects, model = fitted.subjects, fitted.model
    study, options, settled = subjects.study, model.options, model.settled
    data, framed = xr.Dataset({"used": ("used_row", subjects.used)}), isinstance(options.basis, np.ndarray)
    plain = {
        "family": "functional",
        "formula": study.formula.source.original,
        "marks": picked(study, _MARKS),
        "curves": [part and picked(part, _CURVES) for part in (study.curves, study.response)],
        "options": picked(options, _OPTIONS) | ({} if framed else {"basis": options.basis}),
        "priors": pack_priors(options.priors),
        "account": subjects.account,
        "hyperparameters": list(model.space.hypers),
        **pack_table(subjects.table, data),
    }
    found = {"used": settled.used, "residual_sd": settled.residual_sd, "basis": options.basis if framed else None}
    groups = {"bayestf_data": data, "bayestf_slope": _arrays(picked(settled.slope, ("functions", "penalties")) | found)}
    for key, observed, basis in (
        ("curves", model.cohort.curves, settled.basis),
        ("response", model.cohort.response, settled.response),
    ):
        groups[f"bayestf_{key}"] = _arrays(picked(observed, _OBSERVED))
        groups[f"bayestf_{key}_basis"] = _arrays(picked(basis, _BASIS))
    values = ("criterion", "loglik", "converged")
    return pack_posterior(Stored(plain, groups), fitted.posterior, values, {"hyper": ("hyperparameter",)})


def unpack(stored: Stored) -> FunctionalFitted:
    plain, groups = stored
    curves, response = (part and Curves(None, **part) for part in plain["curves"])
    study = Study(Formula.parse(plain["formula"]), curves=curves, response=response, **plain["marks"])
    observed = [Observed(**_values(groups[f"bayestf_{key}"])) for key in ("curves", "response")]
    data, found = groups["bayestf_data"], _values(groups["bayestf_slope"])
    subjects = Subjects(study, unpack_table(plain, data), (data["used"].to_numpy(), observed[0], observed[1]))
    subjects.account = list(plain["account"])
    given = {"basis": found.get("basis"), "priors": unpack_priors(plain)} | plain["options"]
    options = FunctionalOptions(curves.title, subjects.names, subjects.groups, **given)
    basis, outcome = (Basis(**_values(groups[f"bayestf_{key}_basis"])) for key in ("curves", "response"))
    slope = Slope(found["functions"], found["penalties"])
    model = Functional(subjects.cohort, options, Settled(basis, outcome, slope, found["used"], found["residual_sd"]))
    posterior = unpack_posterior(stored, [])
    stored.require_own_estimates(
        (plain["hyperparameters"], list(model.space.hypers)), (len(posterior.hyper), model.space.size)
    )
    if sample := posterior.sample:
        sample = replace(sample, latent=np.apply_along_axis(model.latent, -1, sample.hyper))
    return FunctionalFitted(replace(posterior, sample=sample), subjects, model)
