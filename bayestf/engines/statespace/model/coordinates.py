"""How large each parameter is likely to be, and two ways to move through valid parameters θ.

Maximum likelihood uses square roots of the variances, in which zero, or a singular matrix, is an ordinary point.
NUTS and priors use logarithms and correlations, in which it lies at infinity.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper, HyperSpace
from bayestf.core.priors import LKJ, Beta, Normal, Prior, SquaredHalfStudentT
from bayestf.engines.statespace.data.multiseries import Observations
from bayestf.engines.statespace.model.linear import Linear
from bayestf.engines.statespace.model.variances import VarianceBlocks
from bayestf.numerics.correlation import PartialCorrelations

Parameters: TypeAlias = tuple[Array, Callable[[Array], Array]]
"""θ, and the map from a gradient in it to one in the coordinates."""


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


class Roots:
    def __init__(self, blocks: VarianceBlocks, units: Array) -> None:
        self._blocks, self._units, self._singles = blocks, units, np.array(blocks.singles, int)
        self._full = [(block, np.tril_indices(len(block)), np.sqrt(units[block.diagonal()])) for block in blocks.full]
        self.bounds = [(-np.inf, np.inf)] * len(units)

    def __call__(self, u: Array) -> Parameters:
        theta, slopes, factors = self._units * u, self._units.copy(), []
        slopes[self._singles] = 2 * theta[self._singles]
        theta[self._singles] *= u[self._singles]
        for i, j, size in self._blocks.equal:
            together, apart = self._units[i] * u[[i, j]] ** 2
            theta[i], theta[j] = (together + (size - 1) * apart) / size, (together - apart) / size
        for block, lower, sd in self._full:
            factors.append(sd[:, None] * np.tril(u[block]))
            theta[block[lower]] = (factors[-1] @ factors[-1].T)[lower]

        def pullback(grad: Array) -> Array:
            gradient = grad * slopes
            for i, j, size in self._blocks.equal:
                grad_together, grad_apart = grad[i] + grad[j], (size - 1) * grad[i] - grad[j]
                gradient[[i, j]] = 2 * self._units[i] * u[[i, j]] / size * [grad_together, grad_apart]
            for (block, lower, sd), factor in zip(self._full, factors, strict=True):
                grad_factor = (grad[block] + np.diag(grad[block.diagonal()])) @ factor
                gradient[block[lower]] = (sd[:, None] * grad_factor)[lower]
            return gradient

        return theta, pullback

    def of(self, theta: Array) -> Array:
        u = theta / self._units
        u[self._singles] = np.sqrt(u[self._singles])
        for i, j, size in self._blocks.equal:
            u[[i, j]] = np.sqrt(np.maximum([theta[i] + (size - 1) * theta[j], theta[i] - theta[j]], 0) / self._units[i])
        for block, lower, sd in self._full:
            u[block[lower]] = np.linalg.cholesky(theta[block] / sd / sd[:, None] + 1e-13 * np.eye(len(sd)))[lower]
        return u


class Working:
    """A hyperparameter for each entry of θ, but for covariances: those of a block are its `corr`."""

    def __init__(
        self, names: Sequence[str], blocks: VarianceBlocks, scales: Scales, priors: Mapping[str, Prior]
    ) -> None:
        self._blocks, self._size = blocks, len(names)
        self.own = np.setdiff1d(np.arange(len(names)), np.setdiff1d(blocks.places, blocks.variances))
        """The places in θ of the first entries of z."""
        self._logged, self._units, hypers = np.isin(self.own, blocks.variances), scales.units[self.own], []
        for i, logged, unit in zip(self.own, self._logged, self._units, strict=True):
            if logged:
                reach = (math.log(unit) - 24, math.log(unit) + 14)
                hypers.append(Hyper(names[i], SquaredHalfStudentT(3, math.sqrt(unit)), reach))
            else:
                hypers.append(Hyper(names[i], Normal(scales.centres[i], scales.widths[i]), (-1e12, 1e12), unit=unit))
        self.correlations: list[str] = []
        """Of the equal blocks, then the full ones."""
        for i, _, size in blocks.equal:
            hypers.append(Hyper(self._corr(names[i]), Beta(1, 1), (-16.0, 16.0), lowest=-1 / (size - 1)))
        for block in blocks.full:
            hypers.append(Hyper(self._corr(names[block[0, 0]]), LKJ(2), (-16.0, 16.0), math.comb(len(block), 2)))
        self._partials = [PartialCorrelations(len(block)) for block in blocks.full]
        self.space = HyperSpace(hyper.overridden(priors) for hyper in hypers)
        self.bounds = self.space.bounds

    def _corr(self, name: str) -> str:
        stem = f"{name.partition('.')[0]}.corr"
        earlier = sum(other.startswith(stem) for other in self.correlations)
        self.correlations.append(f"{stem}{earlier + 1}" if earlier else stem)
        return self.correlations[-1]

    def __call__(self, z: Array) -> Parameters:
        theta, first, equal = np.empty(self._size), z[: len(self.own)], self._blocks.equal
        theta[self.own] = values = np.where(self._logged, np.exp(first * self._logged), self._units * first)
        places, backs = [self.space.index[name] for name in self.correlations], []
        for (i, j, size), where in zip(equal, places, strict=False):
            theta[j] = theta[i] * (size / (1 + math.exp(-z[where])) - 1) / (size - 1)
        for block, partial, where in zip(self._blocks.full, self._partials, places[len(equal) :], strict=True):
            theta[block], back = partial.covariance(np.log(theta[block.diagonal()]) / 2, z[where])
            backs.append((block, where, back))

        def pullback(grad: Array) -> Array:
            gradient = np.empty(len(z))
            gradient[: len(self.own)] = grad[self.own] * np.where(self._logged, values, self._units)
            for (i, j, size), where in zip(equal, places, strict=False):
                gradient[np.searchsorted(self.own, i)] += grad[j] * theta[j]
                gradient[where] = grad[j] * theta[i] * size / (size - 1) / (2 + 2 * np.cosh(z[where]))
            for block, where, back in backs:
                found = back((grad[block] + np.diag(grad[block.diagonal()])) / 2)
                gradient[np.searchsorted(self.own, block.diagonal())] = found[: len(block)] / 2
                gradient[where] = found[len(block) :]
            return gradient

        return theta, pullback

    def of(self, theta: Array) -> Array:
        """For a θ that is not on the boundary."""
        values = dict(zip(self.space.hypers, theta[self.own], strict=False))
        correlations = [theta[j] / theta[i] for i, j, _ in self._blocks.equal]
        for block, partial in zip(self._blocks.full, self._partials, strict=True):
            sd = np.sqrt(theta[block.diagonal()])
            correlations.append(partial.of(theta[block] / sd / sd[:, None]))
        return self.space.working(values | dict(zip(self.correlations, correlations, strict=True)))


class WithDrivers:
    """Either of the two for the matrices' parameters, followed by the working values of the drivers'."""

    def __init__(self, of_matrices: Roots | Working, drivers: HyperSpace) -> None:
        self._of_matrices, self._first = of_matrices, len(of_matrices.bounds)
        self._hypers = list(drivers.hypers.values())
        self.bounds = [*of_matrices.bounds, *drivers.bounds]

    def __call__(self, u: Array) -> Parameters:
        theta, through_matrices = self._of_matrices(u[: self._first])
        if not self._hypers:
            return theta, through_matrices
        values = [hyper.value(z) for hyper, z in zip(self._hypers, u[self._first :], strict=True)]

        def pullback(grad: Array) -> Array:
            slopes = [hyper.slope(value) for hyper, value in zip(self._hypers, values, strict=True)]
            return np.concatenate([through_matrices(grad[: self._first]), grad[self._first :] * slopes])

        return np.concatenate([theta, values]), pullback

    def of(self, theta: Array) -> Array:
        working = [hyper.working(value) for hyper, value in zip(self._hypers, theta[self._first :], strict=False)]
        return np.concatenate([self._of_matrices.of(theta[: self._first]), working])
