"""Bootstraps of a regression. Whole units are resampled, and the draws depend on the seed alone."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.records import Estimate, Sample
from bayestf.inference.estimate import estimate, hyper_cov
from bayestf.numerics.linalg import blas_threads, square_root
from bayestf.numerics.noise import simulate_errors
from bayestf.regression.model import Regression
from bayestf.regression.resampling import Innovations, ResidualPool, panel_of_units, restored_innovations

KINDS = ("residual", "parametric", "case", "hessian")
_PIECE = 100


def bootstrap(
    model: Regression,
    fit: Estimate,
    kind: str,
    n: int,
    refit: bool,
    seed: int | None,
    executor: Executor | None,
) -> Sample:
    limits.require_memory(f"{n:,} bootstrap draws", 32.0 * n * len(fit.mean), "Ask for fewer.")
    sizes = np.diff([*range(0, n, _PIECE), n])
    seeds = np.random.SeedSequence(seed).spawn(len(sizes))
    pool = None
    if kind == "residual":
        limits.require_memory("The residual bootstrap", 64.0 * model.units.sizes.max() ** 2, 'Use kind="parametric".')
        given = model.given(fit.hyper)
        innovations = Innovations(model.layout, given.values)
        residuals = restored_innovations(given, model.units, innovations)
        pool = ResidualPool(model.layout, model.units, residuals, innovations)
    spread = square_root(hyper_cov(model, fit.criterion, fit.hyper)) if kind == "hessian" else None
    job = _Job(model, fit, kind, refit, pool, spread)
    pieces = list((executor.map if executor else map)(job, sizes, seeds))
    hyper, latent = (np.ascontiguousarray(np.concatenate([piece[i] for piece in pieces])) for i in (0, 1))
    if kind in ("residual", "parametric"):
        # The fitted values are smoothed already, and refitting smooths them again: undo that second bias.
        latent += fit.mean - latent.mean(axis=0)
    discarded = sum(piece[2] for piece in pieces)
    return Sample(kind, hyper[None], latent[None], refit or kind == "hessian", model.units.kind, discarded)


@dataclass(frozen=True)
class _Job:
    """Makes one piece of the draws, in any process."""

    model: Regression
    fit: Estimate
    kind: str
    refit: bool
    pool: ResidualPool | None
    spread: Array | None

    def __call__(self, size: int, seed: np.random.SeedSequence) -> tuple[Array, Array, int]:
        rng = np.random.default_rng(seed)
        with blas_threads(self.model.reduction.data.size):
            if self.kind in ("residual", "parametric") and not self.refit:
                moves = self.model.given(self.fit.hyper).response_to(self._errors(rng, size))
                return np.tile(self.fit.hyper, (size, 1)), self.fit.mean + moves.T, 0
            one = {"case": self._case, "hessian": self._hessian}.get(self.kind, self._simulated)
            return _collect(lambda: one(rng), size)

    def _errors(self, rng: np.random.Generator, size: int) -> Array:
        if self.pool is not None:
            return self.pool.draw(rng, size)
        return simulate_errors(self.model.layout, self.model.errors.values(self.fit.hyper)[0], rng, size)

    def _simulated(self, rng: np.random.Generator) -> tuple[Array, Array]:
        panel = self.model.panel
        y = panel.design @ self.fit.mean + panel.design.offset + self._errors(rng, 1)[:, 0]
        return self._refitted(self.model.changed(replace(panel, y=y)))

    def _case(self, rng: np.random.Generator) -> tuple[Array, Array]:
        panel, units, z = self.model.panel, self.model.units, self.fit.hyper
        chosen = rng.integers(len(units.rows), size=len(units.rows))
        model = self.model.changed(panel_of_units(panel, units, chosen))
        if model.space.size != len(z):
            raise BayestfError("The resample has no replicates.")
        if self.refit:
            # A unit that is there twice would pass for proof that there is no noise, so each counts once here.
            z = self._refitted(self.model.changed(panel.take(np.flatnonzero(np.isin(units.of_row, chosen)))))[0]
        return z, model.given(z).latent()

    def _refitted(self, model: Regression) -> tuple[Array, Array]:
        again = estimate(model, self.fit.criterion, widen=False)
        if model.errors.is_singular(model.errors.values(again.hyper)[0]):
            raise BayestfError("Its error covariance is singular.")
        return again.hyper, again.mean

    def _hessian(self, rng: np.random.Generator) -> tuple[Array, Array]:
        assert self.spread is not None
        z = self.model.space.clip(self.fit.hyper + self.spread @ rng.standard_normal(len(self.spread)))
        return z, self.model.given(z).draw(rng)


def _collect(one: Callable[[], tuple[Array, Array]], size: int) -> tuple[Array, Array, int]:
    """Draw until there are enough, counting the resamples that could not be fitted."""
    draws: list[tuple[Array, Array]] = []
    discarded = 0
    while len(draws) < size:
        try:
            draws.append(one())
        except (BayestfError, np.linalg.LinAlgError) as error:
            discarded += 1
            if discarded > max(size, 20):
                raise BayestfError(
                    f'Most resamples cannot be fitted, so use kind="residual" without refit. The last one said: {error}'
                ) from error
    return np.array([z for z, _ in draws]), np.array([latent for _, latent in draws]), discarded
