"""`compare_bands`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from bayestf.api.functional_results import FunctionalResult
from bayestf.api.marss_results import MarssResult
from bayestf.api.regression_result import fitted_of
from bayestf.api.results import Result, of_family
from bayestf.core.errors import BayestfError
from bayestf.reporting import bands, tables
from bayestf.reporting.functional import bands as slope_bands
from bayestf.reporting.functional.fitted import FunctionalFitted
from bayestf.reporting.functional.tables import curve_table
from bayestf.reporting.statespace import bands as state_bands
from bayestf.reporting.statespace.fitted import StateFitted
from bayestf.reporting.words import table_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BandComparison:
    """The bands of one curve, smooth or state.

    Attributes
    ----------
    table
        For each band: its mean pointwise and simultaneous width; and for a driver, the total effect, and the
        windows and modes that it flags.
    """

    def __init__(self, table: pd.DataFrame, caveat: str, draw: Callable[["Figure"], None]) -> None:
        self.table, self._caveat, self._draw = table, caveat, draw

    def __repr__(self) -> str:
        return f"{table_text(self.table)}\n\n{self._caveat}"

    def plot(self) -> "Figure":
        """One panel for each band, on a common scale."""
        from bayestf.reporting.plot_style import on_new_figure

        return on_new_figure(self._draw)


def compare_bands(
    *results: Result, name: str | None = None, level: float = 0.95, series: object = None
) -> BandComparison:
    """Bands side by side. A `Fit` gives both of its own: frequentist and Bayesian, or plug-in and Hessian for a state.

    With `series`, they are the bands of that series' or group's own curve.
    """
    if not results:
        raise BayestfError("compare_bands needs one or more results, as in compare_bands(fit, boot, post).")
    if isinstance(results[0], MarssResult):
        if series is not None:
            raise BayestfError("The bands of a MARSS model are those of a state. Give its name=.")
        return _of_states([result._fitted for result in of_family(results, MarssResult)], name, level)
    if isinstance(results[0], FunctionalResult):
        return _of_slopes([result._fitted for result in of_family(results, FunctionalResult)], name, series, level)
    fitted = [result.of_series(series) for result in fitted_of(results)]
    curve = fitted[0].resolve(name)
    named = bands.gather_bands(fitted, curve, level)

    def draw(figure: "Figure") -> None:
        from bayestf.reporting import plots

        plots.bands(figure, fitted[0], curve, named, level)

    return BandComparison(bands.bands_table(named, tables.positions(fitted[0], curve)), bands.CAVEAT, draw)


def _of_slopes(fitted: list[FunctionalFitted], name: str | None, series: object, level: float) -> BandComparison:
    named = slope_bands.gather_bands(fitted, name, series, level)
    index = curve_table(fitted[0], fitted[0].name, {0: 1}, level, False).index

    def draw(figure: "Figure") -> None:
        from bayestf.reporting.functional import plots

        plots.bands(figure, fitted[0], index, named, level)

    return BandComparison(bands.bands_table(named, index), slope_bands.CAVEAT, draw)


def _of_states(fitted: list[StateFitted], name: str | None, level: float) -> BandComparison:
    model = fitted[0].model
    state = model.states[fitted[0].state(name)]
    named = state_bands.gather_bands(fitted, name, level)

    def draw(figure: "Figure") -> None:
        from bayestf.reporting.statespace import plots

        plots.bands(figure, fitted[0], state, named, level)

    return BandComparison(state_bands.widths_table(named, model.data.axis.index()), state_bands.CAVEAT, draw)
