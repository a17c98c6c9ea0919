"""A functional regression with what was inferred from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg

from bayestf.core.arrays import Array, Index, thinned
from bayestf.core.errors import BayestfError, suggestion
from bayestf.engines.base import FittedModel
from bayestf.engines.functional.data.subjects import Subjects
from bayestf.engines.functional.inference.estimate import hyper_cov
from bayestf.engines.functional.model.functional import Functional
from bayestf.engines.functional.model.stages import LeastSquares
from bayestf.inference.uncertainty import NormalUncertainty, Uncertainty, of_fit_or_draws
from bayestf.io.columns import folded, label
from bayestf.numerics.curves.scores import JointValues

SURFACE_POINTS = 61


@dataclass(frozen=True, eq=False)
class FunctionalFitted(FittedModel):
    subjects: Subjects
    model: Functional

    @property
    def name(self) -> str:
        return self.model.options.name

    @property
    def response(self) -> str:
        return self.subjects.study.formula.response.name

    @property
    def scalar(self) -> bool:
        return self.subjects.study.response is None

    def resolve(self, name: object, *, terms: bool = False) -> str:
        """The curve's name or, with `terms` and a response curve, that of a coefficient."""
        known = [self.name, *(self.model.options.terms if terms and not self.scalar else ())]
        found = [own for own in known if name is None or folded(own) == folded(name)]
        if not found:
            raise BayestfError(f"The model has no curve {name!r}. {suggestion(name, known)}")
        if found[0] == self.name and self.model.options.null:
            raise BayestfError(f"This is the model without {self.name!r}, in which β is zero.")
        return found[0]

    def groups(self, series: object) -> list[int]:
        """The named group, or all."""
        known = self.model.options.groups
        if series is not None and label(series) not in known:
            raise BayestfError(f"The model has no group {series!r}. {suggestion(series, filter(None, known))}")
        return list(range(len(known))) if series is None else [known.index(label(series))]

    @cached_property
    def values(self) -> list[JointValues]:
        return [group.joint.values(z)[0] for group, z in self.model.each(self.posterior.hyper)]

    def hypers(self, most: int) -> Array:
        """Evenly spaced draws of z, or the estimate."""
        draws = (
            self.posterior.hyper[None] if self.sample is None else self.sample.hyper.reshape(-1, self.model.space.size)
        )
        return thinned(draws, most)

    @cached_property
    def reported_draws(self) -> dict[str, Array]:
        """The standard deviations by name, each as (chains, draws)."""
        assert self.sample is not None
        shape = self.sample.hyper.shape[:2]
        rows = [self.model.reported(z) for z in self.hypers(shape[0] * shape[1])]
        return {name: np.reshape([row[name] for row in rows], shape) for name in rows[0]}

    @cached_property
    def least_squares(self) -> list[LeastSquares]:
        """Of the response on the predicted scores, which is the fit's own regression but for what is unbalanced."""
        return [group.least_squares(group.stages, self.model.settled.used)[0] for group in self.model.groups]

    @cached_property
    def spare(self) -> Array:
        """Each group's residual degrees of freedom."""
        return np.array([len(own) - fit.edf for own, fit in zip(self.model.members, self.least_squares, strict=True)])

    @cached_property
    def hyper_covs(self) -> list[Array]:
        return [hyper_cov(group, z) for group, z in self.model.each(self.posterior.hyper)]

    @cached_property
    def _covs(self) -> list[Array]:
        """The frequentist and the Bayesian covariance of the latent vector."""
        first, used, width = len(self.model.options.terms), self.model.settled.used, self.model.shape[2]
        blocks = []
        for g, (group, z) in enumerate(self.model.each(self.posterior.hyper)):
            joint, stages = group.joint, group.stages
            if self.posterior.criterion == "ml":
                moves = np.array([(joint.latent(z + step) - joint.latent(z)).ravel() for step in np.eye(len(z))])
                cov = moves.T @ self.hyper_covs[g] @ moves
            else:
                back = scipy.linalg.block_diag(joint.standardizing, np.eye(joint.slope.size))
                fit = self.least_squares[g]
                cov = np.kron(back @ fit.inverse @ back.T, fit.residual_cov)
            frequentist, bayesian = cov.copy(), cov.copy()
            if group.smooth and used:
                prior = np.outer(joint.slope.precisions(stages.under_prior[0]), joint.spread**-2)
                frequentist -= (cov * np.pad(prior.ravel(), (first * width, 0))) @ cov
            frequentist, bayesian = (part * joint.subjects / self.spare[g] for part in (frequentist, bayesian))
            for k in range(width) if used < joint.slope.size else ():
                # The functions that were left out may have an effect, of the size that the data leave open.
                own = slice((first + used) * width + k, None, width)
                bayesian[own, own] += stages.under_prior[2][k, used:, used:]
            blocks.append((frequentist, bayesian))
        return [scipy.linalg.block_diag(*parts) for parts in zip(*blocks, strict=True)]

    def uncertainty(self, band: str | None = None) -> Uncertainty:
        """Of the latent vector."""

        def normal(band: str) -> NormalUncertainty:
            frequentist, bayesian = self._covs
            cov = frequentist if band == "frequentist" else bayesian
            return NormalUncertainty(self.model.latent(self.posterior.hyper), cov, self.spare.min())

        draws = None if self.sample is None else self.sample.latent.reshape(-1, self.sample.latent.shape[-1])
        return of_fit_or_draws(draws, band, normal)

    @property
    def curve_axis(self) -> pd.Index:
        return _axis(self.model.settled.basis.points, self.subjects.study.curves.at)

    @property
    def response_axis(self) -> pd.Index:
        curves = self.subjects.study.response
        return _axis(self.model.settled.response.points, f"response_{curves.at}" if curves else "")

    def shown(self, size: int) -> Index:
        """The places of an axis on which a surface is given."""
        return (
            np.arange(size) if self.scalar else np.unique(np.linspace(0, size - 1, SURFACE_POINTS).round().astype(int))
        )

    def combination(self, groups: dict[int, float], along: Array, across: Array) -> Array:
        """From the latent vector to a weighted sum of groups' values at each pair of a row of the response's functions
        and a row of weights on the coefficients and β's functions.
        """
        weights = np.array([groups.get(g, 0.0) for g in range(self.model.shape[0])])
        return np.einsum("g,sj,tl->tsgjl", weights, along, across).reshape(len(along) * len(across), -1)


def _axis(points: Array, name: str) -> pd.Index:
    are_whole = (points == points.round()).all() and points.max() < 1e15
    return pd.Index(points.astype(int) if are_whole else points, name=name)
