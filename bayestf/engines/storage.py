"""What every engine's saved result shares. docs/reference/saving.md describes the format.

Every key of a saved file is a literal in a `storage` module, so that renaming a field cannot change the format.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayestf.core import priors
from bayestf.core.priors import Prior
from bayestf.core.records import Sample
from bayestf.data.drivers.kinds import DRIVERS, AnyDriver, Lags, Matrix
from bayestf.data.drivers.record import Record
from bayestf.inference.posterior import LatentFit, Posterior
from bayestf.io.netcdf import as_plain


class Stored(NamedTuple):
    plain: dict[str, Any]
    """What becomes JSON."""
    groups: dict[str, xr.Dataset]

    def require_own_estimates(self, *pairs: tuple[object, object]) -> None:
        """Each pair is something of the stored estimates, and the same of the model that was made again."""
        if any(stored != own for stored, own in pairs):
            raise ValueError("its estimates do not belong to its model")


def picked(source: object, keys: Iterable[str]) -> dict[str, Any]:
    return {key: getattr(source, key) for key in keys}


_PRIORS: dict[str, tuple[type[Prior], tuple[str, ...]]] = {
    "Normal": (priors.Normal, ("mu", "sigma")),
    "LogNormal": (priors.LogNormal, ("mu", "sigma")),
    "HalfNormal": (priors.HalfNormal, ("sigma",)),
    "HalfStudentT": (priors.HalfStudentT, ("nu", "sigma")),
    "LogUniform": (priors.LogUniform, ("lower", "upper")),
    "Beta": (priors.Beta, ("alpha", "beta")),
    "LKJ": (priors.LKJ, ("eta",)),
}


def pack_priors(named: Mapping[str, Prior]) -> dict[str, Any]:
    stored_as = {kind: (key, names) for key, (kind, names) in _PRIORS.items()}
    return {
        name: [stored_as[type(prior)][0], picked(prior, stored_as[type(prior)][1])] for name, prior in named.items()
    }


def unpack_priors(plain: dict[str, Any]) -> dict[str, Prior]:
    return {name: _PRIORS[key][0](**values) for name, (key, values) in plain["priors"].items()}


def pack_posterior(
    stored: Stored, posterior: Posterior, values: Iterable[str], arrays: Mapping[str, tuple[str, ...]]
) -> Stored:
    """Add those of its fields that an engine uses. The latent part of a sample lies in ArviZ's groups."""
    known = vars(posterior) | vars(posterior.latent) | {"theta": posterior.hyper}
    stored.plain["estimate"] = {key: known[key] for key in values} | {"converged": bool(posterior.converged)}
    own = {key: (dims, known[key]) for key, dims in arrays.items() if known[key] is not None}
    stored.groups["bayestf_estimate"] = xr.Dataset(own)
    if (sample := posterior.sample) is not None:
        # In a file, the kind of every posterior is "nuts", and "sampler" says what drew it.
        how = {"kind": "nuts", "sampler": sample.sampler} if sample.is_posterior else {"sampler": "NUTS"}
        keys = ("kind", "refit", "unit", "discarded", "units", "calibrated", "proper")
        stored.plain["sample"] = picked(sample, keys) | how
        group = stored.groups["bayestf_estimate"]
        group["hyper_draws"] = (("chain", "draw", "hyperparameter"), sample.hyper)
        for i, draws in enumerate(sample.free.values()):
            group[f"free_{i}"] = (("chain", "draw", *(f"free_{i}_{k}" for k in range(draws.ndim - 2))), draws)
        stored.plain["free"] = list(sample.free)
        if sample.rhat is not None:
            group.update({"rhat": ("quantity", sample.rhat), "ess": ("quantity", sample.ess)})
    return stored


def unpack_posterior(stored: Stored, latent_names: Sequence[str], *, is_through_link: bool = False) -> Posterior:
    """`latent_names` are the variables of ArviZ's posterior that make up a draw's latent part."""
    arrays = {str(key): own.to_numpy() for key, own in stored.groups["bayestf_estimate"].items()}
    known = {"criterion": "ml", "hyper": arrays.get("theta")} | stored.plain["estimate"] | arrays
    known["doubts"] = tuple(known.get("doubts", ()))
    of_latent, own = (
        {f.name: known[f.name] for f in fields(kind) if f.name in known} for kind in (LatentFit, Posterior)
    )
    sample = _unpack_sample(stored, latent_names, is_through_link)
    return Posterior(**own, latent=LatentFit(**of_latent), sample=sample)


def _unpack_sample(stored: Stored, latent_names: Sequence[str], is_through_link: bool) -> Sample | None:
    plain, groups = stored
    if "sample" not in plain:
        return None
    arrays, options = groups["bayestf_estimate"], dict(plain["sample"])
    sampler = options.pop("sampler", "NUTS")
    hyper = arrays["hyper_draws"].to_numpy()
    parts = [groups["posterior"][name].to_numpy().reshape(*hyper.shape[:2], -1) for name in latent_names]
    if options["kind"] == "nuts":
        is_approximate = sampler == "Gibbs" and is_through_link
        options |= {
            "kind": "gibbs-laplace" if is_approximate else {"NUTS": "nuts", "Gibbs": "gibbs", "PyMC": "pymc"}[sampler],
            "stats": {str(name): values.to_numpy() for name, values in groups["sample_stats"].data_vars.items()},
            "unit_loglik": groups["log_likelihood"].to_dataarray().to_numpy()[0]
            if "log_likelihood" in groups
            else None,
            "free": {name: arrays[f"free_{i}"].to_numpy() for i, name in enumerate(plain.get("free", ()))},
            "rhat": arrays["rhat"].to_numpy(),
            "ess": arrays["ess"].to_numpy(),
        }
    return Sample(hyper=hyper, latent=np.concatenate([np.empty((*hyper.shape[:2], 0)), *parts], axis=2), **options)


def pack_drivers(drivers: Sequence[AnyDriver]) -> Stored:
    groups = {}
    for i, driver in enumerate(drivers):
        record = driver.record
        arrays = {"values": (("key", "step"), record.values), "states": (("key", "step"), record.states)}
        arrays |= {f"input_{k}": (("key", "step"), grid) for k, grid in enumerate(record.inputs.values())}
        groups[f"bayestf_driver_{i}"] = xr.Dataset(
            arrays if isinstance(driver, Matrix) else arrays | {"times": ("step", record.times)}
        )
    return Stored({"drivers": [_pack_driver(driver) for driver in drivers]}, groups)


def unpack_drivers(plain: dict[str, Any], groups: dict[str, xr.Dataset]) -> tuple[AnyDriver, ...]:
    return tuple(
        _unpack_driver(entry, groups[f"bayestf_driver_{i}"]) for i, entry in enumerate(plain.get("drivers", ()))
    )


def _pack_driver(driver: AnyDriver) -> dict[str, Any]:
    options, record = driver.options(), driver.record
    if isinstance(driver, Lags):
        options["lags"] = list(driver.span)
    return {
        "kind": next(kind for kind, option in DRIVERS.items() if isinstance(driver, option)),
        "options": {name: as_plain(value) for name, value in options.items()},
        "step": record.step,
        "keys": record.keys,
        "inputs": list(record.inputs),
        "notes": record.notes,
        "doubts": record.doubts,
        "positions": as_plain(record.times) if isinstance(driver, Matrix) else None,
    }


def _unpack_driver(entry: dict[str, Any], arrays: xr.Dataset) -> AnyDriver:
    kind: Any = DRIVERS[entry["kind"]]
    times = np.array(entry["positions"], dtype=object) if kind is Matrix else arrays["times"].to_numpy()
    inputs = {name: arrays[f"input_{k}"].to_numpy() for k, name in enumerate(entry.get("inputs", ()))}
    record = Record(
        entry["step"],
        times,
        tuple(entry["keys"]),
        arrays["values"].to_numpy(),
        arrays["states"].to_numpy(),
        notes=tuple(entry.get("notes", ())),
        doubts=tuple(entry.get("doubts", ())),
        inputs=inputs,
    )
    return kind(**{"frame" if kind is Matrix else "table": record}, **entry["options"])
