"""A bootstrap that is calibrated by a second one around it, as Hansen (2006, chapter 5) proposes.

Data are simulated from the fit, each set with its own plausible curves, and are fitted and bootstrapped as the real
ones were. The draws are stretched by as much as those bootstraps needed to cover the truth 95% of the time. That allows
for few units, for estimated weights, and on average over a curve for the bias of smoothing.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, collected_warnings, warn
from bayestf.core.records import Sample
from bayestf.engines.regression.inference.bootstrap import resampler_of
from bayestf.engines.regression.inference.estimate import estimate
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.bootstrap import collect, draw_in_batches
from bayestf.inference.posterior import Posterior
from bayestf.inference.runs import Piece, Run
from bayestf.inference.uncertainty import NormalUncertainty, quantile
from bayestf.terms.design import Design

DATA_SETS = 200
_LEVEL = 0.95
_MOST_STRETCH = 5.0
_INNER_DRAWS = 30
"""Where each needs a fit. They give a standard error, and Student's t allows for their number."""


def calibrated(model: Regression, fit: Posterior, sample: Sample, seed: int | None, run: Run) -> Sample:
    if sample.kind == "hessian" or model.parametric:
        raise BayestfError('calibrate= is for the "residual", "parametric" and "case" bootstraps of linear curves.')
    job = partial(_scores, model, fit, sample.kind, sample.refit)
    scores, discarded = draw_in_batches(job, DATA_SETS, 10, None if seed is None else seed + 1, run, "Calibrating")

    design, size = model.panel.design, len(fit.latent.mean)
    latent = sample.latent[0].copy()
    centre = latent[:, :size].mean(axis=0)
    moves = latent[:, :size] - centre
    fixed = slice(0, len(design.fixed_names))
    ends = np.cumsum([len(matrix) for matrix in _quantities(design)])
    of_fixed, *of_terms = np.split(scores, ends[:-1], axis=1)
    moves[:, fixed] *= _stretch(of_fixed, axis=0)
    for (name, where), own in zip(design.slices.items(), of_terms, strict=True):
        if name in design.drivers:
            moves[:, where] = _with_own_total(moves[:, where], _stretch(own[:, :-1]), _stretch(own[:, -1]))
        else:
            moves[:, where] *= _stretch(own)
    latent[:, :size] = centre + moves
    return replace(sample, latent=latent[None], discarded=sample.discarded + discarded, calibrated=True)


def _quantities(design: Design) -> list[Array]:
    """As matrices on the latent vector: the coefficients, then each term's values, a driver's followed by its total."""
    size = len(design.fixed_names) + sum(len(term.labels) for term in design.terms)
    matrices = [np.eye(len(design.fixed_names), size)]
    for term in design.terms:
        own, values = np.eye(len(term.labels), size, design.slices[term.name].start), term.to_values(term.positions())
        matrices.append(np.vstack([own, own.sum(axis=0)]) if values is None else values @ own)
    return matrices


def _stretch(scores: Array, axis: int | None = None) -> Array:
    """Never less than one, so that chance in the simulations cannot narrow a band."""
    needed = np.quantile(np.abs(scores), _LEVEL, axis=axis) / quantile(_LEVEL)
    if np.any(needed > _MOST_STRETCH):
        warn(
            "No stretch calibrates this bootstrap, since it often smooths a curve away and leaves it no spread. Its "
            "bands may still be too narrow: use the fit's own, or sample()."
        )
    return np.clip(needed, 1, _MOST_STRETCH)


def _with_own_total(moves: Array, pointwise: Array, of_total: Array) -> Array:
    """A curve's total is smoothed less than its positions are, so it needs a stretch of its own."""
    totals = moves.sum(axis=1)
    along = np.outer(totals, totals @ moves) / (totals @ totals + 1e-300)
    wanted = pointwise**2 * (moves**2).sum() - of_total**2 * (along**2).sum()
    return of_total * along + np.sqrt(max(wanted / (((moves - along) ** 2).sum() + 1e-300), 1)) * (moves - along)


def _scores(model: Regression, fit: Posterior, kind: str, refit: bool, size: int, rng: np.random.Generator) -> Piece:
    """The errors of each simulated set in its bootstrap's standard errors, for all the `_quantities`."""
    design = model.panel.design
    quantities = np.vstack(_quantities(design))

    def one() -> tuple[Array]:
        truth = NormalUncertainty(fit.latent.mean, fit.latent.bayesian_cov).sample(1, rng)
        again = model.with_response(
            model.simulate(fit.hyper, design @ truth[0] + design.offset, rng, new_effects=True)[0]
        )
        again = again.clustered(model.units) if model.units.kind == "cluster" else again
        resampler = resampler_of(again, estimate(again, fit.criterion, fit.covariance), kind, refit)
        number = max(resampler.batch_size, _INNER_DRAWS)
        draws = resampler.recentred(resampler.batch(number, rng)[1])[:, : len(fit.latent.mean)] @ quantities.T
        errors = (draws.mean(axis=0) - quantities @ truth[0]) / (draws.std(axis=0, ddof=1) + 1e-300)
        return (errors * quantile(_LEVEL) / quantile(_LEVEL, number - 1),)

    with collected_warnings():
        return collect(one, size, "use sample()")
