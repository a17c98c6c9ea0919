"""A model with what was inferred from it: all that tables, checks, plots and reports need."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, suggestion
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.data.formula.modifier import Modifier
from bayestf.engines.base import FittedModel
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.fitted.given import Given, require_known
from bayestf.engines.regression.inference.averaging import averaged, averaged_curves, carried_cov, hyper_slopes, widens
from bayestf.engines.regression.inference.estimate import hyper_cov
from bayestf.engines.regression.inference.nearby import Nearby, is_worthwhile
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.variables import loading_variables, random_variables, split_draws
from bayestf.inference.posterior import LatentFit
from bayestf.inference.uncertainty import (
    NormalUncertainty,
    SampledUncertainty,
    SkewedUncertainty,
    Uncertainty,
    fixed_rng,
    of_fit_or_draws,
)
from bayestf.io.columns import folded, label
from bayestf.numerics.grouping import Grouping
from bayestf.responses.base import IDENTITY, Link
from bayestf.terms.base import Term
from bayestf.terms.spline import Smooth
from bayestf.terms.surface import NONLINEAR


def _plain(name: object) -> str:
    return folded(name).replace('"', "'")


@dataclass(frozen=True, eq=False)
class Fitted(FittedModel):
    alignment: Alignment
    model: Regression
    series: int | None = None
    """The series whose own curves stand in for the mean curves."""
    given: Mapping[str, object] = field(default_factory=dict)
    """The values at which curves that depend on something are read."""
    known: bool = False
    """Whether the hyperparameters are taken as known, whatever the model."""
    centred: bool = False
    """Whether the latent values are at their mean, and not at their mode."""

    @property
    def latent(self) -> LatentFit:
        return self.posterior.latent

    @property
    def is_averaged(self) -> bool:
        """Whether the fit's curves are averages over their smoothing."""
        return self.latent.refined and bool(averaged_curves(self.model))

    @property
    def response(self) -> str:
        return self.alignment.description.response

    @property
    def link(self) -> Link:
        return self.model.distribution.link if self.model.distribution else IDENTITY

    @property
    def linear_name(self) -> str:
        """What the terms add up to."""
        return self.link.predictor_words.format(self.response)

    @property
    def drivers(self) -> list[str]:
        return list(self.model.panel.design.drivers)

    @property
    def smooths(self) -> dict[str, Smooth]:
        return self.model.panel.design.smooths

    def resolve(self, name: str | None) -> str:
        """The name of a driver or a smooth. It may be left out where there is only one, or only one driver.

        A smooth also answers to its covariates, and to the term as it was written.
        """
        known = [*self.drivers, *self.smooths]
        if name is None and len(self.drivers or known) == 1:
            return known[0]
        if name in known:
            return str(name)
        written = {term.name: term.written.name for term in self.alignment.description.formula.smooths}
        found = [
            smooth.name
            for smooth in self.smooths.values()
            if _plain(name)
            in map(_plain, (smooth.name, smooth.written, written.get(smooth.written, ""), ",".join(smooth.covariates)))
        ]
        if len(found) != 1:
            start = (
                "Name a driver or a smooth."
                if name is None or found
                else f"The model has no driver or smooth {name!r}."
            )
            raise BayestfError(f"{start} The first argument is its name. {suggestion(name or '', found or known)}")
        return found[0]

    def resolve_driver(self, name: str | None) -> str:
        if (name := self.resolve(name)) in self.smooths:
            raise BayestfError(f"This is for drivers, and {name} is a smooth. Use curve(), test() or derive() for it.")
        return name

    def driver(self, name: str) -> AnyDriver:
        return self.alignment.description.drivers[self.drivers.index(name)]

    def term(self, name: str) -> Term:
        return self.model.panel.design.term(name)

    @property
    def timed(self) -> bool:
        return self.alignment.description.time is not None

    @property
    def for_means(self) -> "Fitted":
        """The same, as mean responses need it."""
        return self._centred if self.sample is None and self.model.averages_over_effects and not self.centred else self

    @cached_property
    def _centred(self) -> "Fitted":
        moved = replace(self, centred=True)
        mean, draws = moved.conditional.latent(), self.posterior.draws
        if draws is not None:
            shift = mean - self.conditional.latent()
            mean, draws = self.latent.mean + shift, draws + np.pad(shift, (0, draws.shape[1] - len(shift)))
        return moved.with_posterior(latent=replace(self.latent, mean=mean), draws=draws)

    def of_series(self, series: object) -> "Fitted":
        """The same, with this series' own curves. None leaves the mean curves."""
        known = self.model.panel.series_labels
        if series is None:
            return self
        if label(series) not in known:
            raise BayestfError(f"The model has no series {series!r}. {suggestion(series, filter(None, known))}")
        if self.model.varying:
            _ = self.draws if self.has_draws else self._normal_parts  # so that the copies for all series share them
        return self._seen_with("series", known.index(label(series)))

    def at(self, name: str, given: Mapping[str, object] | None) -> "Fitted":
        """The same, with this driver's curve at these values."""
        if given is None:
            return self
        require_known(self.alignment, name, given)
        return self._seen_with("given", given)

    def _seen_with(self, option: str, value: object) -> "Fitted":
        """A copy that keeps what has been cached."""
        view = copy.copy(self)
        object.__setattr__(view, option, value)
        return view

    def reading(self, name: str) -> Given:
        return Given.of(self.alignment, self.model.panel.design, name, self.given, self.series)

    def differs_by_series(self, name: str) -> bool:
        """Whether a driver's curve does: at random, or through a modifier that is constant within each series."""
        design = self.model.panel.design
        first = np.unique(design.series, return_index=True)[1]
        is_of_series = (np.array_equal(part.seen, part.seen[first][design.series]) for part in design.modified(name))
        return name in self.model.varying or any(is_of_series)

    @property
    def is_exact(self) -> bool:
        """Whether Student's t gives exact intervals."""
        return not self.has_draws and self.model.is_least_squares and self.posterior.criterion != "ml"

    def uncertainty(self, band: str | None = None) -> Uncertainty:
        """Of the latent vector."""

        def normal(band: str) -> NormalUncertainty:
            cov = latent.frequentist_cov if band == "frequentist" else latent.bayesian_cov
            df = len(self.model.panel.y) - latent.edf if self.is_exact else latent.df
            return NormalUncertainty(latent.mean, cov, np.inf if df is None else df)

        latent, draws = self.latent, self.posterior.draws
        if draws is not None and self.sample is None:
            require_choice("band", band or "bayesian", ("bayesian", "frequentist"))
            if band == "frequentist":
                self.model.require_integrable("band=", '"frequentist"')
            return SampledUncertainty(draws[:, : len(latent.mean)])
        return of_fit_or_draws(None if self.sample is None else self.draws[:, : len(latent.mean)], band, normal)

    def curve_uncertainty(self, name: str, positions: pd.Index, band: str | None = None) -> Uncertainty:
        design = self.model.panel.design
        is_own = name in self.model.varying and self.series is not None
        if is_own or any(part.driver == name for part in design.parts):
            coefficients = self.of_driver(name, *self.reading(name).curve(), band)
        else:
            coefficients = self.uncertainty(band).select(design.slices[name])
        if self.term(name).is_skewed and isinstance(coefficients, SampledUncertainty):
            return SkewedUncertainty(coefficients.draws)
        to_values = self.term(name).to_values(positions)
        return coefficients if to_values is None else coefficients.mapped(to_values)

    def of_driver(self, name: str, fixed: Array, own: Array, band: str | None = None) -> Uncertainty:
        """Of `fixed` times the latent vector, plus `own` times any departure of this `series` from the mean curve."""
        if (variation := self.model.varying.get(name)) is None or self.series is None:
            return self.uncertainty(band).mapped(fixed)
        departures = Grouping(np.full(len(own), self.series), len(variation.levels), own)
        return self.combination(fixed, {variation.name: departures.matrix}, band)

    def tested(self, names: Sequence[str | None], parts: Sequence[str]) -> list[str]:
        """The terms that a test of these drivers or smooths is about: those themselves, or these parts of them."""
        resolved, design = [self.resolve(name) for name in names], self.model.panel.design
        if not parts:
            return resolved
        found = []
        for name, wanted in itertools.product(resolved, parts):
            own = {part.part: part.name for part in design.parts if part.driver == name}
            spelt = wanted if wanted == NONLINEAR else Modifier.parse(wanted).name
            if not (matching := [term for part, term in own.items() if folded(part) == folded(spelt)]):
                option = "form=bt.Surface()" if wanted == NONLINEAR else f"by={wanted!r}"
                others = f" {suggestion(wanted, own)}" if own else ""
                raise BayestfError(f"{name!r} has no part {wanted!r}. That needs a driver with {option}.{others}")
            found += matching
        return found

    @cached_property
    def draws(self) -> Array:
        """(draws, latent and random effects and loadings)"""
        if self.sample is not None:
            return self.sample.latent.reshape(-1, self.sample.latent.shape[-1])
        assert self.posterior.draws is not None
        latent, loadings = split_draws(self.model, self.posterior.draws)
        return np.hstack([self.with_effects(latent, fixed_rng(), loadings), *loadings.values()])

    def with_effects(self, latent: Array, rng: np.random.Generator, loadings: Mapping[str, Array] = {}) -> Array:
        """Each draw of the latent vector, followed by a draw of the random effects given it and any `loadings`."""
        if not self.model.random_terms:
            return latent
        panel, random = self.conditional.columns.panel, self.conditional.random
        sizes = self.model.n_effects
        limits.require_memory("Drawing these random effects", 24.0 * len(latent) * sizes, "Use fewer draws or levels.")
        pieces = []
        for rows in np.array_split(np.arange(len(latent)), min(20, len(latent))):
            left = (panel.y - panel.design.offset)[:, None] - panel.design @ latent[rows].T
            for name, own in loadings.items():
                grouping = self.model.loadings[name].grouping
                left -= (own[rows].T[grouping.level] - 1) * (
                    grouping.columns @ latent[rows, panel.design.slices[name]].T
                )
            pieces.append(random.joined(latent[rows].T, random.draw(left, rng)).T)
        return np.vstack(pieces)

    def combination(self, fixed: Array, random: Mapping[str, Any], band: str | None = None) -> Uncertainty:
        """The uncertainty of `fixed` times the latent vector, plus a matrix times each of some terms' flat effects."""
        uncertainty = self.uncertainty(band)
        if isinstance(uncertainty, SampledUncertainty):
            return SampledUncertainty(self.applied(self.draws, fixed, random))
        fit = self.conditional
        design, bayesian, slopes = self._normal_parts
        mean, cov, with_data = (
            fixed @ uncertainty.mean,
            np.zeros((len(fixed),) * 2),
            np.zeros((len(design), len(fixed))),
        )
        for name, rows in random.items():
            weights = fit.values.random[name] @ (rows.T @ np.eye(len(fixed))).reshape(*fit.effects[name].shape, -1)
            mean, cov = mean + rows @ fit.effects[name].ravel(), cov + rows @ weights.reshape(-1, len(fixed))
            with_data += self.model.groupings[name].spread(weights)
        gain = fit.precision.solve(with_data)
        # The error in predicting random effects from the true fixed part is independent of the error in that part.
        left = fixed - gain.T @ design
        of_fixed = left @ (uncertainty.cov if band == "frequentist" else bayesian) @ left.T
        cov += of_fixed - with_data.T @ gain
        if slopes is not None and band != "frequentist":
            moves = self.applied(slopes, fixed, random)
            cov += moves.T @ carried_cov(self.model, self.hyper_cov, refined=self.latent.refined) @ moves
        # What the fixed part leaves of the variance comes from the noise within levels, which is known best.
        share = np.clip(of_fixed.diagonal() / np.maximum(cov.diagonal(), 1e-300), 0, 1)
        through = np.where(fixed.any(axis=1, keepdims=True), fixed, left)
        doubt = share / uncertainty.df_of(through) + (1 - share) / (
            max(len(design) - self.latent.edf, 2) if self.latent.refined else np.inf
        )
        return NormalUncertainty(mean, (cov + cov.T) / 2, 1 / doubt if (doubt > 1e-300).all() else np.inf)

    def applied(self, vectors: Array, fixed: Array, random: Mapping[str, Any]) -> Array:
        """The combination of each row of `vectors`, which are laid out as `draws` are."""
        values = vectors[:, : fixed.shape[1]] @ fixed.T
        for term, variable in zip(self.model.random_terms, random_variables(self.model), strict=True):
            if (rows := random.get(term.name)) is None:
                continue
            used = np.flatnonzero(abs(rows).sum(axis=0))
            effects = vectors[:, np.r_[variable.where][used]]
            if term.driver:
                effects -= vectors[:, self.model.panel.design.slices[term.driver].start + used % len(term.labels)]
            values += (rows[:, used] @ effects.T).T
        for driver, (variable, _) in loading_variables(self.model).items():
            if (rows := random.get(self.model.loadings[driver].name)) is None:
                continue
            curves = vectors[:, self.model.panel.design.slices[driver]]
            for i, loadings in enumerate(vectors[:, variable.where].T):
                own = rows[:, i * curves.shape[1] : (i + 1) * curves.shape[1]]
                values += (loadings[:, None] - 1) * (own @ curves.T).T
        return values

    @cached_property
    def _normal_parts(self) -> tuple[Array, Array, Array | None]:
        """The design, the latent part's covariance at fixed hyperparameters, and its slopes in them if they count."""
        fit, slopes = self.conditional, None
        if self._widens and not self.known:
            with self.model.threads():
                slopes = hyper_slopes(self.model, self.posterior.hyper, self.at_mode, refined=self.latent.refined)
                _ = self.hyper_cov
        return self.model.panel.design.dense(), fit.latent_cov()[0], slopes

    @property
    def hypers_vary(self) -> bool:
        """Whether the draws include uncertainty in smoothing and variances."""
        return self.sample is not None and (self.sample.is_posterior or self.sample.refit)

    @cached_property
    def hyper_draws(self) -> Array:
        """(draws, hyperparameters), or one row for a fit."""
        hyper = self.posterior.hyper if self.sample is None or not self.hypers_vary else self.sample.hyper
        return hyper.reshape(int(np.prod(hyper.shape[:-1])), hyper.shape[-1])

    @cached_property
    def reported_draws(self) -> dict[str, Array]:
        """The hyperparameters as users see them, for each of `hyper_draws`."""
        rows = [self.model.parameters.reported(z) for z in self.hyper_draws]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    @cached_property
    def hyper_cov(self) -> Array:
        return hyper_cov(self.model, self.posterior.criterion, self.posterior.hyper, self.posterior.covariance)

    @cached_property
    def nearby(self) -> Nearby | None:
        """Where refits of a large model start."""
        if not is_worthwhile(self.model, self.posterior):
            return None
        return Nearby.of(self.model, self.posterior.hyper, self.hyper_cov, self.latent.df)

    @cached_property
    def conditional(self) -> Conditional:
        with self.model.threads():
            fit = averaged(self.model, self.posterior.hyper, self.at_mode, self.latent.df)
            return fit.at_mean() if self.centred else fit

    @property
    def at_mode(self) -> Conditional:
        return self.model.around(self.posterior.hyper)

    @property
    def _widens(self) -> bool:
        return widens(self.model, self.posterior.criterion, refined=self.latent.refined)

    @property
    def allows_for(self) -> str:
        """What the intervals allow for, in words."""
        if self.is_exact:
            return "coefficients and the error variance (by Student's t)"
        if not (self.model.space.size or self.posterior.draws is not None):
            return "coefficients"
        curves = "curves (random effects included)" if self.model.random_terms else "curves"
        if self.hypers_vary:
            return f"coefficients, {curves}, smoothing and error variances"
        if self.posterior.draws is not None:
            return f"coefficients, {curves}, their shapes and the size of the errors"
        if self.sample is None and self.latent.refined:
            smoothing = ", smoothing" if self.model.shrinks else ""
            return f"coefficients, {curves}{smoothing} and error variances (by Student's t)"
        if self.sample is None and self._widens:
            return f"coefficients, {curves}, smoothing and error variances (to first order)"
        return f"coefficients and {curves}, with smoothing and error variances held at their estimates"
