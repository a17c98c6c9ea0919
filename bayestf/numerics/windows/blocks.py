"""The blocks of a Gibbs sampler of curves. Each draws its own from data t = Aψ + e, where e ~ N(0, variance·I).

A `level` is the log of the variance that a part of a curve gives the response. Less `log_noise`, it is the log of that
part's signal-to-noise ratio.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.metropolis import StepSize, acceptance_of
from bayestf.numerics.windows import adaptive_kernel as adaptive
from bayestf.numerics.windows import shapes, weights_kernel
from bayestf.numerics.windows.priors import WINDOW_CHANCE, AdaptivePrior, WeightsPrior

_SHAPES = adaptive.Shapes(
    shapes.TABLES, shapes.SUPPORTS, shapes.SHAPE_CHANCES.cumsum(), float(shapes.REACH), float(shapes.CELLS_PER_UNIT)
)


class Block(ABC):
    @abstractmethod
    def set_loadings(self, loadings: Array) -> None:
        """Take a new A."""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, values: Array, variance: float, log_noise: float, sweeps: int, tuning: bool
    ) -> Array:
        """Its curves, end to end."""

    @abstractmethod
    def levels(self, curve: int) -> tuple[Array, float]:
        """Of the parts that one of its curves now has; and the standard deviation of their prior."""

    @abstractmethod
    def raise_levels(self, curve: int, by: float) -> None: ...

    @abstractmethod
    def parts(self, curve: int, log_noise: float, rng: np.random.Generator) -> dict[str, Array]:
        """What one curve's last draw is made of, by the endings of the names in `terms.sampled`."""


class AdaptiveBlock(Block):
    """All the adaptive curves of a model. They move together, so that one driver can take over from another."""

    def __init__(self, priors: Sequence[AdaptivePrior], log_noise: float) -> None:
        self._priors = priors
        sizes = [len(prior.smooth_vectors) for prior in priors]
        width = max(prior.smooth_vectors.shape[1] for prior in priors)

        def padded(matrix: Array) -> Array:
            return np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))

        self._prior = adaptive.WindowPrior(
            edges=np.cumsum([0, *sizes]),
            curve_of_window=np.repeat(np.arange(len(priors)), [prior.windows for prior in priors]),
            window_odds=WINDOW_CHANCE / (1 - WINDOW_CHANCE),
            cumulative_widths=np.concatenate([shapes.width_chances(size).cumsum() for size in sizes]),
            log_powers=np.ascontiguousarray(np.hstack([prior.log_powers for prior in priors])),
            smooth_chances=np.array([prior.smooth_chance for prior in priors], float),
            level_sd=np.array([prior.log_snr_sd for prior in priors], float),
            smooth_vectors=np.ascontiguousarray(np.vstack([padded(prior.smooth_vectors) for prior in priors])),
            smooth_variances=np.array([padded(prior.smooth_variances) for prior in priors]),
        )
        n_windows = len(self._prior.curve_of_window)
        self.state = adaptive.WindowState(
            windows=np.full((n_windows, 3), adaptive.ABSENT),
            window_levels=np.zeros(n_windows),
            lengths=np.where(self._prior.smooth_chances < 1, adaptive.ABSENT, 3),
            smooth_levels=np.full(len(priors), log_noise),
            cov=np.zeros((0, 0)),
            window_scores=np.zeros(n_windows),
            smooth_scores=np.zeros((len(priors), width)),
        )

    def set_loadings(self, loadings: Array) -> None:
        self._loadings, covs = np.ascontiguousarray(loadings.T), []
        for prior, own in zip(self._priors, np.split(loadings, self._prior.edges[1:-1], axis=1), strict=True):
            seen = own @ prior.smooth_vectors
            covs.append((seen * prior.smooth_variances[:, None]) @ seen.T)
        self._smooth_cov = np.array(covs)
        self.state = self.state._replace(cov=np.zeros((len(loadings),) * 2))

    def draw(
        self, rng: np.random.Generator, values: Array, variance: float, log_noise: float, sweeps: int, tuning: bool
    ) -> Array:
        data = adaptive.Data(values, self._loadings, self._smooth_cov, variance, log_noise)
        return adaptive.sweep(rng, _SHAPES, self._prior, data, self.state, sweeps)

    def precision(self) -> Array:
        """Of t, given the last draw's parts but not their heights."""
        lower = np.tril(self.state.cov)
        return np.linalg.inv(lower + np.tril(lower, -1).T)

    def levels(self, curve: int) -> tuple[Array, float]:
        state = self.state
        levels = state.window_levels[(self._prior.curve_of_window == curve) & (state.windows[:, 0] != adaptive.ABSENT)]
        if state.lengths[curve] != adaptive.ABSENT:
            levels = np.concatenate([levels, state.smooth_levels[curve : curve + 1]])
        return levels, self._priors[curve].log_snr_sd

    def raise_levels(self, curve: int, by: float) -> None:
        self.state.window_levels[self._prior.curve_of_window == curve] += by
        self.state.smooth_levels[curve] += by

    def parts(self, curve: int, log_noise: float, rng: np.random.Generator) -> dict[str, Array]:
        """A part that is absent has a draw from its prior."""
        state, prior = self.state, self._priors[curve]
        (size, width), length = prior.smooth_vectors.shape, state.lengths[curve]
        is_smooth = length != adaptive.ABSENT
        found: dict[str, Any] = {
            "smooth_length": length if is_smooth else rng.integers(len(prior.smooth_variances)),
            "smooth_log_snr": state.smooth_levels[curve] - log_noise if is_smooth else rng.normal(0, prior.log_snr_sd),
            "smooth_scores": state.smooth_scores[curve, :width].copy() if is_smooth else rng.standard_normal(width),
        }
        if prior.smooth_chance < 1:
            found["smooth_present"] = int(is_smooth)
        if not prior.windows:
            return found
        own, slots = self._prior.curve_of_window == curve, prior.windows
        shape, first, days = state.windows[own].T
        present, widths = shape != adaptive.ABSENT, self._prior.cumulative_widths[self._prior.edges[curve] :][:size]
        drawn_and_prior = {
            "shape": (shape, np.searchsorted(_SHAPES.cumulative_chances[:-1], rng.random(slots))),
            "width_less_one": (days - 1, np.searchsorted(widths[:-1], rng.random(slots))),
            "middle": (first + (days - 1) // 2, rng.integers(size, size=slots)),
            "log_snr": (state.window_levels[own] - log_noise, rng.normal(0, prior.log_snr_sd, slots)),
            "scores": (state.window_scores[own], rng.standard_normal(slots)),
        }
        found |= {f"window_{name}": np.where(present, *pair) for name, pair in drawn_and_prior.items()}
        return found | {"window_present": present.astype(int)}


class WeightsBlock(Block):
    def __init__(self, prior: WeightsPrior, log_noise: float) -> None:
        self._prior, self._level, self._step = prior, log_noise, StepSize(0.1)
        self._scores, self._total = np.zeros(2 + len(prior.roughness)), 0.0

    def set_loadings(self, loadings: Array) -> None:
        self._loadings = np.ascontiguousarray(loadings.T)

    def problem(self, values: Array, variance: float) -> weights_kernel.Problem:
        prior = self._prior
        return weights_kernel.Problem(
            *(prior.log_taper, prior.vectors, prior.roughness, prior.log_sd, prior.log_length),
            values=values,
            loadings=self._loadings,
            variance=variance,
            effect_variance=math.exp(self._level) / prior.power,
        )

    def draw(
        self, rng: np.random.Generator, values: Array, variance: float, log_noise: float, sweeps: int, tuning: bool
    ) -> Array:
        problem = self.problem(values, variance)
        for _ in range(sweeps):
            momentum, step = rng.standard_normal(len(self._scores)), self._step.jittered(rng)
            log_ratio, scores, proposed, weights = weights_kernel.leap(problem, self._scores, momentum, step)
            if rng.random() < acceptance_of(log_ratio):
                self._scores, weights = scores, proposed
            if tuning:
                self._step.tune(acceptance_of(log_ratio))
        column = weights @ self._loadings
        information, score = column @ column / variance, column @ values / variance

        def posterior(level: float) -> float:
            effect_variance = math.exp(level) / self._prior.power
            gain = score**2 / (1 / effect_variance + information) - math.log1p(effect_variance * information)
            return 0.5 * (gain - ((level - log_noise) / self._prior.log_snr_sd) ** 2)

        level = self._level + 3 * rng.standard_normal()
        if rng.random() < acceptance_of(posterior(level) - posterior(self._level)):
            self._level = level
        precision = self._prior.power * math.exp(-self._level) + information
        self._total = score / precision + rng.standard_normal() / math.sqrt(precision)
        return weights * self._total

    def levels(self, curve: int) -> tuple[Array, float]:
        return np.array([self._level]), self._prior.log_snr_sd

    def raise_levels(self, curve: int, by: float) -> None:
        self._level += by

    def parts(self, curve: int, log_noise: float, rng: np.random.Generator) -> dict[str, Array]:
        (sd_mean, sd_spread), (length_mean, length_spread) = self._prior.log_sd, self._prior.log_length
        return {
            "weights_sd": np.exp(sd_mean + sd_spread * self._scores[0]),
            "weights_length": np.exp(length_mean + length_spread * self._scores[1]),
            "weights_scores": self._scores[2:],
            "log_snr": np.array(self._level - log_noise),
            "total": np.array(self._total),
        }
