"""What an engine's model supplies, so that optimising and sampling are written once.

z is the vector of hyperparameters on their working scales. The latent part is everything that is
integrated out given z: coefficients, curves, fields, states.
"""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import HyperSpace


class Latent(Protocol):
    """The posterior of the latent part, given the hyperparameters."""

    def draw(self, rng: np.random.Generator) -> Array:
        """One exact draw."""

    def draw_with_loglik(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """One exact draw, and the log-likelihood of each independent unit, for leave-one-out."""


class Collapsed(Protocol):
    """A model whose latent part integrates out."""

    @property
    def space(self) -> HyperSpace:
        """The hyperparameters and their priors."""

    def log_marginal(self, z: Array) -> tuple[float, Array]:
        """The marginal log-likelihood and its gradient. May raise `LinAlgError` far from the data."""

    def starts(self) -> list[Array]:
        """Points to optimise from, one for each likely optimum."""

    def given(self, z: Array) -> Latent:
        """The latent part's posterior."""


class ExactPosterior(Protocol):
    """A posterior whose latent part does not integrate out, as a density of z and of nearly standard scores ξ."""

    size: int
    """Of ξ."""

    def log_density(self, z: Array, xi: Array) -> tuple[float, Array, Array]:
        """Without the prior of z; and its gradients in z and ξ."""

    def draw_with_loglik(self, z: Array, xi: Array) -> tuple[Array, Array]:
        """The latent part that they stand for, and the log-likelihood of each independent unit."""


@runtime_checkable
class Compilable(Protocol):
    """A model that may have a faster posterior for NUTS, and faster exact draws."""

    def compiled_posterior(self, centre: Array, axes: Array) -> Callable[[Array], tuple[float, Array]] | None:
        """The density of `inference.target.Target` with this centre and these axes, up to a constant; or None."""

    def draws_with_loglik(self, hyper: Array, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """`Latent.draw_with_loglik` for many z at once, (draws, size); or None."""
