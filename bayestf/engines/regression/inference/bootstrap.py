"""Bootstraps of a regression. Whole units are resampled.

Random effects are drawn anew from their estimated distribution, so that a mean curve's band includes the
variation between series. Each draw of them is their estimate plus that resample's error in predicting them.

Data are simulated from the fit, each set with its own plausible curves, and are fitted and bootstrapped as the real
ones were. The draws are stretched by as much as those bootstraps needed to cover the truth 95% of the time. That allows
for few units, for estimated weights, and on average over a curve for the bias of smoothing.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, collected_warnings, require_choice, warn
from bayestf.core.records import Sample
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.inference.averaging import averaged, averaged_curves
from bayestf.engines.regression.inference.estimate import estimate, hyper_normal
from bayestf.engines.regression.inference.resampling import panel_of_units, residual_pool, residual_units
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.normal import NormalRegression
from bayestf.engines.regression.model.parameters import State
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.bootstrap import BOOTSTRAP_KINDS, Resampler, collect, draw_in_batches
from bayestf.inference.posterior import Posterior
from bayestf.inference.runs import Piece, Run
from bayestf.inference.uncertainty import NormalUncertainty, quantile
from bayestf.terms.design import Design

DATA_SETS = 200
_LEVEL = 0.95
_MOST_STRETCH = 5.0
_INNER_DRAWS = 30
"""Where each needs a fit. They give a standard error, and Student's t allows for their number."""


def resampler_of(model: Regression, fit: Posterior, kind: str | None, refit: bool) -> Resampler:
    if kind is None:
        kind = "parametric" if model.distribution else "residual"
    require_choice("kind", kind, BOOTSTRAP_KINDS)
    if kind == "case":
        return Cases(model, fit, kind, refit)
    if kind == "hessian":
        return _Hessian(model, fit)
    if isinstance(model, NormalRegression):
        return _NewErrors(model, fit, kind, refit)
    return _NewResponses(model, fit, kind, refit)


class OfRegression(Resampler):
    remedy = 'use kind="residual" without refit'

    def __init__(self, model: Regression, fit: Posterior, kind: str, refit: bool) -> None:
        self.model, self.fit, self.kind, self.refit = model, fit, kind, refit
        self.unit = model.units.kind
        if kind == "case" or (kind == "residual" and residual_units(model) is model.units):
            self.units = len(model.units.labels)
        elif kind == "parametric" and model.units.kind == "period" and any(curve.shared for curve in model.curves):
            self.units = len(model.units.labels) if model.errors.size else None
        self.width = len(fit.latent.mean) + model.n_effects

    @cached_property
    def _given(self) -> Conditional:
        return self._averaged(self.model, self.fit.hyper)

    def _averaged(self, model: Regression, z: Array) -> Conditional:
        """As the fit was."""
        return averaged(model, z, model.around(z), self.fit.latent.df)

    def _smoothed(self, state: State, source: Regression, z: Array) -> State:
        """If the fit was averaged: with its equivalent prior or, when refitting, with that of `source` at z."""
        if not (self.fit.latent.refined and averaged_curves(self.model)):
            return state
        return state._replace(prior=(self._averaged(source, z) if self.refit else self._given).prior)

    def _refitted(self, model: Regression) -> Array:
        self._require_replicates(model)
        z = estimate(model, self.fit.criterion, self.fit.covariance, widen=False).hyper
        if model.errors.is_singular(model.errors.values(z)[0]):
            raise BayestfError("Its error covariance is singular.")
        return z

    def _require_replicates(self, model: Regression) -> None:
        if model.space.size != self.model.space.size:
            raise BayestfError("The resample has no replicates.")


def _carried(z: Array, source: Regression, target: Regression) -> Array:
    """One model's z in another's working units."""
    return target.space.working(source.space.values(z))


def _require_finite(model: Regression, eta: Array) -> None:
    if isinstance(model, Generalized) and model.separation(eta) is not None:
        raise BayestfError("Some coefficient runs off to infinity in it.")


class _AroundTheFit(OfRegression):
    def recentred(self, latent: Array) -> Array:
        """The fitted values are smoothed already, and refitting smooths them again: undo that second bias."""
        shift = self._given.completed_mean() - latent.mean(axis=0)
        if self.refit:
            for curve in self.model.parametric:
                shift[self.model.panel.design.slices[curve.name]] = 0  # it must stay the curve of its parameters
        return latent + shift


class _NewErrors(_AroundTheFit):
    """Resampled residuals or simulated normal errors, added to the fit."""

    def __init__(self, model: NormalRegression, fit: Posterior, kind: str, refit: bool) -> None:
        super().__init__(model, fit, kind, refit)
        self.pool = residual_pool(model, fit.hyper) if kind == "residual" else None
        self.unit = residual_units(model).kind if self.pool else self.unit
        self.batch_size = 10 if refit else 100

    def _noise(self, rng: np.random.Generator, size: int) -> tuple[Array, dict[str, Array]]:
        """New errors plus new random effects, (rows, size); and those effects."""
        given = self._given
        errors = self.pool.draw(rng, size) if self.pool else self.model.errors.simulate(given.values, rng, size)
        effects = given.random.from_prior(rng, size)
        return errors + given.random.on_rows(effects), effects

    def batch(self, size: int, rng: np.random.Generator) -> Piece:
        """Without refitting, the estimate is linear in the noise, and a whole batch is one product."""
        if self.refit:
            return super().batch(size, rng)
        noise, effects = self._noise(rng, size)
        moves, random = self._given.response_to(noise), self._given.random
        predicted = random.predicted(noise - self.model.panel.design @ moves) if effects else {}
        missed = {name: predicted[name] - effects[name] for name in effects}
        return np.tile(self.fit.hyper, (size, 1)), random.joined(self.fit.latent.mean[:, None] + moves, missed).T, 0

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        design = self.model.panel.design
        noise, effects = self._noise(rng, 1)
        model = self.model.with_response(design @ self.fit.latent.mean + design.offset + noise[:, 0])
        z = self._refitted(model)
        again = self._averaged(model, z)
        missed = {name: again.effects[name][..., None] - effects[name] for name in effects}
        return _carried(z, model, self.model), again.random.joined(again.latent()[:, None], missed)[:, 0]


class _NewResponses(_AroundTheFit):
    """Responses that are simulated from their distribution."""

    remedy = "use sample()"
    model: Generalized

    def __init__(self, model: Regression, fit: Posterior, kind: str, refit: bool) -> None:
        super().__init__(model, fit, kind, refit)
        if kind == "residual":
            raise BayestfError(
                "The residual bootstrap needs errors that can change places, and this model's depend on their row's "
                'mean or weight. Use "parametric", "case" or "hessian".'
            )
        if self.model.distribution.discrete and np.any(self.model.distribution.weights != 1):
            raise BayestfError('Weighted counts have no distribution to simulate from. Use "case" or "hessian".')

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        design = self.model.panel.design
        y, effects = self.model.simulate(
            self.fit.hyper, design @ self.fit.latent.mean + design.offset, rng, new_effects=True
        )
        again = self.model.with_response(y)
        z = self._refitted(again) if self.refit else self.fit.hyper
        system, mode = again.mode(z, state=self._smoothed(again.state(z), again, z))
        _require_finite(again, mode.eta)
        return z, again.completed(system, mode.u, effects)


class Cases(OfRegression):
    def __init__(self, model: Regression, fit: Posterior, kind: str, refit: bool) -> None:
        super().__init__(model, fit, kind, refit)
        self._require_independent_units(model)

    def _require_independent_units(self, model: Regression) -> None:
        others = '"parametric"' if model.distribution else '"residual" or "parametric"'
        if model.random_terms or model.errors.arma:
            reason = "cannot draw new random curves or effects" if model.random_terms else "would break up ARMA errors"
            raise BayestfError(f"The case bootstrap {reason}. Use {others}.")
        if model.panel.has_period_effects and model.errors.serial:
            raise BayestfError(f"With year effects, the case bootstrap would break up AR(1) errors. Use {others}.")
        if model.spatial and (model.units.kind != "period" or model.spatial.coupled):
            raise BayestfError(
                "The case bootstrap needs independent periods: with Matérn errors, sites cannot be resampled. "
                f"Use {others}."
            )

    def _panel_of(self, chosen: Index) -> Panel:
        return panel_of_units(self.model.panel, self.model.units, chosen)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        panel, units = self.model.panel, self.model.units
        if panel.has_period_effects and units.kind == "row":
            # Cells are drawn within their period, whose coefficient would otherwise be lost at times.
            period = panel.period[[rows[0] for rows in units.rows]]
            chosen = rng.integers(np.searchsorted(period, period), np.searchsorted(period, period, "right"))
        else:
            chosen = rng.integers(len(units.rows), size=len(units.rows))
        resample = self.model.changed(self._panel_of(chosen))
        self._require_replicates(resample)
        source, z = self.model, self.fit.hyper
        if self.refit:
            # A unit that is there twice would pass for proof that there is no noise, so each counts once here.
            source = self.model.changed(panel.take(np.flatnonzero(np.isin(units.of_row, chosen))))
            z = self._refitted(source)
        carried = _carried(z, source, resample)
        fit = resample.around(carried, self._smoothed(resample.state(carried), source, z))
        _require_finite(resample, fit.linear)
        return _carried(z, source, self.model), fit.relaxed().latent()


class _Hessian(OfRegression):
    """Hyperparameters from their normal approximation, and the curves given each."""

    def __init__(self, model: Regression, fit: Posterior) -> None:
        super().__init__(model, fit, "hessian", refit=True)
        self.normal = hyper_normal(model, fit)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        z = self.normal.draws(rng, 1)[0]
        return z, self.model.given(z).draw(rng)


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
