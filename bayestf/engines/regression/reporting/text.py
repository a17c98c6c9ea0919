"""A model and its results as plain text."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from bayestf.core.errors import count, listing
from bayestf.core.forms import Surface
from bayestf.core.priors import Flat
from bayestf.data.drivers.kinds import AnyDriver, Lags, Matrix, step_word
from bayestf.data.drivers.windows import resolved_example
from bayestf.engines.regression.covariances.error_model import WITHIN_PERIODS
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.data.description import Description
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.parameters import params_table
from bayestf.engines.regression.fitted.residuals import DOMINANT, weights_table
from bayestf.engines.regression.generalized.latent_effects import LatentErrors
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.prediction.means import typical_words
from bayestf.engines.regression.reporting.curves import driver_view, series_totals
from bayestf.engines.regression.reporting.parts import DriverParts
from bayestf.inference.timing import LIKELY
from bayestf.reporting.curves import Curve, on_scale
from bayestf.reporting.timing import QUANTILES, quantiles_table, shares_table, timing_table
from bayestf.reporting.words import account_lines, as_text, band_name, sample_line, table_text
from bayestf.responses.base import IDENTITY


def describe(alignment: Alignment, model: Regression) -> list[tuple[str, str]]:
    """The model as (heading, statement) pairs."""
    description, design = alignment.description, model.panel.design
    lines = [("Model", _equation(alignment, model))]
    if distribution := model.distribution:
        words = distribution.words
        if distribution.parameters:
            words += f" with {' and '.join(distribution.parameters)} estimated"
        trials = f"; trials in {description.trials}" if description.trials else ""
        lines.append(("Family", f"{words}; {distribution.link.name} link{trials}"))
    lines.append(("Data", _sizes(description, model)))
    lines += [("", note) for note in _layout_notes(description, model)]
    for driver in description.drivers:
        lines.append(("Driver", "; ".join(_driver_parts(driver, model))))
        lines.append(("", f"Window, {resolved_example(driver, alignment.rows, int(alignment.used[0]))}"))
    lines += [
        ("Smooth", f"{name}: {smooth.describe(model.settings.chosen)}") for name, smooth in design.smooths.items()
    ]
    for term in model.effects:
        lines.append(("Random", f"{term.term}: {count(len(term.levels), 'level')} ({listing(term.levels, 4)})"))

    errors = matern_words(model.spatial) if model.spatial else _panel_errors(model)
    if model.settings.errors_reason:
        errors += f" (chosen automatically: {model.settings.errors_reason})"
    if model.settings.ar1:
        errors += ", with AR(1) between periods"
    if model.errors.shared_ar1:
        errors += " (ar1_shared for what the series share, and ar1 for their departures from it)"
    if model.errors.serial:
        errors += f"; one step in time is {alignment.times.step_words(alignment.period_values)}"
    normals = [f"{design.fixed_names[i]} ~ {prior}" for i, prior in model.columns.normals.items()]
    normals += [f"{name}_level ~ {level.prior}" for name, level in model.columns.levels.items()]
    lines += [("Errors", errors), ("Priors", "; ".join([*hyper_priors(model), *normals, "other coefficients flat"]))]
    return lines + account_lines([*alignment.account, *model.notes])


def _equation(alignment: Alignment, model: Regression) -> str:
    description, terms = alignment.description, []
    if model.panel.intercepts:
        terms.append("Intercept[series]" if alignment.own_intercepts else "Intercept")
    terms += description.formula.term_names
    if not description.presence:
        terms += [offset.name for offset in description.formula.offsets]
    terms += map(_term, description.drivers)
    if model.errors.size:
        terms.append("error")
    link = model.distribution.link if model.distribution else IDENTITY
    return f"{link.predictor_words.format(description.response)} = {' + '.join(terms)}"


def _sizes(description: Description, model: Regression) -> str:
    panel = model.panel
    sizes = count(len(panel.y), "row")
    if model.spatial:
        sizes += f" at {count(len(model.spatial.places.sites), 'site')}"
    if description.time is not None:
        sizes += f" in {count(len(panel.steps), 'period')} ({panel.period_labels[0]} to {panel.period_labels[-1]})"
    if description.series:
        sizes += f" and {len(panel.series_labels)} series ({listing(panel.series_labels)})"
    return sizes


def _layout_notes(description: Description, model: Regression) -> Iterator[str]:
    if description.weights:
        yield f"Rows are weighted by {description.weights}."
    if model.spatial and (repeats := len(model.panel.y) - len(np.unique(model.spatial.places.cell))):
        yield f"{count(repeats, 'row')} repeat a site within a period. They share its field, not its nugget."
    if model.settings.errors_by_period and (empty := int((model.layout.counts == 0).sum())):
        yield f"The panel is unbalanced: {empty:,} of its {model.layout.counts.size:,} cells have no row."
    if model.layout.replicates:
        shared = model.layout.counts[model.layout.counts > 1]
        yield (
            f"{shared.sum():,} rows are replicates, in {count(len(shared), 'cell')} of one period and "
            "series. Those of a cell share a random effect."
        )


def _panel_errors(model: Regression) -> str:
    if not isinstance(model.errors, LatentErrors):
        return str(model.settings.arma or model.settings.errors)
    if not model.errors.size:
        return "none but the family's own"
    if model.layout.n_series == 1 and not model.layout.replicates:
        return "on the link scale, an effect of each period"
    name = model.settings.errors
    name = WITHIN_PERIODS.get(name, name) if model.panel.has_period_effects else name
    kind = f"{name} effects of each period and series"
    return f"on the link scale, {kind if model.errors.of_cells else 'an effect of each period that the series share'}"


def matern_words(errors: SpatialErrors) -> str:
    matern = errors.matern
    where = f"Matérn in {' and '.join(matern.columns)}"
    parts = [f"{where} (chords on the globe, in km)" if matern.lonlat else where]
    parts.append("nu estimated" if matern.nu is None else f"nu = {matern.nu:g}")
    parts.append("a nugget" if matern.nugget else "no nugget")
    if matern.persistent:
        parts.append("a second field that persists across periods")
    if errors.route == "vecchia":
        parts.append(f"Vecchia approximation with {errors.neighbours} neighbours")
    return "; ".join(parts)


def hyper_priors(model: Regression) -> list[str]:
    joint = model.space.joint
    together = [f"{' and '.join(joint.names)} {joint}"] if joint else []
    proper = [own for own in model.space.separate if not isinstance(own.prior, Flat)]
    factors = [f" × {own.per[0]:.3g}^{own.per[1]}" if own.per else "" for own in proper]
    return together + [f"{own.name}{factor} ~ {own.prior}" for own, factor in zip(proper, factors, strict=True)]


def _term(driver: AnyDriver) -> str:
    times = f"{driver.times}·" if driver.times else ""
    curve, centred = "ψ" if driver.vary is None else "φ", f"({times}{driver.name}_j - its mean)"
    terms = [f"{times}Σ_j {curve}_j·{driver.name}_j"]
    if isinstance(driver.form, Surface):
        terms.append(f"Σ_j f_j({driver.name}_j)")
    terms += [f"Σ_j δ_j({modifier.factor.name})·{centred}" for modifier in driver.modifiers]
    if driver.vary:
        terms.append(f"Σ_j (ψ_j[series] - φ_j)·{centred}")
    return " + ".join(terms)


def _driver_parts(driver: AnyDriver, model: Regression) -> Iterator[str]:
    labels, kind = driver.labels, "lags " if isinstance(driver, Lags) else ""
    yield f"{driver.name}: {count(len(labels), step_word(driver))}, {kind}{labels[0]} to {labels[-1]}"
    if not isinstance(driver, Matrix) and driver.resolved_step != driver.record.step:
        yield f"{driver.aggregate}s of daily readings"
    if not isinstance(driver, Matrix) and driver.series is not None:
        yield f"one record for each {driver.series}"
    if driver.transform is not None:
        yield f"transformed as {driver.transform}"
    if driver.anomalies:
        yield "anomalies"
    yield f"{' and '.join(dict.fromkeys(driver.ends))} ends"
    yield model.panel.design.term(driver.name).describe(model.settings.chosen)
    yield from (part.describe({}) for part in model.panel.design.parts if part.driver == driver.name)
    if driver.vary:
        yield model.varying[driver.name].describe()


def criterion_name(fitted: Fitted) -> str:
    distribution, criterion = fitted.model.distribution, fitted.posterior.criterion.upper()
    if distribution is None:
        return criterion
    if criterion == "GCV":
        return "GCV" if distribution.has_dispersion else "UBRE"
    return f"{criterion} (Laplace)"


def method_line(fitted: Fitted, r_squared: Callable[[], float]) -> str:
    posterior, sample = fitted.posterior, fitted.sample
    if sample is None and posterior.draws is not None:
        return (
            f"Averaged over {len(posterior.draws):,} curves from short chains{approximation_words(fitted)}: "
            f"edf {fitted.latent.edf:.1f}, R² {r_squared():.2f}"
        )
    if sample is None:
        how = "Penalized likelihood, smoothing by" if any(c.prior for c in fitted.model.curves) else "Fitted by"
        also = f" and covariance by {posterior.covariance.upper()}" if posterior.covariance else ""
        return (
            f"{how} {criterion_name(fitted)}{also}: edf {fitted.latent.edf:.1f}, "
            f"log-likelihood {posterior.loglik:.2f}, R² {r_squared():.2f}"
        )
    return sample_line(sample, band_name(fitted.sample)) + approximation_words(fitted)


def approximation_words(fitted: Fitted) -> str:
    is_approximate = fitted.posterior.draws is not None and fitted.model.distribution
    return ", with Laplace's approximation (a normal working model) for the family" if is_approximate else ""


def unequal_weights(fitted: Fitted) -> pd.Series | None:
    """The weights, where they are worth showing: random curves even them out."""
    if fitted.model.spatial or fitted.model.distribution or fitted.model.variations or not fitted.drivers:
        return None
    weights = weights_table(fitted)
    return weights if np.ptp(weights) > 1e-9 else None


def dominance_words(fitted: Fitted) -> list[str]:
    if (weights := unequal_weights(fitted)) is None or weights.max() <= DOMINANT:
        return []
    return [
        f"The curve is mostly that of {weights.idxmax()}, whose small errors give it {weights.max():.0%} of the weight."
    ]


def summary(
    fitted: Fitted,
    description: list[tuple[str, str]],
    smooths: pd.DataFrame,
    of_drivers: Mapping[str, DriverParts],
    level: float,
) -> str:
    parts = [as_text(description), table_text(params_table(fitted, level))]
    if (weights := unequal_weights(fitted)) is not None:
        parts.append("Weights of the series: " + ", ".join(f"{name} {value:.2f}" for name, value in weights.items()))
    parts += dominance_words(fitted)
    if typical := typical_words(fitted):
        parts.append(typical)
    if len(smooths):
        untested = "" if "pvalue" in smooths else "\nTheir p-values take time, and are left to test()."
        parts.append(f"Smooths\n{table_text(smooths.rename_axis(None))}{untested}")
    for name in fitted.drivers:
        curve = driver_view(fitted, name)
        total = curve.total(None, None, level).rename_axis(None)
        parts += of_drivers[name].summary(level) if name in of_drivers else ()
        average = ", on average over the data" if name in of_drivers else ""
        parts.append(f"Total effect of {name}{average}\n{table_text(total)}")
        if fitted.link.ratio_words:
            parts.append(f"The same as {fitted.link.ratio_words}\n{table_text(on_scale(total, 'response', True))}")
        parts += _timing_parts(curve, level) if curve.shows_timing else [_windows_part(curve, level)]
        if fitted.differs_by_series(name):
            parts.append(f"Total effect of {name} in each series\n{table_text(series_totals(fitted, name, level))}")
    return "\n\n".join(parts)


def _windows_part(curve: Curve, level: float) -> str:
    band = f"simultaneous {100 * level:g}% {curve.band_name} band"
    if len(windows := curve.windows(level, True)):
        return f"Windows of {curve.name}, where the {band} excludes zero\n{table_text(windows, index=False)}"
    return f"No window of {curve.name}: the {band} includes zero throughout."


def _timing_parts(curve: Curve, level: float) -> Iterator[str]:
    timing, name = timing_table(curve, level), curve.name
    if not (timing["probability"] >= LIKELY).any():
        yield f"No window of {name}: no position has a probability of {LIKELY} of an effect."
        return
    yield f"Timing of {name}\n{table_text(timing[timing['probability'] >= LIKELY])}"
    if len(windows := curve.windows(level, True, 0.05)):
        yield f"Windows of {name}, with an expected false share under 5%\n{table_text(windows, index=False)}"
    if curve.has_weights:
        yield f"Quantiles of the weights of {name}\n{table_text(quantiles_table(curve, QUANTILES, level))}"
        yield f"Share of the weights in each peak\n{table_text(shares_table(curve, level), index=False)}"
