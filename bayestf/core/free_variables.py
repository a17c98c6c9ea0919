"""The free variable that stands for a hyperparameter in a PyMC graph, and the way between their values."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayestf.core import priors
from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper, HyperSpace
from bayestf.core.names import variable_name


class FreeVariable(NamedTuple):
    name: str
    from_working: Callable[[Array], Array]
    to_working: Callable[[Array], Array]


def free_variable(hyper: Hyper) -> FreeVariable:
    name = variable_name(hyper.name)
    match hyper.prior:
        case priors.SquaredHalfStudentT():
            return FreeVariable(f"{name}_sd", lambda z: np.exp(z / 2), lambda sd: 2 * np.log(sd))
        case priors.LogUniform():
            return FreeVariable(f"{name}_logarithm", np.asarray, np.asarray)
        case priors.LKJ() | priors.Beta():
            return FreeVariable(f"{name}_partial" if hyper.size else f"{name}_place", expit, logit)
    return FreeVariable(name, hyper.value, hyper.working)


def free_variables(space: HyperSpace) -> Iterator[tuple[FreeVariable, int | slice | Array]]:
    """Each with its entries of z."""
    for hyper in space.separate:
        yield free_variable(hyper), space.index[hyper.name]
    if space.joint:
        yield FreeVariable(space.joint.variable, np.asarray, np.asarray), space.marking(space.joint.names)


def free_values(space: HyperSpace, z: Array) -> dict[str, Array]:
    """For draws z of shape (chain, draw, size)."""
    return {variable.name: variable.from_working(z[..., where]) for variable, where in free_variables(space)}


def working_values(space: HyperSpace, shape: tuple[int, ...], values: Callable[[str], Array | None]) -> Array:
    """The inverse of `free_values`. A variable whose `values` are None is left at zero."""
    z = np.zeros((*shape, space.size))
    for variable, where in free_variables(space):
        if (own := values(variable.name)) is not None:
            z[..., where] = variable.to_working(own)
    return z
