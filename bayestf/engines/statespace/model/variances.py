"""The parameters of Q, R and V0, sorted into the blocks that keep those matrices valid."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.engines.statespace.model.linear import Linear


@dataclass
class VarianceBlocks:
    """Places among the model's parameters."""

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
