"""Running the spec of a functional regression."""

import textwrap
from collections.abc import Callable
from pathlib import Path

from bayestf.api.functional import FunctionalRegression
from bayestf.api.functional_results import FunctionalFit, FunctionalResult
from bayestf.cli.build import filtered, read_file, read_prior
from bayestf.cli.spec import CurvesSpec, File, FunctionalSpec
from bayestf.core.files import write_atomically
from bayestf.data.curves import Curves
from bayestf.reporting.csv_output import write_csv
from bayestf.reporting.functional.html import build_report
from bayestf.reporting.functional.subjects import residuals_table
from bayestf.reporting.page import Report

TABLES = ("params", "curves", "totals", "windows", "difference", "scores", "residuals", "outliers", "held_out")


def build_functional(spec: FunctionalSpec, folder: Path) -> FunctionalRegression:
    def curves(own: CurvesSpec) -> Curves:
        return Curves(filtered(read_file(own, folder), own), **own.given(but=tuple(File.model_fields)))

    return FunctionalRegression(
        data=filtered(read_file(spec.data, folder), spec.data),
        curves=curves(spec.curves),
        response=curves(spec.response) if spec.response else None,
        priors={name: read_prior(name, text) for name, text in spec.model.priors.items()},
        **spec.model.given(but=("type", "priors")),
    )


def run(spec: FunctionalSpec, folder: Path, out: Path, sample: bool, say: Callable[[str], None]) -> None:
    model, boot = build_functional(spec, folder), spec.bootstrap
    say(f"{model}\n")
    fit = model.fit(**spec.fit.given())
    fit.save(out / "result.nc")
    beside: list[FunctionalResult] = [fit, *(fit.bootstrap(kind, boot.n, boot.refit, spec.seed) for kind in boot.kinds)]
    report = _write(out, spec.title, fit, fit, beside)
    if sample:
        say(f"The fast fit is in {out}. Sampling the posterior; Ctrl-C keeps what is there.")
        posterior = model.sample(seed=spec.seed, **spec.sample.given())
        posterior.save(out / "result.nc")
        report = _write(out, spec.title, posterior, fit, beside)
    for paragraph in (
        *(" ".join(sentences) for sentences in report.context["findings"].values()),
        report.context["skill"],
    ):
        say(f"\n{textwrap.fill(paragraph, 100)}")
    say(f"\nChecks:\n{report.context['problems']}\n\nReport: {out / 'report.html'}")


def _write(
    out: Path, title: str | None, result: FunctionalResult, fit: FunctionalFit, beside: list[FunctionalResult]
) -> Report:
    fitted = result._fitted
    report = build_report(fitted, title, [other._fitted for other in beside])
    write_atomically(out / "report.html", report.html.encode())
    made = (
        result.params,
        result.curve().join(result.curve(simultaneous=True)[["lower", "upper"]].add_prefix("simultaneous_")),
        result.total(),
        result.windows() if fitted.scalar else None,
        result.difference() if len(fitted.model.groups) == 2 else None,
        result.scores(),
        residuals_table(fitted),
        fit.outliers(),
        report.held_out,
    )
    for name, table in zip(TABLES, made, strict=True):
        if table is not None:
            named = [level for level in table.index.names if level is not None and level not in table]
            write_csv(table.reset_index(named) if named else table, out / f"{name}.csv")
    return report
