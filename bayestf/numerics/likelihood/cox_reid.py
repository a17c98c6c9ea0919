"""An allowance for the degrees of freedom that an unstructured Ω takes from the period averages.

The weights of the best average of S series are S - 1 regression coefficients in disguise. REML
maximises over them, and so understates that average's noise when periods are few. Integrating them out
instead (Cox and Reid's adjustment) multiplies the likelihood by one standard deviation of the averages
for each weight; here that is their geometric mean standard deviation, signal included.
"""

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.linalg import add_to_diagonal, inverse_root


class CoxReid:
    """`means` · `loadings` are the period means of the penalized columns, which have `room` dimensions."""

    def __init__(self, means: Array, loadings: Array, weights: int, room: int) -> None:
        self._loadings = np.linalg.qr(means, mode="r") @ loadings
        self._half, self._room = weights / 2, room

    def __call__(self, noise: float, prior: Array) -> tuple[float, float, Array]:
        """The log factor, and its derivatives in the averages' noise variance and in the prior covariance."""
        prior = np.where(np.isinf(prior), 0, prior)
        signal = prior_cov.loaded(self._loadings, prior / noise) @ self._loadings.T
        root, logdet = inverse_root(add_to_diagonal(signal, 1.0))
        white = (root @ self._loadings).T
        grad_prior = prior_cov.outer(white, white, like=prior) * (self._half / (self._room * noise))
        grad_noise = (self._half - np.vdot(grad_prior, prior)) / noise
        return self._half * (np.log(noise) + logdet / self._room), grad_noise, grad_prior
