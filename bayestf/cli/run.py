"""Running a spec, and writing what comes of it."""

import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayestf.api.hurdle import HurdleFit
from bayestf.api.regression_fit import RegressionFit
from bayestf.api.regression_result import RegressionResult
from bayestf.cli import functional, marss
from bayestf.cli.build import build_model
from bayestf.cli.spec import File, FunctionalSpec, MarssSpec, Spec, read_spec
from bayestf.core.errors import BayestfError
from bayestf.core.files import write_atomically
from bayestf.reporting import bands, tables
from bayestf.reporting.csv_output import write_csv
from bayestf.reporting.html import build_report
from bayestf.reporting.hurdle import PARTS
from bayestf.reporting.hurdle_html import hurdle_report
from bayestf.reporting.page import Report

_TABLES = (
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


def run_spec(path: Path, out: Path, *, sample: bool, say: Callable[[str], None]) -> None:
    """The fast fit is written whole before sampling starts, so an interrupt loses nothing that is finished."""
    spec = read_spec(path)
    tables: tuple[str, ...]
    files: list[File] = [spec.data]
    if isinstance(spec, MarssSpec):
        tables, run = marss.TABLES, partial(marss.run, spec)
    elif isinstance(spec, FunctionalSpec):
        tables, run = functional.TABLES, partial(functional.run, spec)
        files += filter(None, [spec.curves, spec.response])
    else:
        tables, run = _TABLES, partial(_run, spec)
        files += spec.drivers
    inputs = {(path.parent / part.file).resolve() for part in files if "\0" not in part.file}
    for name in tables:
        if inputs & {(out / folder / f"{name}.csv").resolve() for folder in ("", *PARTS)}:
            raise BayestfError(f"The results would overwrite the input {name}.csv. Choose another folder with --out.")
    run(path.parent, out, sample, say)


def _run(spec: Spec, folder: Path, out: Path, sample: bool, say: Callable[[str], None]) -> None:
    model = build_model(spec, folder)
    say(f"{model}\n")
    fit = model.fit(**spec.fit.given())
    fit.save(out / "result.nc")
    boot = spec.bootstrap
    kinds = ["parametric"] if fit._fitted.model.family and "kinds" not in boot.model_fields_set else boot.kinds
    beside = [fit.bootstrap(kind, boot.n, boot.refit, spec.seed) for kind in kinds]
    write = _write_hurdle if isinstance(fit, HurdleFit) else _write
    report = write(out, spec.title, fit, fit, beside)
    if sample:
        say(f"The fast fit is in {out}. Sampling the posterior; Ctrl-C keeps what is there.")
        posterior = model.sample(seed=spec.seed, **spec.sample.given())
        posterior.save(out / "result.nc")
        report = write(out, spec.title, posterior, fit, beside)
    page = report.context
    for paragraph in (*(" ".join(sentences) for sentences in page["findings"].values()), page["skill"]):
        say(f"\n{textwrap.fill(paragraph, 100)}")
    say(f"\nChecks:\n{page['problems']}\n\nReport: {out / 'report.html'}")


def _write_hurdle(out: Path, title: str | None, result: Any, fit: Any, beside: list[Any]) -> Report:
    """Each part has a folder of its own, with all its tables."""
    parts = {
        part: _write(out / part, None, own, getattr(fit, part), [getattr(other, part) for other in beside])
        for part, own in result._parts.items()
    }
    report = hurdle_report(result._fitted, title, parts)
    write_atomically(out / "report.html", report.html.encode())
    write_csv(result.params.reset_index(), out / "params.csv")
    return report


def _write(
    out: Path, title: str | None, result: RegressionResult, fit: RegressionFit, beside: list[RegressionResult]
) -> Report:
    fitted = result._fitted
    compared = [r._fitted for r in dict.fromkeys([fit, *beside, result])]
    report = build_report(fitted, result._described(), title, compared)
    write_atomically(out / "report.html", report.html.encode())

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
    for name, table in zip(_TABLES, made, strict=True):
        if table is not None:
            write_csv(table, out / f"{name}.csv")
    return report
