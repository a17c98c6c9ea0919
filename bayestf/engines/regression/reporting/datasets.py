"""A regression's result as ArviZ's groups."""

import numpy as np
import xarray as xr

from bayestf.core.graph_options import variable_name
from bayestf.engines.datasets import DRAWS, sample_groups
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.model.variables import LATENT_ERROR, latent_variables, response_name


def arviz_groups(fitted: Fitted) -> dict[str, xr.Dataset]:
    """ArviZ's groups. A fit has only its observed data."""
    model, sample = fitted.model, fitted.sample
    panel, response = model.panel, response_name(model, fitted.response)
    places = {"period": np.array(panel.period_labels)[panel.period]}
    if fitted.alignment.description.series:
        places["series"] = np.array(panel.series_labels)[panel.design.series]
    coords = {"row": fitted.alignment.used} | {f"row_{name}": ("row", labels) for name, labels in places.items()}
    found = {"observed_data": xr.Dataset({response: ("row", panel.y)}, coords)}
    if sample is None:
        return found
    return found | sample_groups(sample, _posterior(fitted), response, model.units.kind, model.units.labels)


def _posterior(fitted: Fitted) -> xr.Dataset:
    model, sample = fitted.model, fitted.sample
    assert sample is not None
    posterior = xr.Dataset()
    for variable in latent_variables(model):
        values = sample.latent[..., variable.where].reshape(*sample.latent.shape[:2], *variable.shape)
        posterior[variable.name] = ((*DRAWS, *variable.coords), values)
        posterior.coords.update({name: np.array(labels) for name, labels in variable.coords.items()})
    if sample.is_posterior and isinstance(model, Generalized) and model.errors_alone.components:
        posterior[LATENT_ERROR] = ((*DRAWS, "row"), sample.latent[..., -len(model.panel.y) :])
        posterior.coords["row"] = fitted.alignment.used
    if not fitted.hypers_vary:
        return posterior
    reported = {name: values.reshape(sample.latent.shape[:2]) for name, values in fitted.reported_draws.items()}
    for hyper in model.errors.hypers:
        if hyper.dimension:
            labels = list(model.errors.structure.coords[hyper.dimension])
            entries = [reported.pop(f"{hyper.name}[{label}]") for label in labels]
            posterior[hyper.name] = ((*DRAWS, hyper.dimension), np.stack(entries, axis=-1))
            posterior.coords[hyper.dimension] = labels
    for name, values in reported.items():
        if name.removesuffix("_smoothing") not in model.settings.smoothing and np.ptp(values):
            posterior[variable_name(name)] = (DRAWS, values)
    return posterior
