"""The priors of the curves that are sampled, as arrays. The samplers and the PyMC graphs both read these.

A part's signal-to-noise ratio is the variance that it gives the response, over that of the noise. It is log-normal.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array

WINDOW_CHANCE = 0.3
"""That each of the windows is present."""


@dataclass(frozen=True, eq=False)
class AdaptivePrior:
    """Up to so many `windows`, plus a smooth part."""

    windows: int
    log_powers: Array
    """As from `shapes.log_powers`."""
    smooth_chance: float
    smooth_vectors: Array
    """(positions, coefficients)"""
    smooth_variances: Array
    """(lengths, coefficients). Each length is as likely, and gives the response a variance of one."""
    log_snr_sd: float

    @property
    def size(self) -> int:
        return len(self.smooth_vectors)


@dataclass(frozen=True, eq=False)
class WeightsPrior:
    """ψ = β·w, with w ∝ taper·exp(f) and Σw = 1. f is smooth, with a log-normal standard deviation and length."""

    log_taper: Array
    vectors: Array
    """(positions, coefficients): cosines with a mean square of one."""
    roughness: Array
    power: float
    """The variance that equal weights give the response where β is one."""
    log_sd: tuple[float, float]
    """The mean and the standard deviation of that logarithm."""
    log_length: tuple[float, float]
    log_snr_sd: float = 3.0

    @property
    def size(self) -> int:
        return len(self.log_taper)


def weights_prior(signal_root: Array, ends: tuple[str, str]) -> WeightsPrior:
    """Towards a "zero" end the weights are tapered, over a tenth of the positions."""
    size = signal_root.shape[1]
    frequencies = np.pi * np.arange(1, min(size, 60)) / size
    taper = np.minimum(np.arange(1, size + 1) / (1 + size / 10), 1)
    tapers = [own for own, end in zip((taper, taper[::-1]), ends, strict=True) if end == "zero"]
    return WeightsPrior(
        log_taper=np.log([np.ones(size), *tapers]).sum(axis=0),
        vectors=math.sqrt(2) * np.cos(np.outer(np.arange(size) + 0.5, frequencies)),
        roughness=(2 - 2 * np.cos(frequencies)) ** 2,
        power=float(((signal_root.mean(axis=1)) ** 2).sum()),
        log_sd=(math.log(2.5), 0.5),
        log_length=(math.log(size / 12), 0.6),
    )
