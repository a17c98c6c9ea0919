"""How large each parameter is likely to be, from the data, so that a change of units changes nothing."""

from collections.abc import Mapping

import numpy as np

from bayestf.core.arrays import Array
from bayestf.families.statespace.data.multiseries import Observations
from bayestf.families.statespace.model.linear import Linear


class Scales:
    """`units` are the parameters' sizes. `centres` and `widths` give the normal priors of all but the variances."""

    def __init__(self, matrices: Mapping[str, Linear], data: Observations) -> None:
        seen = [column[~np.isnan(column)] for column in data.y.T]
        changes = np.array([np.sqrt(np.mean(np.diff(values) ** 2)) if len(values) > 1 else 0.0 for values in seen])
        self.series = _filled(changes, 1.0)
        """The typical change from one observation to the next."""
        levels = np.array([np.sqrt(np.mean(values**2)) for values in seen]) + self.series
        loads, process = matrices["Z"], matrices["Q"]
        known = np.sqrt((loads.fixed**2).mean(axis=0)) * ~loads.free.any(axis=0)
        own = np.sqrt(np.einsum("tii->i", process.fixed) / len(process.fixed))

        def of_states(sizes: Array) -> Array:
            found = [np.median(sizes[z > 0] / z[z > 0]) if z.any() else 0.0 for z in known.T]
            return _filled(np.where(found, found, own), float(np.median(sizes)))

        self.states, state_levels = of_states(self.series), of_states(levels)
        y, x, level, state_level = (sizes[:, None] for sizes in (self.series, self.states, levels, state_levels))
        c, d = (_filled(np.sqrt((part.values**2).mean(axis=0)), 1.0) for part in (data.c, data.d))
        units = {"Z": y / x.T, "A": y, "R": y * y.T, "B": x / x.T, "U": x, "Q": x * x.T, "x0": x, "V0": x * x.T}
        units |= {"C": x / c, "D": y / d}
        widths = {"Z": 2.5 * level / x.T, "A": 10 * (level + np.abs(known) @ state_level), "U": 10 * state_level}
        widths |= {"x0": 10 * state_level, "C": 10 * state_level / c, "D": 10 * level / d}
        self.units = np.concatenate([matrix.typical(units[key]) for key, matrix in matrices.items()])
        self.widths = np.concatenate([matrix.typical((units | widths)[key]) for key, matrix in matrices.items()])
        centres = [
            m.nearest(0.5 * np.eye(len(x))) if key == "B" else np.zeros(len(m.labels)) for key, m in matrices.items()
        ]
        self.centres = np.concatenate(centres)


def _filled(sizes: Array, otherwise: float) -> Array:
    """Zeros take the median of the rest."""
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else otherwise)
