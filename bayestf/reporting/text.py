"""A model and its results as plain text."""

from collections.abc import Mapping

import numpy as np

from bayestf.core.errors import count, listing
from bayestf.core.forms import Rational
from bayestf.core.priors import Flat
from bayestf.data.alignment import Alignment
from bayestf.data.drivers import AnyDriver, Lags, Matrix
from bayestf.data.panel import SmoothBlock
from bayestf.data.splines import KINDS
from bayestf.data.windows import resolved_example
from bayestf.generalized.errors import LatentErrors
from bayestf.regression.model import Regression
from bayestf.regression.spatial import SpatialErrors
from bayestf.reporting import tables
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.random_tables import series_totals
from bayestf.reporting.smooth_tables import smooths_table
from bayestf.reporting.words import as_text, linear_name, sample_line, table_text


def describe(alignment: Alignment, model: Regression, errors_reason: str | None) -> list[tuple[str, str]]:
    """The model as (heading, statement) pairs."""
    description, panel = alignment.description, model.panel
    periods, series = panel.shape
    terms = ["Intercept[series]" if alignment.own_intercepts else "Intercept"] * bool(panel.intercepts)
    terms += description.formula.term_names
    terms += [] if description.presence else [offset.name for offset in description.formula.offsets]
    terms += map(_term, description.drivers)
    sizes = count(len(panel.y), "row")
    sizes += f" at {count(len(model.spatial.places.sites), 'site')}" if model.spatial else ""
    if description.time is not None:
        sizes += f" in {count(periods, 'period')} ({panel.period_labels[0]} to {panel.period_labels[-1]})"
    sizes += f" and {series} series ({listing(panel.series_labels)})" if description.series else ""
    left = "presence of " * description.presence + description.formula.response.name
    left = linear_name(model.family.link, left) if model.family else left
    lines = [
        ("Model", f"{left} = {' + '.join(terms + ['error'] * bool(model.errors.size))}"),
        ("Data", sizes),
    ]
    if model.family:
        own = " and ".join(model.family.parameters)
        words = f"{model.family.words}{f' with {own} estimated' * bool(own)}; {model.family.link} link"
        lines.insert(1, ("Family", words + (f"; trials in {description.trials}" if description.trials else "")))
    if description.weights:
        lines.append(("", f"Rows are weighted by {description.weights}."))
    if model.spatial and (repeats := len(panel.y) - len(np.unique(model.spatial.places.cell))):
        lines.append(
            ("", f"{count(repeats, 'row')} repeat a site within a period. They share its field, not its nugget.")
        )
    if model.layout is model.columns.layout and (empty := int((model.layout.counts == 0).sum())):
        lines.append(("", f"The panel is unbalanced: {empty:,} of its {periods * series:,} cells have no row."))
    if model.layout.replicates:
        shared = model.layout.counts[model.layout.counts > 1]
        lines.append(
            (
                "",
                f"{shared.sum():,} rows are replicates, in {count(len(shared), 'cell')} of one period and "
                "series. Those of a cell share a random effect.",
            )
        )
    for driver in description.drivers:
        lines.append(("Driver", _driver(driver, model.settings.chosen)))
        lines.append(("", f"Window, {resolved_example(driver, alignment.rows, int(alignment.used[0]))}"))
    for block in panel.design.blocks:
        if isinstance(block, SmoothBlock):
            lines.append(("Smooth", f"{block.name}: {smooth_words(block)}"))
    for term in model.effects:
        lines.append(("Random", f"{term.term}: {count(len(term.levels), 'level')} ({listing(term.levels, 4)})"))
    errors = (matern_words(model.spatial) if model.spatial else _panel_errors(model)) + (
        f" (chosen automatically: {errors_reason})" if errors_reason else ""
    )
    errors += ", with AR(1) between periods" * model.settings.ar1
    if model.errors.serial:
        errors += f"; one step in time is {alignment.times.step_words(alignment.period_values)}"
    lines.append(("Errors", errors))
    priors = hyper_priors(model)
    priors += [f"{panel.design.fixed_names[i]} ~ {prior}" for i, prior in model.columns.normals.items()]
    lines.append(("Priors", "; ".join([*priors, "other coefficients flat"])))
    account = [*alignment.account, *model.notes] or ["Nothing was left out or filled."]
    return lines + [("Account" if i == 0 else "", note) for i, note in enumerate(account)]


def _panel_errors(model: Regression) -> str:
    if not isinstance(model.errors, LatentErrors):
        return str(model.settings.arma or model.settings.errors)
    if not model.errors.size:
        return "none but the family's own"
    kind = f"{model.settings.errors} effects of each period and series"
    return f"on the link scale, {kind if model.errors.of_cells else 'an effect of each period that the series share'}"


def smooth_words(block: SmoothBlock) -> str:
    return f"a {KINDS[block.spline.kind]} with {count(len(block.labels), 'coefficient')}"


def matern_words(errors: SpatialErrors) -> str:
    matern = errors.matern
    parts = [f"Matérn in {' and '.join(matern.columns)}" + " (chords on the globe, in km)" * matern.lonlat]
    parts += [
        "nu estimated" if matern.nu is None else f"nu = {matern.nu:g}",
        "a nugget" if matern.nugget else "no nugget",
    ]
    parts += ["a second field that persists across periods"] * matern.persistent
    parts += [f"Vecchia approximation with {errors.neighbours} neighbours"] * (errors.route == "vecchia")
    return "; ".join(parts)


def hyper_priors(model: Regression) -> list[str]:
    return [
        f"{name} ~ {hyper.prior}" for name, hyper in model.space.hypers.items() if not isinstance(hyper.prior, Flat)
    ]


def _term(driver: AnyDriver) -> str:
    times = f"{driver.times}·" if driver.times else ""
    if driver.vary is None:
        return f"{times}Σ_j ψ_j·{driver.name}_j"
    return f"{times}Σ_j φ_j·{driver.name}_j + Σ_j (ψ_j[series] - φ_j)·({times}{driver.name}_j - its mean)"


def form_words(driver: AnyDriver, chosen: Mapping[str, float]) -> str:
    form = driver.form
    if isinstance(form, Rational):
        return f"a rational lag of orders ({form.numerator}, {form.denominator}) with a delay of {form.delay}"
    assert form is not None
    degree = chosen.get(f"{driver.name}_degree", form.degree)
    how = f", chosen by {form.criterion.upper()}" * (form.degree is None)
    return f"an Almon polynomial of {'a degree' if degree is None else f'degree {degree:g}'}{how}"


def variation_words(driver: AnyDriver, chosen: Mapping[str, float]) -> str:
    if driver.vary != "general":
        kinds = {"identity": "independent", "diagonal": "independent, with a variance for each position"}
        kinds |= {"ar1": "first-order autoregressive", "multiplicative": "in proportion to the mean curve"}
        return f"a curve for each series, whose departures from the mean are {kinds.get(driver.vary or '', 'smooth')}"
    rank = chosen.get(f"{driver.name}_rank", driver.rank)
    how = ("a rank" if rank is None else f"rank {rank:g}") + ", chosen by BIC" * (driver.rank is None)
    return f"a curve for each series, whose departures from the mean have a general covariance of {how}"


def step_word(driver: AnyDriver) -> str:
    return "position" if isinstance(driver, Matrix) else driver.resolved_step.replace("count", "step")


def _driver(driver: AnyDriver, chosen: Mapping[str, float]) -> str:
    labels = driver.labels
    span = f"{'lags ' * isinstance(driver, Lags)}{labels[0]} to {labels[-1]}"
    parts = [f"{driver.name}: {count(len(labels), step_word(driver))}, {span}"]
    if not isinstance(driver, Matrix):
        parts += [f"{driver.aggregate}s of daily readings"] * (driver.resolved_step != driver.record.step)
        parts += [f"one record for each {driver.series}"] * (driver.series is not None)
    parts += [f"transformed as {driver.transform}"] * (driver.transform is not None)
    parts += ["anomalies"] * driver.anomalies
    parts += [
        f"{' and '.join(dict.fromkeys(driver.ends))} ends",
        form_words(driver, chosen) if driver.form else "shrunk prior" if driver.shrink else "plain prior",
    ]
    parts += [variation_words(driver, chosen)] if driver.vary else []
    return "; ".join(parts)


def criterion_name(fitted: Fitted) -> str:
    family, criterion = fitted.model.family, fitted.estimate.criterion
    if family and criterion == "gcv":
        return "UBRE" if family.discrete or not family.concave else "GCV"
    return criterion.upper() + " (Laplace)" * bool(family)


def method_line(fitted: Fitted) -> str:
    estimate, sample = fitted.estimate, fitted.sample
    if sample is None:
        how = "Penalized likelihood, smoothing by" if any(c.smooth for c in fitted.model.curves) else "Fitted by"
        also = f" and covariance by {estimate.covariance.upper()}" if estimate.covariance else ""
        return (
            f"{how} {criterion_name(fitted)}{also}: edf {estimate.edf:.1f}, "
            f"log-likelihood {estimate.loglik:.2f}, R² {tables.r_squared(fitted):.2f}"
        )
    return sample_line(sample, fitted.band_name())


def summary(fitted: Fitted, description: list[tuple[str, str]], level: float) -> str:
    parts = [
        as_text([*description, ("Method", method_line(fitted))]),
        table_text(tables.params_table(fitted, level)),
    ]
    if (weights := tables.unequal_weights(fitted)) is not None:
        parts.append("Weights of the series: " + ", ".join(f"{name} {value:.2f}" for name, value in weights.items()))
    if fitted.smooths:
        quick = len(fitted.model.panel.y) <= 5_000
        table = table_text(smooths_table(fitted, tested=quick).rename_axis(None))
        parts.append(f"Smooths\n{table}" + "\nWith so many rows, each p-value is left to test()." * (not quick))
    for name in fitted.names:
        band = f"simultaneous {100 * level:g}% {fitted.band_name()} band"
        windows = tables.windows_table(fitted, name, level, True)
        total = tables.total_table(fitted, name, None, None, level, None, False).rename_axis(None)
        parts.append(f"Total effect of {name}\n{table_text(total)}")
        if fitted.link != "identity":
            ratio = "an odds ratio" if fitted.link == "logit" else "a ratio of means"
            parts.append(f"The same as {ratio}\n{table_text(tables.on_scale(fitted, total, 'response'))}")
        parts.append(
            f"Windows of {name}, where the {band} excludes zero\n{table_text(windows, index=False)}"
            if len(windows)
            else f"No window of {name}: the {band} includes zero throughout."
        )
        if name in fitted.model.variations:
            parts.append(f"Total effect of {name} in each series\n{table_text(series_totals(fitted, name, level))}")
    return "\n\n".join(parts)
