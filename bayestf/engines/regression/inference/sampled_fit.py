"""The fit of a model that has sampled curves: short chains from a fixed seed, which start from its smooth twin.

Where the errors' structure is known well enough it is held at the twin's, and only their scale moves with the curves.
That is some ten times as fast as moving all the hyperparameters, which is done otherwise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.engines.regression.inference.estimate import estimate, objective
from bayestf.engines.regression.inference.gibbs import (
    RegressionChain,
    attenuation,
    curve_likelihood,
    log_noise_of,
    sampler_of,
)
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import at_mean_of, split_draws
from bayestf.inference.curve_sampler import CurveLikelihood, CurveSampler, chains_agree
from bayestf.inference.gibbs import SHORT_CHAINS, Chain
from bayestf.inference.optimise import UNWORKABLE, maximise
from bayestf.inference.posterior import LatentFit, Posterior
from bayestf.inference.target import Target
from bayestf.numerics.metropolis import acceptance_of

_TURNS_PER_MOVE = 4
"""Of the curves, for each of the hyperparameters, which costs far more."""
_MANY_PERIODS = 100
_MANY_SAMPLES = 1000
"""Of a spatial field, whose likelihood is then too slow to move with the curves."""
_WELL_KNOWN = 0.95
"""The attenuation above which a first estimate will do."""


class _Found(NamedTuple):
    z: Array
    draws: Array
    """(chains, draws, latent and loadings)"""


def sampled_estimate(model: Regression, *, rough: bool = False) -> Posterior:
    """A `rough` one has a third of the draws, which is enough for its mean."""
    twin = model.twin()
    pilot = estimate(twin, "reml", widen=False)
    slices = {name: model.panel.design.slices[name] for name in model.sampled}
    kept = attenuation(model, {name: pilot.latent.bayesian_cov[own, own] for name, own in slices.items()})
    curves = {name: kept * pilot.latent.mean[own] for name, own in slices.items()}
    # The parts of a hurdle differ in their rows, and so have independent draws.
    first, rng = model.given_curves(curves, {}), np.random.default_rng(len(model.panel.y))
    with model.threads():
        try:
            if model.loadings and not (model.distribution or model.spatial or model.errors.structure.compound):
                first = at_mean_of(model, _with_plain_errors(model, curves, rng))
            z = model.space.clip(model.space.working(twin.space.values(pilot.hyper)))
            if kept < _WELL_KNOWN:
                # Such a first estimate is too small, so the working model is made again around a better one.
                first = at_mean_of(model, np.concatenate(_chains(first, z, 0.2, rng).draws))
            return _summarised(model, _chains(first, z, 1 / 3 if rough else 1, rng))
        except np.linalg.LinAlgError as error:
            raise BayestfError(UNWORKABLE) from error


def _chains(first: Regression, z: Array, share: float, rng: np.random.Generator) -> _Found:
    """With this share of the usual draws."""
    if _needs_all_to_move(first):
        return _all_moving(first, round(250 * share), rng)
    return _scale_moving(first, z, round(500 * share), rng)


def _shares_drivers(model: Regression) -> bool:
    return all(curve.shared for curve in model.curves if curve.name in model.sampled)


def _needs_all_to_move(model: Regression) -> bool:
    if model.loadings or model.nonlinear_terms:
        return True
    has_smooth_driver = any(curve.prior for curve in model.curves if curve.name in model.panel.design.drivers)
    if model.spatial:
        has_two_scales = _shares_drivers(model) and len(model.panel.y) <= _MANY_SAMPLES
    else:
        has_two_scales = model.errors.structure.correlated and not _shares_drivers(model)
    return len(model.panel.steps) < _MANY_PERIODS and (has_smooth_driver or has_two_scales or model.errors.serial)


def _with_plain_errors(model: Regression, curves: dict[str, Array], rng: np.random.Generator) -> Array:
    """Draws to start from. The twin has no loadings, so errors that can differ between the series would absorb them."""
    plain = model.changed(errors="independent", priors={}, ar1=False, shared_ar1=False)
    return _all_moving(plain.given_curves(curves, {}), 20, rng, chains=1).draws[0]


def _all_moving(first: Regression, draws: int, rng: np.random.Generator, chains: int = SHORT_CHAINS) -> _Found:
    first = first.for_sampling().given_curves(first.given_values, first.departures or {})
    target = Target(first)

    def one_chain() -> list[tuple[Array, Array]]:
        (chain := RegressionChain(first, target, 0.8, rng)).tune(16, 29)
        return chain.short_run(draws, lambda: (chain.z, chain.draw_latent()), _TURNS_PER_MOVE)

    hyper, latent = zip(*(draw for _ in range(chains) for draw in one_chain()), strict=True)
    return _Found(np.median(first.usual_hyper(np.array(hyper)), axis=0), np.reshape(latent, (chains, draws, -1)))


def _scale_moving(first: Regression, z: Array, draws: int, rng: np.random.Generator) -> _Found:
    fit = first.given(z)
    likelihood, log_noise = curve_likelihood(first, fit, {})[0], log_noise_of(first, z)
    scale = _Scale.of(first, fit, likelihood)

    def one_chain() -> list[tuple[float, dict[str, Array]]]:
        (chain := _ScaleChain(sampler_of(first, log_noise), likelihood, scale, log_noise, rng)).tune(60, 40)
        return chain.short_run(draws, lambda: (chain.variance, dict(chain.sampler.curves)))

    chains = [one_chain() for _ in range(SHORT_CHAINS)]
    variances = np.array([variance for chain in chains for variance, _ in chain])
    curves = {name: np.array([own[name] for chain in chains for _, own in chain]) for name in first.sampled}
    means = {name: own.mean(axis=0) for name, own in curves.items()}
    deviations = {name: own - means[name] for name, own in curves.items()}

    z = maximise(_expected_objective(first, likelihood, means, deviations), [z], first.space.bounds).z
    fit = first.given_curves(means, {}).given(z)
    scores = rng.standard_normal((len(variances), fit.root.shape[1])) * np.sqrt(variances / variances.mean())[:, None]
    latent = fit.latent() + (scores - scores.mean(axis=0)) @ (fit.columns.to_latent[0] @ fit.root).T
    for name, own in first.sampled.items():
        latent -= deviations[name] @ own.loadings.T @ fit.response_to(own.basis).T
        latent[:, first.panel.design.slices[name]] = curves[name]
    return _Found(z, latent.reshape(SHORT_CHAINS, draws, -1))


class _Scale(NamedTuple):
    """What the data say about the variance of t's errors: the squares outside t, and the degrees of freedom of all."""

    squares: float
    df: float

    @classmethod
    def of(cls, model: Regression, fit: Conditional, likelihood: CurveLikelihood) -> "_Scale | None":
        """A shared driver is measured against the noise between periods. None where the family fixes the scale."""
        if not (model.errors.size or (model.distribution and model.distribution.parameters)):
            return None
        y, periods = fit.columns.reduction.data[:, -1] + fit.columns.signal, len(model.panel.steps)
        solved = fit.marginal_solve(y[:, None])[:, 0]
        squares, df = y @ solved, len(y) - model.reduction.n_flat
        has_period_effect = model.errors.structure.correlated or model.spatial
        if has_period_effect and _shares_drivers(model) and periods < len(y) and periods <= 300:
            membership = np.eye(periods)[model.panel.period]
            values, vectors = np.linalg.eigh(membership.T @ fit.marginal_solve(membership))
            keep = values > 1e-9 * values[-1]
            squares, df = ((solved @ membership @ vectors[:, keep]) ** 2 / values[keep]).sum(), int(keep.sum())
            df -= (model.layout.n_series - 1) * model.errors.structure.free_weights
        return cls(max(squares - likelihood.values @ likelihood.values, 0.0), max(df, 2))


class _ScaleChain(Chain):
    """Its one hyperparameter is the `variance` of t's errors."""

    def __init__(
        self,
        sampler: CurveSampler,
        likelihood: CurveLikelihood,
        scale: _Scale | None,
        log_noise: float,
        rng: np.random.Generator,
    ) -> None:
        self.sampler, self.rng, self.variance, self._scale, self._log_noise = sampler, rng, 1.0, scale, log_noise
        sampler.set_likelihood(likelihood)

    @property
    def log_noise(self) -> float:
        return self._log_noise + math.log(self.variance)

    def move_tempered(self, temperature: float) -> None:
        self.variance = temperature
        self.move_curves(tuning=True)

    def move_curves(self, *, tuning: bool = False) -> None:
        self.sampler.draw(self.rng, self.variance, self.log_noise, 1, tuning=tuning)

    def move_hyperparameters(self, *, tuning: bool = False) -> tuple[float, ...]:
        """A Metropolis step whose proposal is the variance's distribution under the likelihood alone."""
        if self._scale is not None:
            left = self.sampler.left_by(list(self.sampler.curves))
            proposal = float(self._scale.squares + left @ left) / self.rng.chisquare(self._scale.df)
            gain = self.sampler.log_prior(self._log_noise + math.log(proposal)) - self.sampler.log_prior(self.log_noise)
            self.variance = proposal if self.rng.random() < acceptance_of(gain) else self.variance
        return ()


def _expected_objective(
    model: Regression, likelihood: CurveLikelihood, means: dict[str, Array], deviations: dict[str, Array]
) -> Callable[[Array], tuple[float, Array]]:
    """REML's, averaged over the curves as in the EM algorithm. One deviation of the mean size stands for all."""
    seen = np.sum([own @ likelihood.loadings[name].T for name, own in deviations.items()], axis=0)
    squares = (seen**2).sum(axis=1)
    typical = int(np.abs(squares - squares.mean()).argmin())
    stretch = math.sqrt(squares.mean() / squares[typical]) if squares[typical] else 0.0
    sides = [
        objective(
            model.given_curves({name: means[name] + side * deviations[name][typical] for name in means}, {}), "reml"
        )
        for side in (stretch, -stretch)
    ]

    def mean(z: Array) -> tuple[float, Array]:
        (one, grad_one), (other, grad_other) = (side(z) for side in sides)
        return (one + other) / 2, (grad_one + grad_other) / 2

    return mean


def _summarised(model: Regression, found: _Found) -> Posterior:
    draws = found.draws.reshape(-1, found.draws.shape[2])
    given, slices = at_mean_of(model, draws), model.panel.design.slices
    fit, (latent, loadings) = given.around(found.z), split_draws(model, draws)
    likelihood = curve_likelihood(given, fit, {name: own[:, :-1].mean(axis=0) for name, own in loadings.items()})[0]
    # As for a linear smoother, the degrees of freedom are the posterior variance of the whitened fitted values.
    seen = {
        name: (latent[:, slices[name]] - latent[:, slices[name]].mean(axis=0)) @ own.T
        for name, own in likelihood.loadings.items()
    }
    sampled_edf = {name: float(np.vdot(own, sum(seen.values())) / len(draws)) for name, own in seen.items()}
    sampled_edf |= {term.name: len(term.levels) - 1.0 for term in model.loadings.values()}
    edf = float(fit.influence.sum()) + sum(fit.random_edf().values()) + sum(sampled_edf.values())
    term_edf = fit.curves_edf() | fit.random_edf() | sampled_edf
    summary = LatentFit(latent.mean(axis=0), edf=edf, term_edf=term_edf, parameters=edf + model.errors.size)
    converged = all(chains_agree(found.draws[..., slices[name]]) for name in model.sampled)
    return Posterior("reml", found.z, float(fit.loglik), converged, summary, draws)
