"""The exact ways to work with V when it holds random effects, each with its cost."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.noise import Noise
from bayestf.numerics.noise_added import AddedEffects, AddedNoise, GappedNoise
from bayestf.numerics.noise_dense import DenseNoise
from bayestf.numerics.noise_grouped import GroupedNoise, SharedByCells, SharedByPeriods, WhiteNoise
from bayestf.numerics.noise_kronecker import KroneckerNoise
from bayestf.numerics.noise_scaled import ScaledNoise
from bayestf.regression.error_model import ErrorModel
from bayestf.regression.spatial import SpatialErrors

Groupings = Mapping[str, Grouping]


class Route(NamedTuple):
    name: str
    operations: float
    """Roughly, for one evaluation with its gradient."""
    memory: float
    build: Callable[[Array], Noise]


def fastest_noise(errors: ErrorModel, groupings: Groupings, data: Array) -> Noise:
    if not groupings:
        return errors.noise(data)
    if (sd := errors.row_sd) is not None:
        scaled = {name: replace(own, columns=own.columns / sd[:, None]) for name, own in groupings.items()}
        return ScaledNoise(partial(fastest_noise, errors.unweighted(), scaled), sd, data)
    route = min(routes(errors, groupings, data.shape[1]), key=lambda route: route.operations)
    remedy = 'Use errors="exchangeable", fewer levels or series, or a binned driver (step="week").'
    limits.require_memory("These random effects", route.memory, remedy)
    return route.build(data)


def routes(errors: ErrorModel, groupings: Groupings, width: int) -> Iterator[Route]:
    """Those that suit the layout, for a data matrix of this width."""
    rows, effects = float(len(errors.layout.period)), _size(groupings)
    wide = width + effects
    yield Route(
        "added", 10 * effects**3 + 4 * rows * wide**2, 40 * rows * wide + 100 * wide**2, _plus(errors.noise, groupings)
    )
    if errors.arma or isinstance(errors, SpatialErrors):
        return
    columns = sum(grouping.width for grouping in groupings.values())
    dense = partial(DenseNoise, errors.layout, groupings)
    yield Route("dense", 2 * rows**3 + rows**2 * (4 * columns + 4 * width + 300), 70 * rows**2, dense)
    yield from _kronecker(errors, groupings, width)
    yield from _grouped(errors, groupings, width)


def _size(groupings: Groupings) -> float:
    return float(sum(grouping.size for grouping in groupings.values()))


def _plus(base: Callable[[Array], Noise], groupings: Groupings) -> Callable[[Array], Noise]:
    return (lambda data: AddedNoise(base, AddedEffects(groupings), data)) if groupings else base


def _kronecker(errors: ErrorModel, groupings: Groupings, width: int) -> Iterator[Route]:
    layout, (periods, series) = errors.layout, errors.layout.shape
    designs = {
        name: grouping.columns[layout.period_starts]
        for name, grouping in groupings.items()
        if np.array_equal(grouping.level, layout.series) and layout.same_within_periods(grouping.columns)
    }
    if not designs or layout.replicates:
        return
    others = {name: grouping for name, grouping in groupings.items() if name not in designs}
    cells = float(periods * series)
    absent = cells - len(layout.period)
    wide = width + absent + _size(others)
    complete = partial(KroneckerNoise, series, layout.steps if errors.ar1 else None, designs)
    operations = 20.0 * periods**3 + 4 * cells * wide * (wide + periods + series) + 10 * _size(others) ** 3
    build = _plus(partial(GappedNoise, complete, layout.cell, periods * series), others)
    yield Route("kronecker", operations, 80 * cells * wide + 100 * (wide**2 + periods**2), build)


def _grouped(errors: ErrorModel, groupings: Groupings, width: int) -> Iterator[Route]:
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

    def build(data: Array) -> Noise:
        if not shared:
            return WhiteNoise(GroupedNoise(main, data))
        added = SharedByCells(layout) if layout.replicates else SharedByPeriods(layout)
        return AddedNoise(partial(GroupedNoise, main), added, data)

    memory = 40 * (len(layout.period) + blocks) * (wide + columns) + 100 * wide**2
    yield Route("grouped", operations + 2e4 * largest.levels * (rank > 1), memory, _plus(build, others))
