"""What a user asks of `to_pymc`, and the names that every explicit graph has. It needs no PyMC."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Tensor

PREDICTOR = "linear_predictor"
ADDED = "added_term"
DEPENDENT = f"mean_dependent_{ADDED}"
"""A graph has it where the added term is made from the graph's own variables."""
KEY = "bayestf_model"
"""A dimension of length one, whose label tells which model some draws are of."""
PROPER = " with proper priors"
"""It ends that label under ``proper=True``."""
EXTENSION = "bayestf_extension"
"""The saved group of a user's own variables."""
IN_LOGLIK = "in_log_likelihood"
"""An attribute of that group: the result's log-likelihood allows for them. Files before format 4 lack it."""
WIDE = 2.5
"""Under its proper prior, a flat term moves the predictor by about so many of the response's standard deviations."""

OwnTerm = Callable[[pd.DataFrame], Tensor]


def variable_name(name: str) -> str:
    """netCDF takes a slash for a folder, and PyMC a double colon for a nested model."""
    return name.replace("/", "÷").replace("::", ":")


@dataclass(frozen=True, kw_only=True)
class GraphOptions:
    collapsed: bool = False
    exact: bool = False
    proper: bool = False
    add: OwnTerm | Mapping[str, OwnTerm] | None = None
    new: Any = None
    drivers: Any = None

    @property
    def has_new_rows(self) -> bool:
        return self.new is not None or self.drivers is not None


def model_key(*parts: Array | str) -> str:
    """It tells models apart. An array counts through a few digits of a sum, which another machine will share."""

    def words(part: Array | str) -> str:
        if isinstance(part, str):
            return part
        values = np.nan_to_num(np.ravel(part)).astype(float)
        return f"{np.shape(part)} {values @ np.cos(np.arange(len(values))) + np.abs(values).sum():.8g}"

    return hashlib.sha256("|".join(map(words, parts)).encode()).hexdigest()[:10]
