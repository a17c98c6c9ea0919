"""A hurdle model's result as ArviZ's groups."""

import xarray as xr

from bayestf.core.records import is_explicit
from bayestf.engines.datasets import DRAWS
from bayestf.engines.hurdle.prediction import Parts
from bayestf.engines.regression.model.variables import response_name
from bayestf.engines.regression.reporting.datasets import arviz_groups


def hurdle_groups(parts: Parts) -> dict[str, xr.Dataset]:
    """Names and dimensions begin with their part's. A unit's log-likelihood is that of both parts."""
    found = arviz_groups(parts.presence)
    (first,), name = found["observed_data"], response_name(parts.presence.model, parts.positive.response)
    found["observed_data"] = found["observed_data"].rename({first: name}).copy(data={name: parts.y})
    if parts.presence.sample is None:
        return found
    both = {"presence": found.copy(), "positive": arviz_groups(parts.positive)}
    found["posterior"] = xr.merge(
        own["posterior"].rename({key: f"{part}_{key}" for key in own["posterior"].variables if key not in DRAWS})
        for part, own in both.items()
    )
    if (other := parts.positive.sample) is not None and other.unit_loglik is not None:
        total, units = found["log_likelihood"][first].copy(), parts.presence.model.units.of_row[parts.positive_rows]
        total.data[..., units[[rows[0] for rows in parts.positive.model.units.rows]]] += other.unit_loglik
        found["log_likelihood"] = total.to_dataset(name=name)
    if other is not None and other.stats and not is_explicit(other):  # PyMC samples both parts at once
        stats = [own["sample_stats"] for own in both.values()]
        found["sample_stats"] = stats[0][["energy", "lp"]] + stats[1][["energy", "lp"]]
        found["sample_stats"]["diverging"] = stats[0]["diverging"] | stats[1]["diverging"]
    return found
