"""The penalized least-squares fit at given hyperparameters, which is also the coefficients' posterior.

With F = X'V⁻¹X and the prior precision P, the fit is H⁻¹X'V⁻¹y for H = F + P (the paper's 2.5). Its
Bayesian covariance is H⁻¹ (3.2), and its frequentist one H⁻¹FH⁻¹ (3.1).

The random effects' posterior is normal, with the mean ΓZ'V⁻¹r for the fixed part's residuals r. Its covariance is never
formed whole, since 50 curves of 365 days would make that 2.7 GB.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.engines.regression.model.parameters import Parameters, State
from bayestf.engines.regression.model.settings import Units
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.marginal import Split
from bayestf.numerics.linalg import LOG_2PI, inverse_root
from bayestf.numerics.solvers.base import ByPeriod, ErrorValues, Precision
from bayestf.numerics.solvers.simulation import simulate_effects

Effects = Mapping[str, Array]
"""For each term, (levels, width, k)."""
Simulate = Callable[[ErrorValues, np.random.Generator, int], Array]
_NO_INFORMATION = 1e-8


def _block_root(precision: Precision, rows: Index) -> Array:
    return np.linalg.cholesky(precision.entries(rows[:, :, None], rows[:, None, :]))


def loglik_given_others(precision: Precision, residuals: Array, units: Units) -> Array:
    """log p(a unit's residuals | those of all other units), for each unit."""
    solved = precision.solve(residuals[:, None])[:, 0]
    logdets = precision.period_logdets() if units.kind == "period" and isinstance(precision, ByPeriod) else None
    if logdets is not None:
        # Rows that are laid out apart each have their own.
        logdets = np.bincount(units.of_row, logdets) if len(logdets) > len(units.sizes) else logdets
        quadratic = np.bincount(units.of_row, residuals * solved)
        return -0.5 * (logdets + quadratic + units.sizes * LOG_2PI)
    loglik = -0.5 * LOG_2PI * units.sizes
    for members, rows in units.batches:
        root = _block_root(precision, rows)
        white = np.linalg.solve(root, solved[rows][..., None])[..., 0]
        loglik[members] += (np.log(np.einsum("uii->ui", root)) - 0.5 * white**2).sum(axis=1)
    return loglik


class EffectsPosterior:
    """`simulate` draws the errors, if they are not the model's own."""

    def __init__(
        self, parameters: Parameters, precision: Precision, values: ErrorValues, simulate: Simulate | None = None
    ) -> None:
        self._columns, self._terms, self.joined = parameters.columns, parameters.random_terms, parameters.joined
        self._simulate = simulate or parameters.errors.simulate
        self._precision, self._values = precision, values
        self._groupings = {term.name: term.grouping for term in self._terms}

    def predicted(self, residuals: Array) -> dict[str, Array]:
        """The mean for each column of residuals."""
        solved = self._precision.solve(residuals) if self._terms else residuals
        return {
            name: self._values.random[name] @ grouping.collect(solved) for name, grouping in self._groupings.items()
        }

    def on_rows(self, effects: Effects) -> Array:
        """Zu, as (rows, k)."""
        none = np.zeros((len(self._columns.panel.y), 1))
        return sum((self._groupings[name].spread(values) for name, values in effects.items()), none)

    def from_prior(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        return simulate_effects(self._groupings, self._values, rng, size)

    def draw(self, residuals: Array, rng: np.random.Generator) -> dict[str, Array]:
        """One exact draw for each column of residuals: a draw from the prior, corrected by what it misses."""
        size = residuals.shape[1]
        prior, errors = self.from_prior(rng, size), self._simulate(self._values, rng, size)
        correction = self.predicted(residuals - self.on_rows(prior) - errors)
        return {name: prior[name] + correction[name] for name in prior}


class Constraint(NamedTuple):
    """The coefficients of nonlinear terms, which are uncertain only along the columns of `tangent`."""

    split: Split
    tangent: Array


class Freed(NamedTuple):
    """What changes when given curves are integrated out too: Π loses root·root', and Πy loses `pull`."""

    root: Array
    pull: Array


class Conditional:
    """Attributes are in working coefficients; `latent` and `latent_cov` give the user's.

    Random effects are part of V here, and `random` has their posterior.
    """

    def __init__(
        self,
        parameters: Parameters,
        precision: Precision,
        state: State,
        constraint: Constraint | None,
        units: Callable[[], Units],
        simulate: Simulate | None = None,
    ) -> None:
        self.columns, self.precision, self.state = parameters.columns, precision, state
        self.values, self.prior = state.errors, state.prior
        self.random = EffectsPosterior(parameters, precision, state.errors, simulate)
        self._units, self._reduction = units, self.columns.reduction
        expansion, gram = self._reduction.expansion, precision.gram
        self.information = self._reduction.expanded(gram[:-1, :-1])
        self.score = expansion.T @ gram[:-1, -1]
        self.penalty = np.pad(prior_cov.precision(state.prior)[0], (self._reduction.n_flat, 0))
        """P, a vector or a matrix."""
        self.more_cov: Array | None = None
        """What averaging over the smoothing adds to the Bayesian covariance."""
        self._constrained = constraint is not None
        curvature = prior_cov.add(self.information.copy(), self.penalty)
        if constraint is None:
            self.root = inverse_root(curvature)[0].T
            """root · root' = H⁻¹"""
            self.mean = self.root @ (self.score @ self.root)
        else:
            loose = np.hstack([constraint.split.free, constraint.split.placed @ constraint.tangent])
            self.root = loose @ inverse_root(loose.T @ curvature @ loose)[0].T
            self.mean = constraint.split.optimum(curvature, self.score, state.nonlinear)

    def relaxed(self) -> "Conditional":
        """With the nonlinear terms moved to the best place along their tangent. Call it before anything is cached."""
        moved = copy.copy(self)
        pull = self.score - self.information @ self.mean - prior_cov.times(self.penalty, self.mean)
        moved.mean = self.mean + self.root @ (pull @ self.root)
        return moved

    def at_mean(self) -> "Conditional":
        """With the latent values at their posterior mean, which is their mode where the errors are normal."""
        return self

    def latent(self, coefficients: Array | None = None) -> Array:
        matrix, shift = self.columns.to_latent
        return matrix @ (self.mean if coefficients is None else coefficients) + shift

    def latent_cov(self) -> tuple[Array, Array]:
        """The Bayesian and the frequentist covariance."""
        matrix = self.columns.to_latent[0]
        half = matrix @ self.root
        bayesian = half @ half.T + (0 if self.more_cov is None else matrix @ self.more_cov @ matrix.T)
        return bayesian, half @ (self.root.T @ self.information @ self.root) @ half.T

    @cached_property
    def influence(self) -> Array:
        """Each coefficient's share of the effective degrees of freedom: the diagonal of H⁻¹F."""
        if self._constrained:
            return (self.root * (self.information @ self.root)).sum(axis=1)
        return 1 - (self.root * prior_cov.times(self.penalty, self.root)).sum(axis=1)

    def curves_edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each curve and smooth."""
        return {
            curve.name: float(self.influence[curve.penalized_places].sum()) + curve.basis.flat.shape[1]
            for curve in self.columns.curves
        }

    def random_edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each random term: tr(ΓZ'ΠZ)."""
        if not self.values.random:
            return {}
        root = np.pad(self._column_root, ((0, 1), (0, 0)))
        grad_random = self.precision.gradient(root @ root.T).random
        return {name: -2 * float(np.vdot(grad_random[name], cov)) for name, cov in self.values.random.items()}

    def weights(self, coefficients: Array | None = None) -> Array:
        """The w for which Dw is the residual."""
        return np.append(-self._reduction.expansion @ (self.mean if coefficients is None else coefficients), 1)

    @cached_property
    def residuals(self) -> Array:
        """Of the fixed part: the errors plus the random effects."""
        return self._reduction.times(self.weights())

    @cached_property
    def effects(self) -> dict[str, Array]:
        """The best prediction of each term's random effects, (levels, width)."""
        return {name: values[..., 0] for name, values in self.random.predicted(self.residuals[:, None]).items()}

    @cached_property
    def errors(self) -> Array:
        """Observed less fitted, random effects included."""
        return self.residuals - self.random.on_rows(self.effects)[:, 0]

    @property
    def linear(self) -> Array:
        """The linear predictor, random effects included."""
        return self.columns.panel.y - self.errors

    @cached_property
    def rss(self) -> float:
        """r'V⁻¹r"""
        return float(self.residuals @ self.precision.solve(self.residuals[:, None])[:, 0])

    @property
    def loglik(self) -> float:
        """The Gaussian log-likelihood at the fitted values."""
        return -0.5 * (self.precision.logdet + self.rss + len(self.residuals) * LOG_2PI)

    @property
    def score_by_cv(self) -> float:
        """GCV. Whitening by V/|V|^(1/n) keeps the response's units, so that the scores of different models compare."""
        rows = len(self.residuals)
        return rows * self.rss * np.exp(self.precision.logdet / rows) / max(rows - self.influence.sum(), 1e-9) ** 2

    def response_to(self, errors: Array) -> Array:
        """How the latent estimate moves when `errors` (rows, k) are added to the response."""
        half = self.columns.to_latent[0] @ self.root
        return half @ (self._white_design.T @ errors)

    def step_towards(self, gram: Array, prior: Array) -> Array:
        """To first order, how the latent estimate moves when D'V⁻¹D and the prior become these."""
        reduction = self._reduction
        score = (gram @ self.weights())[:-1] @ reduction.expansion
        score[reduction.n_flat :] -= prior_cov.times(prior_cov.precision(prior)[0], self.mean[reduction.n_flat :])
        return self.columns.to_latent[0] @ (self.root @ (score @ self.root))

    def marginal_solve(self, columns: Array) -> Array:
        """Π times a matrix, where Π = V⁻¹ - V⁻¹XH⁻¹X'V⁻¹ is y's precision with the coefficients integrated out."""
        solved, width = self.precision.solve(columns), len(self._column_root)
        coefficients = self._column_root @ (self._column_root.T @ self._reduction.collect(solved, width))
        return solved - self.precision.solve(self._reduction.times(coefficients))

    def marginal_gram(self, columns: Array) -> Array:
        """C'ΠC"""
        solved = self.precision.solve(columns)
        explained = self._column_root.T @ self._reduction.collect(solved, len(self._column_root))
        return columns.T @ solved - explained.T @ explained

    def explained_root(self, columns: scipy.sparse.csc_array) -> Array:
        """A for sparse columns C, such that C'ΠC is C'V⁻¹C - AA'."""
        data = self._reduction.data
        pieces = in_pieces(np.arange(data.shape[1] - 1), 4_000_000, len(data))
        products = [columns.T @ self.precision.solve(data[:, own[0] : own[-1] + 1]) for own in pieces if own.size]
        return np.hstack(products) @ self._column_root

    @cached_property
    def _column_root(self) -> Array:
        """`root`, for the coefficients of D's columns."""
        flat = self._reduction.n_flat
        return np.vstack([self.root[:flat], self._reduction.loadings @ self.root[flat:]])

    @property
    def fitted_root(self) -> Array:
        """X·root: times its transpose, the posterior covariance of the fitted values."""
        return self._reduction.times(self._column_root)

    @cached_property
    def _white_design(self) -> Array:
        return self.precision.solve(self.fitted_root)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._completed(self._draw(rng), rng)

    def completed_mean(self) -> Array:
        """The latent estimate, followed by the predicted random effects."""
        effects = {name: values[..., None] for name, values in self.effects.items()}
        return self.random.joined(self.latent()[:, None], effects)[:, 0]

    def _completed(self, coefficients: Array, rng: np.random.Generator) -> Array:
        """The latent vector, followed by a draw of the random effects given it."""
        if not self.values.random:
            return self.latent(coefficients)
        effects = self.random.draw(self._reduction.data @ self.weights(coefficients)[:, None], rng)
        return self.random.joined(self.latent(coefficients)[:, None], effects)[:, 0]

    def _draw(self, rng: np.random.Generator) -> Array:
        return self.mean + self.root @ rng.standard_normal(self.root.shape[1])

    def draw_with_loglik(self, rng: np.random.Generator, freed: Freed | None = None) -> tuple[Array, Array]:
        """A draw, and log p(unit | other units) given the hyperparameters.

        The coefficients are integrated out, which keeps importance sampling stable on short panels. Where
        that would be slow, there are so many rows that it is not needed, and the draw stands in for them.
        """
        coefficients, units = self._draw(rng), self._units()
        rows, width = self._reduction.data.shape
        slow = rows * width * len(self.mean) + (units.sizes.astype(float) ** 3).sum() > 5e6
        if slow and (len(units.sizes) > 20 * self.influence.sum() or units.sizes.max() > 60):
            residuals = self._reduction.data @ self.weights(coefficients)
            return self._completed(coefficients, rng), loglik_given_others(self.precision, residuals, units)
        loglik = np.empty(len(units.sizes))
        if (quick := self._loglik_if_informed(units, freed)) is not None:
            return self._completed(coefficients, rng), quick
        for members, root, kept, score in self._leave_out(units):
            seen = kept > _NO_INFORMATION
            kept = np.where(seen, kept, 1)
            terms = seen * (np.log(kept) - score**2 / kept - LOG_2PI)
            loglik[members] = 0.5 * terms.sum(axis=1) + np.log(np.einsum("uii->ui", root)).sum(axis=1)
        return self._completed(coefficients, rng), loglik

    def _loglik_if_informed(self, units: Units, freed: Freed | None) -> Array | None:
        """Straight from Π's blocks. None if some direction of a unit is informed by no other unit."""
        loglik, solved = -0.5 * LOG_2PI * units.sizes, self.precision.solve(self.residuals[:, None])
        design = self._white_design
        if freed is not None:
            design, solved = np.hstack([design, freed.root]), solved - freed.pull[:, None]
        for members, rows in units.batches:
            white, own = design[rows], self.precision.entries(rows[:, :, None], rows[:, None, :])
            try:
                root = np.linalg.cholesky(own - white @ white.transpose(0, 2, 1))
            except np.linalg.LinAlgError:
                return None
            pivots = np.einsum("uii->ui", root)
            if (pivots**2 < 100 * _NO_INFORMATION * np.einsum("uii->ui", own)).any():
                return None
            loglik[members] += (np.log(pivots) - 0.5 * np.linalg.solve(root, solved[rows])[..., 0] ** 2).sum(axis=1)
        return loglik

    def marginal_blocks(self, rows: Index) -> Array:
        """Π's diagonal blocks for these sets of rows, (sets, size)."""
        white = self._white_design[rows]
        return self.precision.entries(rows[:, :, None], rows[:, None, :]) - white @ white.transpose(0, 2, 1)

    def _leave_out(self, units: Units) -> Iterator[tuple[Index, Array, Array, Array]]:
        """For each batch of units: V⁻¹'s block LL', the eigenvalues of I less the block of the hat
        matrix, and the whitened residual along their vectors.

        An eigenvalue of zero is a direction that only this unit informs, so it cannot be predicted.
        """
        solved = self.precision.solve(self.residuals[:, None])
        for members, rows in units.batches:
            root = _block_root(self.precision, rows)
            whiten = np.linalg.inv(root)
            leverage = whiten @ self._white_design[rows]
            kept, rotation = np.linalg.eigh(np.eye(rows.shape[1]) - leverage @ leverage.transpose(0, 2, 1))
            score = (rotation * (whiten @ solved[rows])).sum(axis=1)
            yield members, root, kept, score

    def held_out_error(self, units: Units) -> float:
        """The mean squared whitened error of predicting each unit from the others."""
        total = sum(
            ((score / np.where(kept > _NO_INFORMATION, kept, np.inf)) ** 2).sum()
            for _, _, kept, score in self._leave_out(units)
        )
        return float(total) / len(self.residuals)
