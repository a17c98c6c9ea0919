"""Type aliases."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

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
