"""Running a spec."""

import textwrap
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayestf.api.screening import screen
from bayestf.cli import functional, marss, regression
from bayestf.cli.build import build_model, model_arguments, unnamed_columns
from bayestf.cli.spec import AnySpec, File, FunctionalSpec, MarssSpec, Spec, read_spec
from bayestf.core.errors import BayestfError, listing, warn
from bayestf.core.files import require_folder
from bayestf.inference import checkpoints
from bayestf.reporting.csv_output import write_csv
from bayestf.reporting.hurdle import PARTS
from bayestf.reporting.page import Report

_PIECES = ".pieces"


class _Family(NamedTuple):
    build: Callable[[Any, Path], Any]
    write: Callable[[Any, Path, Any, Any, list[Any]], Report]
    """Takes the spec, the folder, the result, its fit, and the results whose bands are shown beside it."""
    tables: Sequence[str]


_FAMILIES = {
    Spec: _Family(build_model, regression.write, regression.TABLES),
    MarssSpec: _Family(marss.build_marss, marss.write, marss.TABLES),
    FunctionalSpec: _Family(functional.build_functional, functional.write, functional.TABLES),
}


def run_spec(
    path: Path, out: Path, *, sample: bool, say: Callable[[str], None], executor: Executor | None = None
) -> None:
    """Finished pieces stay in the folder until the run ends, so that the same command resumes it."""
    spec = read_spec(path)
    require_folder("--out", out)
    where = {"seed": spec.seed, "executor": executor, "checkpoint": out / _PIECES}
    if isinstance(spec, MarssSpec) or spec.screen is None:
        _keep_inputs(spec, path.parent, out, _FAMILIES[type(spec)].tables)
        _fit(spec, path.parent, out, sample, say, where)
    else:
        _keep_inputs(spec, path.parent, out, ("screen", "curves"))
        _screen(spec, path.parent, out, say, where)
    checkpoints.clear(out / _PIECES)
    say(f"\nReport: {out / 'report.html'}")


def _keep_inputs(spec: AnySpec, folder: Path, out: Path, tables: Sequence[str]) -> None:
    files = [part for part in (*vars(spec).values(), *getattr(spec, "drivers", ())) if isinstance(part, File)]
    inputs = {(folder / part.file).resolve() for part in files if "\0" not in part.file}
    for name in tables:
        if inputs & {(out / inner / f"{name}.csv").resolve() for inner in ("", *PARTS)}:
            raise BayestfError(f"The results would overwrite the input {name}.csv. Choose another folder with --out.")


def _fit(spec: AnySpec, folder: Path, out: Path, sample: bool, say: Callable[[str], None], where: dict) -> None:
    """The fast fit is written whole before sampling starts, so an interrupt loses nothing that is finished."""
    family, boot = _FAMILIES[type(spec)], spec.bootstrap
    model = family.build(spec, folder)
    say(f"{model}\n")
    fit = model.fit(**spec.fit.given())
    fit.save(out / "result.nc")
    kinds: Sequence[str] = boot.kinds
    if isinstance(spec, Spec) and fit._fitted.model.family and "kinds" not in boot.model_fields_set:
        kinds = ["parametric"]
    if isinstance(spec, MarssSpec) and not fit.edf:
        kinds, sample = [], False
    beside = [fit, *(fit.bootstrap(kind, boot.n, **boot.given("refit"), **where) for kind in kinds)]
    report = family.write(spec, out, fit, fit, beside)
    if sample:
        say(f"The fast fit is in {out}. Sampling the posterior; Ctrl-C keeps what is there.")
        posterior = model.sample(**spec.sample.given(), **where)
        posterior.save(out / "result.nc")
        report = family.write(spec, out, posterior, fit, beside)
    page = report.context
    for paragraph in filter(None, (*map(" ".join, page["findings"].values()), page["skill"])):
        say(f"\n{textwrap.fill(paragraph, 100)}")
    say(f"\nChecks:\n{page['problems']}")


def _screen(spec: Spec | FunctionalSpec, folder: Path, out: Path, say: Callable[[str], None], where: dict) -> None:
    assert spec.screen is not None
    for section in {"bootstrap", "sample"} & spec.model_fields_set:
        raise BayestfError(f"A screen only fits and tests. Take out [{section}], or [screen].")
    if (out / "result.nc").exists():
        raise BayestfError(f"{out} holds the results of a single model. Give the screen another folder with --out.")
    kind, arguments = model_arguments(spec, folder) if isinstance(spec, Spec) else functional.arguments(spec, folder)
    options = spec.screen.given()
    if spec.screen.responses is True:
        others = arguments["data"][unnamed_columns(spec, arguments["data"], spec.screen.by)]
        words = [name for name, column in others.items() if pd.to_numeric(column, errors="coerce").isna().all()]
        options["responses"] = [name for name in others if name not in words]
        if words:
            warn(f"These columns hold no numbers, and are not screened: {listing(map(repr, words))}.")
    found = screen(**arguments, **options, model=kind, fit=spec.fit.given(), **where)
    write_csv(found.table.reset_index(), out / "screen.csv")
    write_csv(found.curves.reset_index(), out / "curves.csv")
    found.report(out / "report.html", title=spec.title)
    say(str(found))
