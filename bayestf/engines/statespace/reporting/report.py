"""What a state-space model has to say in its report."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import pandas as pd

from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.engines.requests import View
from bayestf.engines.statespace.inference import tables
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.reporting import plots, text
from bayestf.inference.crossval import CrossValidation
from bayestf.reporting.drivers.prose import driver_finding
from bayestf.reporting.drivers.sections import driver_section
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.page import Contents, Section, Table, pictured


def state_contents(
    fitted: StateFitted,
    view_of: Callable[..., DriverView],
    zero: Mapping[str, TestResult],
    skill: CrossValidation | None,
    ahead: Sequence[pd.DataFrame],
) -> Contents:
    """`zero` has each driver's test, and `ahead` is a forecast for `plots.fits`."""
    model, allows = fitted.model, fitted.allows_for(True)
    series = "The series and their forecast" if ahead else "The series"
    sections = [
        *_driver_sections(fitted, view_of),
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
    optima = tables.optima_table(fitted)[["loglik", "starts"]].reset_index()
    optima["loglik"] = optima["loglik"].map("{:.3f}".format)
    driven = f", driven by {', '.join(map(worded, zero))}" if zero else ""
    return Contents(
        title=f"A state-space model of {', '.join(map(worded, model.data.names[:6]))}{driven}",
        findings=[
            *(driver_finding(view_of(name), test, skill) for name, test in zero.items()),
            *text.findings(fitted).values(),
        ],
        sections=sections,
        details=["The optima that the starts reached:", Table(optima)] if len(optima) > 1 else [],
        methods=text.methods(fitted),
        pvalues={name: test.pvalue for name, test in zero.items()},
    )


def _driver_sections(fitted: StateFitted, view_of: Callable[..., DriverView]) -> Iterator[Section]:
    states = pd.Index(fitted.model.states, name="state")
    for driver in fitted.written.drivers:
        yield driver_section(view_of(driver.name))
        if driver.vary:
            totals = pd.concat(view_of(driver.name, View(state)).total(None, None, 0.95) for state in states)
            table = Table(totals.set_axis(states).reset_index())
            yield Section(f"Each state's own summed effect: {worded(driver.name)}", [table])
