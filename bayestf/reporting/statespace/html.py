"""The report of a state-space model."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from bayestf.reporting.page import Report, image, results_compared, rows
from bayestf.reporting.statespace import bands, checks, plots, tables, text
from bayestf.reporting.statespace.fitted import StateFitted


def build_report(
    fitted: StateFitted, title: str | None, others: Sequence[StateFitted], ahead: Sequence[pd.DataFrame] = ()
) -> Report:
    """`others` are results whose bands are shown beside this one's, and `ahead` is a forecast for `plots.fits`."""
    model, allows = fitted.model, fitted.uncertainty(True)
    compared = results_compared(fitted, others)
    sections = [
        (
            "The states",
            lambda f: plots.states(f, fitted, None, 0.95, True, False),
            f"The bands hold at each time alone. {allows}",
        ),
        (
            "The series" + " and their forecast" * bool(ahead),
            lambda f: plots.fits(f, fitted, model.data.names, 0.95, True, ahead),
            f"The shaded bands are for each series' mean, and the dashed ones for a new observation. {allows}",
        ),
    ]
    if model.matrices["Z"].labels:
        note = "How strongly each series follows each state. A state's sign is arbitrary."
        sections.append(("The loadings", lambda f: plots.loadings(f, fitted, 0.95), note))
    named = bands.gather_bands(compared, first := model.states[0], 0.95)
    widths = bands.widths_table(named, model.data.axis.index()).rename(columns={"width": "mean width"})
    optima = tables.optima_table(fitted)[["loglik", "starts"]].assign(loglik=lambda t: t["loglik"].map("{:.3f}".format))
    context = dict(  # noqa: C408
        title=title or f"A state-space model of {', '.join(model.data.names[:6])}",
        findings=text.findings(fitted),
        skill="",
        problems=checks.all_findings(fitted),
        sections=[{"heading": heading, "image": image(draw), "note": note} for heading, draw, note in sections],
        residuals=image(partial(plots.residuals, fitted=fitted, names=model.data.names)),
        trace=image(partial(plots.trace, fitted=fitted)) if fitted.band_name() == "NUTS" else None,
        comparisons=[
            {
                "name": first,
                "bands": image(lambda f: plots.bands(f, fitted, first, named, 0.95)),
                "table": rows(widths.reset_index()),
            }
        ],
        caveat=bands.CAVEAT,
        description=[*text.describe(model), ("Method", text.method_line(fitted))],
        params=rows(tables.params_table(fitted, 0.95).reset_index()),
        optima=rows(optima.reset_index()) if len(optima) > 1 else None,
        methods=text.methods(fitted),
    )
    return Report("sections", context)
