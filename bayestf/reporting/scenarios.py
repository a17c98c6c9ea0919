"""What a report has on request: named scenarios, and an index."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

from bayestf.core.errors import BayestfError, collected_warnings, joined
from bayestf.core.wording import worded
from bayestf.reporting.page import Block, Picture, Report, Section, Table

_NOTE = (
    "The change in the mean response, averaged over the data's rows, with 95% intervals. It holds all else as it was, "
    "and takes the fitted association for a cause."
)


def with_scenarios(
    report: Report, scenarios: object, scenario: Callable[..., pd.DataFrame], series: str | None, response: str
) -> Report:
    """`scenario` is the result's own call."""
    if not isinstance(scenarios, Mapping) or not all(isinstance(own, Mapping) for own in scenarios.values()):
        raise BayestfError('scenarios must map names to changes, as in {"2 °C warmer": {"temp": "temp + 2"}}.')
    tables, findings = {}, []
    for name, changes in scenarios.items():
        with collected_warnings() as doubts:
            rows = [scenario(changes, None, by, 0.95) for by in dict.fromkeys((None, series))]
        (estimate, _, lower, upper), *_ = rows[0].to_numpy()
        tables[name] = pd.concat([rows[0].set_axis(["all"]), *rows[1:]])
        said = joined([f"{column} becomes {value}" for column, value in changes.items()])
        findings.append(
            [
                f'In the scenario "{name}", {worded(response)} changes by {estimate:+.3g} on average (95% interval '
                f"{lower:+.3g} to {upper:+.3g}).",
                f"In it, {said}.",
                *dict.fromkeys(doubts),
            ]
        )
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
