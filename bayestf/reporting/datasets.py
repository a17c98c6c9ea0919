"""A result as labelled arrays, and all that differs between ArviZ's two generations."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from bayestf.regression.structures import Unstructured
from bayestf.regression.variables import latent_variables, response_name, variable_name
from bayestf.reporting.fitted import Fitted

_DRAWS = ("chain", "draw")


def groups(fitted: Fitted) -> dict[str, xr.Dataset]:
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
    draws = dict(zip(_DRAWS, map(np.arange, sample.latent.shape[:2]), strict=True))
    found["posterior"] = _posterior(fitted).assign_coords(draws)
    if sample.stats:
        found["sample_stats"] = xr.Dataset({name: (_DRAWS, values) for name, values in sample.stats.items()}, draws)
    if sample.unit_loglik is not None:
        unit = model.units.kind
        variables = {response: ((*_DRAWS, unit), sample.unit_loglik)}
        found["log_likelihood"] = xr.Dataset(variables, draws | {unit: list(model.units.labels)})
    return found


def _posterior(fitted: Fitted) -> xr.Dataset:
    model, sample = fitted.model, fitted.sample
    assert sample is not None
    posterior = xr.Dataset()
    for variable in latent_variables(model):
        values = sample.latent[..., variable.where].reshape(*sample.latent.shape[:2], *variable.shape)
        posterior[variable.name] = ((*_DRAWS, *variable.coords), values)
        posterior.coords.update({name: np.array(labels) for name, labels in variable.coords.items()})
    if not fitted.hypers_vary:
        return posterior
    by_kind: dict[str, list[Any]] = {}
    for name, values in fitted.reported_draws.items():
        kind = name.partition("[")[0] if name.startswith(("sigma[", "corr[")) else name
        by_kind.setdefault(kind, []).append(values.reshape(sample.latent.shape[:2]))
    for name, arrays in by_kind.items():
        if name == "corr" and isinstance(model.errors.structure, Unstructured):
            posterior[name] = ((*_DRAWS, "pair"), np.stack(arrays, axis=-1))
            posterior.coords["pair"] = model.errors.structure.pair_labels
        elif len(arrays) > 1:
            posterior[name] = ((*_DRAWS, "series"), np.stack(arrays, axis=-1))
        elif name.removesuffix("_smoothing") not in model.settings.smoothing and np.ptp(arrays[0]):
            posterior[variable_name(name)] = (_DRAWS, arrays[0])
    return posterior


def to_arviz(datasets: dict[str, xr.Dataset]) -> Any:
    import arviz as az

    if az.__version__.startswith("0."):
        return az.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)


def leave_one_out(idata: Any) -> tuple[np.ndarray, float, float]:
    """PSIS-LOO: each unit's elpd, the effective number of parameters, and the largest Pareto k."""
    import arviz as az

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of high Pareto k, which the caller reports
        loo = az.loo(idata, pointwise=True)
    each, parameters = (loo.loo_i, loo.p_loo) if az.__version__.startswith("0.") else (loo.elpd_i, loo.p)
    return np.asarray(each), float(parameters), float(np.max(np.asarray(loo.pareto_k)))
