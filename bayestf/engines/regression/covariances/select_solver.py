"""The exact ways to work with V when it holds random effects, each with its cost."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.engines.regression.covariances.error_model import ErrorModel
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.solvers.added import AddedEffects, AddedSolver, GappedSolver
from bayestf.numerics.solvers.base import CovarianceSolver, ScaledSolver
from bayestf.numerics.solvers.columns import indicators
from bayestf.numerics.solvers.crossed import CrossedEffects, CrossedSolver, FilledCells, IndependentPeriods
from bayestf.numerics.solvers.dense import DenseSolver
from bayestf.numerics.solvers.grouped import GroupedSolver, SharedByPeriods, WhiteSolver
from bayestf.numerics.solvers.kronecker import KroneckerSolver

Groupings = Mapping[str, Grouping]
_NARROW = 4
"""The most effects for each level, of a term whose columns count as sparse."""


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
    yield from _crossed(errors, groupings, width)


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


def _split(groupings: Groupings) -> tuple[Groupings, Groupings]:
    """Those with the levels of the largest, and the others."""
    largest = max(groupings.values(), key=lambda grouping: grouping.size)
    main = {name: grouping for name, grouping in groupings.items() if np.array_equal(grouping.level, largest.level)}
    return main, {name: grouping for name, grouping in groupings.items() if name not in main}


def _grouped_cost(main: Groupings, rows: int, wide: float) -> tuple[float, float]:
    """The operations and memory of a `GroupedSolver` with so wide a data matrix."""
    first, columns = next(iter(main.values())), sum(grouping.width for grouping in main.values())
    rank = min(columns, int(first.counts.max()))
    blocks = float(first.levels * rank)
    operations = 4 * blocks * (wide**2 + 3 * rank**2 + columns * (rank + columns)) + 2e4 * first.levels * (rank > 1)
    return operations, 40 * (rows + blocks) * (wide + columns) + 100 * wide**2


def _grouped(errors: ErrorModel, groupings: Groupings, width: int) -> Iterator[SolverOption]:
    layout, (main, others) = errors.layout, _split(groupings)
    if layout.replicates or errors.ar1 or not errors.structure.compound:
        return
    shared = float(layout.shape[0]) if errors.structure.correlated else 0.0
    operations, memory = _grouped_cost(main, len(layout.period), width + shared + _size(others))

    def build(data: Array) -> CovarianceSolver:
        if not shared:
            return WhiteSolver(GroupedSolver(main, data))
        return AddedSolver(partial(GroupedSolver, main), SharedByPeriods(layout), data)

    yield SolverOption("grouped", operations + 10 * (shared**3 + _size(others) ** 3), memory, _plus(build, others))


def _crossed(errors: ErrorModel, groupings: Groupings, width: int) -> Iterator[SolverOption]:
    layout, (main, others) = errors.layout, _split(groupings)
    if not layout.replicates:
        return
    narrow = {name: grouping for name, grouping in others.items() if grouping.width <= _NARROW}
    wide = {name: grouping for name, grouping in others.items() if name not in narrow}
    filled = np.count_nonzero(layout.counts)
    by_period = not errors.ar1 and layout.counts.size < 1.5 * filled
    size = float(layout.counts.size if by_period else filled) + _size(narrow)

    first, columns = next(iter(main.values())), sum(grouping.width for grouping in main.values())
    seen_in = indicators(first.level, first.levels).T @ indicators(layout.cell, layout.counts.size)
    reached = np.diff(seen_in.tocsr().indptr) + np.minimum(first.counts, _size(narrow)) * len(narrow)
    pairs = float(((reached * min(columns, int(first.counts.max()))) ** 2.0).sum())
    operations, memory = _grouped_cost(main, len(layout.period), width + _size(wide))
    operations += (3 if by_period else 12) * size**3 + 10 * _size(wide) ** 3 + 100 * pairs

    def build(data: Array) -> CovarianceSolver:
        cells = IndependentPeriods(layout) if by_period else FilledCells(layout)
        return CrossedSolver(main, [cells, *itertools.starmap(CrossedEffects, narrow.items())], data)

    yield SolverOption("crossed", operations, memory + 80 * (size**2 + pairs), _plus(build, wide))
