"""The report of any result: what its engine has to say, with the skill, checks and bands that all have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from bayestf.core.errors import BayestfError, collected_warnings, joined
from bayestf.core.progress import in_progress
from bayestf.core.wording import worded
from bayestf.data.drivers.changes import Change, columns_read
from bayestf.engines.functional.engine import FunctionalEngine
from bayestf.engines.requests import PlotOptions
from bayestf.inference.crossval import CrossValidation
from bayestf.reporting.curves import Curve
from bayestf.reporting.evidence import Evidence
from bayestf.reporting.page import Block, Contents, Picture, Report, Section, Table, bands_section
from bayestf.results.extended import CAVEAT, all_findings, all_parameters, description, extended_contents
from bayestf.results.support import AnyEngine, refusal

_NOTE = (
    "The change in the mean response, averaged over the data's rows, with 95% intervals. It holds all else as it was, "
    "and takes the fitted association for a cause."
)


def report_of(engine: AnyEngine, title: str | None, beside: Sequence[AnyEngine], skill_of: AnyEngine | None) -> Report:
    """The skill is that of this result, or of a like one that has it already. None leaves it out."""
    is_extended = engine.posterior.extension is not None
    parts = {
        name: report_of(part, None, [other.parts[name] for other in beside], skill_of and skill_of.parts[name])
        for name, part in engine.parts.items()
    }
    skill, words = (None, "") if is_extended else _skill(engine, skill_of)
    with in_progress("Testing and checking", shown=False):
        contents = (
            extended_contents(engine) if is_extended else _with_diagnostics(engine, engine.contents(skill, parts))
        )
        bands = _compared_bands(engine, beside) if beside or not is_extended else {}
    comparisons = [bands_section(name, curves) for name, curves in bands.items()]
    return Report(
        title=title or contents.title,
        contents=replace(contents, comparisons=contents.comparisons + comparisons),
        skill=skill,
        skill_words=words,
        problems=all_findings(engine),
        description=description(engine),
        params=all_parameters(engine, 0.95),
        caveat=CAVEAT if is_extended else engine.band_caveat,
        bands=bands,
        parts=parts,
    )


def _skill(engine: AnyEngine, skill_of: AnyEngine | None) -> tuple[CrossValidation | None, str]:
    if engine.skill_terms is None:
        return None, ""
    if skill_of is None:
        return None, "Held-out skill was not measured, since cross-validation was switched off."
    try:
        skill, (units, baseline) = skill_of.skill, engine.skill_terms
    except BayestfError as error:
        return None, f"Held-out skill could not be measured. {error}"
    verdict = f"cuts the squared error by {skill.re:.0%} against" if skill.re > 0 else "does no better than"
    return skill, (
        f"For {units} that it has not seen, the model {verdict} {baseline} "
        f"(RMSE {skill.rmse:.3g} against {skill.baseline_rmse:.3g}; RE {skill.re:.2f}, CE {skill.ce:.2f}; "
        f"{skill.folds} folds)."
    )


def _with_diagnostics(engine: AnyEngine, contents: Contents) -> Contents:
    """A composed model has those of its parts."""
    if engine.parts:
        return contents
    plots = engine.plots(PlotOptions(kind="residuals"))
    traces = [Picture(plots["trace"], "Traces of the chains")] if engine.fitted.is_posterior else []
    residuals = Picture(plots["residuals"], "Plots of the residuals")
    return replace(contents, diagnostics=[residuals, *contents.diagnostics, *traces])


def _compared_bands(engine: AnyEngine, beside: Sequence[AnyEngine]) -> dict[str, list[Curve]]:
    """A fit comes first, which draws bring along if none is given."""
    compared = list(dict.fromkeys([*beside, engine]))
    compared.sort(key=lambda own: own.fitted.sample is not None)
    if all(own.fitted.sample for own in compared) and engine.posterior.extension is None:
        compared.insert(0, engine.point_fit())
    return {
        title: [curve for own in compared for curve in own.bands_of(name, series)]
        for title, name, series in engine.compared_curves
    }


def with_scenarios(report: Report, engine: AnyEngine, scenarios: object) -> Report:
    if reason := refusal(engine, "report", "scenarios"):
        raise BayestfError(reason)
    assert not isinstance(engine, FunctionalEngine)
    series, response = engine.scenario_terms
    if not isinstance(scenarios, Mapping) or not all(isinstance(own, Mapping) for own in scenarios.values()):
        raise BayestfError('scenarios must map names to changes, as in {"2 °C warmer": {"temp": "temp + 2"}}.')
    tables, findings = {}, []
    for name, changes in scenarios.items():
        with collected_warnings() as doubts:
            rows = [engine.scenario(changes, None, by, 0.95) for by in dict.fromkeys((None, series))]
        (estimate, se, lower, upper), *_ = rows[0].to_numpy()
        tables[name] = pd.concat([rows[0].set_axis(["all"]), *rows[1:]])
        said = joined([f"{column} becomes {value}" for column, value in changes.items()])
        sentences = [
            f'In the scenario "{name}", {worded(response)} changes by {estimate:+.3g} on average (95% interval '
            f"{lower:+.3g} to {upper:+.3g}).",
            f"In it, {said}.",
            *dict.fromkeys(doubts),
        ]
        # The drivers' tests and their skill say nothing about a scenario that changes only covariates.
        changed = [
            own.name
            for own in engine.drivers
            for one in Change.listed(changes)
            if any(map(one.is_of, columns_read(own)))
        ]
        evidence = (
            Evidence(min(report.contents.pvalues[own] for own in changed), report.skill) if changed else Evidence(0.0)
        )
        claim = f'the scenario "{name}" would change {worded(response)}'
        findings.append(evidence.and_estimate(estimate, se).stated(claim, sentences))
    table = pd.concat(tables, names=["scenario", "rows"]).reset_index()
    contents = replace(
        report.contents,
        findings=[*report.contents.findings, *findings],
        sections=[*report.contents.sections, Section("Scenarios", [Table(table), _NOTE])],
    )
    return replace(report, contents=contents, tables=report.tables | {"scenarios": table})


def with_index(report: Report, table: object) -> Report:
    from bayestf.reporting.plots.index import draw_index

    if not isinstance(table, pd.DataFrame) or "label" not in table.attrs:
        raise BayestfError('index= must be a table from aggregate(), as in fit.aggregate(grid, "area", by="year").')

    def words(period: object) -> str:
        estimate, _, lower, upper = table.loc[period]
        return f"{period} ({estimate:.3g}, {table.attrs['level']:.0%} interval {lower:.3g} to {upper:.3g})"

    high, low = words(table["estimate"].idxmax()), words(table["estimate"].idxmin())
    blocks: list[Block] = [
        Picture(partial(draw_index, table=table), "The index"),
        Table(table.reset_index()),
        table.attrs["uncertainty"],
    ]
    contents = replace(
        report.contents,
        findings=[[f"The index is highest in {high}.", f"It is lowest in {low}."], *report.contents.findings],
        sections=[Section("The index", blocks), *report.contents.sections],
    )
    return replace(report, contents=contents, tables=report.tables | {"index": table.reset_index()})
