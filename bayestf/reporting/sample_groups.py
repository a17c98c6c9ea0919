"""The ArviZ groups that the draws of every family have."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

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
