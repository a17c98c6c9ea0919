"""Saving a result, and loading it. docs/saving.md describes the format."""

import os
from pathlib import Path
from typing import Any

from bayestf.api.functional_results import FunctionalResult
from bayestf.api.hurdle import HurdleDraws, HurdleFit, HurdleResult
from bayestf.api.marss_results import MarssResult
from bayestf.api.results import Draws, Result
from bayestf.core.errors import BayestfError
from bayestf.reporting.hurdle import PARTS


def save(result: Result, path: str | os.PathLike[str]) -> Path:
    from bayestf.api import netcdf

    return netcdf.write(path, *_packed(result))


def _packed(result: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    from bayestf.api import stored_functional, stored_marss, stored_regression, stored_sample

    if isinstance(result, HurdleResult):
        parts = {part: _packed(own) for part, own in result._parts.items()}
        groups = {f"{part}_{name}": group for part, (_, own) in parts.items() for name, group in own.items()}
        return {"family": "hurdle"} | {part: plain for part, (plain, _) in parts.items()}, result._groups() | groups
    family: Any = stored_marss if isinstance(result, MarssResult) else stored_regression
    family = stored_functional if isinstance(result, FunctionalResult) else family
    plain, groups = family.pack(result)
    if isinstance(result, Draws):
        stored_sample.pack_sample(result._sample, plain, groups["bayestf_estimate"])
    return plain, result._groups() | groups


def _unpacked(plain: dict[str, Any], groups: dict[str, Any]) -> Any:
    from bayestf.api import stored_functional, stored_marss, stored_regression

    if plain["family"] == "hurdle":
        own = (
            {name.removeprefix(f"{part}_"): group for name, group in groups.items() if name.startswith(part)}
            for part in PARTS
        )
        parts = [stored_regression.unpack(plain[part], found) for part, found in zip(PARTS, own, strict=True)]
        model = type(parts[0].model).__new__(type(parts[0].model))._join(*(part.model for part in parts))
        return (HurdleDraws if isinstance(parts[0], Draws) else HurdleFit)(model, *parts)
    family: Any = {"marss": stored_marss, "functional": stored_functional}.get(plain["family"], stored_regression)
    return family.unpack(plain, groups)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result that `save` wrote, in this release or an earlier one. The file can run no code."""
    from bayestf.api import netcdf

    if not isinstance(path, str | os.PathLike):
        raise BayestfError(f"load needs the path of a file, not {type(path).__name__}.")
    try:
        return _unpacked(*netcdf.read(Path(path)))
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
