"""The default prior of unstructured errors, in the usual coordinates and in the `Natural` ones that NUTS moves in.

In standard deviations and correlations the posterior is a curved ridge, since the series' differences are known far
better than their average's noise. In the natural coordinates it is close to normal.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import helmert

from bayestf.core.arrays import Array, Named, Pullback, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper, HyperSpace, JointPrior, sd_hyper
from bayestf.core.priors import LKJ, Flat
from bayestf.engines.regression.covariances.structures import Covariance, Unstructured
from bayestf.numerics.likelihood.centred_prior import (
    HALF_T_DF,
    WEIGHT_SD,
    centred_log_density,
    draw_centred,
    log_constant,
    natural_factor,
    through_natural_factor,
)
from bayestf.numerics.linalg import cholesky, inverse
from bayestf.numerics.solvers.base import best_weights

_ONLY_FOR_NUTS = "These coordinates are only for NUTS. Fits and graphs of unstructured errors have the usual ones."


@dataclass(frozen=True)
class CentredPrior(JointPrior):
    """As a density of standard deviations and partial correlations. See `numerics.likelihood.centred_prior`."""

    structure: Unstructured
    in_fit: bool

    names = ("sigma", "corr")

    def __str__(self) -> str:
        return (
            f"centred on exchangeable errors, with the series' weights ~ Normal(1/{self.structure.size}, {WEIGHT_SD}) "
            f"and the noise of their average ~ {self.structure.hypers()[0].prior}"
        )

    @cached_property
    def jacobian_powers(self) -> Array:
        """Of each partial correlation's 1 - r², in the Jacobian from z to Ω. Each σ has the power S + 1."""
        return np.asarray(LKJ(1).shapes(len(self.structure.pair_labels)))

    def _of_cov(self, z: Array, *, in_fit: bool) -> tuple[float, Array]:
        cov, pullback = self.structure.covariance(z)
        value, grad_cov = centred_log_density(*inverse(cov), self.structure.scale, in_fit)
        return value, pullback(grad_cov)

    def log_density_in_fit(self, z: Array) -> tuple[float, Array]:
        return self._of_cov(z, in_fit=True)

    def log_density(self, z: Array) -> tuple[float, Array]:
        size, powers = self.structure.size, self.jacobian_powers
        value, gradient = self._of_cov(z, in_fit=False)
        value += (size + 1) * z[:size].sum() - 2 * powers @ np.log(np.cosh(z[size:] / 2))
        value += log_constant(size, self.structure.scale) + (size - len(powers)) * math.log(2)
        return value, gradient + np.append(np.full(size, size + 1), -powers * np.tanh(z[size:] / 2))

    def draw(self, rng: np.random.Generator) -> Array:
        """Their entries of z."""
        cov = draw_centred(self.structure.size, self.structure.scale, rng)
        return HyperSpace(self.structure.hypers()).working(self.structure.nearest(cov))

    def graph(self) -> Named:
        import pymc as pm
        import pytensor.tensor as pt

        from bayestf.core.graphs import dims, one_by_one

        size, pairs = self.structure.size, len(self.structure.pair_labels)
        z = pm.CustomDist(
            self.variable,
            np.append(np.full(size, math.log(self.structure.scale)), np.zeros(pairs)),
            logp=lambda z, start: self._log_density_graph(z),
            random=one_by_one(lambda rng, start: self.draw(rng)),
            support_point=lambda rv, shape, start: start,
            signature="(k)->(k)",
        )
        sigma = pm.Deterministic("sigma", pt.exp(z[:size]), dims=dims("series"))
        return {"sigma": sigma, "corr": pt.tanh(z[size:] / 2)}

    def _log_density_graph(self, z: Tensor) -> Tensor:
        import pytensor.tensor as pt

        size, scale, powers = self.structure.size, self.structure.scale, self.jacobian_powers
        contrasts, log_left = size - 1, -2 * pt.log(pt.cosh(z[size:] / 2))
        precision = pt.linalg.inv(self.structure.graph({"sigma": pt.exp(z[:size]), "corr": pt.tanh(z[size:] / 2)}))
        total = precision.sum()
        square = ((precision.sum(axis=0) / total) ** 2).sum()
        trace = pt.diagonal(precision).sum() - square * total
        logdet = 2 * z[:size].sum() + log_left.sum() + pt.log(total / size)

        value = log_constant(size, scale) - (square - 1 / size) / (2 * WEIGHT_SD**2) - (contrasts + 1.5) * logdet
        value += 0.5 * pt.log(total * contrasts / trace) - contrasts**2 / 2 * pt.log(trace)
        for variance in (1 / total, contrasts / trace):
            value -= (HALF_T_DF + 1) / 2 * pt.log1p(variance / (HALF_T_DF * scale**2))
        return value + (size + 1) * z[:size].sum() + pt.dot(powers, log_left) + (size - len(powers)) * math.log(2)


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
