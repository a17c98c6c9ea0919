"""The step of a Gibbs sampler that draws the sampled curves, with all that is normal integrated out.

Given the hyperparameters, the response is Xψ plus noise whose precision is Π. So all that it says about the curves is
in a few numbers t = Aψ + e, with e standard normal. Under a family, the response is that of the working model.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array
from bayestf.families.regression.model.conditional import Conditional, Freed
from bayestf.families.regression.model.regression import Regression
from bayestf.families.regression.responses.base import LOGIT
from bayestf.numerics.windows.blocks import AdaptiveBlock, Block, WeightsBlock
from bayestf.numerics.windows.priors import AdaptivePrior, WeightsPrior


@dataclass(frozen=True, eq=False)
class Sight:
    values: Array
    """t"""
    loadings: dict[str, Array]
    """Each curve's columns of A."""
    scores: Array
    """(rows, rank): from the response to t."""

    @classmethod
    def of(cls, model: Regression, fit: Conditional, of_series: Mapping[str, Array]) -> "Sight":
        """`fit` may be given any curves. `of_series` has the series' loadings."""
        bases = [
            own.basis_given(of_series[name][model.panel.design.series]) if name in of_series else own.basis
            for name, own in model.sampled.items()
        ]
        basis = np.hstack(bases)
        solved = fit.marginal_solve(basis)
        values, vectors = np.linalg.eigh(basis.T @ solved)
        keep = values > 1e-11 * values[-1]
        root, vectors = np.sqrt(values[keep]), vectors[:, keep]
        pull = residual_scores(fit) @ basis + fit.columns.signal @ solved
        parts = np.split(vectors * root, np.cumsum([own.shape[1] for own in bases])[:-1])
        loadings = {name: part.T @ own.loadings for (name, own), part in zip(model.sampled.items(), parts, strict=True)}
        return cls(pull @ vectors / root, loadings, solved @ (vectors / root))

    @property
    def heat(self) -> float:
        """The variance under which no curve would be needed. A chain cools from it, to leave poor modes behind."""
        return max(float(np.mean(self.values**2)), 1.0)


def residual_scores(fit: Conditional) -> Array:
    """Π times the response, less the curves that the fit is given."""
    return fit.precision.solve(fit.residuals[:, None])[:, 0]


def log_noise_of(model: Regression, z: Array) -> float:
    """Of the variance that signal-to-noise ratios refer to."""
    return math.log(model.errors.best_average(model.errors.values(z)[0])[1])


def attenuation(model: Regression, covariances: Mapping[str, Array]) -> float:
    """By how much to shrink first estimates of the curves, with these covariances, before a working model is made.

    A curve that all but separates 0/1 outcomes is very uncertain, and the rows say nothing around it. The factor is
    that by which a normal error flattens the logistic curve (Zeger, Liang and Albert, 1988).
    """
    if model.distribution is None or model.distribution.link != LOGIT:
        return 1.0
    variance = 0.0
    for name, cov in covariances.items():
        own = model.sampled[name]
        variance += np.vdot(np.atleast_2d(np.cov(own.basis.T)), own.loadings @ cov @ own.loadings.T)
    return 1 / math.sqrt(1 + 0.346 * variance)


class CurveSampler:
    """One chain's curves. The adaptive ones move together, and each curve of weights on its own."""

    def __init__(self, model: Regression, log_noise: float) -> None:
        priors = {name: own.prior for name, own in model.sampled.items()}
        self.curves = {name: np.zeros(len(own.term.labels)) for name, own in model.sampled.items()}
        self._blocks: list[tuple[list[str], Block]] = [
            ([name], WeightsBlock(prior, log_noise))
            for name, prior in priors.items()
            if isinstance(prior, WeightsPrior)
        ]
        if adaptive := {name: prior for name, prior in priors.items() if isinstance(prior, AdaptivePrior)}:
            self._blocks.append((list(adaptive), AdaptiveBlock(list(adaptive.values()), log_noise)))
        self._places = {name: (block, i) for names, block in self._blocks for i, name in enumerate(names)}

    def see(self, sight: Sight) -> None:
        self._sight = sight
        for names, block in self._blocks:
            block.see(np.hstack([sight.loadings[name] for name in names]))

    @property
    def rank(self) -> int:
        return len(self._sight.values)

    def left_by(self, names: list[str]) -> Array:
        """t, less what these curves explain."""
        return self._sight.values - sum(self._sight.loadings[name] @ self.curves[name] for name in names)

    def draw(self, rng: np.random.Generator, variance: float, log_noise: float, sweeps: int, *, tuning: bool) -> None:
        for names, block in self._blocks:
            values = self.left_by([name for name in self.curves if name not in names])
            drawn = block.draw(rng, values, variance, log_noise, sweeps, tuning)
            for name in names:
                size = len(self.curves[name])
                self.curves[name], drawn = drawn[:size], drawn[size:]

    def log_prior(self, log_noise: float, name: str | None = None) -> float:
        """Of the signal-to-noise ratios of one curve's parts, or of all."""
        total = 0.0
        for own in self._places if name is None else [name]:
            block, curve = self._places[own]
            levels, sd = block.levels(curve)
            total -= 0.5 * sum((level - log_noise) ** 2 for level in levels.tolist()) / sd**2
        return total

    def rescale(self, name: str, factor: float) -> None:
        """Multiply a curve, and with it the standard deviations of its parts."""
        block, curve = self._places[name]
        block.raise_levels(curve, 2 * math.log(abs(factor)))
        self.curves[name] = factor * self.curves[name]

    def freed(self) -> Freed | None:
        """The adaptive curves' heights, which can be integrated out again."""
        names, block = self._blocks[-1]
        if not isinstance(block, AdaptiveBlock):
            return None
        precision, seen = block.precision(), self.left_by([name for name in self.curves if name not in names])
        values, vectors = np.linalg.eigh(precision)
        scores = self._sight.scores
        return Freed(
            scores @ (vectors * np.sqrt(np.maximum(1 - values, 0))),
            scores @ (self.left_by(list(self.curves)) - precision @ seen),
        )
