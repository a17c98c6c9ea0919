"""Type aliases, and the small jobs on arrays that every layer has."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = NDArray[Any]
"""An array of integer positions."""
Pullback: TypeAlias = Callable[[Array], Array]
"""From a gradient in what a function returned to the gradient in what it took."""
Tensor: TypeAlias = Any
"""A PyTensor variable, or a constant in its place."""
Named: TypeAlias = Mapping[str, Tensor]
"""A graph's hyperparameters by name, on their natural scales. Correlation matrices are their partial correlations."""


def in_pieces(items: Array, most: int, each: int = 1) -> list[Array]:
    """Even pieces that cost less than `most`, where one item costs `each`. A piece has at least one item."""
    return np.array_split(items, max(min(len(items), 1 + len(items) * each // most), 1))


def thinned(items: Array, most: int) -> Array:
    """At most so many, evenly spaced from the first on."""
    return items[:: math.ceil(len(items) / most)]


def is_unusable(values: Array) -> Array:
    """Which are missing, infinite, or so large that their powers would be."""
    return ~(np.abs(values) < 1e30)
