"""What is doubtful about a fit, in plain words, each with a remedy."""

from collections.abc import Iterator

import numpy as np

from bayestf.core.errors import listing
from bayestf.engines.regression.checks.drivers import driver_findings, timing_findings
from bayestf.engines.regression.checks.remedies import autocorrelated, either, sampling, simpler_errors
from bayestf.engines.regression.checks.responses import family_findings
from bayestf.engines.regression.checks.shape import shape_findings
from bayestf.engines.regression.checks.spatial import additive_findings
from bayestf.engines.regression.checks.structure import structure_findings, weight_findings
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.residuals import DOMINANT, weights_table
from bayestf.engines.regression.fitted.separation import separation_findings
from bayestf.engines.regression.inference import diagnostics
from bayestf.reporting.findings import (
    ALARM,
    LEAST_AUTOCORRELATION,
    Finding,
)

_SIGNS = 0.03
"""The p-value under which the series show signs of having different curves."""


def numerical_findings(fitted: Fitted) -> Iterator[Finding]:
    yield from timing_findings(fitted)
    yield from separation_findings(fitted)
    if fitted.is_posterior:
        yield from _singular(fitted, np.median(fitted.hyper_draws, axis=0))
        return
    for doubt in fitted.posterior.doubts:
        yield Finding("collapse", doubt, 'The default, criterion="reml", does not have this fault.')
    if not fitted.posterior.converged and fitted.posterior.draws is not None:
        yield Finding(
            "convergence",
            "The fit's short chains disagree about the curve.",
            "Use sample(), with more draws if it warns.",
        )
    elif not fitted.posterior.converged:
        yield Finding(
            "convergence",
            "The optimiser stopped before it reached an optimum.",
            either(simpler_errors(fitted), "take terms out of the model", sampling(fitted)),
        )
    yield from _singular(fitted, fitted.posterior.hyper)


def _singular(fitted: Fitted, z: np.ndarray) -> Iterator[Finding]:
    errors = fitted.model.errors
    if fitted.model.distribution:
        return
    values = errors.values(z)[0]
    if (
        errors.is_singular(values, 2e-3)
        or values.cov.trace() + values.replicate < 1e-9 * fitted.model.columns.spread**2
    ):
        yield Finding(
            "singular",
            "The error covariance is nearly singular: some combination of the series is fitted almost exactly, "
            "so the bands may be too narrow.",
            either(
                "look for series that repeat one another",
                simpler_errors(fitted),
                any(
                    curve.prior and curve.name in fitted.drivers and not curve.term.shrinks
                    for curve in fitted.model.curves
                )
                and "use shrink=True",
                bool(fitted.model.variations) and "leave out vary=",
            ),
        )
    if errors.layout.replicates and values.replicate < 1e-6 * fitted.model.columns.spread**2:
        yield Finding(
            "duplicates",
            "The replicates of each period and series are identical.",
            "If they are rows entered twice, take the copies out.",
        )


def _residuals(fitted: Fitted) -> Iterator[Finding]:
    model, fit = fitted.model, fitted.conditional
    if model.distribution:
        return
    serial = diagnostics.autocorrelation(model, fit)
    by_means = (model.spatial or model.settings.apart) and len(fit.errors) > len(model.panel.steps)
    if (
        serial.pvalue < ALARM
        and abs(serial.size) > LEAST_AUTOCORRELATION
        and fitted.alignment.times.kind != "label"
        and not by_means
    ):
        remedy = "Use ar1=True"
        if model.errors.serial:
            single = len(fit.errors) == len(model.panel.steps) and model.layout.n_series == 1
            remedy = "Use errors=bt.ARMA(p, q) with higher orders" if single else "Add the response's own past"
        yield autocorrelated(fitted, serial.size, remedy)
    skewness, kurtosis, pvalue = diagnostics.non_normality(model, fit)
    if pvalue < ALARM and (abs(skewness) > 0.5 or abs(kurtosis) > 1):
        worst = fitted.alignment.used[np.abs(diagnostics.standardized_residuals(fit)).argmax()]
        yield Finding(
            "non-normal",
            f"The residuals are not normal (skewness {skewness:.1f}, excess kurtosis {kurtosis:.1f}); the "
            f"largest is in {fitted.alignment.rows.name(worst)}.",
            either(
                "check that row",
                fitted.response.isidentifier() and "transform the response (log or sqrt)",
                'give family=, such as "student_t"',
            ),
        )


def series_findings(fitted: Fitted) -> Iterator[Finding]:
    model, fit, labels = fitted.model, fitted.conditional, fitted.model.panel.series_labels
    if len(labels) == 1:
        return
    if not (model.errors.structure.correlated or model.settings.apart or model.distribution):
        shared = diagnostics.shared_period_effect(model, fit)
        if shared.pvalue < ALARM:
            yield Finding(
                "correlated-series",
                f"The series' residuals move together (correlation {shared.size:.2f}), which these errors "
                "ignore, so the bands are too narrow.",
                'Use errors="exchangeable" or "unstructured".',
            )
    common = [name for name in fitted.drivers if name not in model.varying]
    tests = {name: diagnostics.departures_from_curve(model, fitted.at_mode, name) for name in common}
    if tests:
        yield from _weights(fitted, *min(tests.values(), key=lambda test: test[0]))
    for name, (pvalue, each) in tests.items():
        if pvalue < ALARM:
            apart = [labels[i] for i in np.argsort(each) if each[i] <= max(each.min(), ALARM / len(labels))]
            yield Finding(
                "series-differ",
                f"Not all series share the curve of {name!r}. Most unlike the rest: {listing(apart, 3)}.",
                'Give the driver vary="smooth", or read the curve as a weighted average.',
            )


def _weights(fitted: Fitted, any_differs: float, each_differs: np.ndarray) -> Iterator[Finding]:
    """Unequal weights are efficient if the series share the curve. Given signs that they don't, they mislead."""
    model = fitted.model
    if model.spatial or model.variations or model.distribution or model.errors.structure.compound:
        return
    weights, remedy = weights_table(fitted), 'Compare with errors="exchangeable", which weights the series equally.'
    if weights.max() > DOMINANT and each_differs[weights.argmax()] < _SIGNS:
        yield Finding(
            "dominant-series",
            f"{weights.idxmax()!r} has {weights.max():.0%} of the weight in the shared curve, since its errors are the "
            "smallest. The curve is all but its own, and the other series seem to respond otherwise.",
            remedy,
        )
    # Chance alone gives small negative weights to many sound fits.
    negative = weights[diagnostics.weight_scores(model, fitted.conditional) < -1.645]
    if len(negative) and any_differs < _SIGNS:
        named = listing(f"{label} ({weight:.2f})" for label, weight in negative.items())
        yield Finding(
            "negative-weight",
            f"The error covariance gives negative weight to {named}. That is efficient if the series share the curve "
            "exactly, and they seem not to.",
            remedy,
        )


def _constant_series(fitted: Fitted) -> Iterator[Finding]:
    """A series that hardly varies passes for a precise one, and so pulls the shared curve to zero."""
    model = fitted.model
    if not fitted.drivers or model.distribution or model.spatial or not (still := model.panel.still_series()):
        return
    weights, takes_over = weights_table(fitted), ""
    if weights.idxmax() in still and weights.max() > 0.5:
        takes_over = f", and {weights.idxmax()!r} has {weights.max():.0%} of the weight in the shared curve"
    yield Finding(
        "constant-series",
        f"The response hardly varies in {listing(map(repr, still))}, beside the other series. That pulls the "
        f"curve towards zero{takes_over}.",
        "Leave out a series where nothing was there to respond, or put the series on one scale.",
    )


CHECKS = (
    *(structure_findings, additive_findings, family_findings),
    *(_residuals, series_findings, _constant_series, driver_findings, shape_findings, weight_findings),
)
"""Of the model, and then of the data."""
