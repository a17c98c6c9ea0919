"""`Posterior`: what inference found. Every engine returns one, and `Fit` and `Draws` read it."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.records import Sample

if TYPE_CHECKING:
    import xarray as xr

_EMPTY = np.zeros((0, 0))


@dataclass(frozen=True)
class LatentFit:
    """The estimate of the coefficients and curves, with its normal approximation and its degrees of freedom."""

    mean: Array = field(default_factory=_EMPTY.ravel)
    bayesian_cov: Array = field(default_factory=_EMPTY.copy)
    frequentist_cov: Array = field(default_factory=_EMPTY.copy)
    df: Array | None = None
    """The degrees of freedom of each entry of `mean`. None for a plain fit at the mode, with normal intervals."""
    edf: float = 0.0
    term_edf: dict[str, float] = field(default_factory=dict)
    parameters: float = 0.0
    """What AIC counts."""
    gcv: float = math.nan

    @property
    def refined(self) -> bool:
        return self.df is not None


@dataclass(frozen=True)
class Posterior:
    """The hyperparameters' mode, the latent part given it, and any draws of both.

    Draws keep the fit that they started from, since residuals, tests and cross-validation need one.
    """

    criterion: str
    """By which the mode was found."""
    hyper: Array
    """On the working scale z; for a state-space model, its parameters θ."""
    loglik: float
    converged: bool = True
    latent: LatentFit = field(default_factory=LatentFit)
    """Empty where the engine works it out from `hyper` on demand, as the Kalman smoother does."""
    draws: Array | None = None
    """Of short chains, where a fit has no normal approximation. `hyper` is then their median."""
    optima: Array = field(default_factory=_EMPTY.copy)
    """Of a search from many starts: a row for each, best first, of its log-likelihood, its starts and its `hyper`."""
    doubts: tuple[str, ...] = ()
    """Where the fit did not do what was asked, in plain words."""
    covariance: str | None = None
    """How Matérn errors were estimated, if GCV chose the smoothing: "reml" or "ml"."""
    given: bool = False
    """Whether `hyper` was given, and not estimated."""
    sample: Sample | None = None
    """What makes it `Draws`: those of a sampler, or of a bootstrap."""
    extension: "xr.Dataset | None" = None
    """The draws of a user's own variables, if the sample is of an extended graph."""
