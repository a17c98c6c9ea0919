"""Remedies that several checks share. None offers what the model already has."""

from bayestf.families.regression.fitted.base import Fitted


def either(*options: str | bool) -> str:
    """The options that apply, as one sentence. One that does not is False."""
    sentence = ", or ".join(option for option in options if isinstance(option, str))
    return f"{sentence[0].upper()}{sentence[1:]}."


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
