"""Dense linear algebra: factors, inverses and rotations.

The Cholesky routines call LAPACK directly: at these sizes SciPy's checks cost more than the work.
"""

import math
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

import numpy as np
import scipy
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from bayestf.core.arrays import Array

LOG_2PI = math.log(2 * math.pi)

# glibc hands large blocks back to the system as they are freed, until it has seen a larger one freed. Without this,
# a third of a likelihood's time can go to fetching the pages of its temporary arrays again. Nothing is written to it.
np.empty(30_000_000, np.uint8)


def cholesky(matrix: Array) -> Array:
    """The lower factor L of a positive definite matrix."""
    factor, status = lapack.dpotrf(matrix, lower=True, clean=True)
    if status:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


def inverse_root(matrix: Array) -> tuple[Array, float]:
    """L⁻¹, and the log determinant of the matrix LL'."""
    if not matrix.size:
        return matrix, 0.0
    factor = cholesky(matrix)
    logdet = 2 * np.log(factor.diagonal()).sum()
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0], logdet


def inverse(matrix: Array) -> tuple[Array, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    root, logdet = inverse_root(matrix)
    return root.T @ root, logdet


def add_to_diagonal(matrix: Array, values: Array | float) -> Array:
    """Add in place, and return the matrix."""
    matrix.flat[:: len(matrix) + 1] += values
    return matrix


def square_root(cov: Array) -> Array:
    """A factor F with FF' = cov, for a covariance that may be singular or badly scaled."""
    sd = np.sqrt(np.maximum(cov.diagonal(), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(cov / sd / sd[:, None])
    # The symmetric root does not depend on the signs of the eigenvectors, so seeded draws repeat.
    return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def any_root(cov: Array) -> Array:
    """Cholesky's factor, or where the covariance is singular, its `square_root`."""
    try:
        return cholesky(cov)
    except np.linalg.LinAlgError:
        return square_root(cov)


def fix_eigenvector_signs(vectors: Array) -> Array:
    """Make the largest entry of each column positive, since LAPACK may return either sign."""
    if not vectors.size:
        return vectors
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])


def group_sums(values: Array, starts: Array) -> Array:
    """Sums of consecutive rows; each group begins at an entry of `starts`."""
    if values.size < 100_000 or values.ndim != 2 or not values.flags.c_contiguous:
        return np.add.reduceat(values, starts, axis=0)
    rows = len(values)  # on a large matrix, `reduceat` is several times slower than this product
    return scipy.sparse.csr_array((np.ones(rows), np.arange(rows), np.append(starts, rows))) @ values


def blas_threads(elements: int, library: str = "numpy") -> AbstractContextManager[object]:
    """One BLAS thread for small matrices, where waking the others takes longer than the work.

    Large ones get more only from the `library` that does their heavy work. NumPy's and SciPy's wheels each have a BLAS
    whose idle threads spin, and the two together are slower than one thread.
    """
    return _to_limit(library if elements >= 2_000_000 else None).limit(limits=1, user_api="blas")


@cache
def _to_limit(but: str | None) -> ThreadpoolController:
    found = ThreadpoolController()
    if but is None:
        return found
    other = "scipy" if but == "numpy" else "numpy"
    paths = [Path(library.filepath) for library in found.lib_controllers]
    return found.select(filepath=[str(path) for path in paths if {other, f"{other}.libs"} & {*path.parts[-3:-1]}])


def nearest_rotation(loadings: Array, target: Array) -> Array:
    """The orthogonal H that brings loadings·H nearest to the target."""
    left, _, right = np.linalg.svd(loadings.T @ target)
    return left @ right


def varimax(loadings: Array) -> Array:
    """The H that maximises the variance of the squares in each column of loadings·H, with Kaiser's unit rows."""
    rows, rotation = loadings / (np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300), np.eye(loadings.shape[1])
    for _ in range(1000 * (len(rotation) > 1)):
        turned, before = rows @ rotation, rotation
        rotation = nearest_rotation(rows, turned**3 - turned * (turned**2).mean(axis=0))
        if np.abs(rotation - before).max() < 1e-10:
            break
    return rotation


def scores_given(matrix: Array, values: Array, rng: np.random.Generator) -> Array:
    """A draw of s ~ N(0, I) given matrix·s = values, for the shapes (..., rows, scores) and (..., rows)."""
    prior = rng.standard_normal((*np.broadcast_shapes(matrix.shape[:-2], values.shape[:-1]), matrix.shape[-1], 1))
    sizes = np.linalg.norm(matrix, axis=-1, keepdims=True)
    sizes[sizes == 0] = np.inf
    return (prior + np.linalg.pinv(matrix / sizes, 1e-11) @ ((values[..., None] - matrix @ prior) / sizes))[..., 0]
