"""A functional regression and its results in words."""

import numpy as np
import pandas as pd

from bayestf.core.curves import Observed
from bayestf.core.errors import count, listing
from bayestf.core.records import TestResult, is_explicit
from bayestf.core.version import __version__
from bayestf.core.wording import worded
from bayestf.engines.functional.data.curves import Curves
from bayestf.engines.functional.data.subjects import Subjects
from bayestf.engines.functional.inference import tables as subject_tables
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.model.functional import FunctionalOptions
from bayestf.inference.crossval import CrossValidation
from bayestf.reporting.curves import Curve
from bayestf.reporting.evidence import Evidence
from bayestf.reporting.words import account_lines, band_name, chance_words, pvalue_words, sample_line, table_text


def _points(name: str, curves: Curves, observed: Observed) -> str:
    least, most = observed.counts.min(), observed.counts.max()
    each = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    known = "; errors with a known correlation" if observed.correlation is not None else ""
    return (
        f"{name} at {each} points of {curves.at}, from {observed.positions[0]:g} to {observed.positions[-1]:g}{known}"
    )


def _slope_words(options: FunctionalOptions) -> str:
    if options.null:
        return "zero"
    where = "the eigenfunctions" if options.basis is None else f"{count(options.own_functions, 'function')} of its own"
    where = "as many of the eigenfunctions as predict best, by BIC" if options.chooses else where
    return f"in {where}, with a prior on its second differences" if options.smooth else f"in {where}"


def describe(subjects: Subjects, options: FunctionalOptions) -> list[tuple[str, str]]:
    study, cohort, name = subjects.study, subjects.cohort, options.name
    at, t = study.curves.at, "(t)" if study.response else ""
    terms = [term + t for term in ("Intercept", *study.formula.term_names)] + [o.name for o in study.formula.offsets]
    if not options.null:
        slope = f"β(t, {at})" if study.response else f"β({at})"
        terms.append(f"∫{slope}·({name}({at}) - its mean) d{at}")
    sizes = count(len(subjects.labels), "subject")
    if study.group:
        groups = (f"{label}: {size}" for label, size in zip(subjects.groups, np.bincount(cohort.group), strict=True))
        sizes += f", in groups that each have their own parameters ({listing(groups)})"
    if study.related:
        sizes += f"; {cohort.relatives.max() + 1:,} families, in which curves have a correlation of {options.kin:g}"
    shown = name if study.curves.transform is None else f"{name} (as {study.curves.transform})"
    lines = [("Model", f"{study.formula.response.name}{t} = {' + '.join(terms)} + error"), ("Data", sizes)]
    lines.append(("Curves", _points(shown, study.curves, cohort.curves)))
    if study.response:
        lines.append(("", _points(study.formula.response.name, study.response, cohort.response)))
    number = (
        f"{options.components} smoothed eigenfunctions"
        if options.components
        else "smoothed eigenfunctions, by cross-validation"
    )
    if options.constant:
        number += ", the first a constant"
    lines.append(("Basis", f"{number}; β is {_slope_words(options)}"))
    given = [f"{key} ~ {prior}" for key, prior in options.priors.items()]
    lines.append(("Priors", "; ".join([*given, "for sample(), weak ones that scale with the data"])))
    return lines + account_lines(subjects.account)


def _sizes(fitted: FunctionalFitted) -> str:
    basis, response, slope, used, _ = fitted.model.settled
    used = slope.size if fitted.is_posterior else used
    also = "" if fitted.scalar else f", and {response.size} of the response"
    return f"{count(basis.size, 'component')} of the curves{also}; β has {count(used, 'function')}"


def method_line(fitted: FunctionalFitted) -> str:
    if fitted.sample is not None:
        return f"{sample_line(fitted.sample, band_name(fitted.sample))}. {_sizes(fitted)}"
    how = "Maximum likelihood" if fitted.posterior.criterion == "ml" else "Two stages"
    score = f"log-likelihood {fitted.posterior.loglik:.2f}, R² {subject_tables.r_squared(fitted):.2f}"
    return f"{how}: {_sizes(fitted)}; {score}"


def slope_summary(total: pd.DataFrame, windows: pd.DataFrame, band: str) -> list[str]:
    found = f"Windows, where the {band} excludes zero\n{table_text(windows)}"
    return [
        f"The integral of β\n{table_text(total)}",
        found if len(windows) else f"No window: the {band} includes zero throughout.",
    ]


def slope_finding(
    fitted: FunctionalFitted, group: str, slope: Curve, test: TestResult, skill: CrossValidation | None
) -> list[str]:
    """Whether and where the curve matters in one group, and by how much."""
    name, response, at = map(worded, (fitted.name, fitted.response, fitted.subjects.study.curves.at))
    where = f" ({group})" if group else ""
    sentences = [f"{response} is related to {name}{where}."]
    if not (evidence := Evidence(test.pvalue, skill)).is_firm:
        sentences = [evidence.doubt(f"{response} is related to {name}{where}")]
    if test.pvalue >= 0.05:
        sentences = [f"These data show no clear effect of {name} on {response}{where}."]
    if fitted.scalar:
        windows = slope.windows(0.95, True)
        for row in windows.iloc[np.argsort(-windows["estimate"].abs())[:4]].itertuples():
            span = f"from {at} {row.start:.4g} to" if row.start < row.end else f"at {at}"
            way = "higher" if row.sign > 0 else "lower"
            sentences.append(f"Higher {name} {span} {row.end:.4g} goes with {way} {response}.")
        if test.pvalue < 0.05 and windows.empty:
            sentences.append("No stretch of it stands out under the simultaneous band.")
        estimate, _, lower, upper = slope.total(None, None, 0.95).iloc[0]
        interval = f"95% interval {lower:+.3g} to {upper:+.3g}"
        sentences.append(f"One unit more throughout goes with {estimate:+.3g} in {response} ({interval}).")
    return [*sentences, f"Taken as a whole, β {chance_words(test)}."]


def groups_finding(test: TestResult) -> list[str]:
    verdict = "differ" if test.pvalue < 0.05 else "differ no more than chance allows"
    return [f"The groups' β {verdict} ({pvalue_words(test)})."]


def methods(fitted: FunctionalFitted) -> str:
    lines, options = dict(describe(fitted.subjects, fitted.model.options)[::-1]), fitted.model.options
    text = [
        f"We modelled {fitted.response} ({lines['Data']}) on {lines['Curves']}, by a joint model of the noisy "
        f"curves and the response (Wang, 2008), in bayestf {__version__}: {lines['Model']}.",
        "The curves were expanded in smoothed eigenfunctions, whose smoothing was chosen by cross-validation over "
        "subjects, and which were then taken as known. Their scores had a general covariance.",
    ]
    if fitted.is_posterior:
        prior = "a ridge prior on all the eigenfunctions, with an estimated scale" if options.chooses else None
        text.append(f"β had {prior}." if prior else f"β was {_slope_words(options)}.")
        how = "together with the scores" if is_explicit(fitted.sample) else "with the scores integrated out"
        text.append(f"Parameters were sampled {how} ({method_line(fitted)}).")
    else:
        text += [f"β was {_slope_words(options)}.", f"{method_line(fitted.point_fit())}."]
        if fitted.sample is not None:
            text.append(f"{method_line(fitted)}.")
    text.append("P-values come from 999 permutations of the residuals under the null, within any groups.")
    return " ".join(text)
