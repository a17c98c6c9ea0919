"""Bootstraps of a regression. Whole units are resampled, and the draws depend on the seed alone.

Random effects are drawn anew from their estimated distribution, so that a mean curve's band includes the
variation between series. Each draw of them is their estimate plus that resample's error in predicting them.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.records import Estimate, Sample
from bayestf.generalized.model import Generalized
from bayestf.inference.estimate import estimate, hyper_normal
from bayestf.inference.hyper_draws import HyperNormal
from bayestf.inference.pieces import collect, run_pieces
from bayestf.inference.runs import Piece, Run
from bayestf.regression.conditional import Conditional
from bayestf.regression.model import Regression
from bayestf.regression.resampling import ResidualPool, panel_of_units, residual_pool, residual_units

KINDS = ("residual", "parametric", "case", "hessian")
_REMEDY = 'use kind="residual" without refit'


def bootstrap(
    model: Regression,
    fit: Estimate,
    kind: str,
    n: int,
    refit: bool,
    seed: int | None,
    run: Run,
) -> Sample:
    width = len(fit.mean) + sum(grouping.size for grouping in model.groupings.values())
    limits.require_memory(f"{n:,} bootstrap draws", 32.0 * n * width, "Ask for fewer.")
    others = '"parametric"' if model.family else '"residual" or "parametric"'
    if model.family and kind == "residual":
        raise BayestfError(
            "The residual bootstrap needs errors that can change places, and this model's depend on their row's mean "
            'or weight. Use "parametric", "case" or "hessian".'
        )
    if model.family and model.family.discrete and kind == "parametric" and np.any(model.family.weights != 1):
        raise BayestfError('Weighted counts have no distribution to simulate from. Use "case" or "hessian".')
    if kind == "case" and (model.terms or model.errors.arma):
        reason = "cannot draw new random curves or effects" if model.terms else "would break up ARMA errors"
        raise BayestfError(f"The case bootstrap {reason}. Use {others}.")
    if kind == "case" and model.spatial and (model.units.kind != "period" or model.spatial.coupled):
        raise BayestfError(
            "The case bootstrap needs independent periods: with Matérn errors, sites cannot be resampled. "
            f"Use {others}."
        )
    pool = residual_pool(model, fit.hyper) if kind == "residual" else None
    spread = hyper_normal(model, fit) if kind == "hessian" else None
    job = _Job(model, fit, kind, refit, pool, spread)
    piece = 100 if kind in ("residual", "parametric") and not (refit or model.family) else 10
    hyper, latent, discarded = run_pieces(job, n, piece, seed, run)
    if kind in ("residual", "parametric"):
        # The fitted values are smoothed already, and refitting smooths them again: undo that second bias.
        shift = model.given(fit.hyper).completed_mean() - latent.mean(axis=0)
        for lag in model.rational_lags if refit else ():
            shift[model.panel.design.slices[lag.name]] = 0  # it must stay the curve of its drawn parameters
        latent += shift
    units = residual_units(model) if pool else model.units
    return Sample(kind, hyper[None], latent[None], refit or kind == "hessian", units.kind, discarded)


def _require_finite(model: Regression, eta: Array) -> None:
    if isinstance(model, Generalized) and model.separation(eta) is not None:
        raise BayestfError("Some coefficient runs off to infinity in it.")


@dataclass(frozen=True)
class _Job:
    """Makes one piece of the draws, in any process."""

    model: Regression
    fit: Estimate
    kind: str
    refit: bool
    pool: ResidualPool | None
    spread: HyperNormal | None

    def __call__(self, size: int, rng: np.random.Generator) -> Piece:
        if self.kind == "parametric" and isinstance(model := self.model, Generalized):
            return collect(lambda: self._of_family(model, rng), size, "use sample()")
        if self.kind in ("residual", "parametric"):
            given = self.model.around(self.fit.hyper)
            if not self.refit:
                return np.tile(self.fit.hyper, (size, 1)), self._linear(given, rng, size), 0
            return collect(lambda: self._simulated(given, rng), size, _REMEDY)
        return collect(lambda: (self._case if self.kind == "case" else self._hessian)(rng), size, _REMEDY)

    def _noise(self, given: Conditional, rng: np.random.Generator, size: int) -> tuple[Array, dict[str, Array]]:
        """New errors plus new random effects, (rows, size); and those effects."""
        errors = self.pool.draw(rng, size) if self.pool else self.model.errors.simulate(given.values, rng, size)
        effects = given.random.from_prior(rng, size)
        return errors + given.random.on_rows(effects), effects

    def _linear(self, given: Conditional, rng: np.random.Generator, size: int) -> Array:
        noise, effects = self._noise(given, rng, size)
        moves = given.response_to(noise)
        predicted = given.random.predicted(noise - self.model.panel.design @ moves) if effects else {}
        return given.random.joined(self.fit.mean[:, None] + moves, {k: predicted[k] - effects[k] for k in effects}).T

    def _simulated(self, given: Conditional, rng: np.random.Generator) -> tuple[Array, Array]:
        panel, (noise, effects) = self.model.panel, self._noise(given, rng, 1)
        model = self.model.changed(replace(panel, y=panel.design @ self.fit.mean + panel.design.offset + noise[:, 0]))
        z = self._refitted(model)
        again = model.given(z)
        missed = {name: again.effects[name][..., None] - effects[name] for name in effects}
        return self._carried(model, z), given.random.joined(again.latent()[:, None], missed)[:, 0]

    def _of_family(self, model: Generalized, rng: np.random.Generator) -> tuple[Array, Array]:
        design = model.panel.design
        y, effects = model.simulate(self.fit.hyper, design @ self.fit.mean + design.offset, rng, new_effects=True)
        again = model.with_response(y)
        z = self._refitted(again) if self.refit else self.fit.hyper
        system, mode = again.mode(z)
        _require_finite(again, mode.eta)
        return z, again.completed(system, mode.u, effects)

    def _case(self, rng: np.random.Generator) -> tuple[Array, Array]:
        panel, units, source, z = self.model.panel, self.model.units, self.model, self.fit.hyper
        chosen = rng.integers(len(units.rows), size=len(units.rows))
        model = self.model.changed(panel_of_units(panel, units, chosen))
        if model.space.size != len(z):
            raise BayestfError("The resample has no replicates.")
        if self.refit:
            # A unit that is there twice would pass for proof that there is no noise, so each counts once here.
            source = self.model.changed(panel.take(np.flatnonzero(np.isin(units.of_row, chosen))))
            z = self._refitted(source)
        fit = model.around(model.space.working(source.space.values(z)))
        _require_finite(model, fit.linear)
        return self._carried(source, z), fit.relaxed().latent()

    def _refitted(self, model: Regression) -> Array:
        if model.space.size != self.model.space.size:
            raise BayestfError("The resample has no replicates.")
        z = estimate(model, self.fit.criterion, self.fit.covariance, widen=False).hyper
        if model.errors.is_singular(model.errors.values(z)[0]):
            raise BayestfError("Its error covariance is singular.")
        return z

    def _carried(self, other: Regression, z: Array) -> Array:
        """Another model's z, whose working units may differ, in this one's."""
        return self.model.space.working(other.space.values(z))

    def _hessian(self, rng: np.random.Generator) -> tuple[Array, Array]:
        assert self.spread is not None
        z = self.spread.draws(rng, 1)[0]
        return z, self.model.given(z).draw(rng)
