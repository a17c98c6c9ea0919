"""The basis and the prior of β(t).

The basis is scaled so that each coefficient is the standard deviation that its function gives the response.
"""

from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.families.functional.model.basis import Basis
from bayestf.numerics.curves.eigenfunctions import bends

WIDEST = 2.5
"""The prior standard deviation of an unpenalized coefficient, in the response's own."""


@dataclass(frozen=True, eq=False)
class Slope:
    functions: Array
    """ψ, (points, functions)"""
    penalties: Array
    """A coefficient's prior precision is 1/WIDEST² + penalty/scale², in the response's units. All are zero if the
    prior has no scale.
    """

    @property
    def size(self) -> int:
        return len(self.penalties)

    def transfer(self, basis: Basis) -> Array:
        """Wang's T': from the curves' scores to the integrals of each ψ times the curve."""
        return (basis.functions.T * basis.weights) @ self.functions

    def precisions(self, log_scale: float) -> Array:
        return WIDEST**-2 + self.penalties * np.exp(-2 * log_scale)


def eigen_slope(basis: Basis, *, ridge: bool) -> Slope:
    """β in the eigenfunctions. The `ridge` prior gives each of their coefficients the same variance."""
    return Slope(basis.functions / np.sqrt(basis.variances), ridge * basis.variances.max() / basis.variances)


def own_slope(basis: Basis, functions: Array) -> Slope:
    functions = functions / (np.sqrt(basis.weights @ functions**2) + 1e-300)
    transfer = Slope(functions, np.zeros(0)).transfer(basis)
    if np.linalg.svd(transfer, compute_uv=False)[-1] < 1e-6:
        raise BayestfError(
            "The curves do not vary along some combination of the functions of basis=, so its effect cannot be "
            "estimated. Use fewer functions, or more components."
        )
    triangle = np.linalg.qr(np.sqrt(basis.variances)[:, None] * transfer).R
    return Slope(functions @ np.linalg.inv(triangle), np.zeros(len(triangle)))


def smoothed(slope: Slope, basis: Basis) -> Slope:
    """With a penalty on second differences, from the smoothest function on."""
    bent = bends(basis.points) @ slope.functions
    roughness, vectors = np.linalg.eigh(bent.T @ bent)
    roughness = np.maximum(roughness, 1e-14 * roughness[-1] + 1e-300)
    return Slope(slope.functions @ vectors, roughness / roughness[min(2, slope.size - 1)] * (slope.size > 1))
