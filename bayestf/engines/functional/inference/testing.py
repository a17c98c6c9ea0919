"""The permutation tests of a fit, from a user's arguments."""

import numbers

import numpy as np

from bayestf.core.errors import BayestfError, require_choice, require_integer
from bayestf.core.records import TestResult
from bayestf.engines.functional.inference import permutation
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.inference.permutation import Axis
from bayestf.inference.runs import SERIAL, Run


def _axes(fitted: FunctionalFitted, statistic: str, n: int) -> tuple[Axis, Axis]:
    require_choice("statistic", statistic, permutation.STATISTICS)
    require_integer("n", n, 19, 100_000)
    basis, response, slope, *_ = fitted.model.settled
    return Axis(slope.functions, basis.weights), Axis(response.functions, response.weights)


def slope_is_zero(
    fitted: FunctionalFitted,
    statistic: str,
    n: int,
    seed: int | None,
    series: object = None,
    at: object = None,
    run: Run = SERIAL,
) -> TestResult:
    axes, model = _axes(fitted, statistic, n), fitted.model
    groups, response = [model.groups[g].stages for g in fitted.groups(series)], model.settled.response
    ys, size = [stages.y for stages in groups], model.settled.slope.size
    if at is not None:
        if fitted.scalar or not isinstance(at, numbers.Real) or not response.points[0] <= at <= response.points[-1]:
            raise BayestfError("at= must be a position within the range of a response curve.")
        ys = [y @ response.at(np.array([float(at)]), response.functions).T for y in ys]
        axes = (axes[0], Axis(np.ones((1, 1)), np.ones(1)))
    options = range(1 if model.options.chooses or model.options.smooth else size, size + 1)
    return permutation.slope_is_zero(groups, ys, axes, options, statistic, n=int(n), seed=seed, run=run)


def slope_is_common(
    fitted: FunctionalFitted, statistic: str, n: int, seed: int | None, run: Run = SERIAL
) -> TestResult:
    axes, groups = _axes(fitted, statistic, n), [group.stages for group in fitted.model.groups]
    if len(groups) < 2:
        raise BayestfError("The model has one β. To compare groups, give it group=, the column that names them.")
    return permutation.slope_is_common(groups, axes, statistic, int(n), seed, run)
