"""Whether y = Zu + ε lets Σ_u and Σ_ε be told apart (Wang's chapter 2).

Every structure here is an open set in a linear space of matrices. So the model is not identified exactly if some change
in the two leaves each ZΣ_uZ' + Σ_ε as it is (Theorem 2.4.1), which is a null vector of a Gram matrix.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array


def symmetric_basis(size: int) -> Array:
    i, j = np.triu_indices(size)
    basis = np.zeros((len(i), size, size))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1
    return basis


def hidden_change(
    designs: Sequence[Array], errors: Sequence[Array | None], random: Array | None, *, shared: bool
) -> Array | None:
    """A change to Σ_u that the errors can undo, if there is one.

    `errors` holds each subject's basis (k, n, n), or None for a variance at each point. With `shared`, all subjects
    have the same weights on theirs. `random` is the basis of Σ_u, or None for any symmetric matrix.
    """
    # Columns that are orthonormal over all subjects keep the test free of units.
    _, singular, rows = np.linalg.svd(np.vstack(designs) / (norms := _norms(designs)))
    kept = np.pad(singular, (0, len(rows) - len(singular)))
    whiten = rows.T / np.where(kept > 1e-10 * kept[0], kept, np.inf) / norms[:, None]
    if random is None and kept[-1] <= 1e-10 * kept[0]:
        return np.outer(rows[-1] / norms, rows[-1] / norms)
    colour = kept[:, None] * rows * norms
    basis = symmetric_basis(len(rows)) if random is None else colour @ random @ colour.T
    basis = basis / (sizes := np.linalg.norm(basis, axis=(1, 2), keepdims=True) + 1e-300)
    flat, grams = basis.reshape(len(basis), -1), []
    for design, own in zip(designs, errors, strict=True):
        white = design @ whiten
        seen = white.T @ white @ basis
        cross = white[:, :, None] * white[:, None] if own is None else white.T @ own @ white
        inner = np.eye(len(design)) if own is None else np.einsum("kij,lij->kl", own, own)
        grams.append((np.einsum("aij,bji->ab", seen, seen), cross.reshape(len(cross), flat.shape[1]) @ flat.T, inner))
    parts: list[Any] = [tuple(map(sum, zip(*grams, strict=True)))] if shared else grams
    left: Any = sum(
        own - cross.T @ scipy.linalg.pinvh(inner) @ cross if len(inner) else own for own, cross, inner in parts
    )
    values, vectors = np.linalg.eigh(left)
    if values[0] > 1e-11 * np.trace(sum(own for own, _, _ in grams)):
        return None
    if random is None:
        return whiten @ np.tensordot(vectors[:, 0], basis, 1) @ whiten.T
    return np.tensordot(vectors[:, 0] / sizes.ravel(), random, 1)


def _norms(designs: Sequence[Array]) -> Array:
    norms = np.linalg.norm(np.vstack(designs), axis=0)
    return np.where(norms > 0, norms, 1)
