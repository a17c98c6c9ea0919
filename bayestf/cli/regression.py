"""The files that the spec of a transfer function or an additive model gives."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from bayestf.api.hurdle import HurdleFit
from bayestf.api.regression_fit import RegressionFit
from bayestf.api.regression_result import RegressionResult
from bayestf.cli.output import write_all
from bayestf.cli.spec import Spec
from bayestf.reporting import bands, tables
from bayestf.reporting.html import build_report
from bayestf.reporting.hurdle_html import hurdle_report
from bayestf.reporting.page import Report

TABLES = (
    "params",
    "curves",
    "totals",
    "windows",
    "bands",
    "residuals",
    "held_out",
    "series_curves",
    "random_effects",
    "smooths",
    "variogram",
)


def write(spec: Spec, out: Path, result: Any, fit: Any, beside: list[Any]) -> Report:
    """Each part of a hurdle model has a folder of its own, with all its tables."""
    if not isinstance(fit, HurdleFit):
        return _write(out, spec.title, result, fit, beside)
    parts = {
        part: _write(out / part, None, own, getattr(fit, part), [getattr(other, part) for other in beside])
        for part, own in result._parts.items()
    }
    return write_all(out, hurdle_report(result._fitted, spec.title, parts), ["params"], [result.params.reset_index()])


def _write(
    out: Path, title: str | None, result: RegressionResult, fit: RegressionFit, beside: list[RegressionResult]
) -> Report:
    fitted = result._fitted
    compared = [r._fitted for r in dict.fromkeys([*beside, result])]
    report = build_report(fitted, result._described(), title, compared)

    def for_each_driver(make: Callable[[str], pd.DataFrame], *others: str) -> pd.DataFrame:
        parts = {name: make(name) for name in (*fitted.names, *others)}
        return pd.concat(parts, names=["driver"]).reset_index(0) if parts else pd.DataFrame({"driver": []})

    def curve(name: str, series: str | None = None) -> pd.DataFrame:
        simultaneous = result.curve(name, True, series)[["lower", "upper"]].add_prefix("simultaneous_")
        table = result.curve(name, False, series).join(simultaneous)
        return table.rename_axis(["position", "position_2"][: table.index.nlevels]).reset_index()

    own = {
        (name, series): curve(name, series) for name, term in fitted.model.variations.items() for series in term.levels
    }
    effects = {
        term.group: result.random_effects(term.group).rename_axis(["level", "term"]) for term in fitted.model.effects
    }

    smooths = {name: curve(name) for name in fitted.smooths}

    def comparison(name: str) -> pd.DataFrame:
        return bands.bands_table(bands.gather_bands(compared, name, 0.95), tables.positions(fitted, name)).reset_index()

    made = (
        result.params.reset_index(),
        for_each_driver(curve),
        for_each_driver(lambda name: result.total(name).rename_axis("positions").reset_index()),
        for_each_driver(lambda name: tables.both_windows_table(fitted, name)),
        for_each_driver(comparison, *fitted.smooths),
        tables.residuals_table(fitted),
        pd.DataFrame({"fold": []}) if report.held_out is None else report.held_out,
        pd.concat(own, names=["driver", "series"]).reset_index([0, 1]) if own else None,
        pd.concat(effects, names=["group"]).reset_index() if effects else None,
        pd.concat(smooths, names=["smooth"]).reset_index(0) if smooths else None,
        fit.variogram().reset_index() if fitted.model.spatial and not fitted.model.family else None,
    )
    return write_all(out, report, TABLES, made)
