"""A regression's result to and from plain values: its options as JSON, and its data and records as arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from bayestf.core.forms import ARMA, Matern, from_text
from bayestf.data.event import Event
from bayestf.data.formula.parser import Formula
from bayestf.data.formula.splines import Spline
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.data.description import Description
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.inference.posteriors import completed
from bayestf.engines.regression.model.settings import Settings
from bayestf.engines.regression.model.variables import LATENT_ERROR, latent_variables
from bayestf.engines.regression.specification import Specification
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
from bayestf.io.netcdf import as_plain, pack_table, unpack_table

_DESCRIPTION = (
    "time",
    "series",
    "cluster",
    "dayfirst",
    "yearly",
    "labels_allowed",
    "weights",
    "trials",
    "presence",
    "amounts",
    "season_effects",
)
_ESTIMATE = ("criterion", "loglik", "edf", "term_edf", "parameters", "gcv", "converged", "doubts", "covariance")
_MATERN = ("x", "y", "nu", "nugget", "lonlat", "persistent", "vecchia", "neighbours")
_EVENT = ("start", "censored", "last_absent", "start_year", "name")
_SPLINE = {
    "knots": ("knot", "covariate"),
    "centre": ("covariate",),
    "matrix": ("feature", "function"),
    "roughness": ("function",),
    "across": ("function",),
}


_ARRAYS = {"hyper": ("hyperparameter",), "mean": ("latent",), "df": ("latent",), "draws": ("fit_draw", "drawn")}
_COVARIANCES = {"bayesian_cov": ("latent", "latent_2"), "frequentist_cov": ("latent", "latent_2")}


def pack_regression(family: str, fitted: Fitted) -> Stored:
    """`family` names the public class."""
    plain, groups = _pack_model(fitted.alignment, fitted.model.settings)
    plain |= {
        "family": family,
        "smoothing": dict(fitted.model.settings.smoothing),
        "chosen": dict(fitted.model.settings.chosen),
        "centred": fitted.model.settings.centred,
        "hyperparameters": list(fitted.model.space.hypers),
    }
    arrays = _ARRAYS | _COVARIANCES if fitted.posterior.draws is None else _ARRAYS
    return pack_posterior(Stored(plain, groups), fitted.posterior, _ESTIMATE, arrays)


def unpack_regression(stored: Stored, aligned: Callable[..., Alignment] = Alignment) -> tuple[Specification, Fitted]:
    plain, groups = stored
    specification = _unpack_model(plain, groups, aligned)
    settings = {name: plain[name] for name in ("smoothing", "chosen") if plain.get(name)}
    if specification.regression.space.joint and not plain.get("centred"):
        settings["centred"] = False
    if specification.regression.errors.shared_ar1 and "ar1_shared" not in plain["hyperparameters"]:
        settings["shared_ar1"] = False
    model = specification.regression.changed(**settings) if settings else specification.regression
    names = [variable.name for variable in latent_variables(model)]
    if LATENT_ERROR in groups.get("posterior", ()):
        names.append(LATENT_ERROR)
    posterior = unpack_posterior(stored, names, is_through_link=model.distribution is not None)
    stored.require_own_estimates(
        (plain["hyperparameters"], list(model.space.hypers)),
        (len(posterior.hyper), model.space.size),
        (len(posterior.latent.mean), len(model.columns.prior_mean)),
        (posterior.draws is None, bool(posterior.latent.bayesian_cov.size) or not posterior.latent.mean.size),
    )
    return specification, Fitted(posterior, specification.alignment, completed(model, posterior))


def _pack_model(alignment: Alignment, settings: Settings) -> Stored:
    description, table = alignment.as_given.description, alignment.as_given.rows.table
    data = xr.Dataset({"used": ("used_row", alignment.as_given.used)})
    drivers = pack_drivers([*description.drivers, *description.former])
    plain = {
        "formula": description.formula.source.original,
        **{name: as_plain(getattr(description, name)) for name in _DESCRIPTION},
        "errors": settings.errors,
        "errors_reason": settings.errors_reason,
        "ar1": settings.ar1,
        "arma": as_plain(settings.arma),
        "matern": settings.matern and picked(settings.matern, _MATERN),
        "event": description.event and picked(description.event, _EVENT),
        "apart": settings.apart,
        "distribution": settings.family,
        "smooths": {name: spline.kind for name, spline in alignment.smooths.splines.items()},
        "parts": {name: spline.kind for name, spline in alignment.parts.splines.items()},
        "priors": pack_priors(settings.priors),
        "account": alignment.account,
        "former_drivers": len(description.former),
        **pack_table(table, data),
        **drivers.plain,
    }
    groups = {"bayestf_data": data, **drivers.groups}
    # Eigenvectors differ between machines, so the bases that the coefficients belong to are kept with them.
    groups |= _pack_splines("smooth", alignment.smooths.splines) | _pack_splines("part", alignment.parts.splines)
    return Stored(plain, groups)


def _pack_splines(owner: str, splines: Mapping[str, Spline]) -> dict[str, xr.Dataset]:
    def arrays(spline: Spline) -> xr.Dataset:
        own = picked(spline, _SPLINE)
        return xr.Dataset({key: (_SPLINE[key], values) for key, values in own.items() if values is not None})

    return {f"bayestf_{owner}_{i}": arrays(spline) for i, spline in enumerate(splines.values())}


def _unpack_splines(owner: str, plain: dict[str, Any], groups: dict[str, xr.Dataset]) -> dict[str, Spline]:
    splines = {}
    for i, (name, kind) in enumerate(plain.get(f"{owner}s", {}).items()):
        arrays = groups[f"bayestf_{owner}_{i}"]
        splines[name] = Spline(kind, **{key: arrays[key].to_numpy() for key in _SPLINE if key in arrays})
    return splines


def _with_zeros_before_histories(plain: dict[str, Any]) -> dict[str, Any]:
    """Up to format 3, `since=` meant what it now does with outside="zero"."""
    drivers = [
        own | {"options": own["options"] | {"outside": "zero"}} if own["options"].get("since") else own
        for own in plain.get("drivers", ())
    ]
    return plain | {"drivers": drivers}


def _unpack_model(
    plain: dict[str, Any], groups: dict[str, xr.Dataset], aligned: Callable[..., Alignment]
) -> Specification:
    """The formula and the transforms pass through the same checks as typed ones."""
    data = groups["bayestf_data"]
    table = unpack_table(plain, data)
    if "former_drivers" not in plain:
        plain = _with_zeros_before_histories(plain)
    drivers: Any = unpack_drivers(plain, groups)
    present = len(drivers) - plain.get("former_drivers", 0)
    matern = Matern(**plain["matern"]) if plain.get("matern") else None
    options = {name: plain[name] for name in _DESCRIPTION if name in plain}
    options["event"] = Event(**plain["event"]) if plain.get("event") else None
    options |= {"drivers": drivers[:present], "former": drivers[present:]}
    description = Description(formula=Formula.parse(plain["formula"]), **options, matern=matern)
    splines = (_unpack_splines(owner, plain, groups) for owner in ("smooth", "part"))
    alignment = aligned(description, table, data["used"].to_numpy(), *splines)
    alignment.account = list(plain["account"])
    arma = from_text("errors", plain["arma"], ARMA) if plain.get("arma") else None
    settings = Settings(
        errors=plain["errors"],
        errors_reason=plain["errors_reason"],
        ar1=plain["ar1"],
        priors=unpack_priors(plain),
        arma=arma,
        matern=matern,
        apart=plain.get("apart", False),
        family=plain.get("distribution", "gaussian"),
    )
    return Specification(alignment, settings)
