"""The features of a curve that its band sets apart from zero."""

import itertools

import numpy as np

from bayestf.core.arrays import Array
from bayestf.inference.uncertainty import Band


def _signs(band: Band) -> Array:
    return (band.lower > 0).astype(int) - (band.upper < 0)


def stretches(band: Band) -> list[slice]:
    """The runs of positions where the band lies on one side of zero."""
    signs = _signs(band)
    edges = [0, *(np.flatnonzero(np.diff(signs)) + 1), len(signs)]
    return [slice(int(first), int(last)) for first, last in itertools.pairwise(edges) if signs[first]]


def modes(band: Band) -> list[int]:
    """The peaks above zero and the troughs below it, where the band excludes zero."""
    signs, curve = _signs(band), band.estimate
    higher_than_before = np.append(True, signs[1:] * np.diff(curve) > 0)
    not_lower_than_next = np.append(signs[:-1] * np.diff(curve) <= 0, True)
    return np.flatnonzero((signs != 0) & higher_than_before & not_lower_than_next).tolist()
