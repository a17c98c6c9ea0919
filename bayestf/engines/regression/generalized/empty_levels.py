"""Levels whose responses are all at an end of their range, such as a year with no catch, or with no empty tow.

Under a flat prior such a level's coefficient is infinite, and its normal interval has no bounds. It gets Jeffreys'
prior for a rate instead, exp(±η/2) in the level's mean linear predictor: half an event, spread over its rows. That does
not depend on the reference level, or on the origin of any covariate.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.numerics.solvers.columns import indicators
from bayestf.terms.design import Design

_MOST = 0.1
"""Such levels for each other row of the rarer outcome. More half events than that would dilute the other effects."""


def log_prior_slopes(design: Design, ends: Array, flat: Array) -> Array:
    """Of that prior, in each row's η.

    `ends` is -1 where a response is zero, 1 where it is at its top, and else 0. `flat` has orthonormal columns that
    span those with a flat prior.
    """
    slopes, found = np.zeros(len(ends)), 0
    for level in _partitions(design) if ends.any() else ():
        sizes, sums = np.bincount(level), np.bincount(level, ends)
        if not (is_empty := (np.abs(sums) == sizes) & (np.bincount(level, slopes == 0) > 0)).any():
            continue
        # A level has a coefficient of its own if those columns span its indicator.
        is_empty &= ((indicators(level, len(sizes)).T @ flat) ** 2).sum(axis=1) > sizes * (1 - 1e-8)
        slopes -= (0.5 * is_empty * sums / sizes**2)[level]
        found += is_empty.sum()
    others = ends[slopes == 0]
    return slopes * (found <= max(_MOST * min((others >= 0).sum(), (others <= 0).sum()), others.size > 0))


def _partitions(design: Design) -> Iterator[Index]:
    """Each row's cell of all the factors, and then its level of each."""
    terms = pd.Series([re.sub(r"\[.*?\](?=:|$)", "", name) for name in design.fixed_names])
    codes = []
    for places in terms.groupby(terms, sort=False).indices.values():
        columns = design.fixed[:, places[0] : places[-1] + 1]
        code = (columns != 0) @ np.arange(1, 1 + columns.shape[1]) if len(places) > 1 else columns[:, 0]
        if len(places) > 1 or len(pd.unique(code)) == 2:
            codes.append(pd.factorize(code)[0])
    if len(codes) > 1:
        yield pd.DataFrame(np.column_stack(codes)).groupby(list(range(len(codes))), sort=False).ngroup().to_numpy()
    yield from codes
