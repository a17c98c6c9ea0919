"""errors="chain": sites along a transect, whose errors are the more alike the closer they lie."""

import numpy as np

from bayestf.core.hyper import Hyper, sd_hyper
from bayestf.core.priors import Beta
from bayestf.engines.regression.covariances.structures import COVARIANCES, Covariance


class Chain(Covariance):
    """Ω_ij = σ²·r^|i-j|"""

    words = "normal, with a correlation that decays from one series to the next"

    @property
    def apart(self):
        return np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size)))

    def hypers(self):
        return [sd_hyper("sigma", self.scale), Hyper("neighbours", Beta(1, 1), (-9.0, 9.0))]

    def covariance(self, z):
        variance, r = np.exp(2 * z[0]), np.tanh(z[1] / 2)
        cov = variance * r**self.apart
        slope = variance * self.apart * r ** np.maximum(self.apart - 1, 0) * (1 - r**2) / 2
        return cov, lambda grad: np.array([2 * np.vdot(grad, cov), np.vdot(grad, slope)])

    def graph(self, named):
        powers = [np.where(self.apart == k, 1.0, 0.0) * named["neighbours"] ** k for k in range(1, self.size)]
        return named["sigma"] ** 2 * sum(powers, np.eye(self.size))


COVARIANCES["chain"] = Chain
