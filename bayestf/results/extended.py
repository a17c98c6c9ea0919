"""What a result says of a graph that the user has extended. `results.support` lists the calls that it refuses."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from bayestf.core.graph_options import ADDED
from bayestf.core.version import __version__
from bayestf.core.wording import worded
from bayestf.inference.uncertainty import SampledUncertainty
from bayestf.reporting.curves import Curve
from bayestf.reporting.drivers.prose import driver_finding
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.findings import Finding, Findings, sampling_findings
from bayestf.reporting.page import Contents, Picture, Section
from bayestf.reporting.words import as_text, table_text
from bayestf.results.support import AnyEngine, extension_names

CAVEAT = "Only the band of these draws allows for the extension."
_MOST_ENTRIES = 20
"""Of a user's variable that the table of parameters lists."""


def description(engine: AnyEngine) -> list[tuple[str, str]]:
    names = extension_names(engine)
    return [*engine.describe(), *([("Extended", f"in PyMC, with {names}")] if names else [])]


def all_parameters(engine: AnyEngine, level: float, scale: str = "link") -> pd.DataFrame:
    """The model's, and then any of the user's."""
    tables = [engine.parameters(level, scale)]
    for name, values in (engine.posterior.extension or {}).items():
        draws = values.to_numpy().reshape(values.shape[0] * values.shape[1], -1)
        if ADDED not in str(name) and draws.shape[1] <= _MOST_ENTRIES:
            labels = [name] if values.ndim == 2 else [f"{name}[{i}]" for i in range(draws.shape[1])]
            tables.append(SampledUncertainty(draws.astype(float)).band(level).table(pd.Index(labels)))
    return pd.concat(tables).rename_axis("parameter")


def all_findings(engine: AnyEngine) -> Findings:
    if engine.posterior.extension is None or engine.posterior.sample is None:
        return engine.problems
    unchecked = Finding(
        "extended",
        f"The graph was extended with {extension_names(engine)}, so only the sampling of bayestf's own variables was "
        "checked.",
        "Check the fit with pm.sample_posterior_predictive, and your variables with az.summary.",
    )
    return Findings([*sampling_findings(engine.posterior.sample), unchecked])


def _all_curves(engine: AnyEngine) -> Iterator[tuple[str, Curve]]:
    """With their headings."""
    for part_name, part in (engine.parts or {"": engine}).items():
        for name in part.curve_names:
            for group, curve in part.curves(name).items():
                where = ", ".join(filter(None, [group, part_name and f"{part_name} part"]))
                yield f" ({where})" if where else "", curve


def extended_summary(engine: AnyEngine, level: float) -> str:
    totals = [curve.total(None, None, level) for _, curve in _all_curves(engine) if curve.has_total]
    return "\n\n".join([as_text(description(engine)), *map(table_text, [all_parameters(engine, level), *totals])])


def extended_contents(engine: AnyEngine) -> Contents:
    from bayestf.reporting.drivers.sections import driver_section
    from bayestf.reporting.plots.curves import draw_curves

    findings, sections = [], []
    for where, curve in _all_curves(engine):
        if isinstance(curve, DriverView):
            lead, *rest = driver_finding(curve, None)
            findings.append([lead + where, *rest])
            heading, blocks = driver_section(curve)
        else:
            draw = partial(draw_curves, curves=[("", curve)], level=0.95, simultaneous=False)
            heading, blocks = worded(curve.name), [Picture(draw, f"{curve.name} with its 95% band")]
        sections.append(Section(heading + where, blocks))
    statements = " ".join(
        f"{f'{heading}: ' if heading else ''}{text.rstrip('.')}." for heading, text in description(engine)
    )
    return Contents(
        title=f"An extended model of {engine.headline.partition('. ')[0]}",
        findings=[*findings, [f"The model was extended in PyMC, with {extension_names(engine)}."]],
        sections=sections,
        methods=f"The model was set up in bayestf {__version__}, and extended and sampled in PyMC. {statements}",
    )
