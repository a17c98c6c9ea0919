"""Regression splines, in the basis that makes their penalty diagonal (Wood, Generalized Additive Models, chapter 5)."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array

KINDS = {"cr": "cubic regression spline", "ps": "P-spline", "cc": "cyclic cubic spline", "tp": "thin-plate spline"}
_MOST_KNOTS = 2000


@dataclass(frozen=True)
class Spline:
    """The basis functions are `matrix` times the features: those of the knots, then 1 and x less `centre`."""

    kind: str
    knots: Array
    """(knots, covariates), less `centre`."""
    centre: Array
    matrix: Array
    roughness: Array
    """The penalty is Σ roughness·coefficient². The unpenalized functions come first, then the smoothest."""

    def __call__(self, x: Array) -> Array:
        """(rows, functions) for x of shape (rows, covariates)."""
        pieces = np.array_split(x - self.centre, 1 + len(x) * len(self.knots) // 2_000_000)
        matrix = np.ascontiguousarray(self.matrix)  # as it is read from a file: BLAS rounds by memory layout
        return np.vstack([_features(self.kind, self.knots, piece) @ matrix for piece in pieces])

    def keeping(self, functions: Array) -> "Spline":
        return replace(self, matrix=self.matrix[:, functions], roughness=self.roughness[functions])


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


def _knots(kind: str, distinct: Array, size: int, period: float | None) -> Array:
    if kind == "ps":
        margin = 0.001 * np.ptp(distinct)
        step = (np.ptp(distinct) + 2 * margin) / (size - 3)
        return distinct[0] - margin + step * np.arange(-3, size + 1)
    if period is not None:
        return distinct[0] + np.linspace(0, period, size)
    return np.quantile(distinct, np.linspace(0, 1, size))


def _functions(kind: str, knots: Array) -> "scipy.interpolate.PPoly":
    from scipy.interpolate import BSpline, CubicSpline  # slow to import, and few models need it

    if kind == "ps":
        return BSpline(knots, np.eye(len(knots) - 4), 3)
    if kind == "cr":
        return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    values = np.eye(len(knots) - 1)
    return CubicSpline(knots, np.vstack([values, values[0]]), bc_type="periodic")


def _penalty(kind: str, knots: Array) -> Array:
    """Squared second differences of a P-spline's coefficients; otherwise ∫f''², where f'' is piecewise linear."""
    if kind == "ps":
        differences = np.diff(np.eye(len(knots) - 4), 2, axis=0)
        return differences.T @ differences
    bends, widths = _functions(kind, knots)(knots, 2), np.diff(knots)[:, None]
    middle, change = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0)
    return middle.T @ (widths * middle) + change.T @ (widths * change) / 12


def _features(kind: str, knots: Array, x: Array) -> Array:
    if kind == "tp":
        return np.column_stack([_radial(x, knots), np.ones(len(x)), x])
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
