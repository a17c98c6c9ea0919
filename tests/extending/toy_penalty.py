"""form=Wandering(): a curve that wanders around zero, plus a jitter of each position's own."""

from dataclasses import dataclass

import numpy as np

from bayestf.core.forms import Form
from bayestf.core.hyper import Hyper
from bayestf.core.priors import LogUniform
from bayestf.numerics.roughness import CurveBasis
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.forms import CURVES
from bayestf.terms.penalties import Penalty


class Exponential(Penalty):
    """K_ij = exp(-|i-j| / reach) + jitter·[i = j]"""

    dense = True

    def __init__(self, size):
        self.apart, self.identity = np.abs(np.subtract.outer(np.arange(size), np.arange(size))), np.eye(size)

    def hypers(self, term):
        reach = Hyper(f"{term}_reach", LogUniform(1, 100), (-3.0, 8.0))
        return [reach, Hyper(f"{term}_jitter", LogUniform(0.001, 1), (-12.0, 3.0))]

    def covariance(self, z):
        reach, jitter = np.exp(z)
        decay = np.exp(-self.apart / reach)
        cov = decay + jitter * self.identity
        return cov, lambda grad: np.array([np.vdot(grad, decay * self.apart) / reach, jitter * grad.trace()])

    def graph(self, reach, jitter):
        return np.exp(-self.apart / reach) + jitter * self.identity


@dataclass(frozen=True)
class Wandering(Form):
    pass


class WanderingCurve(DriverCurve):
    def basis(self, chosen):
        size = len(self.labels)
        return CurveBasis(flat=np.zeros((size, 0)), penalized=np.eye(size), roughness=np.zeros(size))

    def penalty(self, basis):
        return Exponential(len(self.labels))

    def describe(self, chosen):
        return "a curve that wanders"


CURVES[Wandering] = WanderingCurve
