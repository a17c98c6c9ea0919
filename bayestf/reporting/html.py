"""The report: one HTML file that needs nothing else."""

from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure

from bayestf.core.errors import BayestfError
from bayestf.inference.commonness import curve_is_common
from bayestf.inference.significance import curve_is_zero
from bayestf.inference.spread import fixed_rng
from bayestf.reporting import bands, checks, diagnostic_plots, maps, plots, prose, skill, tables, text
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.page import Report, image, results_compared, rows
from bayestf.reporting.random_tables import series_totals


def build_report(
    fitted: Fitted, description: list[tuple[str, str]], title: str | None, others: Sequence[Fitted]
) -> Report:
    """`others` are results whose bands are shown beside this one's."""
    held_out, skill_words = None, ""
    if fitted.model.curves or fitted.model.spatial:
        try:
            held_out = skill.cross_validate(fitted.point_fit(), None)
            skill_words = prose.skill_words(fitted, held_out)
        except BayestfError as error:
            skill_words = f"Held-out skill could not be measured. {error}"
    findings = {
        name: prose.finding(fitted, name, curve_is_zero(fitted.model, name, fixed_rng())) for name in fitted.names
    }
    for name in fitted.model.variations:
        findings[name] += prose.variation_finding(fitted, name, curve_is_common(fitted.model, name, 199, 0))
    for name in fitted.smooths:
        findings[name] = prose.smooth_finding(fitted, name, curve_is_zero(fitted.model, name, fixed_rng()))
    if spatial := fitted.model.spatial:
        findings[" errors"] = prose.spatial_finding(fitted)
    compared = results_compared(fitted, others)
    problems, weights = checks.all_findings(fitted), tables.unequal_weights(fitted)
    simulates = fitted.model.family and all(finding.kind != "separation" for finding in problems)
    context = dict(  # noqa: C408
        title=title or " on ".join(filter(None, [fitted.response, ", ".join([*fitted.names, *fitted.smooths])])),
        findings=findings,
        skill=skill_words,
        problems=problems,
        drivers=[driver_section(fitted, name) for name in fitted.names],
        smooths={name: image(partial(_smooth, fitted=fitted, name=name)) for name in fitted.smooths},
        comparisons=[_comparison(fitted, name, compared) for name in (*fitted.names, *fitted.smooths)],
        variogram=image(partial(maps.variogram, fitted=fitted)) if spatial and not fitted.model.family else None,
        map=image(lambda f: maps.prediction_map(f, fitted, None, None)) if spatial and spatial.matern.y else None,
        caveat=bands.CAVEAT,
        band=fitted.band_name(),
        description=[*description, ("Method", text.method_line(fitted))],
        params=rows(tables.params_table(fitted, 0.95).reset_index()),
        weights=None if weights is None else rows(weights.reset_index()),
        residuals=image(partial(diagnostic_plots.residuals, fitted=fitted)),
        diagnostics={"The data beside simulated data": image(partial(diagnostic_plots.predictive, fitted=fitted))}
        if simulates
        else {},
        trace=image(partial(diagnostic_plots.trace, fitted=fitted)) if fitted.band_name() == "NUTS" else None,
        methods=prose.methods(fitted, held_out),
    )
    return Report("regression", context, held_out and held_out.predictions)


def _smooth(figure: Figure, fitted: Fitted, name: str) -> None:
    plots.curves(figure, fitted, [name], 0.95, False, None, False)


def _comparison(fitted: Fitted, name: str, compared: Sequence[Fitted]) -> dict[str, object]:
    named = bands.gather_bands(compared, name, 0.95)
    table = bands.bands_table(named, tables.positions(fitted, name)).drop(columns="modes", errors="ignore")
    return {
        "name": name,
        "bands": image(lambda figure: plots.bands(figure, fitted, name, named, 0.95)),
        "table": rows(table.rename(columns={"width": "mean width"}).reset_index()),
    }


def driver_section(fitted: Fitted, name: str) -> dict[str, object]:
    named = bands.gather_bands([fitted], name, 0.95)
    windows = tables.both_windows_table(fitted, name).drop(columns="sign")
    varies = name in fitted.model.variations
    return {
        "name": name,
        "curve": image(lambda figure: plots.bands(figure, fitted, name, named[-1:], 0.95)),
        "windows": rows(windows.rename(columns={"estimate": "summed effect"})) if len(windows) else None,
        "series": image(lambda figure: plots.series(figure, fitted, name, 0.95, False, False)) if varies else None,
        "totals": rows(series_totals(fitted, name, 0.95).reset_index()) if varies else None,
    }
