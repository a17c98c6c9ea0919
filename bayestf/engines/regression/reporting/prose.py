"""A regression's findings in sentences. The first of each paragraph stands alone."""

import numpy as np

from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.parameters import params_table
from bayestf.engines.regression.fitted.residuals import field_names, practical_range, spatial_errors
from bayestf.engines.regression.reporting.curves import driver_view, series_totals
from bayestf.reporting.words import pvalue_words
from bayestf.responses.base import IDENTITY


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
    return [
        f"{worded(fitted.response)} {verb} with {subject}.",
        f"The smooth is highest at {high} and lowest at {low}, a difference of {span.estimate[0]:.3g}{scale} "
        f"(95% interval {span.lower[0]:.3g} to {span.upper[0]:.3g}).",
        f"It uses {edf:.1f} degrees of freedom, and is hard to put down to chance ({pvalue_words(test)}).",
    ]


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
