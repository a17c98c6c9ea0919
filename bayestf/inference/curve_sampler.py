"""The step of a Gibbs sampler that draws the sampled curves, with all that is normal integrated out.

Given the hyperparameters, all that the data say about the curves is in a few numbers t = Aψ + e, where e ~ N(0, I).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.graph_options import variable_name
from bayestf.inference.convergence import rhat
from bayestf.numerics.windows.priors import AdaptivePrior, WeightsPrior

_MOST_RHAT = 1.15


@dataclass(frozen=True, eq=False)
class CurveLikelihood:
    values: Array
    """t"""
    loadings: dict[str, Array]
    """Each curve's columns of A."""
    whitening: Array
    """From the scores of the columns to t."""

    @classmethod
    def of(cls, information: Array, score: Array, loadings: Mapping[str, Array]) -> "CurveLikelihood":
        """From the likelihood at zero of some columns' coefficients, which are each curve times its `loadings`."""
        values, vectors = np.linalg.eigh(information)
        keep = values > 1e-11 * values[-1]
        root, vectors = np.sqrt(values[keep]), vectors[:, keep]
        parts = np.split(vectors * root, np.cumsum([len(own) for own in loadings.values()])[:-1])
        seen = {name: part.T @ own for (name, own), part in zip(loadings.items(), parts, strict=True)}
        return cls(score @ vectors / root, seen, vectors / root)

    @property
    def initial_temperature(self) -> float:
        """The variance under which no curve would be needed. Annealing starts there, to leave poor modes behind."""
        return max(float(np.mean(self.values**2)), 1.0)


class CurveSampler:
    """One chain's curves. The adaptive ones move together, and each curve of weights on its own."""

    def __init__(self, priors: Mapping[str, AdaptivePrior | WeightsPrior], log_noise: float) -> None:
        from bayestf.numerics.windows.blocks import AdaptiveBlock, Block, WeightsBlock

        self.curves = {name: np.zeros(prior.size) for name, prior in priors.items()}
        self._blocks: list[tuple[list[str], Block]] = [
            ([name], WeightsBlock(prior, log_noise))
            for name, prior in priors.items()
            if isinstance(prior, WeightsPrior)
        ]
        if adaptive := {name: prior for name, prior in priors.items() if isinstance(prior, AdaptivePrior)}:
            self._blocks.append((list(adaptive), AdaptiveBlock(list(adaptive.values()), log_noise)))
        self._places = {name: (block, i) for names, block in self._blocks for i, name in enumerate(names)}

    def set_likelihood(self, likelihood: CurveLikelihood) -> None:
        self.likelihood = likelihood
        for names, block in self._blocks:
            block.set_loadings(np.hstack([likelihood.loadings[name] for name in names]))

    @property
    def rank(self) -> int:
        return len(self.likelihood.values)

    def left_by(self, names: list[str]) -> Array:
        """t, less what these curves explain."""
        return self.likelihood.values - sum(self.likelihood.loadings[name] @ self.curves[name] for name in names)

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

    def parts(self, log_noise: float, rng: np.random.Generator) -> dict[str, Array]:
        """The last draw, as the free variables of the explicit graph."""
        return {
            f"{variable_name(name)}_{ending}": value
            for name, (block, curve) in self._places.items()
            for ending, value in block.parts(curve, log_noise, rng).items()
        }

    def adaptive(self) -> tuple[Array, Array] | None:
        """t's precision with the adaptive curves' heights integrated out; and t, less the other curves."""
        from bayestf.numerics.windows.blocks import AdaptiveBlock

        names, block = self._blocks[-1]
        if not isinstance(block, AdaptiveBlock):
            return None
        return block.precision(), self.left_by([name for name in self.curves if name not in names])


def chains_agree(curves: Array) -> bool:
    """By ArviZ's classic R-hat, on the sums over each sixth of the positions.

    A sum counts only if the variance of its chain means is over 3% of the largest variance within chains.
    Otherwise one that is all but zero could fail.
    """
    sums = np.stack([part.sum(axis=2) for part in np.array_split(curves, min(6, curves.shape[2]), axis=2)], axis=2)
    counts = sums.mean(axis=1).var(axis=0, ddof=1) > 0.03 * sums.var(axis=1).mean(axis=0).max()
    return not counts.any() or bool(rhat(sums[..., counts], "identity").max() <= _MOST_RHAT)
