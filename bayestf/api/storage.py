"""Saving a result, and loading it. docs/saving.md describes the format."""

import os
from pathlib import Path
from typing import Any

from bayestf.api.functional_results import FunctionalResult
from bayestf.api.marss_results import MarssResult
from bayestf.api.results import Draws, Result
from bayestf.core.errors import BayestfError


def save(result: Result, path: str | os.PathLike[str]) -> Path:
    from bayestf.api import netcdf, stored_functional, stored_marss, stored_regression, stored_sample

    family: Any = stored_marss if isinstance(result, MarssResult) else stored_regression
    family = stored_functional if isinstance(result, FunctionalResult) else family
    plain, groups = family.pack(result)
    if isinstance(result, Draws):
        stored_sample.pack_sample(result._sample, plain, groups["bayestf_estimate"])
    return netcdf.write(path, plain, result._groups() | groups)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result that `save` wrote, in this release or an earlier one. The file can run no code."""
    from bayestf.api import netcdf, stored_functional, stored_marss, stored_regression

    if not isinstance(path, str | os.PathLike):
        raise BayestfError(f"load needs the path of a file, not {type(path).__name__}.")
    try:
        plain, groups = netcdf.read(Path(path))
        family: Any = {"marss": stored_marss, "functional": stored_functional}.get(plain["family"], stored_regression)
        return family.unpack(plain, groups)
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
