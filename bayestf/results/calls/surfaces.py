"""The calls that read a `bt.Surface`."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd

from bayestf.core.errors import BayestfError, checked_number
from bayestf.engines.requests import View
from bayestf.reporting.curves import on_scale
from bayestf.results.calls.base import Calls, public


class SurfaceCalls(Calls):
    @public
    def exposure(
        self,
        name: str | None = None,
        values: float | Sequence[float] | None = None,
        start: object = None,
        end: object = None,
        *,
        simultaneous: bool = False,
        level: float = 0.95,
        scale: str = "link",
        band: str | None = None,
        series: object = None,
        given: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """A surface summed over positions: the effect of one value throughout, against the reference.

        Parameters
        ----------
        values
            Of the driver. By default, 100 over its range. One beyond that range warns.
        start, end
            As in `total`.
        name, simultaneous, level, scale, band, series, given
            As in `curve`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`, by value.
        """
        surface = self._panel.surface_view(name, View(series, band, given))
        return on_scale(surface.exposure(values, start, end, level, simultaneous), scale, surface.slopes.is_log_ratio)

    @public
    def surface(
        self,
        name: str | None = None,
        values: float | Sequence[float] | None = None,
        *,
        level: float = 0.95,
        scale: str = "link",
        band: str | None = None,
        series: object = None,
        given: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """The effect of each value at each position, against the reference.

        Parameters
        ----------
        values
            Of the driver. By default, 25 over its range.
        name, level, scale, band, series, given
            As in `curve`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`, by value and position.
        """
        surface = self._panel.surface_view(name, View(series, band, given))
        return on_scale(surface.whole(values, level), scale, surface.slopes.is_log_ratio)

    @public
    def optimum(
        self,
        name: str | None = None,
        kind: str = "min",
        *,
        start: object = None,
        end: object = None,
        level: float = 0.95,
        band: str | None = None,
        series: object = None,
        given: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """The value at which `exposure` is least or greatest, between the driver's 1st and 99th percentile.

        It warns if that is an end of the range.

        Parameters
        ----------
        kind
            ``"min"`` or ``"max"``.
        name, start, end, level, band, series, given
            As in `exposure`.

        Returns
        -------
        DataFrame
            One row of `estimate`, `se`, `lower` and `upper`.
        """
        surface = self._panel.surface_view(name, View(series, band, given))
        stretch = surface.slopes.stretch(start, end)
        found = surface.optimum(kind, level, stretch)
        surface.warn_of_edge(found, kind, stretch)
        return found.table(pd.Index([kind], name=surface.name))

    @public
    def attributable(
        self, name: str | None = None, low: float | None = None, high: float | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """How much of a count is owed to a surface's values in a range, against the value at which it is least.

        It looks backward in time: each row is set beside what it would have been, had those values in its own window
        been at the `optimum`. The interval allows for the doubt about that optimum too.

        Parameters
        ----------
        low, high
            The range, with both ends included. By default, all values.
        name, level
            As in `curve`.

        Returns
        -------
        DataFrame
            The `fraction` and the `number`, of the fitted rows. For a response ``log(y)``, they are of y.
        """
        low = -math.inf if low is None else checked_number("low", low)
        high = math.inf if high is None else checked_number("high", high)
        if low > high:
            raise BayestfError(f"low={low:g} lies above high={high:g}.")
        surface = self._panel.surface_view(name)
        surface.warn_of_edge(surface.optimum("min", level), "min")
        return self._panel.attributable(surface, low, high, level)
