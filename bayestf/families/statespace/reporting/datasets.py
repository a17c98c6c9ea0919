"""A state-space result as ArviZ's groups."""

import numpy as np
import xarray as xr

from bayestf.core.names import variable_name
from bayestf.families.statespace.inference.fitted import StateFitted
from bayestf.io.columns import label
from bayestf.results.datasets import DRAWS, sample_groups


def arviz_groups(fitted: StateFitted) -> dict[str, xr.Dataset]:
    model, data, sample = fitted.model, fitted.model.data, fitted.sample
    index = data.axis.index()
    times = index.to_numpy() if data.axis.kind in ("count", "number") else np.array(list(map(label, index)))
    found = {
        "observed_data": xr.Dataset({"y": (("time", "series"), data.y)}, {"time": times, "series": list(data.names)})
    }
    if sample is None:
        return found
    variables = {variable_name(name): (DRAWS, sample.hyper[..., i]) for i, name in enumerate(model.names)}
    states = ((*DRAWS, "time", "state"), sample.latent.reshape(*sample.latent.shape[:2], len(times), -1))
    posterior = xr.Dataset({**variables, "states": states}, {"time": times, "state": list(model.states)})
    return found | sample_groups(sample, posterior, "y", "step", times[np.isfinite(data.y).any(axis=1)])
