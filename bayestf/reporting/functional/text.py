"""A functional regression and its results in words."""

import numpy as np

from bayestf.core.curves import Observed
from bayestf.core.errors import count, listing
from bayestf.core.version import __version__
from bayestf.data.curves import Curves
from bayestf.data.subjects import Subjects
from bayestf.functional.model import Options
from bayestf.reporting.functional import subjects as subject_tables
from bayestf.reporting.functional import tables, testing
from bayestf.reporting.functional.fitted import FunctionalFitted
from bayestf.reporting.words import as_text, pvalue_words, sample_line, table_text


def _points(name: str, curves: Curves, observed: Observed) -> str:
    least, most = observed.counts.min(), observed.counts.max()
    each = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    known = "; errors with a known correlation" * (observed.correlation is not None)
    return (
        f"{name} at {each} points of {curves.at}, from {observed.positions[0]:g} to {observed.positions[-1]:g}{known}"
    )


def _slope_words(options: Options) -> str:
    if options.null:
        return "zero"
    where = "the eigenfunctions" if options.basis is None else f"{count(options.own_functions, 'function')} of its own"
    where = "as many of the eigenfunctions as predict best, by BIC" if options.chooses else where
    return f"in {where}" + ", with a prior on its second differences" * options.smooth


def describe(subjects: Subjects, options: Options) -> list[tuple[str, str]]:
    study, cohort, name = subjects.study, subjects.cohort, options.name
    at, t = study.curves.at, "(t)" * bool(study.response)
    terms = [term + t for term in ("Intercept", *study.formula.term_names)] + [o.name for o in study.formula.offsets]
    terms += [f"∫β({'t, ' * bool(t)}{at})·({name}({at}) - its mean) d{at}"] * (not options.null)
    sizes = count(len(subjects.labels), "subject")
    if study.group:
        groups = (f"{label}: {size}" for label, size in zip(subjects.groups, np.bincount(cohort.group), strict=True))
        sizes += f", in groups that each have their own parameters ({listing(groups)})"
    if study.related:
        sizes += f"; {cohort.family.max() + 1:,} families, in which curves have a correlation of {options.kin:g}"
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
    lines.append(("Basis", f"{number}{', the first a constant' * options.constant}; β is {_slope_words(options)}"))
    given = [f"{key} ~ {prior}" for key, prior in options.priors.items()]
    lines.append(("Priors", "; ".join([*given, "for sample(), weak ones that scale with the data"])))
    account = subjects.account or ["Nothing was left out or filled."]
    return lines + [("" if i else "Account", note) for i, note in enumerate(account)]


def _sizes(fitted: FunctionalFitted) -> str:
    basis, response, slope, used, _ = fitted.model.settled
    used = slope.size if fitted.band_name() == "NUTS" else used
    also = f", and {response.size} of the response" * (not fitted.scalar)
    return f"{count(basis.size, 'component')} of the curves{also}; β has {count(used, 'function')}"


def method_line(fitted: FunctionalFitted) -> str:
    if fitted.sample is not None:
        return f"{sample_line(fitted.sample, fitted.band_name())}. {_sizes(fitted)}"
    how = "Maximum likelihood" if fitted.estimate.criterion == "ml" else "Two stages"
    score = f"log-likelihood {fitted.estimate.loglik:.2f}, R² {subject_tables.r_squared(fitted):.2f}"
    return f"{how}: {_sizes(fitted)}; {score}"


def summary(fitted: FunctionalFitted, level: float) -> str:
    parts = [as_text([*describe(fitted.subjects, fitted.model.options), ("Method", method_line(fitted))])]
    parts.append(table_text(tables.params_table(fitted, level)))
    if fitted.scalar and fitted.model.settled.used:
        total = tables.by_group(fitted, None, lambda g: tables.total_table(fitted, g, None, None, level, None, False))
        windows = tables.by_group(fitted, None, lambda g: tables.windows_table(fitted, g, level, True))
        band = f"simultaneous {100 * level:g}% {fitted.band_name()} band"
        parts.append(f"The integral of β\n{table_text(total)}")
        parts.append(
            f"Windows, where the {band} excludes zero\n{table_text(windows)}"
            if len(windows)
            else f"No window: the {band} includes zero throughout."
        )
    return "\n\n".join(parts)


def findings(fitted: FunctionalFitted) -> dict[str, list[str]]:
    """For each group: whether and where the curve matters, and by how much. Then whether the groups differ."""
    found, name, response, at = {}, fitted.name, fitted.response, fitted.subjects.study.curves.at
    for g, label in enumerate(() if fitted.model.options.null else fitted.model.options.groups):
        test, where = testing.slope_is_zero(fitted, "lr", 999, 0, label or None), f" ({label})" * bool(label)
        sentences = [f"{response} is related to {name}{where}."]
        if test.pvalue >= 0.05:
            sentences = [f"These data show no clear effect of {name} on {response}{where}."]
        if fitted.scalar:
            windows = tables.windows_table(fitted, {g: 1}, 0.95, True)
            for row in windows.iloc[np.argsort(-windows["estimate"].abs())[:4]].itertuples():
                span = f"from {at} {row.start:.4g} to" if row.start < row.end else f"at {at}"
                way = "higher" if row.sign > 0 else "lower"
                sentences.append(f"Higher {name} {span} {row.end:.4g} goes with {way} {response}.")
            sentences += ["No stretch of it stands out under the simultaneous band."] * (
                test.pvalue < 0.05 and windows.empty
            )
            total = tables.total_table(fitted, {g: 1}, None, None, 0.95, None, False).iloc[0]
            sentences.append(
                f"One unit more throughout goes with {total['estimate']:+.3g} in {response} (95% interval "
                f"{total['lower']:+.3g} to {total['upper']:+.3g})."
            )
        verdict = "is hard to put down to chance" if test.pvalue < 0.05 else "could be chance"
        found[label] = [*sentences, f"Taken as a whole, β {verdict} ({pvalue_words(test.pvalue, test.simulations)})."]
    if len(found) > 1:
        test = testing.slope_is_common(fitted, "integrated", 999, 0)
        verdict = "differ" if test.pvalue < 0.05 else "differ no more than chance allows"
        found[" groups"] = [f"The groups' β {verdict} ({pvalue_words(test.pvalue, test.simulations)})."]
    return found


def methods(fitted: FunctionalFitted) -> str:
    lines, options = dict(describe(fitted.subjects, fitted.model.options)[::-1]), fitted.model.options
    text = [
        f"We modelled {fitted.response} ({lines['Data']}) on {lines['Curves']}, by a joint model of the noisy "
        f"curves and the response (Wang, 2008), in bayestf {__version__}: {lines['Model']}.",
        "The curves were expanded in smoothed eigenfunctions, whose smoothing was chosen by cross-validation over "
        "subjects, and which were then taken as known. Their scores had a general covariance.",
    ]
    if fitted.band_name() == "NUTS":
        prior = "a ridge prior on all the eigenfunctions, with an estimated scale" if options.chooses else None
        text.append(f"β had {prior}." if prior else f"β was {_slope_words(options)}.")
        text.append(f"Parameters were sampled with the scores integrated out ({method_line(fitted)}).")
    else:
        text += [f"β was {_slope_words(options)}.", f"{method_line(fitted.point_fit())}."]
        text += [f"{method_line(fitted)}."] * (fitted.sample is not None)
    text.append("P-values come from 999 permutations of the residuals under the null, within any groups.")
    return " ".join(text)
