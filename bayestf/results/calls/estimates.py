"""The calls that read a result's parameters and predictions."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import BayestfError, require_choice, require_integer
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.regression.fitted.parameters import effects_table
from bayestf.engines.requests import Ahead, PredictOptions, SimulateOptions
from bayestf.engines.statespace.engine import StateEngine
from bayestf.reporting.findings import Findings
from bayestf.reporting.words import Text
from bayestf.results.calls.base import Calls, public
from bayestf.results.extended import all_findings, all_parameters, extended_summary


class EstimateCalls(Calls):
    @property
    def params(self) -> pd.DataFrame:
        """The `parameters`, with 95% intervals."""
        return self.parameters()

    @public
    def parameters(self, level: float = 0.95, *, scale: str = "link") -> pd.DataFrame:
        """Coefficients, then error and smoothing parameters. A MARSS model's have the R package's names.

        Parameters
        ----------
        level
            Of the intervals.
        scale
            With ``"response"``, effects under a log or logit link are ratios of means or of odds.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`, by name. From draws, a variance's estimate is its median.
        """
        return all_parameters(self._engine, level, scale)

    @public
    def summary(self, level: float = 0.95) -> str:
        """The model, its parameters, totals and windows, as text.

        Parameters
        ----------
        level
            Of the intervals.

        Returns
        -------
        str
        """
        is_extended = self._engine.posterior.extension is not None
        return Text(extended_summary(self._engine, level) if is_extended else self._engine.summary(level))

    @public
    def check(self) -> Findings:
        """Look for what is doubtful about the fit.

        Returns
        -------
        Findings
            Each in plain words, with a remedy. Its `ok` says that there is none.

        Examples
        --------
        >>> bt.example_model().fit().check().ok
        True
        >>> rain = bt.example_data()["rainfall"]
        >>> rain.loc[10, "rain_mm"] *= 100  # a misplaced decimal point
        >>> fit = bt.GAM("log(rain_mm) ~ 1", rain, time="year", series="state").fit()
        >>> [finding.kind for finding in fit.check()]  # the states also share wet and dry years
        ['period-effect', 'non-normal']
        """
        return Findings(all_findings(self._engine))

    @public
    def predict(
        self,
        new: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | pd.DataFrame | None = None,
        interval: str = "confidence",
        *,
        level: float = 0.95,
        part: str = "total",
        method: str | None = None,
        sigma: float | None = None,
        scale: str = "response",
        curves: pd.DataFrame | None = None,
        kind: str = "smoothed",
        parameter_uncertainty: bool = True,
        after: object = None,
    ) -> pd.DataFrame:
        """The formula's left side for new or fitted rows; or a MARSS model's fitted values.

        Parameters
        ----------
        new
            The rows, with their times, series and covariates. By default, the fitted ones.
        drivers
            New tables by driver's name. Each takes the place of the fitted record, and must cover whole windows.
        curves
            For a functional regression: the long table of the subjects' curves. It may also come second.
        interval, level
            ``"prediction"`` adds the noise of a new observation.
        part
            With Matérn errors the ``"total"`` is kriged, and is the ``"smooth"`` part (all the terms) plus the
            ``"field"``. A period that was not sampled has only what `ar1` or a persistent field carry over.
        method, sigma
            For a `Fit`: ``"normal"``, ``"t"``, ``"hessian"`` or ``"corrected"`` intervals, or those of a known
            `sigma` (docs/reference/results.md). The default is Student's t under REML, and otherwise normal.
        scale
            ``"link"`` gives the linear predictor. On the response's scale, the estimate is the mean over good and
            bad periods, and a prediction interval lies in the response's own support.
        kind, parameter_uncertainty
            For MARSS: ``"smoothed"``, ``"filtered"`` or ``"ahead"`` (given the steps before); and as in `states`.
        after
            For an `Event`: a date, or a column of dates, by which it has not yet happened. Its drivers' tables may end
            within the season, and the result also has the columns `date`, `earliest` and `latest`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`. ``.attrs["uncertainty"]`` says what the intervals allow for.

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> fit.predict(pd.DataFrame({"year": [2000], "state": ["Victoria"]}), interval="prediction").shape
        (1, 4)
        """
        require_choice("part", part, ("total", "smooth", "field"))
        require_choice("scale", scale, ("link", "response"))
        if part != "total" and interval == "prediction":
            raise BayestfError('A new observation has all its parts, so interval="prediction" needs part="total".')
        asked = PredictOptions(
            new, drivers, interval, level, part, method, sigma, scale, curves, kind, parameter_uncertainty, after
        )
        return self._engine.predict(asked)

    @public
    def simulate(
        self,
        n: int | None = None,
        seed: int | None = None,
        *,
        missing: bool = False,
        of: str = "series",
        steps: int | None = None,
        c: pd.DataFrame | None = None,
        d: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | str | None = None,
    ) -> pd.DataFrame:
        """New responses for the fitted rows: the posterior predictive.

        Parameters
        ----------
        n
            How many sets. The default is 200, or one for a MARSS model, whose `Fit` simulates at its estimates.
        seed
            Makes the result repeatable.
        missing
            For MARSS: leave gaps where the real data have them.
        of, steps, c, d, drivers
            For MARSS, as in `forecast`. With `steps`, each set goes on from the last step, with its own draw of the
            parameters, the curves and the last state.

        Returns
        -------
        DataFrame
            A column for each set; or for MARSS, tables like `y` under each set's number.
        """
        if n is not None:
            require_integer("n", n, 1, limits.DRAWS)
        engine = cast(RegressionEngine | StateEngine, self._engine)
        return engine.simulate(SimulateOptions(n and int(n), seed, missing, of, Ahead(steps, c, d, drivers)))

    @public
    def derive(
        self,
        function: Callable[[Mapping[str, Any]], Any],
        *,
        level: float = 0.95,
        steps: int | None = None,
        c: pd.DataFrame | None = None,
        d: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | str | None = None,
    ) -> pd.DataFrame:
        """An interval for any function of the parameters and curves.

        Parameters
        ----------
        function
            It is given a mapping from each name in `params` to a number, and from each curve's or state's name to a
            Series. ``"NAME_series"``, ``"GROUP_effect"``, ``"states"`` and MARSS's matrices are frames. It returns
            a number, or several in an array, dict or Series.
        level
            Of the intervals.
        steps, c, d, drivers
            For MARSS, as in `forecast`. The mapping then also has a drawn path of so many steps, in the frames
            ``"future_states"`` and ``"future"``, which is the series without their observation error.

        Returns
        -------
        DataFrame
            A row for each number. The estimate of a yes-or-no function is its probability.

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> bool(fit.derive(lambda p: p["soi"].sum() > 0)["estimate"].item() > 0.9)
        True
        """
        return self._engine.derive(function, level, Ahead(steps, c, d, drivers))

    @public
    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The effects of a term such as (1 + x | group).

        Parameters
        ----------
        group
            It may be left out if there is only one.
        level
            Of the intervals.

        Returns
        -------
        DataFrame
            By level and term.
        """
        return effects_table(self._regression.fitted, group, level)
