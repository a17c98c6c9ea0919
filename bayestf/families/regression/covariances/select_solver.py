"""The exact ways to work with V when it holds random effects, each with its cost."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.families.regression.covariances.error_model import ErrorModel
from bayestf.families.regression.covariances.spatial import SpatialErrors
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.solvers.added import AddedEffects, AddedSolver, GappedSolver
from bayestf.numerics.solvers.base import CovarianceSolver, ScaledSolver
from bayestf.numerics.solvers.dense import DenseSolver
from bayestf.numerics.solvers.grouped import GroupedSolver, SharedByCells, SharedByPeriods, WhiteSolver
from bayestf.numerics.solvers.kronecker import KroneckerSolver

Groupings = Mapping[str, Grouping]


class SolverOption(NamedTuple):
    name: str
    operations: float
    """Roughly, for one evaluation with its gradient."""
    memory: float
    build: Callable[[Array], CovarianceSolver]


def select_solver(errors: ErrorModel, groupings: Groupings, data: Array) -> CovarianceSolver:
    if not groupings:
        return errors.solver(data)
    if (sd := errors.row_sd) is not None:
        scaled = {name: replace(own, columns=own.columns / sd[:, None]) for name, own in groupings.items()}
        return ScaledSolver(partial(select_solver, errors.unweighted(), scaled), sd, data)
    option = min(solver_options(errors, groupings, data.shape[1]), key=lambda option: option.operations)
    remedy = 'Use errors="exchangeable", fewer levels or series, or a binned driver (step="week").'
    limits.require_memory("These random effects", option.memory, remedy)
    return option.build(data)


def solver_options(errors: ErrorModel, groupings: Groupings, width: int) -> Iterator[SolverOption]:
    """Those that suit the layout, for a data matrix of this width."""
    rows, effects = float(len(errors.layout.period)), _size(groupings)
    wide = width + effects
    yield SolverOption(
        "added", 10 * effects**3 + 4 * rows * wide**2, 40 * rows * wide + 100 * wide**2, _plus(errors.solver, groupings)
    )
    if errors.arma or isinstance(errors, SpatialErrors):
        return
    columns = sum(grouping.width for grouping in groupings.values())
    dense = partial(DenseSolver, errors.layout, groupings)
    yield SolverOption("dense", 2 * rows**3 + rows**2 * (4 * columns + 4 * width + 300), 70 * rows**2, dense)
    yield from _kronecker(errors, groupings, width)
    yield from _grouped(errors, groupings, width)


def _size(groupings: Groupings) -> float:
    return float(sum(grouping.size for grouping in groupings.values()))


def _plus(base: Callable[[Array], CovarianceSolver], groupings: Groupings) -> Callable[[Array], CovarianceSolver]:
    return (lambda data: AddedSolver(base, AddedEffects(groupings), data)) if groupings else base


def _kronecker(errors: ErrorModel, groupings: Groupings, width: int) -> Iterator[SolverOption]:
    layout, (periods, series) = errors.layout, errors.layout.shape
    designs = {
        name: grouping.columns[layout.period_starts]
        for name, grouping in groupings.items()
        if np.array_equal(grouping.level, layout.series) and layout.same_within_periods(grouping.columns)
    }
    if not designs or layout.replicates or errors.shared_ar1:
        return
    others = {name: grouping for name, grouping in groupings.items() if name not in designs}
    cells = float(periods * series)
    absent = cells - len(layout.period)
    wide = width + absent + _size(others)
    complete = partial(KroneckerSolver, series, layout.steps if errors.ar1 else None, designs)
    operations = 20.0 * periods**3 + 4 * cells * wide * (wide + periods + series) + 10 * _size(others) ** 3
    build = _plus(partial(GappedSolver, complete, layout.cell, periods * series), others)
    yield SolverOption("kronecker", operations, 80 * cells * wide + 100 * (wide**2 + periods**2), build)


def _grouped(errors: ErrorModel, groupings: Groupings, width: int) -> Iterator[SolverOption]:
    layout = errors.layout
    if not layout.replicates and (errors.ar1 or not errors.structure.compound):
        return
    largest = max(groupings.values(), key=lambda grouping: grouping.size)
    main = {name: grouping for name, grouping in groupings.items() if np.array_equal(grouping.level, largest.level)}
    others = {name: grouping for name, grouping in groupings.items() if name not in main}
    shared = float(np.count_nonzero(layout.counts) if layout.replicates else layout.shape[0])
    shared *= bool(layout.replicates or errors.structure.correlated)
    columns = sum(grouping.width for grouping in main.values())
    rank, wide = min(columns, int(largest.counts.max())), width + shared + _size(others)
    blocks = float(largest.levels * rank)
    operations = 10 * (shared**3 + _size(others) ** 3) + 4 * blocks * (
        wide**2 + 3 * rank**2 + columns * (rank + columns)
    )

    def build(data: Array) -> CovarianceSolver:
        if not shared:
            return WhiteSolver(GroupedSolver(main, data))
        added = SharedByCells(layout) if layout.replicates else SharedByPeriods(layout)
        return AddedSolver(partial(GroupedSolver, main), added, data)

    memory = 40 * (len(layout.period) + blocks) * (wide + columns) + 100 * wide**2
    yield SolverOption("grouped", operations + 2e4 * largest.levels * (rank > 1), memory, _plus(build, others))
