"""A regression's result to and from plain values: its options as JSON, and its data and records as arrays."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from bayestf.api.gam import GAM
from bayestf.api.model import Model
from bayestf.api.regression_fit import RegressionDraws, RegressionFit
from bayestf.api.regression_result import RegressionResult
from bayestf.api.stored_sample import unpack_sample
from bayestf.api.stored_table import as_plain, pack_table, unpack_table
from bayestf.api.transfer import TransferFunction
from bayestf.core.forms import ARMA, Matern, from_text
from bayestf.core.priors import PRIORS
from bayestf.core.records import Estimate
from bayestf.data.alignment import Alignment, Description
from bayestf.data.drivers import DRIVERS, AnyDriver, Lags, Matrix
from bayestf.data.formula import Formula
from bayestf.data.record import Record
from bayestf.data.splines import Spline
from bayestf.regression.model import Settings
from bayestf.regression.variables import LATENT_ERROR, latent_variables
from bayestf.reporting.fitted import Fitted

_PLAIN_FIELDS = [field.name for field in fields(Description) if field.name not in ("formula", "drivers", "matern")]
_FAMILIES: dict[str, type[Model]] = {"transfer_function": TransferFunction, "gam": GAM}
_SPLINE = {
    "knots": ("knot", "covariate"),
    "centre": ("covariate",),
    "matrix": ("feature", "function"),
    "roughness": ("function",),
}


_ARRAYS = {
    "hyper": ("hyperparameter",),
    "mean": ("latent",),
    "bayesian_cov": ("latent", "latent_2"),
    "frequentist_cov": ("latent", "latent_2"),
}


def pack(result: RegressionResult) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    fitted = result._fitted
    estimate = fitted.estimate
    plain, groups = _pack_model(result.model)
    plain["smoothing"] = dict(fitted.model.settings.smoothing)
    plain["chosen"] = dict(fitted.model.settings.chosen)
    plain["hyperparameters"] = list(fitted.model.space.hypers)
    plain["estimate"] = {f.name: getattr(estimate, f.name) for f in fields(estimate) if f.name not in _ARRAYS}
    arrays = xr.Dataset({name: (dimensions, getattr(estimate, name)) for name, dimensions in _ARRAYS.items()})
    return plain, groups | {"bayestf_estimate": arrays}


def unpack(plain: dict[str, Any], groups: dict[str, xr.Dataset]) -> RegressionFit | RegressionDraws:
    model = _unpack_model(plain, groups)
    settings = {name: plain[name] for name in ("smoothing", "chosen") if plain.get(name)}
    regression = model._regression.changed(**settings) if settings else model._regression
    arrays = groups["bayestf_estimate"]
    values = plain["estimate"] | {name: arrays[name].to_numpy() for name in _ARRAYS}
    estimate = Estimate(**values | {"doubts": tuple(values["doubts"])})
    shapes = (plain["hyperparameters"], len(estimate.hyper), len(estimate.mean))
    if shapes != (list(regression.space.hypers), regression.space.size, len(regression.columns.prior_mean)):
        raise ValueError("its estimates do not belong to its model")
    if "sample" not in plain:
        return RegressionFit(model, Fitted(model._alignment, regression, estimate))
    names = [variable.name for variable in latent_variables(regression)]
    sample = unpack_sample(plain, groups, names + [LATENT_ERROR] * (LATENT_ERROR in groups["posterior"]))
    return RegressionDraws(model, Fitted(model._alignment, regression, estimate, sample))


def _pack_model(model: Model) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    alignment, settings = model._alignment, model._regression.settings
    description, table = alignment.description, alignment.rows.table
    data = xr.Dataset({"used": ("used_row", alignment.used)})
    plain = {
        "family": "gam" if isinstance(model, GAM) else "transfer_function",
        "formula": description.formula.source.original,
        **{name: as_plain(getattr(description, name)) for name in _PLAIN_FIELDS},
        "errors": settings.errors,
        "errors_reason": model._errors_reason,
        "ar1": settings.ar1,
        "arma": as_plain(settings.arma),
        "matern": settings.matern and asdict(settings.matern),
        "apart": settings.apart,
        "distribution": settings.family,
        "smooths": {name: spline.kind for name, spline in alignment.smooths.splines.items()},
        "priors": {name: [type(prior).__name__, asdict(prior)] for name, prior in settings.priors.items()},
        "account": alignment.account,
        **pack_table(table, data),
        "drivers": [_pack_driver(driver) for driver in description.drivers],
    }
    groups = {"bayestf_data": data}
    for i, driver in enumerate(description.drivers):
        record = driver.record
        arrays = {"values": (("key", "step"), record.values), "states": (("key", "step"), record.states)}
        groups[f"bayestf_driver_{i}"] = xr.Dataset(
            arrays if isinstance(driver, Matrix) else arrays | {"times": ("step", record.times)}
        )
    # Eigenvectors differ between machines, so the bases that the coefficients belong to are kept with them.
    for i, spline in enumerate(alignment.smooths.splines.values()):
        groups[f"bayestf_smooth_{i}"] = xr.Dataset({key: (dims, getattr(spline, key)) for key, dims in _SPLINE.items()})
    return plain, groups


def _unpack_model(plain: dict[str, Any], groups: dict[str, xr.Dataset]) -> Model:
    """The formula and the transforms pass through the same checks as typed ones."""
    data = groups["bayestf_data"]
    table = unpack_table(plain, data)
    drivers = tuple(_unpack_driver(entry, groups[f"bayestf_driver_{i}"]) for i, entry in enumerate(plain["drivers"]))
    matern = Matern(**plain["matern"]) if plain.get("matern") else None
    options = {name: plain[name] for name in _PLAIN_FIELDS if name in plain}
    description = Description(Formula.parse(plain["formula"]), drivers, **options, matern=matern)
    splines = {
        name: Spline(kind, *(groups[f"bayestf_smooth_{i}"][key].to_numpy() for key in _SPLINE))
        for i, (name, kind) in enumerate(plain.get("smooths", {}).items())
    }
    alignment = Alignment(description, table, data["used"].to_numpy(), splines)
    alignment.account = list(plain["account"])
    priors = {name: PRIORS[kind](**values) for name, (kind, values) in plain["priors"].items()}
    arma = from_text("errors", plain["arma"], ARMA) if plain.get("arma") else None
    settings = Settings(
        plain["errors"],
        plain["ar1"],
        priors,
        arma=arma,
        matern=matern,
        apart=plain.get("apart", False),
        family=plain.get("distribution", "gaussian"),
    )
    return _FAMILIES[plain["family"]]._of(alignment, settings, plain["errors_reason"])


def _pack_driver(driver: AnyDriver) -> dict[str, Any]:
    options, record = driver.options(), driver.record
    if isinstance(driver, Lags):
        options["lags"] = list(driver.span)
    return {
        "kind": next(kind for kind, option in DRIVERS.items() if isinstance(driver, option)),
        "options": {name: as_plain(value) for name, value in options.items()},
        "step": record.step,
        "keys": record.keys,
        "positions": as_plain(record.times) if isinstance(driver, Matrix) else None,
    }


def _unpack_driver(entry: dict[str, Any], arrays: xr.Dataset) -> AnyDriver:
    kind: Any = DRIVERS[entry["kind"]]
    times = np.array(entry["positions"], dtype=object) if kind is Matrix else arrays["times"].to_numpy()
    record = Record(
        entry["step"], times, tuple(entry["keys"]), arrays["values"].to_numpy(), arrays["states"].to_numpy()
    )
    return kind(**{"frame" if kind is Matrix else "table": record}, **entry["options"])
