"""Findings and remedies that several checks share. No remedy offers what the model already has."""

from bayestf.core.errors import capitalized
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.reporting.findings import Finding


def either(*options: str | bool) -> str:
    """The options that apply, as one sentence. One that does not is False."""
    sentence = ", or ".join(option for option in options if isinstance(option, str))
    return f"{capitalized(sentence)}."


def time_name(fitted: Fitted) -> str:
    return " and ".join(str(column.name) for column in fitted.alignment.rows.time_columns)


def more_time(fitted: Fitted) -> str:
    """What the formula could do about slow changes in the residuals."""
    if smooths := fitted.model.panel.smooths_of_time():
        return f"give {smooths[0].name} a larger k"
    return f"add a smooth of {time_name(fitted)} to the formula"


def sampling(fitted: Fitted, because: str = "") -> str | bool:
    return not fitted.is_posterior and f"use sample(){because}"


def simpler_errors(fitted: Fitted) -> str | bool:
    return not (fitted.model.errors.structure.compound or fitted.model.spatial) and 'use errors="exchangeable"'


def autocorrelated(fitted: Fitted, size: float, remedy: str) -> Finding:
    return Finding(
        "autocorrelation",
        f"The residuals are autocorrelated ({size:.2f} from one period to the next), so the bands may be the wrong "
        "width.",
        either(remedy, more_time(fitted)),
    )


def alike_within_periods(fitted: Fitted, *, has_series: bool = False) -> Finding:
    return Finding(
        "period-effect",
        "The rows of a period are high or low together, more than these errors allow, so bands are too narrow.",
        'Use errors="exchangeable".' if has_series else f"Add (1 | {time_name(fitted)}) to the formula.",
    )
