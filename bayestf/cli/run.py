"""Running a spec, and writing any result's report with its tables."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayestf.cli.build import build_model, model_arguments, unnamed_columns
from bayestf.cli.files import read_rows
from bayestf.cli.spec import AnySpec, File, FunctionalSpec, MarssSpec, Spec, read_spec
from bayestf.core.errors import BayestfError, listing, require_choice, warn
from bayestf.core.files import is_among, matching_files, require_folder
from bayestf.core.progress import in_progress
from bayestf.engines.events.engine import EventEngine
from bayestf.engines.functional.engine import FunctionalEngine
from bayestf.engines.regression.panel_engine import PanelEngine
from bayestf.engines.regression.reporting import tables as regression_tables
from bayestf.engines.statespace.engine import StateEngine
from bayestf.inference import checkpoints
from bayestf.io.csv_output import csv_bytes
from bayestf.io.output_folder import Files, OutputFolder
from bayestf.models.base import Model
from bayestf.reporting.page import FIGURE_FORMATS, Report
from bayestf.results.report import report_of, with_index, with_scenarios
from bayestf.results.result import Draws, Result
from bayestf.results.support import AnyEngine
from bayestf.screening.screen import screen

Say = Callable[[str], None]
_PIECES = ".pieces"
_FAST_FIT = "fast-fit"
"""The sub-folder that the fast fit waits in, where a folder has an earlier run's results."""
_TABLES = {
    Spec: (PanelEngine.table_names, regression_tables.NAMES),
    MarssSpec: (StateEngine.table_names, ("params", "states", "fitted", "filled", "residuals", "optima")),
    FunctionalSpec: (
        FunctionalEngine.table_names,
        ("params", "curves", "totals", "scores", "residuals", "outliers", "held_out"),
    ),
}
"""Those that a run may write, and those that it always writes."""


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
        model = build_model(spec, path.parent)
        with _claimed(out, spec, path.parent, *_foreseen(spec, model)) as output:
            say(f"{model}\n")
            _fit(spec, path.parent, model, output, sample, say, where, cores)
    else:
        _screen(spec, path.parent, out, say, where)
    say(f"\nReport: {out / 'report.html'}")


def _foreseen(spec: AnySpec, model: Model) -> tuple[list[str], list[str]]:
    """The files that a run may write, and those that it is sure to write."""
    possible, usual = _TABLES[type(spec)]
    asked = [name for name in ("scenarios", "index") if getattr(spec, name, None)]
    parts = [f"{name}/" for name in model._parts]
    certain = ["result.nc", "report.html", *(f"{name}.csv" for name in ("params", *asked))]
    certain += [part + file for part in parts or [""] for file in ("report.html", *(f"{name}.csv" for name in usual))]
    return [f"{part}{name}.csv" for part in ("", *parts) for name in possible], list(dict.fromkeys(certain))


@contextmanager
def _claimed(out: Path, spec: AnySpec, folder: Path, possible: list[str], certain: list[str]) -> Iterator[OutputFolder]:
    """The folder, for this run alone. Whatever is known to be in the results' way is refused before the work starts."""
    parts = [part for part in (*vars(spec).values(), *getattr(spec, "drivers", ())) if isinstance(part, File)]
    inputs = matching_files(folder / name for part in parts for name in part.files)
    for name in possible:
        if is_among(out / name, inputs):
            raise BayestfError(f"The results would overwrite the input {name}. Choose another folder with --out.")
    with OutputFolder.locked(out, inputs=inputs) as output:
        kind = spec.report.figures
        output.require_folders([_PIECES, "figures"] if kind else [_PIECES])
        earlier = list(output.recorded)
        if not earlier and (out / "report.html").exists():  # one refusal should name all the unrecorded results
            earlier = possible + [f"figures/{path.name}" for path in sorted(out.glob("figures/figure-[0-9][0-9]-*"))]
        again = [name for name in earlier if name in possible or name.endswith(f".{kind}")]
        output.require_free(list(dict.fromkeys(certain + again)))
        yield output
        checkpoints.clear(out / _PIECES)


def _fit(
    spec: AnySpec,
    folder: Path,
    model: Model,
    output: OutputFolder,
    sample: bool,
    say: Say,
    where: dict,
    cores: int | None,
) -> None:
    """The fast fit is saved as soon as it exists. An earlier run's results stay until this one's are complete."""
    interim = _FAST_FIT if any(map(output.owns, output.recorded)) else ""
    if interim:
        output.require_free([f"{interim}/{name}" for name in _foreseen(spec, model)[1]])
    fit = model.fit(**spec.fit.given())
    wording = fit._wording_per(spec.report.per)
    output.replace_or_set_aside({"result.nc": fit.save}, interim)
    beside: list[Result] = [fit]

    def write(result: Result, within: str) -> Report:
        with wording.in_use(), in_progress("Writing the report"):
            report, files = _results(spec, folder, result, beside)
            output.replace_or_set_aside(files, within)
        return report

    kinds = _bootstrap_kinds(spec, fit._engine)
    if isinstance(spec, MarssSpec) and not fit.edf:
        kinds, sample = [], False
    try:
        for kind in kinds:
            beside.append(fit.bootstrap(kind, spec.bootstrap.n, **spec.bootstrap.given("refit", "calibrate"), **where))
        result: Result = fit
        if sample:
            options = spec.sample.given() | where | {"cores": cores}
            result = _posterior(model, options, lambda: write(fit, interim), output.path / interim, say)
        report = write(result, "")
    except KeyboardInterrupt:
        if output.owns(Path(interim, "result.nc").as_posix()):
            say(f"Interrupted. {output.path / interim / 'result.nc'} is kept, and the same command resumes.")
        raise
    for paragraph in filter(None, (*map(" ".join, report.contents.findings), report.skill_words)):
        say(f"\n{textwrap.fill(paragraph, 100)}")
    say(f"\nChecks:\n{report.problems}")


def _bootstrap_kinds(spec: AnySpec, engine: AnyEngine) -> Sequence[str]:
    """Those that the spec names, or else those that suit the model."""
    if "kinds" in spec.bootstrap.given():
        return spec.bootstrap.kinds
    if engine.fitted.has_draws:
        return []
    if isinstance(engine, PanelEngine) and engine.fits[0].model.distribution:
        return ["case" if isinstance(engine, EventEngine) else "parametric"]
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
        say(f"Sampling has stopped. Writing the fast fit's files into {out}.")
        write_fit()
        raise


def _results(spec: AnySpec, folder: Path, result: Result, beside: Sequence[Result]) -> tuple[Report, Files]:
    engine = result._engine
    if isinstance(spec, MarssSpec) and isinstance(engine, StateEngine):
        engine = replace(engine, horizon=spec.forecast.steps)
    others = [engine if other is result else other._engine for other in beside]
    # A posterior's skill is that of the default fit, which an earlier report may have measured.
    skill_of = (result if spec.fit.given() else beside[0])._engine
    report = report_of(engine, spec.title, others, skill_of if spec.report.cross_validate else None)
    if not isinstance(spec, FunctionalSpec) and spec.scenarios:
        report = with_scenarios(report, engine, spec.named_scenarios)
    if isinstance(spec, Spec) and spec.index and isinstance(engine, PanelEngine):
        grid = read_rows(spec.index, folder)
        report = with_index(report, engine.index(grid, spec.index.weights, spec.index.by, None, 0.95))
    figures = report.figures(spec.report.figures) if spec.report.figures else {}
    files = _tables_and_pages(report, engine) | {f"figures/{name}": own for name, own in figures.items()}
    return report, {"result.nc": result.save, **files}


def _tables_and_pages(report: Report, engine: AnyEngine) -> dict[str, bytes]:
    """Each part of a composed model has a folder of its own, with all its tables."""
    files: dict[str, bytes] = {}
    for name, part in engine.parts.items():
        inner = _tables_and_pages(report.parts[name], part)
        files |= {f"{name}/{file}": content for file, content in inner.items()}
    tables = {"params": report.params.reset_index()} | engine.tables(report) | report.tables
    files |= {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    return files | {"report.html": report.html.encode()}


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
    names = ["screen.csv", "curves.csv", "report.html"]
    with _claimed(out, spec, folder, names, names) as output:
        found = screen(**arguments, **options, model=kind, fit=spec.fit.given(), **where)
        tables = [csv_bytes(table.reset_index()) for table in (found.table, found.curves)]
        output.replace_or_set_aside(dict(zip(names, [*tables, found._page(spec.title)], strict=True)))
    say(str(found))
