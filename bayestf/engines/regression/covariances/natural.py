"""Unstructured errors in the coordinates of their `CentredPrior`, which NUTS moves in.

In standard deviations and correlations the posterior is a curved ridge, since the series' differences are known far
better than their average's noise. In these coordinates it is close to normal.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import helmert

from bayestf.core.arrays import Array, Named, Pullback, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper, JointPrior, sd_hyper
from bayestf.core.priors import Flat
from bayestf.engines.regression.covariances.structures import Covariance
from bayestf.numerics.likelihood.centred_prior import (
    centred_log_density,
    log_constant,
    natural_factor,
    through_natural_factor,
)
from bayestf.numerics.linalg import cholesky, inverse
from bayestf.numerics.solvers.base import best_weights

_ONLY_FOR_NUTS = "These coordinates are only for NUTS. Fits and graphs of unstructured errors have the usual ones."


class Natural(Covariance):
    """z holds the logs of S standard deviations: the best average's, then each contrast's given those before it.

    Then come the weights' departures from 1/S along the contrasts, and the contrasts' regressions on earlier ones.
    """

    words = "normal with an unstructured covariance between series in the same period"
    free_weights = True

    def __init__(self, labels: tuple[str, ...], scale: float) -> None:
        super().__init__(labels, scale)
        self.contrasts = np.ascontiguousarray(helmert(self.size).T)

    def hypers(self) -> list[Hyper]:
        slopes = Hyper("slopes", Flat(), (-1e4, 1e4), self.size * (self.size - 1) // 2)
        return [sd_hyper("spreads", self.scale, self.size), slopes]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        factor, loads = natural_factor(z, self.contrasts)
        return factor @ factor.T, lambda grad: through_natural_factor(
            2 * grad @ factor, factor, loads, z, self.contrasts
        )

    def graph(self, named: Named) -> Tensor:
        raise BayestfError(_ONLY_FOR_NUTS)

    def nearest(self, cov: Array) -> dict[str, Any]:
        weights, variance = best_weights(cov)
        root = cholesky(self.contrasts.T @ cov @ self.contrasts)
        regressions = (root / root.diagonal())[np.tril_indices(self.size - 1, -1)]
        return {
            "spreads": np.append(math.sqrt(variance), root.diagonal()),
            "slopes": np.append(weights @ self.contrasts, regressions),
        }

    def usual(self, z: Array) -> Array:
        """The same draws (draws, size) in the coordinates of `Unstructured`."""
        factors = np.array([natural_factor(own, self.contrasts)[0] for own in z])
        roots = np.asarray(np.linalg.qr(factors.mT, mode="r")).mT
        roots *= np.sign(np.einsum("dii->di", roots))[:, None]
        reach = np.sqrt(np.cumsum(roots[..., ::-1] ** 2, axis=2)[..., ::-1])
        i, j = np.tril_indices(self.size, -1)
        return np.hstack([np.log(reach[..., 0]), 2 * np.arcsinh(roots[:, i, j] / reach[:, i, j + 1])])


@dataclass(frozen=True)
class NaturalPrior(JointPrior):
    structure: Natural
    in_fit: bool = False

    names = ("spreads", "slopes")

    @property
    def jacobian_powers(self) -> Array:
        """Of each standard deviation, in the Jacobian from z to Ω."""
        return np.append(2.0, 2.0 * np.arange(self.structure.size, 1, -1))

    def log_density(self, z: Array) -> tuple[float, Array]:
        (cov, pullback), size, scale = self.structure.covariance(z), self.structure.size, self.structure.scale
        value, grad_cov = centred_log_density(*inverse(cov), scale, False)
        value += self.jacobian_powers @ z[:size] + log_constant(size, scale)
        gradient = pullback(grad_cov)
        gradient[:size] += self.jacobian_powers
        return value + size * math.log(2) + (size + 1) / 2 * math.log(size), gradient

    def log_density_in_fit(self, z: Array) -> tuple[float, Array]:
        raise BayestfError(_ONLY_FOR_NUTS)

    def graph(self) -> Named:
        raise BayestfError(_ONLY_FOR_NUTS)
