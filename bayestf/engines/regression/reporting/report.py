"""What a regression has to say in its report. The first sentence of each finding stands alone."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.parameters import params_table
from bayestf.engines.regression.fitted.residuals import field_names, practical_range, spatial_errors
from bayestf.engines.regression.reporting import plots
from bayestf.engines.regression.reporting.curves import driver_view, series_totals, view_of
from bayestf.engines.regression.reporting.parts import DriverParts
from bayestf.engines.regression.reporting.text import dominance_words, unequal_weights
from bayestf.engines.requests import PlotOptions
from bayestf.inference.crossval import CrossValidation
from bayestf.reporting.drivers.prose import driver_finding
from bayestf.reporting.drivers.sections import driver_section
from bayestf.reporting.evidence import Evidence
from bayestf.reporting.findings import Findings
from bayestf.reporting.page import Block, Picture, Section, Table
from bayestf.reporting.plots.curves import draw_curves
from bayestf.reporting.words import chance_words, pvalue_words
from bayestf.responses.base import IDENTITY

_SERIES_NOTE = (
    "The effect summed over the whole window, with 95% intervals. Each curve borrows from the others, so a series "
    "with little data lies close to the mean."
)
_SMOOTH_NOTE = (
    "A smooth is centred: zero is its mean over the data, so only its differences mean something. One that a number "
    "multiplies is that number's coefficient, and is not centred."
)
_VARIOGRAM_NOTE = (
    "If the model suits the data, the whitened residuals lie near one at all distances. The plain residuals often "
    "lie below the fitted curve at long distances, since the formula's terms take some of the field."
)


def findings(
    fitted: Fitted,
    zero: Mapping[str, TestResult],
    common: Mapping[str, TestResult],
    parts: Mapping[str, DriverParts],
    skill: CrossValidation | None,
) -> list[list[str]]:
    """From the tests that each term is `zero`, and that each curve is `common` to the series."""
    paragraphs = []
    for name in fitted.drivers:
        own = driver_finding(driver_view(fitted, name), zero[name], skill) + dominance_words(fitted)
        own += variation_finding(fitted, name, common[name]) if name in common else []
        of_parts = parts[name].findings(zero) if name in parts else []
        # Where the effect bends or changes, the plain curve is only an average, and comes second.
        if any(zero[part.name].pvalue < 0.05 for part in fitted.model.panel.design.parts if part.driver == name):
            paragraphs += [*of_parts, [f"On average over the data: {own[0]}", *own[1:]]]
        else:
            paragraphs += [own, *of_parts]
    paragraphs += [smooth_finding(fitted, name, zero[name]) for name in fitted.smooths if name in zero]
    return [*paragraphs, spatial_finding(fitted)] if fitted.model.spatial else paragraphs


def sections(fitted: Fitted, parts: Mapping[str, DriverParts]) -> Iterator[Section]:
    for name in fitted.drivers:
        yield from parts[name].sections() if name in parts else ()
        yield driver_section(driver_view(fitted, name))
        if fitted.differs_by_series(name):
            draw = partial(plots.series, fitted=fitted, asked=PlotOptions(name))
            picture = Picture(draw, f"The curve of {name} in each series, around their mean")
            totals = Table(series_totals(fitted, name, 0.95).reset_index())
            yield Section(f"Each series' own curve: {worded(name)}", [picture, _SERIES_NOTE, totals])
    for i, name in enumerate(fitted.smooths, 1):
        draw = partial(draw_curves, curves=[("", view_of(fitted, name))], level=0.95, simultaneous=False)
        picture = Picture(draw, f"The smooth {name} with its uncertainty")
        yield Section(f"The smooth {worded(name)}", [picture, _SMOOTH_NOTE] if i == len(fitted.smooths) else [picture])
    if blocks := list(_spatial_blocks(fitted)):
        yield Section("Correlation in space", blocks)


def _spatial_blocks(fitted: Fitted) -> Iterator[Block]:
    spatial = fitted.model.spatial
    if spatial and spatial.matern.y:
        draw = partial(plots.own_map, fitted=fitted)
        yield Picture(draw, "Maps of the kriged values and of their standard errors")
    if spatial and not fitted.model.distribution:
        yield Picture(
            partial(plots.variogram, fitted=fitted), "Variograms of the residuals, before and after whitening"
        )
        yield _VARIOGRAM_NOTE


def diagnostics(fitted: Fitted, problems: Findings) -> Iterator[Block]:
    if fitted.model.distribution and all(finding.kind != "separation" for finding in problems):
        yield "The data beside simulated data:"
        yield Picture(partial(plots.predictive, fitted=fitted), "The data beside simulated data")


def details(fitted: Fitted) -> list[Block]:
    if (weights := unequal_weights(fitted)) is None:
        return []
    note = "The weight of each series in a curve that they share, which follows from the error covariance:"
    return [note, Table(weights.reset_index())]


def variation_finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """Whether the series' curves differ, and between which extremes."""
    if test.pvalue >= 0.05:
        return [
            f"That is the mean curve. The series' own curves differ no more than chance allows ({pvalue_words(test)})."
        ]
    totals = series_totals(fitted, name, 0.95)["estimate"]
    extremes = (totals.idxmin(), totals.idxmax())
    ends = [f"{driver_view(fitted.of_series(own), name).effect_words(slice(None))} in {own}" for own in extremes]
    return [
        f"That is the mean curve, and the series' own curves differ from it ({pvalue_words(test)}).",
        f"Over the whole window, the effect of one unit more runs from {ends[0]} to {ends[1]}.",
    ]


def smooth_finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """Whether the response changes with a smooth's covariates, and between which extremes."""
    smooth, points = fitted.smooths[name], fitted.term(name).positions()
    subject = " and ".join(map(worded, smooth.covariates)) + (f" ({name})" if ":" in name.rpartition(")")[2] else "")
    if test.pvalue >= 0.05:
        return [f"These data show no clear change in {worded(fitted.response)} with {subject} ({pvalue_words(test)})."]
    uncertainty, edf = fitted.curve_uncertainty(name, points), fitted.latent.term_edf[name]
    top, bottom = int(uncertainty.mean.argmax()), int(uncertainty.mean.argmin())
    span = uncertainty.of_combinations(np.eye(1, len(points), top) - np.eye(1, len(points), bottom), 0.95)
    high, low = (", ".join(f"{value:.4g}" for value in np.atleast_1d(points[i])) for i in (top, bottom))
    turns = points.nlevels > 1 or np.abs(np.diff(uncertainty.mean)).sum() > 1.05 * np.ptp(uncertainty.mean)
    scale = f" on the {fitted.link.name} scale" if fitted.link != IDENTITY else ""
    verb = "changes" if turns else "rises" if top > bottom else "falls"
    sentences = [
        f"{worded(fitted.response)} {verb} with {subject}.",
        f"The smooth is highest at {high} and lowest at {low}, a difference of {span.estimate[0]:.3g}{scale} "
        f"(95% interval {span.lower[0]:.3g} to {span.upper[0]:.3g}).",
        f"It uses {edf:.1f} degrees of freedom, and {chance_words(test)}.",
    ]
    return Evidence(test.pvalue).stated(f"{worded(fitted.response)} changes with {subject}", sentences)


def spatial_finding(fitted: Fitted) -> list[str]:
    named = params_table(fitted, 0.95)["estimate"]
    total = named["sigma2"] + named["nugget"] + named.get("sigma2_persistent", 0)
    matern = spatial_errors(fitted).matern
    unit = "km" if matern.lonlat else f"(in the units of {matern.x})"
    sentences = ["Errors are allowed to be correlated in space."]
    for suffix, field in field_names(matern).items():
        sentences.append(
            f"The {field} holds {named[f'sigma2{suffix}'] / total:.0%} of their variance, and its correlation falls to "
            f"0.05 at a distance of {practical_range(named[f'range{suffix}'], named['nu']):.3g} {unit}."
        )
    return sentences
