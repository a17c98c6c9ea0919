"""The calls that read a result's curves, and say when they act."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from bayestf.core.errors import BayestfError, require_choice
from bayestf.engines.requests import View
from bayestf.reporting.curves import Curve, on_scale
from bayestf.reporting.timing import QUANTILES, probability_table, quantiles_table, shares_table, timing_table
from bayestf.results.calls.base import Calls, public

if TYPE_CHECKING:
    pass


class CurveCalls(Calls):
    @public
    def curve(
        self,
        name: str | None = None,
        simultaneous: bool = False,
        series: object = None,
        *,
        level: float = 0.95,
        band: str | None = None,
        per_sd: bool = False,
        at: object = None,
        scale: str = "link",
        parameter_uncertainty: bool = True,
        given: Mapping[str, object] | None = None,
        per: float = 1,
    ) -> pd.DataFrame:
        """The transfer function ψ: the effect of one more unit of the driver at each position.

        It also gives a smooth such as ``"s(depth)"``, a functional regression's β, and a smoothed MARSS state. A hurdle
        model's curves are effects on the log of the mean, zeros included, summed over the data's rows.

        Parameters
        ----------
        name
            A driver, smooth or state. It may be left out if there is only one.
        simultaneous
            Use the band that holds at all positions at once.
        series
            A series that has its own curve (``vary=``), or a group of a functional regression.
        level
            Of the intervals.
        band
            For a `Fit`: ``"bayesian"``, the default, or ``"frequentist"``.
        per_sd
            Give effects per standard deviation of the driver at each position.
        at
            For a smooth: your own values of its covariates, in place of a grid over the data.
        scale
            With ``"response"``, effects under a log or logit link are ratios of means or of odds. With
            ``"weights"``, a curve of `bt.Weights` is divided by its total.
        parameter_uncertainty
            For a MARSS `Fit`: False takes the estimates as known, as the R package does.
        given
            The value of a modifier (``by=``), as in ``{"year": 1990}``; or of a `bt.Surface`'s own driver, for the
            effect of that value against the reference. Without it, the curve is the mean slope over the data's rows.
        per
            Give effects per so many units of the driver, such as 10 mm.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`, by position.

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> fit.curve("soi").shape
        (24, 4)
        """

        def table(curve: Curve) -> pd.DataFrame:
            curve = curve.as_weights() if scale == "weights" else curve
            return _on_scale(curve.per(per).table(level, simultaneous), curve, scale)

        view = View(series, band, given, per_sd, at, parameter_uncertainty)
        return self._engine.by_group(self._engine.curves(name, view), table)

    @public
    def total(
        self,
        name: str | None = None,
        start: object = None,
        end: object = None,
        *,
        level: float = 0.95,
        band: str | None = None,
        per_sd: bool = False,
        series: object = None,
        scale: str = "link",
        given: Mapping[str, object] | None = None,
        per: float = 1,
    ) -> pd.DataFrame:
        """The curve summed over a stretch, or β's integral: the effect of one more unit throughout.

        Parameters
        ----------
        start, end
            The first and the last position, both included. By default, the whole window.
        name, level, band, per_sd, series, scale, given, per
            As in `curve`.

        Returns
        -------
        DataFrame
            One row of `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> bool(fit.total("soi", "06-01", "11-30")["lower"].item() > 0)
        True
        """

        def table(curve: Curve) -> pd.DataFrame:
            curve = curve.as_weights() if scale == "weights" else curve
            return _on_scale(curve.per(per).total(start, end, level), curve, scale)

        return self._engine.by_group(self._engine.curves(name, View(series, band, given, per_sd)), table)

    @public
    def windows(
        self,
        name: str | None = None,
        simultaneous: bool = True,
        *,
        level: float = 0.95,
        band: str | None = None,
        series: object = None,
        scale: str = "link",
        fdr: float | None = None,
        given: Mapping[str, object] | None = None,
        per: float = 1,
    ) -> pd.DataFrame:
        """The stretches where the band excludes zero, or those that `probability` picks.

        Parameters
        ----------
        fdr
            In place of the band: flag the largest set of days in which the expected proportion without an effect is
            below this. `bt.Weights` always uses it, by default at ``1 - level``. It holds under `bt.Adaptive`; a smooth
            curve spreads a sharp window over days that have no effect.
        name, simultaneous, level, band, series, scale, given, per
            As in `curve`.

        Returns
        -------
        DataFrame
            Each window's `start`, `end`, `sign`, `peak` and `peak_effect`, and its summed effect (mean, for a
            smooth).

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> set(fit.windows("soi")["sign"])
        {1}
        """

        def table(curve: Curve) -> pd.DataFrame:
            return on_scale(curve.per(per).windows(level, simultaneous, fdr), scale, curve.is_log_ratio)

        if fdr is not None and not (isinstance(fdr, numbers.Real) and 0 < fdr <= 0.5):
            raise BayestfError(f"fdr must be a share above 0 and at most 0.5, such as 0.05, not {fdr!r}.")
        return self._engine.by_group(self._engine.curves(name, View(series, band, given)), table)

    @public
    def modes(
        self,
        name: str | None = None,
        simultaneous: bool = True,
        *,
        level: float = 0.95,
        band: str | None = None,
        series: object = None,
        given: Mapping[str, object] | None = None,
    ) -> int:
        """Count the peaks above zero and the troughs below it at which the band excludes zero.

        Parameters
        ----------
        name, simultaneous, level, band, series, given
            As in `curve`.

        Returns
        -------
        int
        """
        return self._engine.one_curve(name, View(series, band, given)).modes(level, simultaneous)

    @public
    def difference(
        self,
        first: object = None,
        second: object = None,
        simultaneous: bool = False,
        *,
        level: float = 0.95,
        band: str | None = None,
    ) -> pd.DataFrame:
        """In a functional regression, one group's β less another's.

        Parameters
        ----------
        first, second
            The groups. If there are only two, they are taken in order.
        simultaneous, level, band
            As in `curve`.

        Returns
        -------
        DataFrame
            As from `curve`.
        """
        return self._functional.difference(None, first, second, band)[1].table(level, simultaneous)


def _on_scale(table: pd.DataFrame, curve: Curve, scale: str) -> pd.DataFrame:
    require_choice("scale", scale, ("link", "response", "weights"))
    return table if scale == "weights" else on_scale(table, scale, curve.is_log_ratio)


class TimingCalls(Calls):
    @public
    def timing(
        self,
        name: str | None = None,
        *,
        level: float = 0.95,
        band: str | None = None,
        series: object = None,
        given: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """The dates of each window, which reaches as far as the effect keeps a quarter of its peak.

        Window 1 has the highest peak, and is given even where no effect is likely. Another is given if some position
        of it has a `probability` of 0.8.

        Parameters
        ----------
        name, level, band, series, given
            As in `curve`.

        Returns
        -------
        DataFrame
            By window, and by ``"start"``, ``"peak"`` and ``"end"``. `estimate`, `lower` and `upper` are labels of
            positions, and `se` counts positions. Each window has its `sign`, and the highest `probability` within it.

        Examples
        --------
        >>> list(bt.example_model().fit().timing("soi").loc[1].index)
        ['start', 'peak', 'end']
        """
        curves = self._engine.curves(name, View(series, band, given))
        return self._engine.by_group(curves, lambda curve: timing_table(curve, level))

    @public
    def probability(
        self,
        name: str | None = None,
        *,
        band: str | None = None,
        series: object = None,
        given: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """The probability that each position has an effect of at least a tenth of the curve's largest.

        Parameters
        ----------
        name, band, series, given
            As in `curve`.

        Returns
        -------
        DataFrame
            That of a `positive` and of a `negative` effect, by position.

        Examples
        --------
        >>> list(bt.example_model().fit().probability("soi"))
        ['positive', 'negative']
        """
        return self._engine.by_group(self._engine.curves(name, View(series, band, given)), probability_table)

    @public
    def quantiles(
        self, name: str | None = None, q: float | Sequence[float] = QUANTILES, *, level: float = 0.95
    ) -> pd.DataFrame:
        """For `bt.Weights`: the positions by which the weights have summed to these shares.

        Parameters
        ----------
        q
            The shares. 0.5 gives the median date.
        name, level
            As in `curve`.

        Returns
        -------
        DataFrame
            By share. `estimate`, `lower` and `upper` are labels of positions, and `se` counts positions.
        """
        return quantiles_table(self._engine.one_curve(name), q, level)

    @public
    def shares(self, name: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """For `bt.Weights`: the share of the weights in each peak. Peaks part at the lowest point between them.

        Parameters
        ----------
        name, level
            As in `curve`.

        Returns
        -------
        DataFrame
            Each one's `start`, `peak` and `end`, and its share, in the order of the positions.
        """
        return shares_table(self._engine.one_curve(name), level)
