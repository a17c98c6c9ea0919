"""Joint draws of the mean response, a few rows at a time. Every array has the estimate first, and then the draws.

As in `predict`, the mean is over good and bad periods. Fields and random effects are drawn, and so are those of new
levels. A hurdle's mean is the product of its parts'.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import distinct_warnings
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import estimate_and_draws
from bayestf.engines.regression.fitted.prediction import (
    capped,
    distribution_of,
    random_parts,
    unseen_variances,
    warn_of_extrapolation,
)
from bayestf.engines.regression.scenarios.field import FieldDraws, pieces
from bayestf.engines.regression.scenarios.new_levels import NewLevels
from bayestf.numerics.linalg import blas_threads
from bayestf.responses.base import IDENTITY, averaged_mean, averaged_means
from bayestf.terms.design import Design


class Variant(NamedTuple):
    """Rows, with new tables or records for some drivers. The variants of a scenario lie at the same places."""

    new: pd.DataFrame
    drivers: Mapping[str, Any] | None


def designs_of(fits: Sequence[Fitted], variants: Sequence[Variant]) -> list[list[Design]]:
    """For each fit and each variant. The first fit has all the data, so it alone says what lies beyond them."""
    with distinct_warnings():
        designs = [[fitted.alignment.new_design(*variant) for variant in variants] for fitted in fits]
        for design, (new, _) in zip(designs[0], variants, strict=True):
            warn_of_extrapolation(
                fits[0], design, fits[0].alignment.new_places(new)[0] if fits[0].model.spatial else None
            )
    return designs


def mean_draws(
    fits: Sequence[Fitted], new: pd.DataFrame, designs: list[list[Design]], size: int, rng: np.random.Generator
) -> Iterator[tuple[Index, list[Array]]]:
    """Some rows, with each variant's means there: (1 + size, rows)."""
    with blas_threads(max(fitted.model.reduction.data.size for fitted in fits)):
        parts = [_Means(fitted, new, own, size, rng) for fitted, own in zip(fits, designs, strict=True)]
    order = np.argsort(steps := parts[0].steps, kind="stable")
    for period in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
        for rows in pieces(period):
            yield rows, [reduce(np.multiply, means) for means in zip(*(part.at(rows) for part in parts), strict=True)]


class _Means:
    """Of one regression."""

    def __init__(
        self, fitted: Fitted, new: pd.DataFrame, designs: list[Design], size: int, rng: np.random.Generator
    ) -> None:
        self._fitted = fitted = fitted.for_means
        self._designs, self._unseen = designs, unseen_variances(fitted, designs[0], "total")
        self._vectors, hypers = estimate_and_draws(fitted, size, rng)
        self._new_levels = NewLevels(fitted, new, designs[0], self._vectors, hypers, rng)
        self._field, self.steps = None, np.zeros(len(new))
        if fitted.model.spatial:
            self._points, self.steps = fitted.alignment.new_places(new)
            self._field = FieldDraws(fitted, self._vectors, hypers, self.steps, rng)

    def at(self, rows: Index) -> Iterator[Array]:
        fitted, field = self._fitted, self._field.at(self._points[rows], self.steps[rows[0]]) if self._field else 0.0
        for design in (own.take(rows) for own in self._designs):
            linear = fitted.applied(self._vectors, design.dense(), random_parts(fitted, design)) + design.offset + field
            if fitted.has_draws and (self._field or fitted.model.loadings):
                linear[0] = linear[1:].mean(axis=0)  # it is not linear in the draws
            linear[1:] += self._new_levels.on(design, rows)
            yield linear if fitted.link == IDENTITY else self._through_link(linear, design, self._unseen[rows])

    def _through_link(self, linear: Array, design: Design, unseen: Array) -> Array:
        # Student's t has no mean on the scale of counts, so the estimate takes the draws as normal, as `predict` does.
        spread = np.median(np.abs(linear[1:] - linear[0]), axis=0) / ndtri(0.75)
        distribution, (known, unseen) = distribution_of(self._fitted, design), capped(self._fitted, spread**2, unseen)
        with np.errstate(over="ignore"):
            means = averaged_means(distribution, linear, unseen)
            means[0] = averaged_mean(distribution, linear[0], known + unseen)
        return means
