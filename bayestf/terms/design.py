"""`Design`: all the terms of a linear predictor, for some rows."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array, Index
from bayestf.data.formula.coding import EffectsBlock
from bayestf.terms.base import Term
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.modified import ModifiedPart
from bayestf.terms.parts import CurvePart
from bayestf.terms.spline import Smooth
from bayestf.terms.surface import NonlinearPart


@dataclass(frozen=True)
class Design:
    """For fitted rows or new ones. The latent vector holds the plain coefficients, and then each term's."""

    fixed: Array
    """(rows, coefficients). Any intercepts come first."""
    fixed_names: tuple[str, ...]
    terms: tuple[Term, ...]
    """The drivers, their parts, and then the smooths."""
    offset: Array
    series: Index
    """-1 for a series that was not fitted."""
    effects: tuple[EffectsBlock, ...] = ()
    sites: Array | None = None
    """(rows, dimensions), for Matérn errors. Longitude and latitude become points on the globe."""
    weights: Array | None = None
    trials: Array | None = None

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each term lies in the latent vector."""
        edges = np.cumsum([len(self.fixed_names), *(len(term.labels) for term in self.terms)])
        return {term.name: slice(edges[i], edges[i + 1]) for i, term in enumerate(self.terms)}

    @property
    def drivers(self) -> dict[str, DriverCurve]:
        return {term.name: term for term in self.terms if isinstance(term, DriverCurve)}

    @property
    def smooths(self) -> dict[str, Smooth]:
        return {term.name: term for term in self.terms if isinstance(term, Smooth)}

    @property
    def parts(self) -> list[CurvePart]:
        return [term for term in self.terms if isinstance(term, CurvePart)]

    def surface(self, driver: str) -> NonlinearPart | None:
        return next((part for part in self.parts if part.driver == driver and isinstance(part, NonlinearPart)), None)

    def modified(self, driver: str) -> list[ModifiedPart]:
        return [part for part in self.parts if part.driver == driver and isinstance(part, ModifiedPart)]

    def needing(self, names: Collection[str]) -> list[Term]:
        """These terms, and the parts that cannot be without them."""
        return [
            term
            for term in self.terms
            if term.name in names or (isinstance(term, CurvePart) and set(term.involves) & set(names))
        ]

    def term(self, name: str) -> Term:
        return next(term for term in self.terms if term.name == name)

    def __matmul__(self, latent: Array) -> Array:
        """X times a latent vector (latent,) or several (latent, k), without the offset."""
        total = self.fixed @ latent[: len(self.fixed_names)]
        for term in self.terms:
            total += term.columns @ latent[self.slices[term.name]]
        return total

    def dense(self) -> Array:
        """(rows, latent)"""
        return np.hstack([self.fixed, *(term.columns.dense() for term in self.terms)])

    def take(self, rows: Index) -> "Design":
        return replace(
            self,
            fixed=self.fixed[rows],
            terms=tuple(term.take(rows) for term in self.terms),
            offset=self.offset[rows],
            series=self.series[rows],
            effects=tuple(block.take(rows) for block in self.effects),
            sites=None if self.sites is None else self.sites[rows],
            weights=None if self.weights is None else self.weights[rows],
            trials=None if self.trials is None else self.trials[rows],
        )

    def averaged(self, weights: scipy.sparse.csr_array, typical: Index) -> "Design":
        """See `Term.averaged`."""
        return replace(
            self.take(typical),
            fixed=weights @ self.fixed,
            terms=tuple(term.averaged(weights, typical) for term in self.terms),
            offset=weights @ self.offset,
            effects=tuple(replace(block.take(typical), columns=weights @ block.columns) for block in self.effects),
        )
