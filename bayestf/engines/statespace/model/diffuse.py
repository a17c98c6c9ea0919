"""What keeps a diffuse start from favouring a B that hides it.

With a flat prior for the first state, the likelihood has the factor |X'X|^-½, where X is the response of the
observations to that state. It grows without bound as B carries less of some state to them. So a state is held as a
random walk until its series begin, and the likelihood is conditioned on the observations that settle the start. The R
package KFAS puts that factor back for the same reason, over all observations, in its marginal likelihood.

That random walk serves the likelihood alone. It has neither the model's B nor its U, so no table reports it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse.csgraph

from bayestf.core.arrays import Array, Index
from bayestf.numerics.kalman.filter import along


@dataclass(frozen=True, eq=False)
class DiffuseStart:
    waits: Index
    """For each state, the last step up to which it is held."""
    settling: Array | None = None
    """Which observations of the first steps settle the start, (steps, series). None if B plays no part in that."""

    @classmethod
    def of(cls, matrices: Mapping[str, Any], y: Array) -> Self:
        moves, loads, rng = matrices["B"], matrices["Z"], np.random.default_rng(0)
        start = cls(_waits(moves, loads, y))
        if not moves.labels:
            return start
        # What holds at values that are drawn at random holds at almost all.
        one, other = (start._held(moves(rng.uniform(0.5, 0.9, len(moves.labels)))) for _ in range(2))
        loadings = loads(rng.uniform(0.5, 0.9, len(loads.labels)))
        with np.errstate(all="ignore"):
            if (settling := _settling(one, loadings, y)) is None:
                return start
            conditioned = replace(start, settling=settling)
            change = conditioned.log_jacobian(one, loadings)[0] - conditioned.log_jacobian(other, loadings)[0]
        return start if abs(change) < 1e-8 else conditioned

    def is_held(self, steps: int) -> Array:
        """(steps, states)"""
        return (np.arange(steps)[:, None] <= self.waits) & (self.waits > 0)

    @property
    def steps(self) -> int:
        """How many slices a matrix needs, whose last one serves the steps after all holding."""
        return int(self.waits.max()) + 2 if self.waits.any() else 1

    def _held(self, moves: Array) -> Array:
        steps = max(len(moves), self.steps)
        return np.where(self.is_held(steps)[..., None], np.eye(len(self.waits)), along(moves, steps))

    def log_jacobian(self, moves: Array, loads: Array) -> tuple[float, Array, Array]:
        """½·log |X'X| over the settling observations, and its gradients in the held B and in Z."""
        grad_moves, grad_loads = np.zeros(moves.shape), np.zeros(loads.shape)
        if self.settling is None:
            return 0.0, grad_moves, grad_loads
        steps = np.arange(len(self.settling))
        carried = np.array(list(carried_start(moves, len(steps))))
        seen = along(loads, len(steps)) * self.settling[..., None]
        design = seen @ carried
        gram = (design.mT @ design).sum(axis=0)
        grad_design, grad = design @ np.linalg.inv(gram), np.zeros(gram.shape)
        np.add.at(grad_loads, np.minimum(steps, len(loads) - 1), grad_design @ carried.mT)
        for t in steps[:0:-1]:
            grad = grad + seen[t].T @ grad_design[t]
            grad_moves[min(t, len(moves) - 1)] += grad @ carried[t - 1].T
            grad = moves[min(t, len(moves) - 1)].T @ grad
        return 0.5 * float(np.linalg.slogdet(gram)[1]), grad_moves, grad_loads


def carried_start(moves: Array, steps: int) -> Iterator[Array]:
    """For each step, the matrix that takes the first state to it."""
    carried = np.eye(moves.shape[1])
    for t in range(steps):
        yield (carried := moves[min(t, len(moves) - 1)] @ carried if t else carried)


def _waits(moves: Any, loads: Any, y: Array) -> Index:
    """A state begins with the first series that sees it, or else with a state that it feeds.

    Fixed blocks of B that keep volumes, such as a trend's or a season's, hide nothing and are never held.
    """
    reaches = np.broadcast_to(loads.free | (loads.fixed != 0), (len(y), *loads.fixed.shape[1:]))
    is_seen = (reaches & np.isfinite(y)[..., None]).any(axis=1)
    waits = np.where(is_seen.any(axis=0), is_seen.argmax(axis=0), len(y))
    feeds, is_hidden = (moves.free | (moves.fixed != 0)).any(axis=0), ~is_seen.any(axis=0)
    for _ in range(is_hidden.sum()):
        waits = np.where(is_hidden, np.where(feeds, waits[:, None], len(y)).min(axis=0), waits)
    blocks, block = scipy.sparse.csgraph.connected_components(feeds, directed=False)
    for own in (block == k for k in range(blocks)):
        if not moves.free[:, own].any() and np.allclose(np.abs(np.linalg.det(moves.fixed[:, own][..., own])), 1):
            waits[own] = 0
    return np.where(waits < len(y), waits, 0)


def _settling(moves: Array, loads: Array, y: Array) -> Array | None:
    """Each series' first observation, then its second, and so on, as far as they tell something new of the start."""
    size, seen = moves.shape[1], np.isfinite(y)
    rank = np.where(seen, seen.cumsum(axis=0), 0)
    steps = int(np.flatnonzero(((rank > 0) & (rank <= size)).any(axis=1)).max(initial=0)) + 1
    design = along(loads, steps) @ np.array(list(carried_start(moves, steps)))
    design /= np.abs(design).max(axis=2, keepdims=True) + 1e-300
    settling, known = np.zeros((steps, y.shape[1]), bool), np.zeros((0, size))
    for order in range(1, size + 1):
        for t in np.flatnonzero((rank == order).any(axis=1)):
            rest = design[t] - design[t] @ known.T @ known
            is_new = (rank[t] == order) & (np.abs(rest).max(axis=1) > 1e-8)
            settling[t] |= is_new
            _, singular, directions = np.linalg.svd(rest[is_new], full_matrices=False)
            if len(known := np.vstack([known, directions[singular > 1e-8]])) >= size:
                return settling[: np.flatnonzero(settling.any(axis=1))[-1] + 1]
    return None
