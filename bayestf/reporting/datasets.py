"""A result as labelled arrays, and all that differs between ArviZ's two generations."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from bayestf.generalized.model import Generalized
from bayestf.regression.structures import Unstructured
from bayestf.regression.variables import LATENT_ERROR, latent_variables, response_name, variable_name
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.hurdle import HurdleFitted
from bayestf.reporting.sample_groups import DRAWS, sample_groups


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
    return found | sample_groups(sample, _posterior(fitted), response, model.units.kind, model.units.labels)


def hurdle_groups(fitted: HurdleFitted) -> dict[str, xr.Dataset]:
    """Names and dimensions begin with their part's. A unit's log-likelihood is that of both parts."""
    found = groups(fitted.presence)
    (first,), name = found["observed_data"], response_name(fitted.model, fitted.response)
    found["observed_data"] = found["observed_data"].rename({first: name}).copy(data={name: fitted.y})
    if fitted.sample is None:
        return found
    both = {"presence": found.copy(), "positive": groups(fitted.positive)}
    found["posterior"] = xr.merge(
        own["posterior"].rename({key: f"{part}_{key}" for key in own["posterior"].variables if key not in DRAWS})
        for part, own in both.items()
    )
    if (other := fitted.positive.sample) is not None and other.unit_loglik is not None:
        total, units = found["log_likelihood"][first].copy(), fitted.model.units.of_row[fitted.own]
        total.data[..., units[[rows[0] for rows in fitted.positive.model.units.rows]]] += other.unit_loglik
        found["log_likelihood"] = total.to_dataset(name=name)
        stats = [own["sample_stats"] for own in both.values()]
        found["sample_stats"] = stats[0][["energy", "lp"]] + stats[1][["energy", "lp"]]
        found["sample_stats"]["diverging"] = stats[0]["diverging"] | stats[1]["diverging"]
    return found


def _posterior(fitted: Fitted) -> xr.Dataset:
    model, sample = fitted.model, fitted.sample
    assert sample is not None
    posterior = xr.Dataset()
    for variable in latent_variables(model):
        values = sample.latent[..., variable.where].reshape(*sample.latent.shape[:2], *variable.shape)
        posterior[variable.name] = ((*DRAWS, *variable.coords), values)
        posterior.coords.update({name: np.array(labels) for name, labels in variable.coords.items()})
    if sample.kind == "nuts" and isinstance(model, Generalized) and model.errors_alone.pieces:
        posterior[LATENT_ERROR] = ((*DRAWS, "row"), sample.latent[..., -len(model.panel.y) :])
        posterior.coords["row"] = fitted.alignment.used
    if not fitted.hypers_vary:
        return posterior
    by_kind: dict[str, list[Any]] = {}
    for name, values in fitted.reported_draws.items():
        kind = name.partition("[")[0] if name.startswith(("sigma[", "corr[")) else name
        by_kind.setdefault(kind, []).append(values.reshape(sample.latent.shape[:2]))
    for name, arrays in by_kind.items():
        if name == "corr" and isinstance(model.errors.structure, Unstructured):
            posterior[name] = ((*DRAWS, "pair"), np.stack(arrays, axis=-1))
            posterior.coords["pair"] = model.errors.structure.pair_labels
        elif len(arrays) > 1:
            posterior[name] = ((*DRAWS, "series"), np.stack(arrays, axis=-1))
        elif name.removesuffix("_smoothing") not in model.settings.smoothing and np.ptp(arrays[0]):
            posterior[variable_name(name)] = (DRAWS, arrays[0])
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
