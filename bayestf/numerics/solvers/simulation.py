"""Draws of errors and of random effects."""

from collections.abc import Mapping

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import square_root
from bayestf.numerics.solvers.arma import Process
from bayestf.numerics.solvers.base import ErrorValues, Layout, best_weights


def simulate_errors(layout: Layout, values: ErrorValues, rng: np.random.Generator, size: int) -> Array:
    """The errors alone, without random effects: (rows, size)."""
    if values.arma.size:
        places = layout.steps - layout.steps[0]
        return np.sqrt(values.cov[0, 0]) * Process(values.arma).simulate(rng, places[-1] + 1, size)[places]
    cells = square_root(values.cov) @ rng.standard_normal((*layout.shape, size))
    if values.shared_serial is not None:
        average = (best_weights(values.cov)[0] @ cells)[:, None]
        departures = _carried(cells - average, values.serial, layout)
        cells = departures + _carried(average, values.shared_serial, layout)
    elif values.serial:
        cells = _carried(cells, values.serial, layout)
    errors = cells.reshape(-1, size)[layout.cell]
    if layout.replicates:
        errors += np.sqrt(values.replicate) * rng.standard_normal(errors.shape)
    return errors


def _carried(cells: Array, serial: float, layout: Layout) -> Array:
    """Independent periods, made AR(1) in place."""
    for t, carry in enumerate(serial ** np.diff(layout.steps), start=1):
        cells[t] = carry * cells[t - 1] + np.sqrt(1 - carry**2) * cells[t]
    return cells


def simulate_effects(
    groupings: Mapping[str, Grouping], values: ErrorValues, rng: np.random.Generator, size: int
) -> dict[str, Array]:
    """Each term's effects from their prior: (levels, width, size)."""
    return {
        name: square_root(values.random[name]) @ rng.standard_normal((grouping.levels, grouping.width, size))
        for name, grouping in groupings.items()
    }
