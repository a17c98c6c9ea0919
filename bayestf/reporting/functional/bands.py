"""Several bands of β, side by side."""

from collections.abc import Sequence

from bayestf.core.errors import BayestfError
from bayestf.inference.spread import Band
from bayestf.reporting.bands import NamedBand
from bayestf.reporting.functional import tables
from bayestf.reporting.functional.fitted import FunctionalFitted

CAVEAT = (
    "The frequentist and bootstrap bands take β to lie in the functions that the fit uses. Where the data chose those, "
    "they are too narrow; the Bayesian and NUTS bands allow for the others. All take the eigenfunctions as known."
)


def gather_bands(results: Sequence[FunctionalFitted], name: object, series: object, level: float) -> list[NamedBand]:
    """A fit gives two bands, and draws give one."""
    bands: list[NamedBand] = []
    for fitted in results:
        own, groups = fitted.resolve(name), fitted.groups(series)
        if len(groups) > 1:
            raise BayestfError(
                f"Each group has its own β. Give one as series=, such as {fitted.model.options.groups[0]!r}."
            )
        if not tables.curve_axis(fitted).equals(tables.curve_axis(results[0])) or fitted.scalar != results[0].scalar:
            raise BayestfError("The results have different positions, so their bands do not compare.")
        for kind in ("frequentist", "bayesian") if fitted.sample is None else (None,):
            label, weights = fitted.band_name(kind), {groups[0]: 1.0}
            repeats = sum(band.label.partition(" (")[0] == label for band in bands)
            pair = [
                Band(*tables.curve_table(fitted, own, weights, level, flag, kind).to_numpy().T)
                for flag in (False, True)
            ]
            total = (
                tables.total_table(fitted, weights, None, None, level, kind, False).iloc[0] if fitted.scalar else None
            )
            bands.append(NamedBand(label + f" ({repeats + 1})" * bool(repeats), pair[0], pair[1], total))
    return bands
