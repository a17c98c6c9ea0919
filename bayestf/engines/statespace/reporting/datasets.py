"""A state-space result as ArviZ's groups."""

import numpy as np
import xarray as xr

from bayestf.core.graph_options import variable_name
from bayestf.engines.datasets import DRAWS, sample_groups
from bayestf.engines.statespace.inference.fitted import StateFitted


def arviz_groups(fitted: StateFitted) -> dict[str, xr.Dataset]:
    model, data, sample = fitted.model, fitted.model.data, fitted.sample
    times = data.axis.coordinate()
    found = {
        "observed_data": xr.Dataset({"y": (("time", "series"), data.y)}, {"time": times, "series": list(data.names)})
    }
    if sample is None:
        return found
    variables = {variable_name(name): (DRAWS, sample.hyper[..., i]) for i, name in enumerate(model.names)}
    drawn, coords = model.split_latent(sample.latent), {"time": times, "state": list(model.states)}
    posterior = xr.Dataset({**variables, "states": ((*DRAWS, "time", "state"), drawn["states"])}, coords)
    for name, term in model.forcing.terms.items() if model.forcing else ():
        position = f"{variable_name(name)}_position"
        posterior[variable_name(name)] = ((*DRAWS, position), drawn[name])
        posterior.coords[position] = np.array(term.curve.labels)
        if term.variation:
            posterior[variable_name(term.variation.name)] = ((*DRAWS, "state", position), drawn[term.variation.name])
    return found | sample_groups(sample, posterior, "y", "step", times[np.isfinite(data.y).any(axis=1)])
