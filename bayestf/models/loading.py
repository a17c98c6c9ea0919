"""Opening a saved result. docs/reference/saving.md describes the format."""

import os
from pathlib import Path

from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import EXTENSION
from bayestf.core.progress import in_progress
from bayestf.models.base import Model
from bayestf.models.functional import FunctionalRegression
from bayestf.models.gam import GAM
from bayestf.models.marss import MARSS
from bayestf.models.transfer import TransferFunction
from bayestf.results.result import Draws, Fit

_MODELS: dict[str, type[Model]] = {
    "transfer_function": TransferFunction,
    "gam": GAM,
    "marss": MARSS,
    "functional": FunctionalRegression,
}


def _opened(path: Path) -> Fit | Draws:
    from bayestf.engines.storage import Stored
    from bayestf.io import netcdf

    plain, groups = netcdf.read(path)
    family = plain["presence"]["family"] if plain["family"] == "hurdle" else plain["family"]
    if family not in _MODELS:
        raise BayestfError(f"it holds a kind of model, {family!r}, that this release does not know. Upgrade bayestf.")
    model, engine = _MODELS[family]._unpack(Stored(plain, groups))
    model = model._labelled(plain.get("own_labels", {}))
    engine = engine.with_posterior(extension=groups[EXTENSION]) if EXTENSION in groups else engine
    return Fit(model, engine) if engine.posterior.sample is None else Draws(model, engine)


@in_progress("Loading")
def load(path: str | os.PathLike[str]) -> Fit | Draws:
    """Open a result that `save` wrote, in this release or an earlier one. The file can run no code.

    Parameters
    ----------
    path
        Of the netCDF file.

    Returns
    -------
    Fit or Draws
        With its `model`.
    """
    if not isinstance(path, str | os.PathLike):
        raise BayestfError(f"load needs the path of a file, not {type(path).__name__}.")
    try:
        return _opened(Path(path))
    except BayestfError as error:
        raise BayestfError(f"{path} cannot be loaded: {error}") from error
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise BayestfError(f"{path} cannot be loaded: it is damaged or incomplete ({error!r:.200}).") from error
