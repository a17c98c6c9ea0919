"""The names and shapes of a regression's variables, in its PyMC graphs and in ArviZ."""

from typing import NamedTuple

from bayestf.core.errors import BayestfError
from bayestf.regression.model import Regression

_RESERVED = ("chain", "draw", "series", "pair", "period", "block", "cluster", "row", "error_cov")


class Variable(NamedTuple):
    name: str
    where: int | slice
    """Its place in the latent vector."""
    dimension: str | None = None
    labels: tuple[object, ...] = ()


def variable_name(name: str) -> str:
    """netCDF takes a slash for a folder, and PyMC a double colon for a nested model."""
    return name.replace("/", "÷").replace("::", ":")


def latent_variables(model: Regression) -> list[Variable]:
    """The intercepts, each other coefficient, and the curves."""
    panel, variables = model.panel, []
    names, labels = panel.design.fixed_names, panel.series_labels
    first = len(labels) if panel.intercepts and labels != ("",) else 0
    if first:
        variables.append(Variable("Intercept", slice(0, first), "series", labels))
    variables += [Variable(variable_name(names[i]), i) for i in range(first, len(names))]
    for block, where in zip(panel.design.drivers, panel.design.slices.values(), strict=True):
        name = variable_name(block.name)
        variables.append(Variable(name, where, f"{name}_position", block.labels))
    return variables


def require_distinct_names(model: Regression) -> None:
    """Refuse a term or driver that is named like another, or like one of the model's own variables."""
    variables = latent_variables(model)
    taken = {
        *_RESERVED,
        *map(variable_name, model.space.hypers),
        *(f"{variable_name(curve.name)}_{part}" for curve in model.curves for part in ("smoothing", "position")),
    }
    for variable in variables:
        if variable.name in taken:
            raise BayestfError(
                f"The name {variable.name!r} is used twice in the model. Give a driver another with name=, "
                f"or write the term as I({variable.name})."
            )
        taken.add(variable.name)


def response_name(model: Regression, response: str) -> str:
    """The observed variable's name. A driver may be the response's own past, and be named after it."""
    name = variable_name(response)
    taken = {*_RESERVED, *model.space.hypers, *(variable.name for variable in latent_variables(model))}
    return f"{name}_observed" if name in taken else name
