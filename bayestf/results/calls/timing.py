"""The calls that say when a curve acts."""

from collections.abc import Mapping, Sequence

import pandas as pd

from bayestf.engines.requests import View
from bayestf.reporting.timing import QUANTILES, probability_table, quantiles_table, shares_table, timing_table
from bayestf.results.calls.base import Calls, public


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
