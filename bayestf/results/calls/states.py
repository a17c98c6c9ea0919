"""The calls of results that have hidden states, or curves that are seen with noise."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayestf.engines.functional.inference import tables as subject_tables
from bayestf.engines.statespace.inference import tables as state_tables
from bayestf.engines.statespace.inference.future import Future
from bayestf.results.calls.base import Calls, public


class StateCalls(Calls):
    @public
    def states(
        self, kind: str = "smoothed", *, level: float = 0.95, parameter_uncertainty: bool = True, rotate: bool = False
    ) -> pd.DataFrame:
        """The states of a MARSS model.

        Parameters
        ----------
        kind
            Given all the data, or ``"filtered"``: given the data so far.
        level, parameter_uncertainty
            On a `Fit`, False takes the estimates as known, as the R package does.
        rotate
            Turn the trends of a factor analysis by varimax.

        Returns
        -------
        DataFrame
            By state and time. ``.attrs["uncertainty"]`` says what the intervals allow for.
        """
        return state_tables.states_table(self._marss.fitted, kind, level, parameter_uncertainty, rotate)

    @public
    def filled(self, *, level: float = 0.95, parameter_uncertainty: bool = True) -> pd.DataFrame:
        """A MARSS model's data, with an estimate and an interval for each missing value.

        Parameters
        ----------
        level, parameter_uncertainty
            As in `states`.

        Returns
        -------
        DataFrame
            By series and time.
        """
        return state_tables.filled_table(self._marss.fitted, level, parameter_uncertainty)

    @public
    def forecast(
        self,
        steps: int,
        c: pd.DataFrame | None = None,
        d: pd.DataFrame | None = None,
        interval: str = "confidence",
        *,
        level: float = 0.95,
        parameter_uncertainty: bool = True,
        of: str = "series",
        matrices: Mapping[str, Any] | None = None,
        drivers: Mapping[str, pd.DataFrame] | str | None = None,
    ) -> pd.DataFrame:
        """Forecast a MARSS model.

        Parameters
        ----------
        steps, of
            How many steps after the last, and whether of the ``"series"`` or the ``"states"``.
        c, d
            The future covariates: indexed by time, or one row for each step under a default index.
        interval, level, parameter_uncertainty
            As in `predict`.
        matrices
            Future values of matrices by name. Otherwise one that varies keeps its last value.
        drivers
            The future weather: new tables by driver's name, which cover whole windows; or ``"past"``, for past years
            drawn at random. By default, the drivers' own records.

        Returns
        -------
        DataFrame
            By series or state, and time.
        """
        future = Future.of(self._marss.fitted, steps, c, d, matrices, drivers)
        return state_tables.forecast_table(self._marss.fitted, future, of, interval, level, parameter_uncertainty)

    @public
    def loadings(self, rotate: bool | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """A MARSS model's Z.

        Parameters
        ----------
        rotate, level
            That of a factor analysis is turned by varimax, unless `rotate` is False.

        Returns
        -------
        DataFrame
            By state and series.
        """
        fitted = self._marss.fitted
        return state_tables.loadings_table(fitted, fitted.dfa if rotate is None else rotate, level)

    @public
    def denoised(self, subjects: object = None, *, level: float = 0.95) -> pd.DataFrame:
        """A functional regression's curves without their noise, given the responses too.

        Parameters
        ----------
        subjects, level
            One subject, a list, or all.

        Returns
        -------
        DataFrame
            By subject and position.
        """
        return subject_tables.denoised_table(self._functional.fitted, subjects, level)

    @public
    def scores(self) -> pd.DataFrame:
        """Each subject's expected scores on the eigenfunctions.

        Returns
        -------
        DataFrame
            By subject, with a column for each component.
        """
        return subject_tables.scores_table(self._functional.fitted)

    @public
    def eigenfunctions(self) -> pd.DataFrame:
        """The eigenfunctions of the curves, which are orthonormal in the integral over their axis.

        Returns
        -------
        DataFrame
            By position, with a column for each component.
        """
        fitted = self._functional.fitted
        basis = fitted.model.settled.basis
        return pd.DataFrame(basis.functions, fitted.curve_axis, subject_tables.components(basis.size), copy=True)
