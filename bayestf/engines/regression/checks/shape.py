"""Whether a driver's effect is the straight line, fixed in time, that the model takes it for.

Each check tests the part that the remedy would add, from the residuals of the fit as it is.
"""

from collections.abc import Iterator

import numpy as np

from bayestf.core.arrays import Array
from bayestf.data.drivers.kinds import step_word
from bayestf.data.formula.parser import quoted
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.inference.estimate import optimum
from bayestf.engines.regression.inference.significance import alternatives_of, fitted_already, score_test
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.uncertainty import fixed_rng
from bayestf.reporting.findings import ALARM, Finding
from bayestf.reporting.words import pvalue_words
from bayestf.terms.base import Alternatives
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.modified import ModifiedPart, drift_spline
from bayestf.terms.parts import SHAPES, scanned_windows
from bayestf.terms.surface import NonlinearPart, value_spline

_SIMULATIONS = 1_999
_FEWEST_PERIODS = 12


def shape_findings(fitted: Fitted) -> Iterator[Finding]:
    model = fitted.model.twin()
    if not fitted.drivers:
        return
    fit = fitted.at_mode if model is fitted.model else model.around(optimum(model, "reml").z)
    shapes = int(np.clip(1_000_000 // len(model.panel.y), 2, SHAPES))  # many rows need few, and would fill the memory
    for curve in model.panel.design.drivers.values():
        yield from _nonlinear(fitted, model, fit, curve, shapes)
        yield from _drift(fitted, model, fit, curve, shapes)


def _nonlinear(
    fitted: Fitted, model: Regression, fit: Conditional, curve: DriverCurve, shapes: int
) -> Iterator[Finding]:
    design, values = model.panel.design, curve.columns.values
    if design.surface(curve.name) or np.isin(values, (values.min(), values.max())).all():
        return
    by_reading = alternatives_of(NonlinearPart.of(curve, value_spline(curve, None, 6), shapes), fit)
    alternatives = [by_reading, _bent_means(curve, fit.latent()[design.slices[curve.name]], 4 * shapes)]
    nuisance = np.column_stack([curve.columns.multiplier, fitted_already(model, curve.name)])
    test = score_test(model, fit, alternatives, fixed_rng(), _SIMULATIONS, nuisance)
    if test.pvalue < ALARM:
        driver = fitted.driver(curve.name)
        is_daily = step_word(driver) == "day"
        yield Finding(
            "nonlinear",
            f"The effect of {curve.name!r} is not a straight line in its value ({pvalue_words(test)}): it may have a "
            "threshold or an optimum. The curve shown is only its average slope.",
            "Transform it with transform=, or use by= in place of times= and give it form=bt.Surface()."
            if driver.times
            else "Give the driver form=bt.Surface()."
            + (' If it is the mean of some weeks that matters, add step="week" or "month".' if is_daily else ""),
        )


def _bent_means(curve: DriverCurve, estimate: Array, most: int) -> Alternatives:
    """The square and the cube of the driver's sum: over each of some windows, or with the fitted curve's weights."""
    windows = scanned_windows(len(curve.labels))
    widest = windows[:, np.argsort(-windows.sum(axis=0), kind="stable")[:most]]
    own = curve.columns
    sums = (own.values @ np.column_stack([estimate, widest]))[own.of_row]
    scores = (sums - sums.mean(axis=0)) / (sums.std(axis=0) + 1e-9 * np.abs(sums).max(axis=0) + 1e-300)
    bent = [power - scores * (power * scores).mean(axis=0) for power in (scores**2, scores**3 / 4)]
    columns = np.stack(bent, axis=2).reshape(len(sums), -1)
    fitted, *others = np.hsplit(np.eye(columns.shape[1]), sums.shape[1])
    return Alternatives(columns * own.multiplier[:, None], [[fitted], others])


def _drift(fitted: Fitted, model: Regression, fit: Conditional, curve: DriverCurve, shapes: int) -> Iterator[Finding]:
    alignment, panel = fitted.alignment, model.panel
    if alignment.times.kind == "label" or len(panel.steps) < _FEWEST_PERIODS:
        return
    times = panel.steps[panel.period, None].astype(float)
    for part in panel.design.modified(curve.name):
        if part.is_smooth and abs(np.corrcoef(part.seen[:, 0], times[:, 0])[0, 1]) > 0.9:
            return
    spline = drift_spline(times)
    part = ModifiedPart.of(curve, "drift", spline, times, curve.columns.mean(), shapes, modifier="time")
    # A trend of the response's own is no drift, so a quadratic one is partialled out.
    nuisance = np.column_stack([spline(times)[:, :2], fitted_already(model, curve.name)])
    test = score_test(model, fit, [alternatives_of(part, fit)], fixed_rng(), _SIMULATIONS, nuisance)
    if test.pvalue < ALARM:
        first, *others = (str(column.name) for column in alignment.rows.time_columns)
        time = f"years({quoted(first)})" if alignment.rows.times.kind == "date" and not others else quoted(first)
        yield Finding(
            "drift",
            f"The effect of {curve.name!r} changes over time ({pvalue_words(test)}): it may fade, grow or reverse. The "
            "curve shown is only its average.",
            f'Give the driver by="s({time})".',
        )
