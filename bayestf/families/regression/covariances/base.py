"""`Covariance`: a structure of Ω, the covariance of the errors of the series within a period."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import minimize

from bayestf.core.arrays import Array, Named, Pullback, Tensor
from bayestf.core.hyper import Hyper, HyperSpace, split_among


class Covariance(ABC):
    """Of the series that have these `labels`. `scale` is the response's spread, to which priors should refer."""

    words: ClassVar[str]
    """Completes "Errors were ..." in a paper's methods."""
    correlated: ClassVar[bool] = True
    compound: ClassVar[bool] = False
    """Whether all variances are equal, and all covariances too. Faster solvers then apply."""
    free_weights: ClassVar[bool] = False
    """Whether the series' weights in their best average are all free parameters."""

    def __init__(self, labels: tuple[str, ...], scale: float) -> None:
        self.labels, self.size, self.scale = labels, len(labels), scale

    @abstractmethod
    def hypers(self) -> list[Hyper]: ...

    @abstractmethod
    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        """Ω, for the working values of `hypers`."""

    @abstractmethod
    def graph(self, named: Named) -> Tensor:
        """Ω in PyTensor."""

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        """The labels of each `dimension` of its `hypers`."""
        return {"series": self.labels}

    @cached_property
    def space(self) -> HyperSpace:
        return HyperSpace(self.hypers())

    def reported(self, z: Array) -> dict[str, float]:
        """The parameters as users see them."""
        named: dict[str, float] = {}
        for hyper, own in split_among(self.space.hypers.values(), z):
            named |= hyper.reported(own, self.coords[hyper.dimension] if hyper.dimension else ())
        return named

    def nearest(self, cov: Array) -> dict[str, Any]:
        """The natural values that maximise the likelihood of complete periods with this scatter."""

        def loss(z: Array) -> tuple[float, Array]:
            omega, pullback = self.covariance(z)
            precision = np.linalg.pinv(omega, hermitian=True)
            return np.linalg.slogdet(omega)[1] + np.vdot(precision, cov), pullback(
                precision - precision @ cov @ precision
            )

        start = np.mean(self.space.bounds, axis=1)
        found = minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=self.space.bounds, options={"ftol": 1e-15, "gtol": 1e-9}
        )
        return self.space.values(found.x)

    def require_identified(self, seen: Array, shared_columns: int) -> None:  # noqa: B027
        """Refuse data that cannot inform it. `seen` marks the cells, (periods, series), that have a row."""
