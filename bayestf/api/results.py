"""`Fit` and `Draws`: what the results of every model share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError
from bayestf.core.records import Sample

if TYPE_CHECKING:
    import xarray as xr


class Result(ABC):
    """Tables have the columns `estimate`, `se`, `lower` and `upper`."""

    @property
    def params(self) -> pd.DataFrame:
        """The parameters by name, with 95% intervals."""
        return self.parameters()

    @abstractmethod
    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """`params` at another level."""

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one netCDF file, data included, that `bt.load` and ArviZ open."""
        from bayestf.api.storage import save

        return save(self, path)

    @abstractmethod
    def _groups(self) -> dict[str, "xr.Dataset"]:
        """ArviZ's groups."""


class Fit(Result):
    """A fit by penalized or maximum likelihood, with a normal approximation for its intervals."""

    @property
    @abstractmethod
    def loglik(self) -> float: ...

    @property
    @abstractmethod
    def _counts(self) -> tuple[float, int]:
        """The parameters that AIC counts, and the observations."""

    @property
    def aic(self) -> float:
        """-2·loglik + 2k. For a regression by REML or ML, k counts unpenalized coefficients and hyperparameters; by
        another criterion it is `edf` plus the error parameters.
        """
        return -2 * self.loglik + 2 * self._counts[0]

    @property
    def aicc(self) -> float:
        """`aic` with the small-sample correction; infinite without observations to spare."""
        k, observations = self._counts
        return self.aic + 2 * k * (k + 1) / (observations - k - 1) if observations > k + 1 else np.inf


class Draws(Result):
    """Draws from NUTS or from a bootstrap. Intervals are their quantiles."""

    _fitted: Any

    @property
    def _sample(self) -> Sample:
        return self._fitted.sample

    @property
    def kind(self) -> str:
        """``"nuts"``, or the kind of bootstrap."""
        return self._sample.kind

    @cached_property
    def idata(self) -> Any:
        """The draws in ArviZ's own type: `InferenceData` up to ArviZ 0.23, then `DataTree`.

        For NUTS, `log_likelihood` has one value for each period or step, so `az.loo` leaves those out whole.
        """
        from bayestf.reporting.datasets import to_arviz

        return to_arviz(self._groups())


Family = TypeVar("Family", bound=Result)


def of_family(results: Sequence[object], family: type[Family]) -> list[Family]:
    for result in results:
        if not isinstance(result, Result):
            raise BayestfError(f"Results of fit(), sample() or bootstrap() are needed, not {type(result).__name__}.")
        if not isinstance(result, family):
            raise BayestfError("These results are of different kinds of model, and do not compare.")
    return [result for result in results if isinstance(result, family)]
