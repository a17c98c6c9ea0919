"""K, the prior covariance of the penalized coefficients.

It is a vector of variances where every penalty is diagonal, and otherwise a matrix. A gradient in K, its inverse and
its root have the same shape. An infinite variance marks a coefficient that has no penalty.
"""

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import add_to_diagonal, cholesky, inverse


def diagonal(cov: Array) -> Array:
    return cov if cov.ndim == 1 else cov.diagonal()


def block(cov: Array, columns: slice) -> Array:
    """A view of the part that belongs to these coefficients."""
    return cov[columns] if cov.ndim == 1 else cov[columns, columns]


def add(matrix: Array, part: Array) -> Array:
    """Add in place to a matrix or to a vector of variances, and return that."""
    if matrix.ndim > part.ndim:
        return add_to_diagonal(matrix, part)
    matrix += part
    return matrix


def after_ones(count: int, matrix: Array) -> Array:
    """The block-diagonal matrix of an identity and this one, in its shape."""
    whole = np.ones(count + len(matrix)) if matrix.ndim == 1 else np.eye(count + len(matrix))
    block(whole, slice(count, None))[...] = matrix
    return whole


def times(cov: Array, vectors: Array) -> Array:
    """K times a vector, or times the columns of a matrix."""
    return (cov * vectors.T).T if cov.ndim == 1 else cov @ vectors


def loaded(loadings: Array, cov: Array) -> Array:
    """loadings · K"""
    return loadings * cov if cov.ndim == 1 else loadings @ cov


def between(gram: Array, root: Array) -> Array:
    """root' · gram · root, for a symmetric `gram`."""
    return loaded(loaded(gram, root).T, root)


def outer(left: Array, right: Array, like: Array) -> Array:
    """left · right', or only its diagonal if `like` is a vector."""
    return np.einsum("ij,ij->i", left, right) if like.ndim == 1 else left @ right.T


def root(cov: Array) -> Array:
    """The lower Cholesky factor."""
    return np.sqrt(cov) if cov.ndim == 1 else cholesky(cov)


def precision(cov: Array) -> tuple[Array, float]:
    """K⁻¹ and log |K|, without the coefficients that have no penalty."""
    penalized = np.isfinite(diagonal(cov))
    if cov.ndim == 1:
        return 1 / cov, float(np.log(cov[penalized]).sum())
    found, own = np.zeros_like(cov), np.ix_(penalized, penalized)
    found[own], logdet = inverse(cov[own])
    return found, logdet
