"""A state-space model with what was inferred from it, and the bands of anything that the smoother gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, thinned
from bayestf.core.errors import BayestfError, require_flag, suggestion
from bayestf.engines.base import FittedModel
from bayestf.engines.statespace.inference.estimate import NormalApproximation
from bayestf.engines.statespace.model.statespace import States, StateSpace
from bayestf.engines.statespace.model.written import Written
from bayestf.inference.uncertainty import Band, fixed_rng, mixture_band
from bayestf.io.columns import folded, label
from bayestf.numerics.kalman.filter import Moments
from bayestf.numerics.linalg import blas_threads, nearest_rotation, varimax
from bayestf.reporting.words import band_name


@dataclass(frozen=True, eq=False)
class StateFitted(FittedModel):
    written: Written

    @property
    def model(self) -> StateSpace:
        return self.written.model

    @property
    def dfa(self) -> bool:
        return self.written.trends is not None

    @property
    def states_are_drawn(self) -> bool:
        """Whether only the draws know the states, since the graph was extended beyond what the filter has."""
        return self.posterior.extension is not None

    def state(self, name: object) -> int:
        """A state's place. Its name may be left out if there is one, and "X." may be left off."""
        states = self.model.states
        if name is None and len(states) == 1:
            return 0
        found = [j for j, own in enumerate(states) if own == label(name)]
        found = found or [
            j for j, own in enumerate(states) if folded(name) in (folded(own), folded(own.removeprefix("X.")))
        ]
        if len(found) != 1:
            start = "Name a state." if name is None else f"The model has no state {name!r}."
            raise BayestfError(f"{start} {suggestion(name or '', states)}")
        return found[0]

    @cached_property
    def normal(self) -> NormalApproximation:
        return NormalApproximation(self.model, self.posterior.hyper)

    @property
    def is_estimated(self) -> bool:
        return bool(self.model.names) and not self.posterior.given

    def thetas(self, most: int) -> Array:
        """Evenly spaced draws; or for a fit, draws from its normal approximation."""
        draws = (
            self.posterior.draws if self.sample is None else self.sample.hyper.reshape(-1, len(self.posterior.hyper))
        )
        if draws is not None:
            return thinned(draws, most)
        return self.normal.draws(fixed_rng(), most) if self.is_estimated else self.posterior.hyper[None]

    def band_name(self, uncertain: bool = True) -> str:
        if self.sample is not None:
            return band_name(replace(self.sample, refit=False)).replace("residual", "innovations")
        if self.has_draws:
            return "Bayesian"
        return "Hessian" if uncertain and self.is_estimated else "plug-in"

    def allows_for(self, uncertain: bool) -> str:
        if self.band_name(uncertain) == "plug-in":
            return "They take the parameters as known."
        return f"They include the uncertainty of the parameters ({self.band_name()})."

    def require_can_leave_out(self, uncertain: bool) -> None:
        require_flag("parameter_uncertainty", uncertain)
        if self.sample is not None and not uncertain:
            raise BayestfError("Draws always include the parameters' uncertainty. Use the Fit to leave it out.")
        if self.has_draws and not uncertain:
            raise BayestfError("A fit whose curves are sampled always includes the parameters' uncertainty.")

    def band(self, moments: Callable[[Array], Moments], level: float, uncertain: bool) -> Band:
        """Flat, column after column. A fit keeps its own estimate, and adds how far other θ would move it."""
        self.require_can_leave_out(uncertain)
        mean, variance = (part.T.ravel() for part in moments(self.posterior.hyper))
        if self.band_name(uncertain) != "plug-in":
            most = int(np.clip(4e6 / max(len(mean), self.model.data.y.size), 50, 1000 if self.sample else 400))
            with blas_threads(0), np.errstate(all="ignore"):
                found = np.array([moments(theta) for theta in self.thetas(most)])
            means, variances = found.transpose(1, 0, 3, 2).reshape(2, len(found), -1)
            if self.has_draws:
                return mixture_band(means, variances, level)
            variance = np.fmax(variance, pd.DataFrame(variances + (means - mean) ** 2).mean().to_numpy())
        return Band.normal(mean, np.sqrt(variance), level)

    @cached_property
    def latent_draws(self) -> tuple[Array, Array]:
        """θ, and with each the states and any curves."""
        if self.sample is not None:
            thetas, latent = self.sample.hyper, self.sample.latent
            return thetas.reshape(-1, thetas.shape[2]), latent.reshape(-1, latent.shape[2])
        return self._drawn(self.is_estimated)

    def _drawn(self, uncertain: bool) -> tuple[Array, Array]:
        size = self.model.data.axis.size * len(self.model.states)
        most, rng = int(np.clip(2e7 / size, 100, 2000)), fixed_rng().spawn(1)[0]
        thetas = self.thetas(most) if uncertain else np.tile(self.posterior.hyper, (most, 1))
        with blas_threads(0):
            return thetas, np.array([States(self.model, theta).draw(rng) for theta in thetas])

    def state_draws(self, uncertain: bool = True) -> Array:
        """(draws, steps, states)"""
        return self.model.split_latent((self.latent_draws if uncertain else self._drawn(False))[1])["states"]

    def loadings(self, theta: Array) -> Array:
        return self.model.matrices["Z"](theta[self.model.slices["Z"]])[-1]

    def rotation(self, theta: Array, rotate: bool) -> Array:
        """Varimax at the estimate. Other θ are turned to lie nearest to that."""
        require_flag("rotate", rotate)
        if rotate and not self.dfa:
            raise BayestfError("rotate=True is for a model made by MARSS.dfa, whose trends can be turned freely.")
        return nearest_rotation(self.loadings(theta), self._rotated) if rotate else np.eye(len(self.model.states))

    @cached_property
    def _rotated(self) -> Array:
        loadings = self.loadings(self.posterior.hyper)
        return loadings @ varimax(loadings)
