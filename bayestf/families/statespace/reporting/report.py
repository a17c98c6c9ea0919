"""What a state-space model has to say in its report."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from bayestf.core.wording import worded
from bayestf.families.statespace.inference import tables
from bayestf.families.statespace.inference.fitted import StateFitted
from bayestf.families.statespace.reporting import plots, text
from bayestf.results.curves import Curve
from bayestf.results.report import Block, Contents, Picture, Table, bands_section, pictured


def state_contents(fitted: StateFitted, bands: list[Curve], ahead: Sequence[pd.DataFrame]) -> Contents:
    """`bands` are those of the first state, and `ahead` is a forecast for `plots.fits`."""
    model, allows = fitted.model, fitted.allows_for(True)
    series = "The series and their forecast" if ahead else "The series"
    sections = [
        pictured(
            "The states",
            lambda figure: plots.states(figure, fitted, None, 0.95, True, False),
            f"The bands hold at each time alone. {allows} {tables.no_backcast(model)}".rstrip(),
        ),
        pictured(
            series,
            lambda figure: plots.fits(figure, fitted, model.data.names, 0.95, True, ahead),
            "The shaded bands are for each series' mean, and the dashed ones for a new observation. "
            + (ahead[0].attrs["uncertainty"].partition(". ")[2] if ahead else allows),
        ),
    ]
    if model.matrices["Z"].labels:
        note = "How strongly each series follows each state. A state's sign is arbitrary."
        sections.append(pictured("The loadings", partial(plots.loadings, fitted=fitted, level=0.95), note))
    diagnostics: list[Block] = [
        Picture(partial(plots.residuals, fitted=fitted, names=model.data.names), "Plots of the residuals")
    ]
    if fitted.is_posterior:
        diagnostics.append(Picture(partial(plots.trace, fitted=fitted), "Traces of the NUTS chains"))
    optima = tables.optima_table(fitted)[["loglik", "starts"]].reset_index()
    optima["loglik"] = optima["loglik"].map("{:.3f}".format)
    return Contents(
        title=f"A state-space model of {', '.join(map(worded, model.data.names[:6]))}",
        findings=list(text.findings(fitted).values()),
        sections=sections,
        diagnostics=diagnostics,
        comparisons=[bands_section(bands[0].name, bands)],
        details=["The optima that the starts reached:", Table(optima)] if len(optima) > 1 else [],
        methods=text.methods(fitted),
    )
