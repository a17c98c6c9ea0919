"""From the hyperparameters z to everything that the likelihood needs, and back for gradients."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper, HyperSpace
from bayestf.core.priors import Prior
from bayestf.numerics.noise import ErrorValues
from bayestf.regression.columns import Columns
from bayestf.regression.error_model import ErrorModel
from bayestf.regression.held import HeldCurve, RationalLag
from bayestf.regression.random_terms import RandomTerm

_NONE = np.zeros(0)


class State(NamedTuple):
    """What z stands for, or the gradient of something with respect to it."""

    errors: ErrorValues
    variances: Array
    """The prior variances of the penalized coefficients."""
    held: Array = _NONE
    """The coefficients of the held curves."""


class Parameters:
    """z holds those of the errors, then each curve's smoothing, then those of held curves and of random terms.

    It ends with any `extra` ones, which the state does not depend on.
    """

    def __init__(
        self,
        columns: Columns,
        errors: ErrorModel,
        held: Sequence[HeldCurve],
        terms: Sequence[RandomTerm],
        priors: Mapping[str, Prior],
        extra: Sequence[Hyper],
    ) -> None:
        self.columns, self.errors, self.held, self.terms = columns, errors, held, terms
        hypers = [*errors.hypers, *(hyper for curve in columns.curves for hyper in curve.hypers())]
        if any(curve.block.shrink for curve in columns.curves):
            hypers = [replace(hyper, prior_in_fit=True) if hyper.name == "corr" else hyper for hyper in hypers]
        self._own: dict[HeldCurve | RandomTerm, slice] = {}
        parts: list[HeldCurve | RandomTerm] = [*held, *terms]
        for part in parts:
            self._own[part] = slice(_count(hypers), _count(hypers) + _count(part.hypers))
            hypers += part.hypers
        hypers, self.extra = [*hypers, *extra], extra
        self.names = [hyper.name for hyper in hypers]
        self.space = HyperSpace(hyper.overridden(priors) for hyper in hypers)
        self._smooth = [
            (curve, self.position(f"{curve.name}_snr"), self.position(f"{curve.name}_length"))
            for curve in columns.curves
            if curve.smooth
        ]

    def position(self, name: str) -> int | None:
        """Where a single hyperparameter lies in z, if the model has it."""
        where = self.space.index.get(name)
        return where if isinstance(where, int) else None

    def own(self, part: HeldCurve | RandomTerm) -> slice:
        """Its entries of z."""
        return self._own[part]

    def state(self, z: Array) -> tuple[State, Callable[[State], Array]]:
        """The state, and the map from a gradient in it to one in z."""
        values, error_pullback = self.errors.values(z)
        weights, noise = self.errors.best_average(values)
        variances, shapes = self.columns.known_variances.copy(), []
        for curve, snr, length in self._smooth:
            shapes.append(curve.shape(math.inf if length is None else z[length]))
            variances[curve.columns] = shapes[-1] * curve.scale(shapes[-1], z[snr or 0], noise)
        state, rest_pullback = State(values, variances), None
        if self._own:
            state, rest_pullback = self._with_rest(z, state)

        def pullback(by: State) -> Array:
            gradient, by_noise = np.zeros(len(z)), 0.0
            by_variances = rest_pullback(by, gradient) if rest_pullback else by.variances
            for (curve, snr, length), shape in zip(self._smooth, shapes, strict=True):
                by_log = by_variances[curve.columns] * variances[curve.columns]
                if snr is not None:
                    gradient[snr] = by_log.sum()
                    by_noise += gradient[snr] / noise
                if length is not None:
                    gradient[length] = curve.by_log_length(shape, z[length], by_log)
            gradient[: self.errors.size] = error_pullback(self.errors.through_noise(by.errors, weights, by_noise))
            return gradient

        return state, pullback

    def _with_rest(self, z: Array, state: State) -> tuple[State, Callable[[State, Array], Array]]:
        """Adds the held curves and each Γ. The pullback fills in their gradient, and returns that in the variances."""
        held = [part.coefficients(z[self._own[part]], state.variances[part.curve.columns]) for part in self.held]
        curves = {part.name: part.basis @ values for part, (values, _) in zip(self.held, held, strict=True)}
        random = {term.name: term.covariance(z[self._own[term]], curves.get(term.driver or "")) for term in self.terms}

        def pullback(by: State, gradient: Array) -> Array:
            by_curves, by_variances, first = {}, by.variances.copy(), 0
            for term in self.terms:
                gradient[self._own[term]], by_curves[term.driver] = random[term.name][1](by.errors.random[term.name])
            for part, (values, through) in zip(self.held, held, strict=True):
                by_curve = by_curves.get(part.name, 0.0) + np.zeros(len(part.basis))
                gradient[self._own[part]], extra = through(by.held[first : first + len(values)] + by_curve @ part.basis)
                by_variances[part.curve.columns] += extra
                first += len(values)
            return by_variances

        errors = state.errors._replace(random={name: cov for name, (cov, _) in random.items()})
        return State(errors, state.variances, np.concatenate([_NONE, *(values for values, _ in held)])), pullback

    def smoothing(self, z: Array) -> dict[str, float]:
        """λ of each smooth curve."""
        noise = self.errors.best_average(self.errors.values(z)[0])[1]
        return {
            curve.name: 1 / curve.scale(curve.shape(math.inf if length is None else z[length]), z[snr or 0], noise)
            for curve, snr, length in self._smooth
        }

    def reported(self, z: Array) -> dict[str, float]:
        """The hyperparameters as users see them."""
        named = self.errors.reported(z)
        for name, smoothing in self.smoothing(z).items():
            named[f"{name}_smoothing"] = smoothing
            for hyper in (f"{name}_snr", f"{name}_length"):
                if (where := self.position(hyper)) is not None:
                    named[hyper] = math.exp(z[where])
        for part, own in self._own.items():
            if isinstance(part, RationalLag | RandomTerm):
                named |= part.reported(z[own])
        return {hyper.name: math.exp(z[self.space.index[hyper.name]]) for hyper in self.extra} | named

    def joined(self, latent: Array, effects: Mapping[str, Array]) -> Array:
        """Latent vectors (latent, k), each followed by its random effects. Random curves include their mean."""
        slices, parts = self.columns.panel.design.slices, [latent]
        for term in self.terms:
            values = effects[term.name] + (latent[slices[term.driver]] if term.driver else 0)
            parts.append(values.reshape(term.grouping.size, -1))
        return np.vstack(parts)


def _count(hypers: Sequence[Hyper]) -> int:
    return sum(hyper.size or 1 for hyper in hypers)
