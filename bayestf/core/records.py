"""Plain records of what inference found."""

from dataclasses import dataclass, field

from bayestf.core.arrays import Array

SAMPLERS = {"nuts": "NUTS", "gibbs": "Gibbs", "gibbs-laplace": "Gibbs", "pymc": "PyMC"}
"""The kinds of posterior, with their words. "pymc" is any sampler on the explicit graph."""


@dataclass(frozen=True)
class Sample:
    """Draws from a posterior or a bootstrap. Arrays begin with the axes (chain, draw)."""

    kind: str
    """One of `SAMPLERS`, or the kind of bootstrap."""
    hyper: Array
    latent: Array
    """The coefficients and curves, followed by the random effects; or the states. For those, `hyper` is θ."""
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
    units: int | None = None
    """How many a bootstrap had to resample, where too few would make its bands too narrow."""
    calibrated: bool = False
    free: dict[str, Array] = field(default_factory=dict)
    """Such of the explicit graph's free variables as the sampler had."""
    proper: bool = False
    """Whether the graph had proper priors in the place of flat ones."""

    @property
    def is_posterior(self) -> bool:
        return self.kind in SAMPLERS

    @property
    def sampler(self) -> str:
        """A posterior's, in a word."""
        return SAMPLERS[self.kind]


def is_explicit(sample: Sample | None) -> bool:
    """Whether it was drawn on the explicit graph."""
    return sample is not None and sample.kind == "pymc"


@dataclass(frozen=True)
class TestResult:
    """The outcome of a test.

    Attributes
    ----------
    statistic, pvalue
        The smallest p-value that a test can give is 1 / (1 + simulations).
    simulations
        How many simulations or permutations calibrate it.
    """

    __test__ = False

    statistic: float
    pvalue: float
    simulations: int
