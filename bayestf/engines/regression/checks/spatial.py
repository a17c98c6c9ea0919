"""What is doubtful about smooths, Matérn errors, and rows that are taken as independent of their period."""

from collections.abc import Iterator

import numpy as np

from bayestf.engines.regression.checks.remedies import alike_within_periods, either, more_time
from bayestf.engines.regression.covariances.spatial import NU_LIMITS, SpatialErrors
from bayestf.engines.regression.data.sites import is_in_degrees
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.residuals import (
    coordinate_names,
    field_names,
    ljung_box_table,
    neighbour_correlation,
    practical_range,
)
from bayestf.engines.regression.inference import diagnostics
from bayestf.reporting.findings import ALARM, Finding


def additive_findings(fitted: Fitted) -> Iterator[Finding]:
    model = fitted.model
    for name, block in fitted.smooths.items():
        size, edf = len(block.labels), fitted.latent.term_edf[name]
        if edf > max(0.9 * size, 2.5) and len(np.unique(block.seen, axis=0)) > size + 2:
            yield Finding(
                "basis",
                f"{name} uses {edf:.1f} of its {size} degrees of freedom, so it may be too stiff.",
                f"Try k={2 * size + 2}, and see whether the curve changes.",
            )
    if model.spatial:
        yield from _matern(fitted, model.spatial)
    else:
        yield from _ignored_field(fitted)
    if (model.spatial or model.settings.apart) and fitted.timed and not model.distribution:
        yield from _periods(fitted)


def _ignored_field(fitted: Fitted) -> Iterator[Finding]:
    if (names := coordinate_names(fitted)) is None or fitted.model.errors.structure.free_weights:
        return
    size, pvalue = neighbour_correlation(fitted, *names)
    if pvalue < ALARM and size > 0.05:
        lonlat = ", lonlat=True" if is_in_degrees(fitted.alignment.table, *names) else ""
        yield Finding(
            "spatial-correlation",
            f"The residuals of rows that lie close in {names[0]} and {names[1]} are alike (correlation {size:.2f}), "
            "which these errors ignore, so the bands may be too narrow.",
            f"If those are coordinates, see variogram(), and use errors=bt.Matern({names[0]!r}, {names[1]!r}{lonlat}).",
        )


def _matern(fitted: Fitted, errors: SpatialErrors) -> Iterator[Finding]:
    named, sampled = errors.reported(fitted.posterior.hyper), fitted.is_posterior
    total = named["sigma2"] + named["nugget"] + named.get("sigma2_persistent", 0)
    for suffix, field in field_names(errors.matern).items():
        reach = practical_range(named[f"range{suffix}"], named["nu"])
        if named[f"sigma2{suffix}"] < 0.01 * total or reach < errors.spacing:
            yield Finding(
                "no-field",
                f"The data show no {field}: its variance is near zero, or its range shorter than the sites' spacing.",
                "Leave out persistent=True." if suffix else "Compare with a model without it, by bt.compare.",
            )
            return
        if reach > 3 * errors.places.extent and not sampled:
            yield Finding(
                "long-range",
                f"The {field} reaches far beyond the sites, so its variance and range cannot be told apart, and the "
                "intercept is all but unknown. Predictions among the sites are sound.",
                "Add the coordinates to the formula, or use sample(), whose priors hold the range.",
            )
    if errors.matern.nu is None and not sampled and not 1.05 * NU_LIMITS[0] < named["nu"] < 0.95 * NU_LIMITS[1]:
        yield Finding(
            "smoothness",
            f"The data do not settle nu: it is at its limit of {named['nu']:.2g}, and the range depends on it.",
            f"Fix it, as in Matern(..., nu={2.5 if named['nu'] > 1 else 0.5}), or use sample().",
        )
    if (
        errors.matern.nugget
        and not fitted.model.distribution
        and named["nugget"] < 1e-6 * total
        and len(np.unique(errors.places.cell)) < len(errors.places.cell)
    ):
        yield Finding(
            "duplicates",
            "The rows of each period and site are identical, so the nugget is estimated as zero.",
            "If they are rows entered twice, take the copies out.",
        )


def _periods(fitted: Fitted) -> Iterator[Finding]:
    model, periods = fitted.model, len(fitted.model.panel.steps)
    if (
        periods - model.columns.shared_flat >= 6
        and fitted.alignment.times.kind != "label"
        and len(model.panel.y) > periods
    ):
        test = ljung_box_table(fitted, None)
        if test["pvalue"].iloc[-1] < ALARM:
            yield Finding(
                "autocorrelation",
                f"The periods' mean residuals are autocorrelated (Ljung-Box p = {test['pvalue'].iloc[-1]:.2g} up to "
                f"lag {len(test)}), so the bands may be the wrong width.",
                either(bool(model.spatial) and not model.errors.ar1 and "use ar1=True", more_time(fitted)),
            )
    coupled = model.spatial is not None and model.spatial.coupled
    if (
        not (coupled or model.has_random_periods)
        and len(model.panel.y) > periods
        and diagnostics.period_effect(model, fitted.conditional) < ALARM
    ):
        yield alike_within_periods(fitted)
