"""Where the data contradict a curve of weights, or cannot carry loadings."""

from collections.abc import Iterator

import numpy as np

from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.inference.estimate import estimate
from bayestf.engines.regression.model.variables import loading_variables
from bayestf.reporting.findings import ALARM, Finding
from bayestf.terms.driver_curve import DriverCurve


def weight_findings(fitted: Fitted) -> Iterator[Finding]:
    if weighted := [term for term in fitted.model.panel.design.drivers.values() if term.is_weights]:
        twin = fitted.model.twin()
        smooth = Fitted(estimate(twin, "reml"), fitted.alignment, twin)
        for term in weighted:
            yield from _opposite_signs(fitted, smooth, term)
    for name, (_, sd) in loading_variables(fitted.model).items():
        if np.median(fitted.draws[:, sd.where]) > 2:
            yield Finding(
                "large-variation",
                f"The series' effects of {name!r} all but cancel. A loading is a ratio to their mean, so the loadings "
                "and the mean curve say little.",
                'Read each series\' own curve, with curve(series=...), or use vary="smooth".',
            )


def _opposite_signs(fitted: Fitted, smooth: Fitted, term: DriverCurve) -> Iterator[Finding]:
    sign = np.sign(fitted.latent.mean[fitted.model.panel.design.slices[term.name]].sum())
    band = smooth.curve_uncertainty(term.name, term.positions()).band(1 - ALARM)
    # A smooth curve overshoots beside a sharp peak, so a small dip is no sign.
    is_large = np.abs(band.estimate) > 0.25 * np.abs(band.estimate).max()
    opposite = (np.maximum(sign * band.lower, sign * band.upper) < 0) & is_large & ~term.uninformed
    if opposite.any():
        yield Finding(
            "opposite-signs",
            f"Weights give {term.name!r} one sign throughout, but a smooth curve has the other sign around "
            f"{term.labels[np.abs(band.estimate * opposite).argmax()]}.",
            "Use form=bt.Adaptive(), which allows both signs.",
        )
