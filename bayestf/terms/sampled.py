"""Curves whose prior is not normal, so that they cannot be integrated out. A Gibbs sampler draws them.

Such a term has no coefficients in the likelihood, which takes its curve as given.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.forms import Adaptive
from bayestf.core.graph_options import variable_name
from bayestf.numerics.roughness import CurveBasis, coarse_basis, shrunk_variances
from bayestf.numerics.windows import shapes
from bayestf.numerics.windows.priors import WINDOW_CHANCE, AdaptivePrior, WeightsPrior, weights_prior
from bayestf.terms.base import Chosen
from bayestf.terms.driver_curve import CoarseCurve, DriverCurve, GivenCurve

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


class SampledCurve(GivenCurve):
    can_shrink = is_skewed = True

    @property
    def shows_timing(self) -> bool:
        return self.form is not None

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
            log_powers=shapes.log_powers(signal_root),
            smooth_chance=chance,
            smooth_vectors=basis.all,
            smooth_variances=variances / signals[:, None],
            log_snr_sd=log_snr_sd,
        )


class AdaptiveCurve(SampledCurve):
    word = "adaptive"
    edge_level = 0.9  # some of its draws always end just short of the edge, so a stricter band would hold zero there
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


@dataclass(frozen=True, eq=False)
class SampledColumns:
    """A sampled curve's columns, cut to their rank as `basis` times `loadings`, with the prior that they give it."""

    basis: Array
    """(rows, rank)"""
    loadings: Array
    """(rank, positions)"""
    prior: AdaptivePrior | WeightsPrior

    @classmethod
    def of(cls, term: SampledCurve, signal_root_of: Callable[[Array], Array]) -> "SampledColumns":
        """`signal_root_of` gives the root of the covariance of some columns, as far as it counts as signal."""
        regressors = term.columns
        used, of_row = np.unique(regressors.of_row, return_inverse=True)
        left, singular, right = np.linalg.svd(regressors.values[used], full_matrices=False)
        keep = singular > 1e-11 * singular[0]
        unit = float(np.sqrt(np.mean(regressors.multiplier**2))) or 1.0
        basis = left[of_row][:, keep] * regressors.multiplier[:, None] / unit
        loadings = unit * singular[keep, None] * right[keep]
        signal_root = signal_root_of(basis) @ loadings
        if (signal_root**2).sum() <= 1e-18 * (loadings**2).sum() / len(used):
            raise term.unidentified()
        return cls(basis, loadings, term.prior(signal_root))

    def basis_given(self, loading_of_row: Array) -> Array:
        """A series' loading acts on the driver less its mean."""
        return self.basis + (loading_of_row[:, None] - 1) * (self.basis - self.basis.mean(axis=0))


def sampled_graph(name: str, prior: AdaptivePrior | WeightsPrior, noise: Tensor) -> Tensor:
    """The curve in PyMC, where `pm.sample` moves what is discrete by Metropolis steps.

    `noise` is the variance that signal-to-noise ratios refer to.
    """
    import pytensor.tensor as pt

    name = variable_name(name)
    if isinstance(prior, WeightsPrior):
        return _weighted(name, prior, noise)
    return pt.sqrt(noise) * ((_windows(name, prior) if prior.windows else 0.0) + _smooth_part(name, prior))


def _windows(name: str, prior: AdaptivePrior) -> Tensor:
    import pymc as pm
    import pytensor.tensor as pt

    size, slots = len(prior.smooth_vectors), prior.windows
    present = pm.Bernoulli(f"{name}_window_present", WINDOW_CHANCE, shape=slots)
    shape = pm.Categorical(f"{name}_window_shape", shapes.SHAPE_CHANCES, shape=slots)
    spare = pm.Categorical(f"{name}_window_width_less_one", shapes.width_chances(size), shape=slots)
    middle = pm.Categorical(f"{name}_window_middle", np.full(size, 1 / size), shape=slots)
    log_snr = pm.Normal(f"{name}_window_log_snr", 0, prior.log_snr_sd, shape=slots)
    scores = pm.Normal(f"{name}_window_scores", shape=slots)
    heights = present * scores * pt.exp(0.5 * (log_snr - pt.as_tensor(prior.log_powers)[shape, spare]))
    u = (2 * (np.arange(size)[:, None] - middle + spare // 2) - spare) / (spare + 1)
    cells = pt.clip(pt.floor((u + shapes.REACH) * shapes.CELLS_PER_UNIT), 0, shapes.TABLES.shape[1] - 1)
    return pt.dot(pt.as_tensor(shapes.TABLES)[shape, cells.astype("int64")], heights)


def _smooth_part(name: str, prior: AdaptivePrior) -> Tensor:
    import pymc as pm
    import pytensor.tensor as pt

    lengths, size = prior.smooth_variances.shape
    present = pm.Bernoulli(f"{name}_smooth_present", prior.smooth_chance) if prior.smooth_chance < 1 else 1
    length = pm.Categorical(f"{name}_smooth_length", np.full(lengths, 1 / lengths))
    log_snr = pm.Normal(f"{name}_smooth_log_snr", 0, prior.log_snr_sd)
    coefficients = pt.as_tensor(np.sqrt(prior.smooth_variances))[length] * pm.Normal(
        f"{name}_smooth_scores", shape=size
    )
    return present * pt.exp(log_snr / 2) * pt.dot(prior.smooth_vectors, coefficients)


def _weighted(name: str, prior: WeightsPrior, noise: Tensor) -> Tensor:
    import pymc as pm
    import pytensor.tensor as pt

    from bayestf.core.graphs import dims

    sd = pm.LogNormal(f"{name}_weights_sd", *prior.log_sd)
    length = pm.LogNormal(f"{name}_weights_length", *prior.log_length)
    variances = 1 / (prior.roughness + length**-4)
    coefficients = (
        sd * pt.sqrt(variances / variances.sum()) * pm.Normal(f"{name}_weights_scores", shape=len(prior.roughness))
    )
    logs = prior.log_taper + pt.dot(prior.vectors, coefficients)
    weights = pm.Deterministic(f"{name}_weights", pt.exp(logs - pt.logsumexp(logs)), dims=dims(f"{name}_position"))
    log_snr = pm.Normal(f"{name}_log_snr", 0, prior.log_snr_sd)
    return weights * pm.Normal(f"{name}_total", 0, pt.sqrt(noise * pt.exp(log_snr) / prior.power))
