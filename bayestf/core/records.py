"""Plain records of what inference found."""

from dataclasses import dataclass, field

from bayestf.core.arrays import Array


@dataclass(frozen=True)
class Estimate:
    """A point estimate with its normal approximation."""

    criterion: str
    hyper: Array
    """On the working scale."""
    mean: Array
    """The latent part: coefficients, then each curve."""
    bayesian_cov: Array
    frequentist_cov: Array
    loglik: float
    edf: float
    term_edf: dict[str, float]
    parameters: float
    """What AIC counts."""
    gcv: float
    converged: bool
    doubts: tuple[str, ...] = ()
    """Where the fit did not do what was asked, in plain words."""
    covariance: str | None = None
    """How Matérn errors were estimated, if GCV chose the smoothing: "reml" or "ml"."""


@dataclass(frozen=True)
class StateEstimate:
    """The parameters θ of a state-space model, at the best optimum that was found."""

    theta: Array
    loglik: float
    converged: bool
    optima: Array
    """A row for each distinct optimum, best first: its log-likelihood, how many starts reached it, and its θ."""
    given: bool = False
    """Whether θ was given, and not estimated."""


@dataclass(frozen=True)
class FunctionalEstimate:
    """The parameters of a functional regression, on their working scales."""

    criterion: str
    hyper: Array
    loglik: float
    converged: bool


@dataclass(frozen=True)
class Sample:
    """Draws from NUTS or a bootstrap. Arrays begin with the axes (chain, draw)."""

    kind: str
    hyper: Array
    latent: Array
    """The latent part of an `Estimate`, followed by the random effects; or the states. For those, `hyper` is θ."""
    refit: bool = False
    unit: str = "period"
    """What a bootstrap resampled."""
    discarded: int = 0
    """Bootstrap resamples that could not be fitted and were replaced."""
    stats: dict[str, Array] = field(default_factory=dict)
    unit_loglik: Array | None = None
    rhat: Array | None = None
    """Of the hyperparameters, then of the entries of the latent part."""
    ess: Array | None = None
    """The lesser of bulk and tail effective sample size, in the same order."""
