"""Links between a response's mean and its linear predictor η."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from bayestf.core.arrays import Array


@dataclass(frozen=True)
class Link:
    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    """Of the inverse."""
    predictor_words: str
    """What η is, with {} for the response's name."""
    ratio_words: str | None = None
    """What exp of an effect is, if it means something."""
    ratio_of_words: str = "{}"
    """What that ratio multiplies."""


def _logistic_density(eta: Array) -> Array:
    return expit(eta) * expit(-eta)


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like, "{}")
LOG = Link("log", np.log, np.exp, np.exp, "log mean {}", "a ratio of means")
LOGIT = Link("logit", logit, expit, _logistic_density, "log-odds of {}", "an odds ratio", "the odds of {}")
