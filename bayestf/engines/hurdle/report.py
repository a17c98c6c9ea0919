"""The report of a hurdle model: what its parts say together, and then each part's own sections."""

from collections.abc import Iterable, Mapping, Sequence

from bayestf.core.wording import worded
from bayestf.engines.regression.reporting.parts import DriverParts
from bayestf.inference.crossval import CrossValidation
from bayestf.inference.timing import LIKELY
from bayestf.reporting.drivers.prose import dates_words, stretch_words
from bayestf.reporting.drivers.sections import driver_section
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.evidence import Evidence
from bayestf.reporting.page import Block, Contents, Report, Section

_LEADS = {"presence": "Presence", "positive": "Where present"}


def hurdle_contents(
    curves: Sequence[DriverView],
    parts: Mapping[str, DriverParts],
    reports: Mapping[str, Report],
    skill: CrossValidation | None,
) -> Contents:
    presence, positive = (report.contents.pvalues for report in reports.values())
    pvalues = {name: min(2 * presence[name], 2 * positive[name], 1) for name in presence}  # the better of two tests
    findings = [_overall_finding(curve, Evidence(pvalues[curve.name], skill)) for curve in curves]
    sections = [*(section for own in parts.values() for section in own.sections()), *map(driver_section, curves)]
    diagnostics: list[Block] = []
    comparisons: list[Section] = []
    for part, report in reports.items():
        own = report.contents
        findings += [[f"{_LEADS[part]}: {lead}", *rest] for lead, *rest in own.findings]
        sections += _of_part(own.sections, part)
        comparisons += _of_part(own.comparisons, part)
        diagnostics += [f"The {part} part:", *own.diagnostics]
    methods = " ".join(report.contents.methods for report in reports.values())
    return Contents(
        title=reports["positive"].title,
        findings=findings,
        sections=sections,
        diagnostics=diagnostics,
        comparisons=comparisons,
        methods=f"A hurdle model was fitted in two independent parts. {methods}",
        pvalues=pvalues,
    )


def _overall_finding(curve: DriverView, evidence: Evidence) -> list[str]:
    curve = curve.as_reported()
    effect, more = curve.effect_words(slice(None)), curve.more if curve.units == 1 else f"{curve.more} in"
    overall = f"With zeros included, {more} {worded(curve.name)} over the whole window goes with {effect}."
    likely = [own for own in curve.dated_windows(0.95)[:1] if own.probability >= LIKELY] if curve.shows_timing else []
    claim = f"{worded(curve.outcome.response)} is related to {worded(curve.name)}"
    for window in likely:
        when = stretch_words(curve.driver, slice(window.start.estimate, window.end.estimate + 1))
        return evidence.stated(
            claim, [f"{worded(curve.name)} matters most {when}.", dates_words(curve, window), overall]
        )
    total = curve.summed(slice(None), 0.95)
    claim = f"the mean of {worded(curve.outcome.response)} changes with {worded(curve.name)}"
    return evidence.and_estimate(total.estimate[0], total.se[0]).stated(claim, [overall])


def _of_part(sections: Iterable[Section], part: str) -> list[Section]:
    return [Section(f"{heading} ({part} part)", blocks) for heading, blocks in sections]
