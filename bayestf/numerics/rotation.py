"""Rotations of a matrix of loadings."""

import numpy as np

from bayestf.core.arrays import Array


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
