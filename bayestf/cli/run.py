"""Running a spec, and writing any result's report with its tables."""

import textwrap
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from bayestf.cli.build import build_model, model_arguments, unnamed_columns
from bayestf.cli.files import read_rows
from bayestf.cli.spec import AnySpec, File, FunctionalSpec, MarssSpec, Spec, read_spec
from bayestf.core.errors import BayestfError, listing, require_choice, warn
from bayestf.core.files import require_folder, write_atomically
from bayestf.core.progress import in_progress
from bayestf.families.events.inferred import EventInferred
from bayestf.families.functional.inferred import FunctionalInferred
from bayestf.families.hurdle.prediction import PARTS
from bayestf.families.regression.panel_inferred import PanelInferred
from bayestf.families.statespace.inferred import StateInferred
from bayestf.inference import checkpoints
from bayestf.io.csv_output import write_csv
from bayestf.results.inferred import Inferred
from bayestf.results.model import Model
from bayestf.results.report import FIGURE_FORMATS, Report, remove_figures
from bayestf.results.result import Draws, Result
from bayestf.results.scenarios import with_index
from bayestf.screening.screen import screen

Say = Callable[[str], None]
_PIECES = ".pieces"
_TABLES = {
    Spec: PanelInferred.table_names,
    MarssSpec: StateInferred.table_names,
    FunctionalSpec: FunctionalInferred.table_names,
}


def _files(out: Path, report: Report, inferred: Inferred, beside: Sequence[Inferred]) -> dict[Path, pd.DataFrame | str]:
    """By path, the page last. Each part of a composed model has a folder of its own, with all its tables."""
    files: dict[Path, pd.DataFrame | str] = {}
    for name, part in inferred.parts.items():
        files |= _files(out / name, report.parts[name], part, [other.parts[name] for other in beside])
    tables = inferred.tables(list(dict.fromkeys([*beside, inferred])), report) | report.tables
    return files | {out / f"{name}.csv": table for name, table in tables.items()} | {out / "report.html": report.html}


def run_spec(
    path: Path,
    out: Path,
    *,
    sample: bool,
    say: Say,
    executor: Executor | None = None,
    figures: str | None = None,
    cores: int | None = None,
) -> None:
    """Finished pieces stay in the folder until the run ends, so that the same command resumes it."""
    spec = read_spec(path)
    require_folder("--out", out)
    if figures is not None:
        require_choice("--figures", figures, FIGURE_FORMATS)
        spec = spec.model_copy(update={"report": spec.report.model_copy(update={"figures": figures})})
    where = {"seed": spec.seed, "executor": executor, "checkpoint": out / _PIECES}
    if isinstance(spec, MarssSpec) or spec.screen is None:
        _keep_inputs(spec, path.parent, out, _TABLES[type(spec)])
        _fit(spec, path.parent, out, sample, say, where, cores)
    else:
        _keep_inputs(spec, path.parent, out, ("screen", "curves"))
        _screen(spec, path.parent, out, say, where)
    checkpoints.clear(out / _PIECES)
    say(f"\nReport: {out / 'report.html'}")


def _keep_inputs(spec: AnySpec, folder: Path, out: Path, tables: Sequence[str]) -> None:
    files = [part for part in (*vars(spec).values(), *getattr(spec, "drivers", ())) if isinstance(part, File)]
    inputs = {(folder / name).resolve() for part in files for name in part.files if "\0" not in name}
    for name in tables:
        if inputs & {(out / inner / f"{name}.csv").resolve() for inner in ("", *PARTS)}:
            raise BayestfError(f"The results would overwrite the input {name}.csv. Choose another folder with --out.")


def _fit(spec: AnySpec, folder: Path, out: Path, sample: bool, say: Say, where: dict, cores: int | None) -> None:
    model = build_model(spec, folder)
    say(f"{model}\n")
    fit = model.fit(**spec.fit.given())
    wording = fit._wording_per(spec.report.per)
    if not (out / "report.html").exists() and not model._samples_in_seconds:
        fit.save(out / "result.nc")
    kinds = _bootstrap_kinds(spec, fit._inferred)
    if isinstance(spec, MarssSpec) and not fit.edf:
        kinds, sample = [], False

    beside = [
        fit,
        *(
            fit.bootstrap(kind, spec.bootstrap.n, **spec.bootstrap.given("refit", "calibrate"), **where)
            for kind in kinds
        ),
    ]

    def write(result: Result) -> Report:
        with wording.in_use(), in_progress("Writing the report"):
            return _written(spec, folder, out, result, beside)

    report = write(
        _posterior(model, spec.sample.given() | where | {"cores": cores}, partial(write, fit), out, say)
        if sample
        else fit
    )
    for paragraph in filter(None, (*map(" ".join, report.contents.findings), report.skill_words)):
        say(f"\n{textwrap.fill(paragraph, 100)}")
    say(f"\nChecks:\n{report.problems}")


def _bootstrap_kinds(spec: AnySpec, inferred: Inferred) -> Sequence[str]:
    """Those that the spec names, or else those that suit the model."""
    if "kinds" in spec.bootstrap.given():
        return spec.bootstrap.kinds
    if isinstance(inferred, StateInferred) and inferred.fitted.model.is_sampled:
        return []
    if isinstance(inferred, PanelInferred) and inferred.fits[0].model.sampled:
        return []
    if isinstance(inferred, PanelInferred) and inferred.fits[0].model.distribution:
        return ["case" if isinstance(inferred, EventInferred) else "parametric"]
    return spec.bootstrap.kinds


def _posterior(model: Model, options: dict, write_fit: Callable[[], Report], out: Path, say: Say) -> Draws:
    """The fast fit is written whole before sampling starts, so an interrupt loses nothing that is finished.

    Where that would take longer than the sampling, it is written only if the sampling stops.
    """
    if not model._samples_in_seconds or options.keys() & {"draws", "tune", "chains"}:
        write_fit()
        say(f"The fast fit is in {out}. Sampling the posterior; Ctrl-C keeps what is there.")
        return model.sample(**options)
    try:
        return model.sample(**options)
    except (KeyboardInterrupt, BayestfError):
        write_fit()
        say(f"The fast fit is in {out}.")
        raise


def _written(spec: AnySpec, folder: Path, out: Path, result: Result, beside: Sequence[Result]) -> Report:
    inferred = result._inferred
    if isinstance(spec, MarssSpec) and isinstance(inferred, StateInferred):
        inferred = replace(inferred, horizon=spec.forecast.steps)
    others = [inferred if other is result else other._inferred for other in beside]
    # A posterior's skill is that of the default fit, which an earlier report may have measured.
    skill_of = (result if spec.fit.given() else beside[0])._inferred
    report = inferred.report(spec.title, others, skill_of if spec.report.cross_validate else None)
    if not isinstance(spec, FunctionalSpec) and spec.scenarios:
        report = inferred.with_scenarios(report, spec.named_scenarios)
    if isinstance(spec, Spec) and spec.index and isinstance(inferred, PanelInferred):
        grid = read_rows(spec.index, folder)
        report = with_index(report, inferred.index(grid, spec.index.weights, spec.index.by, None, 0.95))
    # All is worked out first, and the old page goes before any file changes: a kill never leaves it beside new ones.
    files = _files(out, report, inferred, others)
    for page in files:
        if page.suffix == ".html" and page.is_file():
            page.unlink()
    result.save(out / "result.nc")
    if spec.report.figures:
        report.save_figures(out / "figures", spec.report.figures)
    else:
        remove_figures(out / "figures")
    for path, content in files.items():
        if isinstance(content, str):
            write_atomically(path, content.encode())
        else:
            write_csv(content, path)
    return report


def _screen(spec: Spec | FunctionalSpec, folder: Path, out: Path, say: Say, where: dict) -> None:
    assert spec.screen is not None
    for section in {"bootstrap", "sample", "scenarios", "index", "report"} & spec.model_fields_set:
        raise BayestfError(f"A screen only fits and tests. Take out [{section}], or [screen].")
    if (out / "result.nc").exists():
        raise BayestfError(f"{out} holds the results of a single model. Give the screen another folder with --out.")
    kind, arguments = model_arguments(spec, folder)
    options = spec.screen.given()
    if spec.screen.responses is True:
        others = arguments["data"][unnamed_columns(spec, arguments["data"], spec.screen.by)]
        words = [name for name, column in others.items() if pd.to_numeric(column, errors="coerce").isna().all()]
        options["responses"] = [name for name in others if name not in words]
        if words:
            warn(f"These columns hold no numbers, and are not screened: {listing(map(repr, words))}.")
    found = screen(**arguments, **options, model=kind, fit=spec.fit.given(), **where)
    (out / "report.html").unlink(missing_ok=True)
    write_csv(found.table.reset_index(), out / "screen.csv")
    write_csv(found.curves.reset_index(), out / "curves.csv")
    found.report(out / "report.html", title=spec.title)
    say(str(found))
