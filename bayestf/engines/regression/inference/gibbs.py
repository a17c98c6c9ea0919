"""The posterior of a model that has sampled curves, by Gibbs sampling.

Each turn draws any loadings, then the curves, then the hyperparameters by a Hamiltonian step. The coefficients and the
random effects are integrated out of all three, and are drawn afterwards. With normal errors that is exact. Under a
family the curves see the working model around a first estimate, and the rest has Laplace's approximation.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.records import Sample
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.generalized.posterior import JointPosterior
from bayestf.engines.regression.model.conditional import Conditional, Freed
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import at_mean_of
from bayestf.inference import gibbs, nuts
from bayestf.inference.curve_sampler import CurveLikelihood, CurveSampler
from bayestf.inference.runs import Run
from bayestf.inference.target import Target
from bayestf.numerics.metropolis import acceptance_of
from bayestf.responses.base import LOGIT
from bayestf.terms.loadings import SD_PRIOR


def sampler_of(model: Regression, log_noise: float) -> CurveSampler:
    return CurveSampler({name: own.prior for name, own in model.sampled.items()}, log_noise)


def curve_likelihood(
    model: Regression, fit: Conditional, of_series: Mapping[str, Array]
) -> tuple[CurveLikelihood, Array]:
    """With the matrix (rows, rank) from the response to t. `fit` may be given any curves; `of_series` has loadings."""
    basis = np.hstack(
        [
            own.basis_given(of_series[name][model.panel.design.series]) if name in of_series else own.basis
            for name, own in model.sampled.items()
        ]
    )
    solved = fit.marginal_solve(basis)
    score = residual_scores(fit) @ basis + fit.columns.signal @ solved
    likelihood = CurveLikelihood.of(
        basis.T @ solved, score, {name: own.loadings for name, own in model.sampled.items()}
    )
    return likelihood, solved @ likelihood.whitening


def residual_scores(fit: Conditional) -> Array:
    """Π times the response, less the curves that the fit is given."""
    return fit.precision.solve(fit.residuals[:, None])[:, 0]


def log_noise_of(model: Regression, z: Array) -> float:
    """Of the variance that signal-to-noise ratios refer to."""
    return math.log(model.errors.best_average(model.errors.values(z)[0])[1])


def attenuation(model: Regression, covariances: Mapping[str, Array]) -> float:
    """By how much to shrink first estimates of the curves, with these covariances, before a working model is made.

    A curve that all but separates 0/1 outcomes is very uncertain, and the rows say nothing around it. The factor is
    that by which a normal error flattens the logistic curve (Zeger, Liang and Albert, 1988).
    """
    if model.distribution is None or model.distribution.link != LOGIT:
        return 1.0
    variance = 0.0
    for name, cov in covariances.items():
        own = model.sampled[name]
        variance += np.vdot(np.atleast_2d(np.cov(own.basis.T)), own.loadings @ cov @ own.loadings.T)
    return 1 / math.sqrt(1 + 0.346 * variance)


def freed(sampler: CurveSampler, scores: Array) -> Freed | None:
    """The adaptive curves' heights, which can be integrated out again. `scores` lead from the response to t."""
    if (adaptive := sampler.adaptive()) is None:
        return None
    precision, seen = adaptive
    values, vectors = np.linalg.eigh(precision)
    return Freed(
        scores @ (vectors * np.sqrt(np.maximum(1 - values, 0))),
        scores @ (sampler.left_by(list(sampler.curves)) - precision @ seen),
    )


class RegressionChain(gibbs.PosteriorChain):
    """`first` is the model given a first estimate of its curves, and `target` has the coordinates of its z."""

    def __init__(self, first: Regression, target: Target, target_accept: float, rng: np.random.Generator) -> None:
        self._first, self.rng, self.given = first, rng, first
        self._hyper = gibbs.Hamiltonian(target, first.space.size, target_accept, rng)
        self.sampler = sampler_of(first, self.log_noise)
        self._loadings = {name: np.ones(len(term.levels)) for name, term in first.loadings.items()}
        self._sds = dict.fromkeys(first.loadings, 0.0)
        self._fit: Conditional | None = None
        """At the present z, given any curves."""
        self._set_likelihood(first.given(self.z))

    @property
    def z(self) -> Array:
        return self._hyper.z

    @property
    def log_noise(self) -> float:
        return log_noise_of(self._first, self.z)

    def _set_likelihood(self, fit: Conditional) -> None:
        likelihood, self._scores = curve_likelihood(self._first, fit, self._loadings)
        self.sampler.set_likelihood(likelihood)

    def move_curves(self, *, tuning: bool = False) -> None:
        model, log_noise = self._first, self.log_noise
        if is_stale := self._fit is None:
            self._fit = (model if model.distribution else self.given).given(self.z)
        assert self._fit is not None
        for name in self._loadings:
            self._move_loadings(name, self._fit, log_noise)
        if is_stale or self._loadings:
            self._set_likelihood(self._fit)
        sweeps = int(np.clip(20_000 // self.sampler.rank**2, 1, 6))
        self.sampler.draw(self.rng, 1.0, log_noise, sweeps, tuning=tuning)
        self.given = model.given_loadings(self.sampler.curves, self._loadings)

    def draw_latent(self) -> Array:
        """The latent vector given the present curves, and the loadings."""
        fit = self.given.given(self.z)
        return np.append(fit.latent(fit.mean + fit.root @ self.rng.standard_normal(fit.root.shape[1])), self.loadings)

    def _move_loadings(self, name: str, fit: Conditional, log_noise: float) -> None:
        term, curve, rng = self._first.loadings[name], self.sampler.curves[name], self.rng
        of_series = np.eye(len(term.levels))[term.grouping.level] * (term.grouping.columns @ curve)[:, None]
        columns = np.column_stack([of_series, self._first.panel.design.term(name).columns @ curve])
        signal = self._first.given_loadings(self.sampler.curves, self._loadings).columns.signal
        others = signal - of_series @ (self._loadings[name] - 1)
        solved = fit.marginal_solve(columns)
        information = columns.T @ solved
        score = residual_scores(fit) @ columns + (fit.columns.signal - others) @ solved
        loadings, sd = term.draw(information[:-1, :-1], score[:-1], rng)

        # Where the mean curve is weak, the data see only its product with the loadings' departures. This keeps that.
        factor = math.exp(rng.normal(0, 0.7)) * (1 if rng.random() < 0.8 else -1)
        slope = score[-1] - information[-1, :-1] @ (loadings - 1)
        log_ratio = (factor - 1) * slope - 0.5 * (factor - 1) ** 2 * information[-1, -1]
        log_ratio += np.diff(SD_PRIOR.log_density(np.log([sd, sd / abs(factor)]))[0]).item()
        log_ratio += self.sampler.log_prior(log_noise - 2 * math.log(abs(factor)), name)
        if rng.random() < acceptance_of(log_ratio - self.sampler.log_prior(log_noise, name)):
            self.sampler.rescale(name, factor)
            loadings, sd = 1 + (loadings - 1) / factor, sd / abs(factor)
        self._loadings[name], self._sds[name] = loadings, sd

    def move_hyperparameters(self, *, tuning: bool = False) -> tuple[float, ...]:
        """The curves' prior depends on the noise."""
        model, before = self.given, self.z
        stats = self._hyper.move(
            model.likelihood("reml") if model.distribution else model.log_marginal,
            lambda z: self.sampler.log_prior(log_noise_of(model, z)),
            tuning=tuning,
        )
        if self.z is not before:
            self._fit = None
        return stats

    @property
    def loadings(self) -> Array:
        """As they lie in draws."""
        return np.concatenate([[], *(np.append(own, self._sds[name]) for name, own in self._loadings.items())])

    def draw(self) -> tuple[Array, Array, Array]:
        """The latent part is the latent vector, the random effects, the loadings and any latent errors."""
        if not isinstance(self.given, Generalized):
            latent, loglik = self.given.given(self.z).draw_with_loglik(self.rng, freed(self.sampler, self._scores))
            return self.z, np.append(latent, self.loadings), loglik
        joint = JointPosterior(self.given, self.z)
        latent, loglik = joint.draw_with_loglik(self.z, self.rng.standard_normal(joint.size))
        errors = len(self.given.panel.y) * bool(self.given.errors_alone.components)
        return self.z, np.insert(latent, len(latent) - errors, self.loadings), loglik


def sample(model: Regression, fit_draws: Array, options: nuts.Options, seed: int | None, run: Run) -> Sample:
    """`fit_draws` are those of the model's fit."""
    draws, chains = options.draws, options.chains
    first = at_mean_of(model.for_sampling(), fit_draws)
    size = fit_draws.shape[1] + model.n_effects + len(model.panel.y)
    limits.require_memory(f"{chains} chains of {draws:,} draws", 32.0 * chains * draws * size, "Ask for fewer draws.")
    with model.threads():
        target = Target(first)
        at_mode = first.given(target.hyper(np.zeros(first.space.size)))
        skew = at_mode.at_mean().latent() - at_mode.latent()
    kind = "gibbs" if model.distribution is None else "gibbs-laplace"
    found = gibbs.sample(partial(RegressionChain, first, target, options.target_accept), kind, options, seed, run)
    found.latent[..., : len(skew)] += skew  # Laplace's draws lie around the mode, and not around the mean
    return replace(nuts.diagnosed(found, first.space.identified), hyper=first.usual_hyper(found.hyper))
