"""The ArviZ groups that the draws of every engine have, and all that differs between ArviZ's two generations."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from bayestf.core.imports import import_arviz
from bayestf.core.records import Sample

DRAWS = ("chain", "draw")


def sample_groups(
    sample: Sample, posterior: xr.Dataset, response: str, unit: str, labels: Iterable[object]
) -> dict[str, xr.Dataset]:
    """The log-likelihood has the name of the `response`, and a value for each `unit`."""
    found = {"posterior": posterior}
    if sample.stats:
        found["sample_stats"] = xr.Dataset({name: (DRAWS, values) for name, values in sample.stats.items()})
    if sample.unit_loglik is not None:
        found["log_likelihood"] = xr.Dataset({response: ((*DRAWS, unit), sample.unit_loglik)}, {unit: list(labels)})
    draws = dict(zip(DRAWS, map(np.arange, sample.latent.shape[:2]), strict=True))
    return {name: group.assign_coords(draws) for name, group in found.items()}


def to_arviz(datasets: dict[str, xr.Dataset]) -> Any:
    az = import_arviz()
    if az.__version__.startswith("0."):
        return az.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)


def group_of(idata: Any, name: str) -> xr.Dataset | None:
    """Of an `InferenceData` or a `DataTree`."""
    try:
        group = idata[name]
    except (KeyError, TypeError, IndexError):
        return None
    group = group.to_dataset() if isinstance(group, xr.DataTree) else group
    return group if isinstance(group, xr.Dataset) else None


def leave_one_out(idata: Any) -> tuple[np.ndarray, float, float]:
    """PSIS-LOO: each unit's elpd, the effective number of parameters, and the largest Pareto k."""
    az = import_arviz()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of high Pareto k, which the caller reports
        loo = az.loo(idata, pointwise=True)
    each, parameters = (loo.loo_i, loo.p_loo) if az.__version__.startswith("0.") else (loo.elpd_i, loo.p)
    return np.asarray(each), float(parameters), float(np.max(np.asarray(loo.pareto_k)))
