"""The report of a functional regression."""

from collections.abc import Sequence
from functools import partial

from bayestf.core.errors import BayestfError
from bayestf.reporting.bands import bands_table
from bayestf.reporting.functional import bands, checks, plots, prediction, tables, text
from bayestf.reporting.functional.fitted import FunctionalFitted
from bayestf.reporting.page import Report, image, results_compared, rows


def build_report(fitted: FunctionalFitted, title: str | None, others: Sequence[FunctionalFitted]) -> Report:
    """`others` are results whose bands are shown beside this one's."""
    name, labels, skill = fitted.name, fitted.model.options.groups, None
    try:
        skill = prediction.cross_validate(fitted, None)
        verdict = f"cuts the squared error by {skill.re:.0%}" if skill.re > 0 else "does no better"
        skill_words = (
            f"For subjects that it has not seen, the fit {verdict} against the model without curves (RMSE "
            f"{skill.rmse:.3g} against {skill.baseline_rmse:.3g}; {skill.folds} folds)."
        )
    except BayestfError as error:
        skill_words = f"Held-out skill could not be measured. {error}"
    sections, comparisons, kind = [], [], f"simultaneous band ({fitted.band_name()})"
    if not fitted.model.options.null:
        named = {label: tables.curve_table(fitted, name, {g: 1}, 0.95, True) for g, label in enumerate(labels)}
        if len(labels) == 2:
            named[f"{labels[0]} less {labels[1]}"] = tables.curve_table(fitted, name, {0: 1, 1: -1}, 0.95, True)
        note = "The band holds at all positions at once. β can be seen only in the ways in which the curves vary."
        sections.append((f"Where {name} matters", lambda f: plots.curves(f, fitted, name, named, kind, 0.95), note))
        compared = results_compared(fitted, others)
        for label in labels[:4]:
            found, index = bands.gather_bands(compared, name, label or None, 0.95), named[label].index
            table = bands_table(found, index).drop(columns=["modes", "pointwise_windows"], errors="ignore")
            picture = image(partial(plots.bands, fitted=fitted, index=index, named=found, level=0.95))
            table = table.rename(columns={"width": "mean width"}).reset_index()
            comparisons.append({"name": name + f" ({label})" * bool(label), "bands": picture, "table": rows(table)})
    sections += [
        ("Denoised curves", lambda f: plots.denoised(f, fitted, None, 0.95), "Six subjects, from low to high."),
        ("Components", lambda f: plots.eigenfunctions(f, fitted), "The main ways in which the curves vary."),
        (
            "Covariance of response and curve",
            lambda f: plots.covariance(f, fitted),
            "If β has enough functions, the fit follows the data. Both are apart from any covariates.",
        ),
    ]
    findings, problems = text.findings(fitted), checks.all_findings(fitted)
    context = dict(  # noqa: C408
        title=title or f"{fitted.response} on curves of {name}",
        findings=findings,
        skill=skill_words,
        problems=problems,
        sections=[{"heading": heading, "image": image(draw), "note": note} for heading, draw, note in sections],
        residuals=image(partial(plots.residuals, fitted=fitted)),
        trace=image(partial(plots.trace, fitted=fitted)) if fitted.band_name() == "NUTS" else None,
        comparisons=comparisons,
        caveat=bands.CAVEAT,
        description=[*text.describe(fitted.subjects, fitted.model.options), ("Method", text.method_line(fitted))],
        params=rows(tables.params_table(fitted, 0.95).reset_index()),
        optima=None,
        methods=text.methods(fitted),
    )
    return Report("sections", context, skill and skill.predictions)
