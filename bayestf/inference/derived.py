"""Intervals for any function of a result's quantities."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion
from bayestf.inference.uncertainty import SampledUncertainty


class Quantities(dict[str, Any]):
    """Notes in `read` the names that are asked for."""

    def __init__(self, values: dict[str, Any], read: set[str]) -> None:
        super().__init__(values)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise BayestfError(f"The result has no parameter or curve {name!r}. {suggestion(name, self)}")
        self._read.add(name)
        return super().__getitem__(name)


def derive(
    function: Callable[[Mapping[str, Any]], Any],
    quantities: Iterator[Mapping[str, Any]],
    level: float,
    *,
    plug_in: bool,
) -> pd.DataFrame:
    """`quantities` are those at the estimate, and then at each draw. Without `plug_in`, the estimate is their mean."""
    if not callable(function):
        raise BayestfError('derive needs a function of the quantities by name, such as lambda p: p["temp"].sum().')
    at_estimate = function(next(quantities))
    values = np.array([_numbers(function(named)) for named in quantities])
    if not np.isfinite(values).all():
        share = (~np.isfinite(values)).any(axis=1).mean()
        raise BayestfError(f"The function is not finite for {share:.1%} of the draws.")

    band = SampledUncertainty(values).band(level)
    if plug_in:
        # A probability is the mean of a yes-or-no function, whose value at the estimate is only 0 or 1.
        yes_or_no = np.isin(values, (0, 1)).all(axis=0)
        band = band._replace(estimate=np.where(yes_or_no, band.estimate, _numbers(at_estimate)))
    has_several = np.ndim(at_estimate) or isinstance(at_estimate, dict)
    return band.table(pd.Series(at_estimate).index if has_several else pd.Index(["derived"]))


def _numbers(value: Any) -> Array:
    return np.ravel(np.asarray(list(value.values()) if isinstance(value, dict) else value, dtype=float))
