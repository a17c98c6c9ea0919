"""How large each parameter is likely to be, and two ways to move through valid parameters θ.

Maximum likelihood uses square roots of the variances, in which zero, or a singular matrix, is an ordinary point.
NUTS and priors use logarithms and correlations, in which it lies at infinity.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import scipy

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper, HyperSpace
from bayestf.core.priors import LKJ, Beta, Normal, Prior, SquaredHalfStudentT
from bayestf.engines.statespace.data.multiseries import Observations
from bayestf.engines.statespace.model.linear import Linear
from bayestf.numerics.correlation import PartialCorrelations

Parameters: TypeAlias = tuple[Array, Callable[[Array], Array]]
"""θ, and the map from a gradient in it to one in the coordinates."""


@dataclass
class VarianceBlocks:
    """The parameters of Q, R and V0, by their places in θ, sorted into the blocks that keep those matrices valid."""

    singles: list[int] = field(default_factory=list)
    """Variances that may take any value from zero up."""
    equal: list[tuple[int, int, int]] = field(default_factory=list)
    """A variance, a covariance, and the size of their block."""
    full: list[Index] = field(default_factory=list)
    """Unconstrained blocks, as symmetric matrices of places."""

    def add(self, matrix: Linear, first: int) -> None:
        """`first` is the place of the matrix's first parameter."""
        size, name = matrix.fixed.shape[1], matrix.name
        if not semidefinite(matrix.fixed):
            raise BayestfError(f"{name} must be symmetric and positive semidefinite, as a covariance matrix is.")
        found: dict[tuple[int, ...], tuple[str, Array]] = {}
        slopes, seen = matrix.slopes.tocsr(), set()
        for t, fixed in enumerate(matrix.fixed if matrix.labels else ()):
            own = slopes[t * size**2 : (t + 1) * size**2]
            if (key := (own.indices.tobytes(), own.indptr.tobytes(), own.data.tobytes(), fixed.tobytes())) in seen:
                continue
            seen.add(key)
            group = scipy.sparse.csgraph.connected_components(matrix.free[t] | (fixed != 0), directed=False)[1]
            for members in (np.flatnonzero(group == g) for g in np.unique(group)):
                part = own[(members[:, None] * size + members).ravel()]
                places = np.unique(part.indices)
                pieces = part[:, places].toarray().T.reshape(len(places), len(members), len(members))
                for kind, where in _sorted_out(name, pieces, places, bool(fixed[np.ix_(members, members)].any())):
                    other = found.setdefault(tuple(np.unique(where)), (kind, where))
                    if other[0] != kind or not np.array_equal(other[1], where):
                        raise _shared(name)
        if sum(map(len, found)) > len(matrix.labels):
            raise _shared(name)
        for kind, where in found.values():
            if kind == "single":
                self.singles.append(first + int(where))
            elif kind == "equal":
                self.equal.append((first + int(where[0, 0]), first + int(where[0, 1]), len(where)))
            else:
                self.full.append(first + where)

    @property
    def variances(self) -> list[int]:
        """All that lie on a diagonal."""
        return [
            *self.singles,
            *(block[0] for block in self.equal),
            *(i for block in self.full for i in block.diagonal()),
        ]

    @property
    def places(self) -> list[int]:
        return sorted({*self.variances, *(block[1] for block in self.equal), *(i for b in self.full for i in b.flat)})


def semidefinite(matrices: Array) -> bool:
    sd = np.sqrt(np.abs(np.einsum("tii->ti", matrices)) + 1e-300)[..., None]
    with np.errstate(over="ignore"):
        scaled = np.clip(matrices / sd / sd.transpose(0, 2, 1), -2, 2)
    return np.allclose(scaled, scaled.transpose(0, 2, 1)) and bool((np.linalg.eigvalsh(scaled) > -1e-9).all())


def _sorted_out(name: str, pieces: Array, places: Index, has_fixed: bool) -> list[tuple[str, Array]]:
    """`pieces` is the matrix that each parameter of one block multiplies."""
    if semidefinite(pieces):
        return [("single", np.array(place)) for place in places]
    where, size = places[pieces.argmax(axis=0)], pieces.shape[1]
    if not has_fixed and np.isin(pieces, (0, 1)).all() and (pieces.sum(axis=0) == 1).all() and (where == where.T).all():
        if len(places) == size * (size + 1) // 2:
            return [("full", where)]
        if (where == np.where(np.eye(size), where[0, 0], where[0, 1])).all():
            return [("equal", where)]
    raise BayestfError(
        f"{name} cannot be kept a valid covariance matrix. It must be symmetric, and each block on its diagonal must "
        'be fixed, a variance, unconstrained, or have one variance and one covariance ("equalvarcov").'
    )


def _shared(name: str) -> BayestfError:
    return BayestfError(
        f"In {name}, a name is shared by blocks that differ. Blocks may share all their names, or none."
    )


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
