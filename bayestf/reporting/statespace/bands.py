"""Several bands of one state, side by side."""

from collections.abc import Sequence

import pandas as pd

from bayestf.core.errors import BayestfError
from bayestf.reporting.bands import NamedBand, bands_table
from bayestf.reporting.statespace.fitted import StateFitted
from bayestf.reporting.statespace.tables import state_band

CAVEAT = (
    "The plug-in band takes the parameters as known, as the R package MARSS does, so it is too narrow for short "
    "series. The Hessian and bootstrap bands add their uncertainty, but still fall short where a variance is near zero."
)


def gather_bands(results: Sequence[StateFitted], name: object, level: float) -> list[NamedBand]:
    """A fit gives two bands, and draws give one."""
    bands: list[NamedBand] = []
    for fitted in results:
        if fitted.model.data.axis != results[0].model.data.axis:
            raise BayestfError("The results have different times, so their bands do not compare.")
        for uncertain in (False, True) if fitted.sample is None and fitted.is_estimated else (True,):
            band = state_band(fitted, fitted.state(name), level, uncertain)
            repeats = sum(other.label.partition(" (")[0] == band.label for other in bands)
            bands.append(band._replace(label=band.label + f" ({repeats + 1})" * bool(repeats)))
    return bands


def widths_table(bands: list[NamedBand], times: pd.Index) -> pd.DataFrame:
    return bands_table(bands, times)[["width", "simultaneous_width"]]
