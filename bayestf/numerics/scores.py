"""Draws of standard normal scores, given what a linear map has made of them."""

import numpy as np

from bayestf.core.arrays import Array


def scores_given(matrix: Array, values: Array, rng: np.random.Generator) -> Array:
    """s with matrix·s = values, for (..., rows, scores) and (..., rows). What that leaves open is from the prior."""
    prior = rng.standard_normal((*np.broadcast_shapes(matrix.shape[:-2], values.shape[:-1]), matrix.shape[-1], 1))
    sizes = np.linalg.norm(matrix, axis=-1, keepdims=True)
    sizes[sizes == 0] = np.inf
    return (prior + np.linalg.pinv(matrix / sizes, 1e-11) @ ((values[..., None] - matrix @ prior) / sizes))[..., 0]
