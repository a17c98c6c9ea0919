"""What a functional regression shows in its report."""

from collections.abc import Iterator, Sequence
from functools import partial

from bayestf.core.wording import worded
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.reporting import plots
from bayestf.reporting.curves import Curve
from bayestf.reporting.page import Section, pictured
from bayestf.reporting.plots.curves import draw_curves


def sections(fitted: FunctionalFitted, slopes: Sequence[tuple[str, Curve]]) -> Iterator[Section]:
    if slopes:
        note = "The band holds at all positions at once. β can be seen only in the ways in which the curves vary."
        yield pictured(
            f"Where {worded(fitted.name)} matters",
            partial(draw_curves, curves=slopes, level=0.95, simultaneous=True),
            note,
        )
    draw = partial(plots.denoised, fitted=fitted, wanted=None, level=0.95)
    yield pictured("Denoised curves", draw, "Six subjects, from low to high.")
    yield pictured(
        "Components", partial(plots.eigenfunctions, fitted=fitted), "The main ways in which the curves vary."
    )
    note = "If β has enough functions, the fit follows the data. Both are apart from any covariates."
    yield pictured("Covariance of response and curve", partial(plots.covariance, fitted=fitted), note)
