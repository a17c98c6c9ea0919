"""A state-space result as ArviZ's groups."""

import numpy as np
import xarray as xr

from bayestf.data.columns import label
from bayestf.graphs.names import variable_name
from bayestf.reporting.statespace.fitted import StateFitted

_DRAWS = ("chain", "draw")


def groups(fitted: StateFitted) -> dict[str, xr.Dataset]:
    model, data, sample = fitted.model, fitted.model.data, fitted.sample
    index = data.axis.index()
    times = index.to_numpy() if data.axis.kind in ("count", "number") else np.array(list(map(label, index)))
    found = {
        "observed_data": xr.Dataset({"y": (("time", "series"), data.y)}, {"time": times, "series": list(data.names)})
    }
    if sample is None:
        return found
    draws = dict(zip(_DRAWS, map(np.arange, sample.latent.shape[:2]), strict=True))
    variables = {variable_name(name): (_DRAWS, sample.hyper[..., i]) for i, name in enumerate(model.names)}
    states = ((*_DRAWS, "time", "state"), sample.latent.reshape(*sample.latent.shape[:2], len(times), -1))
    found["posterior"] = xr.Dataset(
        {**variables, "states": states}, draws | {"time": times, "state": list(model.states)}
    )
    if sample.stats:
        found["sample_stats"] = xr.Dataset({name: (_DRAWS, values) for name, values in sample.stats.items()}, draws)
    if sample.unit_loglik is not None:
        seen = times[np.isfinite(data.y).any(axis=1)]
        found["log_likelihood"] = xr.Dataset({"y": ((*_DRAWS, "step"), sample.unit_loglik)}, draws | {"step": seen})
    return found
