"""Regression splines, in the basis that makes their penalty diagonal (Wood, Generalized Additive Models, chapter 5)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, in_pieces

BASES = {"cr": "cubic regression spline", "ps": "P-spline", "cc": "cyclic cubic spline", "tp": "thin-plate spline"}
"""What ``bs=`` takes."""
KINDS = BASES | {"te": "tensor product of cubic regression splines", "line": "straight line"}
_MOST_KNOTS = 2000


@dataclass(frozen=True)
class Spline:
    """The basis functions are `matrix` times the features: those of the knots, then 1 and x less `centre`."""

    kind: str
    knots: Array
    """(knots, covariates), less `centre`. In a tensor product, the margin with fewer of them ends in NaN."""
    centre: Array
    matrix: Array
    roughness: Array
    """The penalty is Σ roughness·coefficient². The unpenalized functions come first, then the smoothest."""
    across: Array | None = None
    """In a tensor product, the part of `roughness` that is the second margin's."""

    def __call__(self, x: Array) -> Array:
        """(rows, functions) for x of shape (rows, covariates)."""
        pieces = in_pieces(x - self.centre, 2_000_000, len(self.knots))
        matrix = np.ascontiguousarray(self.matrix)  # as it is read from a file: BLAS rounds by memory layout
        return np.vstack([_features(self.kind, self.knots, piece) @ matrix for piece in pieces])

    def keeping(self, functions: Array) -> "Spline":
        across = None if self.across is None else self.across[functions]
        return replace(self, matrix=self.matrix[:, functions], roughness=self.roughness[functions], across=across)

    def zeroed(self, means: Array) -> "Spline":
        """With these constants taken off its functions."""
        matrix = self.matrix.copy()
        matrix[-1 - len(self.centre)] -= means
        return replace(self, matrix=matrix)


def make_spline(kind: str, x: Array, size: int, period: float | None, *, centred: bool) -> Spline:
    """`size` is the k of a formula. A `centred` spline sums to zero over x."""
    centre, dimensions = x.mean(axis=0), x.shape[1]
    distinct = np.unique(x - centre, axis=0)
    if kind == "tp":
        knots, expansion, penalty = _thin_plate(distinct, size)
    else:
        knots = _knots(kind, distinct[:, 0], size, period)[:, None]
        penalty = _penalty(kind, knots[:, 0])
        expansion = np.eye(len(penalty) + 2, len(penalty))
    columns = Spline(kind, knots, centre, expansion, np.zeros(0))(x)
    allowed = scipy.linalg.null_space(columns.mean(axis=0)[None]) if centred else np.eye(len(penalty))
    roughness, vectors = np.linalg.eigh(allowed.T @ penalty @ allowed)
    # The plain covariates stand for the penalty's null space, so that a restricted likelihood has a known constant.
    flat = np.eye(len(expansion))[:, -1 - dimensions :][:, centred : 1 if kind == "cc" else None]
    wiggly = allowed @ vectors[:, flat.shape[1] :]
    sizes = np.sqrt(((columns @ wiggly) ** 2).mean(axis=0))
    roughness = roughness[flat.shape[1] :] / sizes**2
    order = np.argsort(roughness)
    matrix = np.hstack([flat, (expansion @ wiggly / sizes)[:, order]])
    return Spline(kind, knots, centre, matrix, np.pad(roughness[order], (flat.shape[1], 0)))


def bends(knots: Array, among: Array) -> tuple[Array, Array]:
    """A cubic regression spline's functions beyond the straight line, by their values at the knots; and their ∫f''².

    They are orthonormal over the points `among`, where they are orthogonal to straight lines too.
    """
    columns = _functions("cr", knots)(among)
    roughness, vectors = scipy.linalg.eigh(_penalty("cr", knots), columns.T @ columns / len(among))
    return vectors[:, 2:], roughness[2:]


def tensor_spline(x: Array, sizes: Sequence[int], *, centred: bool) -> Spline:
    """The product of two cubic regression splines, with a penalty along each, as mgcv's `te` makes it."""
    centre, knots = x.mean(axis=0), np.full((max(sizes), 2), np.nan)
    vectors, roughness = [], []
    for i, size in enumerate(sizes):
        own = knots[:size, i] = _knots("cr", np.unique(x[:, i] - centre[i]), size, None)
        curved, penalty = bends(own, own)
        vectors.append(np.column_stack([np.ones(size), (own - own.mean()) / own.std(), curved]))
        roughness.append(np.pad(penalty / penalty[0], (2, 0)))
    total, across = np.add.outer(*roughness).ravel(), np.tile(roughness[1], sizes[0])
    order = np.argsort(total, kind="stable")[int(centred) :]
    matrix = np.pad(np.kron(*vectors)[:, order], ((0, 3), (0, 0)))
    spline = Spline("te", knots, centre, matrix, total[order], across[order])
    return spline.zeroed(spline(x).mean(axis=0)) if centred else spline


def natural_spline(x: Array, df: int) -> Spline:
    """The span of R's `ns`, for x of shape (rows, 1). Each coefficient is the rise from the first knot to another.

    Where quantiles are tied, as with the dry days of rain, the knots are the quantiles of the distinct values.
    """
    knots = np.quantile(x, np.linspace(0, 1, df + 1), axis=0)
    if not np.diff(knots[:, 0]).all():
        knots = _knots("cr", np.unique(x), df + 1, None)[:, None]
    return Spline("cr", knots, np.zeros(1), np.eye(df + 3, df, -1), np.zeros(df))


def row_products(left: Array, right: Array) -> Array:
    """Each row's Kronecker product."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _knots(kind: str, distinct: Array, size: int, period: float | None) -> Array:
    if kind == "ps":
        margin = 0.001 * np.ptp(distinct)
        step = (np.ptp(distinct) + 2 * margin) / (size - 3)
        return distinct[0] - margin + step * np.arange(-3, size + 1)
    if period is not None:
        return distinct[0] + np.linspace(0, period, size)
    return np.quantile(distinct, np.linspace(0, 1, size))


def _functions(kind: str, knots: Array) -> "scipy.interpolate.PPoly":
    if kind == "ps":
        return scipy.interpolate.BSpline(knots, np.eye(len(knots) - 4), 3)
    if kind == "cr":
        return scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    values = np.eye(len(knots) - 1)
    return scipy.interpolate.CubicSpline(knots, np.vstack([values, values[0]]), bc_type="periodic")


def _penalty(kind: str, knots: Array) -> Array:
    """Squared second differences of a P-spline's coefficients; otherwise ∫f''², where f'' is piecewise linear."""
    if kind == "ps":
        differences = np.diff(np.eye(len(knots) - 4), 2, axis=0)
        return differences.T @ differences
    second, widths = _functions(kind, knots)(knots, 2), np.diff(knots)[:, None]
    middle, change = (second[1:] + second[:-1]) / 2, np.diff(second, axis=0)
    return middle.T @ (widths * middle) + change.T @ (widths * change) / 12


def _features(kind: str, knots: Array, x: Array) -> Array:
    if kind == "line":
        return np.column_stack([np.ones(len(x)), x])
    if kind == "tp":
        return np.column_stack([_radial(x, knots), np.ones(len(x)), x])
    if kind == "te":
        margins = (_features("cr", own[np.isfinite(own), None], x[:, [i]])[:, :-2] for i, own in enumerate(knots.T))
        return np.column_stack([row_products(*margins), np.ones(len(x)), x])
    functions, ends = _functions(kind, knots[:, 0]), knots[[3, -4] if kind == "ps" else [0, -1], 0]
    # Beyond its ends a spline goes on as a straight line, unless it is cyclic.
    inside = x[:, 0] if kind == "cc" else np.clip(x[:, 0], *ends)
    return np.column_stack([functions(inside) + (x - inside[:, None]) * functions(inside, 1), np.ones(len(x)), x])


def _radial(x: Array, knots: Array) -> Array:
    squares = sum((x[:, [i]] - knots[:, i]) ** 2 for i in range(x.shape[1])) + 1e-300
    return squares**1.5 / 12 if x.shape[1] == 1 else squares * np.log(squares) / (16 * np.pi)


def _thin_plate(distinct: Array, size: int) -> tuple[Array, Array, Array]:
    """The leading eigenvectors of the radial functions (Wood, 2003): knots, the map to features, and the penalty."""
    if len(distinct) > _MOST_KNOTS:
        distinct = distinct[np.random.default_rng(0).choice(len(distinct), _MOST_KNOTS, replace=False)]
    values, vectors = np.linalg.eigh(_radial(distinct, distinct))
    leading = np.argsort(-np.abs(values))[:size]
    values, vectors = values[leading], vectors[:, leading]
    plane = np.column_stack([np.ones(len(distinct)), distinct / np.abs(distinct).max()])
    allowed = scipy.linalg.null_space(plane.T @ vectors)
    radial = allowed / np.linalg.norm(values[:, None] * allowed, axis=0) * np.sqrt(len(distinct))
    scales = np.append(1, 1 / distinct.std(axis=0))
    expansion = scipy.linalg.block_diag(vectors @ radial, np.diag(scales))
    return distinct, expansion, np.pad((radial.T * values) @ radial, (0, len(scales)))
