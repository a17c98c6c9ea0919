"""The calls that read a `bt.Surface`."""

from collections.abc import Mapping, Sequence

import pandas as pd

from bayestf.results.calls.base import Calls, optional


class SurfaceCalls(Calls):
    @optional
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
        return self._forward("exposure", locals())

    @optional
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
        return self._forward("surface", locals())

    @optional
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
        return self._forward("optimum", locals())

    @optional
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
        return self._forward("attributable", locals())
