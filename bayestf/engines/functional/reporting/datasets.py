"""A functional regression's result as ArviZ's groups."""

import xarray as xr

from bayestf.core.names import variable_name
from bayestf.engines.datasets import DRAWS, sample_groups
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.inference.tables import coefficients


def arviz_groups(fitted: FunctionalFitted) -> dict[str, xr.Dataset]:
    """A surface is too large to keep for each draw, so it is there as its coefficients."""
    model, sample, subjects = fitted.model, fitted.sample, fitted.subjects
    response, points = variable_name(fitted.response), model.cohort.response
    if response in ("row", "unit", *DRAWS):
        response += "_observed"
    found = {"observed_data": xr.Dataset({response: ("row", points.values + subjects.offset[points.subject])})}
    if sample is None:
        return found
    shape = sample.hyper.shape[:2]
    names, places, shifts = coefficients(fitted)
    named = {name: sample.latent[..., place] + shift for name, place, shift in zip(names, places, shifts, strict=True)}
    named |= fitted.reported_draws
    posterior = xr.Dataset({variable_name(name): (DRAWS, values) for name, values in named.items()})
    own = sample.latent.reshape(*shape, *model.shape)[:, :, :, len(model.options.terms) :]
    for g, suffix in enumerate(() if model.options.null else model.suffixes):
        name, position = variable_name(fitted.name + suffix), f"{variable_name(fitted.name)}_position"
        if fitted.scalar:
            posterior[name] = ((*DRAWS, position), own[:, :, g, :, 0] @ model.settled.slope.functions.T)
            posterior.coords[position] = fitted.curve_axis.to_numpy()
        else:
            posterior[name] = ((*DRAWS, "function", "response_component"), own[:, :, g])
    return found | sample_groups(sample, posterior, response, "unit", subjects.units)
