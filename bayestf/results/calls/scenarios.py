"""The calls that read the mean response of many rows at once."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayestf.core import limits
from bayestf.core.errors import require_integer
from bayestf.engines.regression.panel_engine import PanelEngine
from bayestf.engines.regression.prediction.rows import NewRows, rows_of
from bayestf.engines.statespace.engine import StateEngine
from bayestf.results.calls.base import Calls, public


class ScenarioCalls(Calls):
    @public
    def scenario(
        self,
        changes: Mapping[str, str | float],
        new: pd.DataFrame | None = None,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The change in the mean response when the weather, or a covariate, is changed (docs/reference/scenarios.md).

        Parameters
        ----------
        changes
            From a column of the drivers' tables to what it becomes, as in ``{"temp": "temp + 2"}``. Every driver that
            is made from the column follows, through any transform. A covariate of the data can be changed too.
        new
            The rows to average over. By default, the fitted ones.
        by
            One or more columns of those rows. Each of their levels gets its own average.
        level
            Of the intervals.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper` of the difference, in the units of the formula's left side.

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> bool(fit.scenario({"soi": "soi + 5"})["lower"].item() > 0)
        True
        """
        return cast(PanelEngine | StateEngine, self._engine).scenario(changes, new, by, level)

    @public
    def aggregate(
        self,
        new: pd.DataFrame | None = None,
        weights: str | ArrayLike | None = None,
        by: str | Sequence[str] | None = None,
        *,
        drivers: Mapping[str, pd.DataFrame] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The weighted sum of the mean response over rows: a biomass index, or a regional yield.

        Parameters
        ----------
        weights
            A column of `new`, a number, or a number for each row, such as a cell's area. By default, one.
        new, by, level
            As in `scenario`. Where `by` is the model's time and `new` has no such column, it serves every period.
        drivers
            As in `predict`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`, for each level of `by`.

        Examples
        --------
        >>> means = bt.example_model().fit().aggregate(weights=0.25, by="year")  # of log rainfall in four states
        >>> means.loc[1901:1903, "estimate"].round(1).tolist()
        [6.1, 6.0, 6.2]
        """
        return self._panel.aggregate(new, weights, by, drivers, level)

    @public
    def draws(
        self,
        new: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | None = None,
        n: int = 1000,
        seed: int | None = None,
    ) -> np.ndarray:
        """Joint draws of the mean response, for any function of several rows.

        They hold what `predict`'s confidence intervals do, the field included, and no noise of single observations.

        Parameters
        ----------
        new, drivers
            As in `predict`.
        n, seed
            How many, and what makes them repeatable.

        Returns
        -------
        numpy.ndarray
            Of shape (n, rows).

        Examples
        --------
        >>> rows = pd.DataFrame({"year": [1999, 2000], "state": "Victoria"})
        >>> bt.example_model().fit().draws(rows, n=500, seed=1).shape
        (500, 2)
        """
        require_integer("n", n, 1, limits.DRAWS)
        rows = rows_of(self._panel.fitted, new)
        limits.require_memory(f"{n:,} draws of {len(rows):,} rows", 9.0 * n * len(rows), "Use aggregate(), or fewer.")
        return self._panel.joint_draws(NewRows(rows, drivers), int(n), seed)
