"""The default prior of unstructured errors, as a density of their standard deviations and partial correlations."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.hyper import HyperSpace, JointPrior
from bayestf.core.priors import LKJ
from bayestf.engines.regression.covariances.structures import Unstructured
from bayestf.numerics.likelihood.centred_prior import (
    HALF_T_DF,
    WEIGHT_SD,
    centred_log_density,
    draw_centred,
    log_constant,
)
from bayestf.numerics.linalg import inverse


@dataclass(frozen=True)
class CentredPrior(JointPrior):
    """See `numerics.likelihood.centred_prior`."""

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
