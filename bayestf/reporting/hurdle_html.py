"""The report of a hurdle model: what its parts say together, and then each part's own sections."""

from collections.abc import Mapping
from typing import Any

from bayestf.core.errors import BayestfError
from bayestf.reporting import hurdle, prose
from bayestf.reporting.html import driver_section
from bayestf.reporting.hurdle import HurdleFitted
from bayestf.reporting.page import Report, rows


def hurdle_report(fitted: HurdleFitted, title: str | None, parts: Mapping[str, Report]) -> Report:
    pages = {part: report.context for part, report in parts.items()}
    first, second = pages.values()
    try:
        held_out = hurdle.cross_validate(fitted.point_fit(), None)
        skill_words = prose.skill_words(fitted, held_out)
    except BayestfError as error:
        held_out, skill_words = None, f"Held-out skill could not be measured. {error}"

    def each(key: str) -> list[tuple[str, Any]]:
        return [(part, item) for part, page in pages.items() for item in page[key]]

    def named(key: str) -> list[dict[str, Any]]:
        return [item | {"name": f"{item['name']} ({part} part)"} for part, item in each(key)]

    findings = {name: prose.overall_finding(fitted, name) for name in fitted.names}
    for part, name in each("findings"):
        lead, *rest = pages[part]["findings"][name]
        findings[f"{name} {part}"] = [f"{'Presence' if part == 'presence' else 'Where present'}: {lead}", *rest]
    context = second | {
        "title": title or second["title"],
        "findings": findings,
        "skill": skill_words,
        "problems": hurdle.of_parts({part: page["problems"] for part, page in pages.items()}),
        "drivers": [driver_section(fitted, name) for name in fitted.names] + named("drivers"),
        "smooths": {f"{name} ({part} part)": pages[part]["smooths"][name] for part, name in each("smooths")},
        "comparisons": named("comparisons"),
        "description": [line for part, page in pages.items() for line in [("Part", part), *page["description"]]],
        "params": rows(hurdle.params_table(fitted, 0.95).reset_index()),
        "residuals": first["residuals"],
        "trace": None,
        "diagnostics": {
            f"{what}, {part} part": picture
            for part, page in pages.items()
            for what, picture in _pictures(page).items()
            if picture and picture is not first["residuals"]
        },
        "methods": f"A hurdle model was fitted in two independent parts. {first['methods']} {second['methods']}",
    }
    return Report("regression", context, held_out and held_out.predictions)


def _pictures(page: Mapping[str, Any]) -> dict[str, str | None]:
    return {"Residuals": page["residuals"], **page["diagnostics"], "Traces": page["trace"]}
