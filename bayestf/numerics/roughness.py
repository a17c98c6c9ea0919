"""Bases of a curve: the one that makes the second-difference penalty diagonal, and polynomials."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayestf.core.arrays import Array, Tensor


def second_differences(size: int, ends: tuple[str, str]) -> Array:
    """The matrix A. At a "zero" end the curve is padded with two zeros before it is differenced."""
    before, after = (2 if end == "zero" else 0 for end in ends)
    return np.diff(np.pad(np.eye(size), ((before, after), (0, 0))), 2, axis=0)


def shrunk_variances(roughness: Array, length: Tensor) -> Tensor:
    """The eigenvalues of (A'A + ℓ⁻⁴I)⁻¹, the covariance of a curve that is smooth over ℓ positions."""
    return 1 / (roughness + length**-4.0)


@dataclass(frozen=True)
class CurveBasis:
    """ψ = flat·γ + penalized·b, with no prior on γ, and ‖Aψ‖² = Σ roughness·b² where γ = 0."""

    flat: Array
    penalized: Array
    """Orthonormal columns, from the smoothest to the roughest."""
    roughness: Array

    @property
    def all(self) -> Array:
        return np.hstack([self.flat, self.penalized])

    @property
    def roughness_of_all(self) -> Array:
        """Zero for the flat shapes."""
        return np.pad(self.roughness, (self.flat.shape[1], 0))

    @property
    def level(self) -> Array:
        """The first flat shape, scaled to a mean of one."""
        return self.flat[:, 0] / self.flat[:, 0].mean()

    def freeing(self, shapes: Array) -> "CurveBasis":
        """With a flat prior along these combinations of the penalized columns, and the same prior across them."""
        rotation, number = np.linalg.qr(shapes, mode="complete").Q, shapes.shape[1]
        # Singular values of the covariance's root keep the accuracy that its eigenvalues would lose.
        vectors, singular, _ = np.linalg.svd(rotation[:, number:].T / np.sqrt(self.roughness), full_matrices=False)
        flat = np.hstack([self.flat, self.penalized @ rotation[:, :number]])
        return CurveBasis(flat, self.penalized @ rotation[:, number:] @ vectors, singular**-2)


def polynomial_basis(size: int, ends: tuple[str, str], degree: int) -> CurveBasis:
    """Almon's polynomials, none of them penalized. They vanish one step outside a "zero" end."""
    x = np.linspace(-1, 1, size + 2)[1:-1]
    vanishing = np.prod([x - edge for edge, end in zip((-1, 1), ends, strict=True) if end == "zero"], axis=0)
    columns = np.polynomial.legendre.legvander(x, degree - ends.count("zero")) * np.reshape(vanishing, (-1, 1))
    return CurveBasis(np.linalg.qr(columns).Q, np.zeros((size, 0)), np.zeros(0))


@lru_cache(maxsize=16)
def curve_basis(size: int, ends: tuple[str, str], free_level: bool) -> CurveBasis:
    """The eigenbasis of A'A.

    Without `free_level`, the unpenalized part is the null space of A, as in the papers. With it, that
    part is the curve's level alone: a constant between free ends, else (A'A)⁻¹1, the shape that the
    prior pairs with the summed effect.
    """
    nullity = min(2, size) if ends == ("free", "free") or (size == 1 and free_level) else 0
    vectors, roughness = np.zeros((size, 0)), np.zeros(0)
    if size > nullity:
        # Singular values of A keep their relative accuracy where eigenvalues of A'A would not.
        _, singular, rows = np.linalg.svd(second_differences(size, ends), full_matrices=False)
        vectors, roughness = rows[::-1].T, singular[::-1] ** 2
    line = np.linalg.qr(np.vander(np.arange(size, dtype=float), 2, increasing=True))[0][:, :nullity]
    if not free_level:
        return CurveBasis(line, np.ascontiguousarray(vectors), roughness)
    if nullity:
        return CurveBasis(line[:, :1], np.hstack([line[:, 1:], vectors]), np.pad(roughness, (nullity - 1, 0)))
    level = vectors @ (vectors.sum(axis=0) / roughness)
    return CurveBasis((level / np.linalg.norm(level))[:, None], np.ascontiguousarray(vectors), roughness)


MOST_KNOTS = 80


def coarse_basis(size: int, ends: tuple[str, str], free_level: bool) -> CurveBasis:
    """`curve_basis`, or for a long curve, that of `MOST_KNOTS` evenly spaced knots with splines between them."""
    if size <= MOST_KNOTS:
        return curve_basis(size, ends, free_level)
    from scipy.interpolate import CubicSpline

    basis, spacing = curve_basis(MOST_KNOTS, ends, free_level), size / MOST_KNOTS
    knots = (np.arange(MOST_KNOTS) + 0.5) * spacing - 0.5
    columns = CubicSpline(knots, basis.all)(np.arange(size)) / np.sqrt(spacing)
    flat, penalized = np.hsplit(columns, [basis.flat.shape[1]])
    return CurveBasis(flat, penalized, basis.roughness / spacing**4)
