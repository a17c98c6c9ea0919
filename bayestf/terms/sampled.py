"""Curves whose prior is not normal, so that they cannot be integrated out. A Gibbs sampler draws them.

Such a term has no coefficients in the regression, which takes its curve as given.
"""

from abc import abstractmethod

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.forms import Adaptive
from bayestf.numerics.roughness import CurveBasis, coarse_basis, shrunk_variances
from bayestf.numerics.windows.priors import AdaptivePrior, WeightsPrior, weights_prior
from bayestf.numerics.windows.shapes import log_powers
from bayestf.terms.base import Chosen
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.smooth_curve import CoarseCurve

_LENGTHS = 8
_AVERAGES = "Leave it out: such a fit averages over its curves."
_REMEDIES = {
    "criterion=": _AVERAGES,
    "starts=": _AVERAGES,
    "start=": _AVERAGES,
    "smoothing=": "It has no smoothing parameter.",
    "band=": "Its band is Bayesian.",
    "method=": "Its intervals come from its own draws.",
    "collapsed=": "Its curve cannot be integrated out: use the explicit graph.",
    "by=": "Its fit has no likelihood to rank it by. Compare held-out errors, or the draws of sample().",
    "bootstrap()": "The fit's own band allows for the search, and so does sample().",
    "at()": "No parameters fix its likelihood.",
}
"""All that a model with a sampled curve cannot do, by option or call."""


class SampledCurve(DriverCurve):
    @property
    def shows_timing(self) -> bool:
        return self.form is not None

    def basis(self, chosen: Chosen) -> CurveBasis:
        none = np.zeros((len(self.labels), 0))
        return CurveBasis(none, none, np.zeros(0))

    def penalty(self, basis: CurveBasis) -> None:
        return None

    def unpenalized(self, basis: CurveBasis) -> int:
        """Its twin has a level."""
        return 1

    def twin(self) -> DriverCurve:
        return self.recast(CoarseCurve, form=None, vary=None if self.vary == "loading" else self.vary)

    def require_integrable(self, what: str, value: str = "") -> None:
        option = 'vary="loading"' if self.form is None else f"form=bt.{type(self.form).__name__}()"
        raise BayestfError(f"{what}{value} does not go with {option}, which {self.name!r} has. {_REMEDIES[what]}")

    @abstractmethod
    def prior(self, signal_root: Array) -> AdaptivePrior | WeightsPrior:
        """A curve ψ gives the response the variance ‖signal_root·ψ‖²."""

    def _with_smooth_part(self, signal_root: Array, windows: int, chance: float, log_snr_sd: float) -> AdaptivePrior:
        """The smooth part has the default prior at one of a few lengths, and its level is penalized too."""
        basis = coarse_basis(len(self.labels), self.ends, False)
        roughness = basis.roughness_of_all
        lengths = np.geomspace(*self.twin().lengths, 2 * _LENGTHS + 1)[1::2]
        variances = shrunk_variances(roughness, lengths[:, None])
        signals = variances @ ((signal_root @ basis.all) ** 2).sum(axis=0)
        return AdaptivePrior(
            windows=windows,
            log_powers=log_powers(signal_root),
            smooth_chance=chance,
            smooth_vectors=basis.all,
            smooth_variances=variances / signals[:, None],
            log_snr_sd=log_snr_sd,
        )


class AdaptiveCurve(SampledCurve):
    word = "adaptive"
    form: Adaptive

    def prior(self, signal_root: Array) -> AdaptivePrior:
        return self._with_smooth_part(signal_root, self.form.windows, chance=0.3, log_snr_sd=2.0)

    def describe(self, chosen: Chosen) -> str:
        return f"adaptive prior: up to {self.form.windows} windows, and a smooth part"

    def methods(self, chosen: Chosen) -> str:
        return (
            f"taken as the sum of up to {self.form.windows} windows of unknown dates and shape and a smooth curve, "
            "any of which could be absent"
        )


class LoadedCurve(SampledCurve):
    """The default smooth curve, where the series have loadings."""

    word = "with loadings"

    def prior(self, signal_root: Array) -> AdaptivePrior:
        return self._with_smooth_part(signal_root, 0, chance=1.0, log_snr_sd=3.0)

    def describe(self, chosen: Chosen) -> str:
        return "shrunk prior, level included"

    def methods(self, chosen: Chosen) -> str:
        return "a penalty on their second differences, shrinkage towards zero"


class WeightsCurve(SampledCurve):
    word = "weights"
    is_weights = True

    def prior(self, signal_root: Array) -> WeightsPrior:
        return weights_prior(signal_root, self.ends)

    def describe(self, chosen: Chosen) -> str:
        return "one effect times smooth weights that sum to one"

    def methods(self, chosen: Chosen) -> str:
        return "taken as one effect times positive shares that sum to one and whose logarithm is smooth"
