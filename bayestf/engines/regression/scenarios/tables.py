"""`draws`, `aggregate` and `scenario`, of one regression or of the parts of a hurdle."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.core.errors import BayestfError, require_level
from bayestf.data.drivers.changes import Change
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import affordable_draws
from bayestf.engines.regression.fitted.prediction import has_new_levels, random_parts
from bayestf.engines.regression.scenarios.changed import changed_variant
from bayestf.engines.regression.scenarios.field import pieces
from bayestf.engines.regression.scenarios.means import Variant, designs_of, mean_draws
from bayestf.inference.uncertainty import Band, SampledUncertainty, fixed_rng
from bayestf.io.cells import row_name, to_numbers
from bayestf.io.columns import find_column, folded, matches, require_table, to_labels
from bayestf.io.table import as_list
from bayestf.responses.base import IDENTITY
from bayestf.terms.design import Design


def joint_draws(fits: Sequence[Fitted], new: Any, drivers: Any, size: int, seed: int | None) -> Array:
    new = rows_of(fits[0], new)
    limits.require_memory(f"{size:,} draws of {len(new):,} rows", 9.0 * size * len(new), "Use aggregate(), or fewer.")
    draws, designs = np.empty((size, len(new))), designs_of(fits, [Variant(new, drivers)])
    for rows, (means,) in mean_draws(fits, new, designs, size, np.random.default_rng(seed)):
        draws[:, rows] = means[1:]
    return draws


def aggregate_table(
    fits: Sequence[Fitted], new: Any, drivers: Any, weights: Any, by: Any, level: float
) -> pd.DataFrame:
    cells = rows_of(fits[0], new)
    new = _in_every_period(fits[0], cells, by)
    group, index = groups_of(new, by, "total")
    sums = scipy.sparse.csc_array((np.resize(weights_of(cells, weights), len(new)), (group, np.arange(len(new)))))
    table = _summed(fits, [Variant(new, drivers)], sums, level).table(index)
    table.attrs["uncertainty"] = _in_words(fits[-1], level, "a sum of means")
    table.attrs["label"] = f"{fits[-1].response}, summed" + (
        f" with the weights {weights}" if isinstance(weights, str) else ""
    )
    table.attrs["level"] = level
    return table


def _in_every_period(fitted: Fitted, cells: pd.DataFrame, by: Any) -> pd.DataFrame:
    """A grid that lacks the time that it is summed by serves all the fitted periods."""
    given = fitted.alignment.as_given
    time = given.description.time
    if not isinstance(time, str) or by is None or folded(time) not in map(folded, as_list(by)) or matches(cells, time):
        return cells
    periods = given.rows.column(time).iloc[given.used].drop_duplicates().to_frame()
    limits.require_at_most(
        "Cells times periods", len(cells) * len(periods), limits.RESPONSE_ROWS, "Use a coarser grid."
    )
    return periods.merge(cells, how="cross")


def scenario_table(fits: Sequence[Fitted], changes: Any, new: Any, by: Any, level: float) -> pd.DataFrame:
    rows = rows_of(fits[0], new)
    group, index = groups_of(rows, by, "change")
    means = scipy.sparse.csc_array((1 / np.bincount(group)[group], (group, np.arange(len(rows)))))
    variants = [
        changed_variant(fits[0].alignment, Change.listed(changes), None if new is None else rows),
        Variant(rows, None),
    ]
    table = _summed(fits, variants, means, level).table(index)
    table.attrs["uncertainty"] = _in_words(fits[-1], level, "the change in the mean")
    return table


def rows_of(fitted: Fitted, new: Any) -> pd.DataFrame:
    alignment = fitted.alignment.as_given
    return alignment.table.iloc[np.sort(alignment.used)] if new is None else require_table(new, "The new table")


def _in_words(fitted: Fitted, level: float, subject: str) -> str:
    field = "the field, and " if fitted.model.spatial else ""
    return (
        f"{100 * level:g}% confidence intervals for {subject} of {fitted.response}. They allow for uncertainty in "
        f"{field}the {fitted.allows_for}, and not for the noise of single observations."
    )


def groups_of(new: pd.DataFrame, by: Any, whole: str) -> tuple[Index, pd.Index]:
    if by is None or not as_list(by):
        return np.zeros(len(new), int), pd.Index([whole])
    columns = [find_column(new, name, "The table of rows") for name in as_list(by)]
    for column in columns:
        if (missing := to_labels(column)[0] < 0).any():
            raise BayestfError(f"by={column.name!r} is missing in {row_name(missing, new.index)}. Every row needs one.")
    grouped = new.groupby(columns, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def weights_of(new: pd.DataFrame, weights: Any) -> Array:
    if isinstance(weights, str):
        weights = find_column(new, weights, "The table of rows")
    elif isinstance(weights, pd.Series) and not weights.index.equals(new.index):
        raise BayestfError("The weights have another index than the rows. Put them in a column, and give its name.")
    if np.ndim(weights) and np.shape(weights) != (len(new),):
        raise BayestfError(f"weights must be a column's name, a number, or one for each of the {len(new):,} rows.")
    values = to_numbers(pd.Series(1.0 if weights is None else weights, new.index, name="weights"))
    if (faulty := ~np.isfinite(values)).any():
        raise BayestfError(f"The weight is missing in {row_name(faulty, new.index)}. Use 0 to leave a row out.")
    return values


def _summed(fits: Sequence[Fitted], variants: list[Variant], sums: scipy.sparse.csc_array, level: float) -> Band:
    """`sums` (groups, rows) times the first variant's means, less any second one's."""
    require_level(level)
    designs, fitted, is_change = designs_of(fits, variants), fits[0], len(variants) > 1
    field_counts = fitted.model.spatial and not is_change
    if fitted.link == IDENTITY and not (field_counts or has_new_levels(designs[0][0])):
        return _linear(fitted, designs[0], sums.tocsr(), level)
    size = affordable_draws(fits, 1000 if fitted.model.spatial else 4000)
    size = min(size, max(20_000_000 // sums.shape[0], 200))
    total = np.zeros((sums.shape[0], 1 + size))
    for rows, means in mean_draws(fits, variants[-1].new, designs, size, fixed_rng()):
        groups = np.unique(sums[:, rows].indices)
        total[groups] += sums[:, rows][groups] @ (means[0] - means[1] if is_change else means[0]).T
    band = SampledUncertainty(total[:, 1:].T).band(level)._replace(estimate=total[:, 0])
    # Through a log link Student's t has no variance, and a few wild draws would set the standard error.
    implied = np.ptp(np.quantile(total[:, 1:], [0.025, 0.975], axis=1), axis=0) / (2 * 1.96)
    band = band._replace(se=np.where(band.se < 1.25 * implied, band.se, implied))
    if not np.isfinite(band).all():
        raise BayestfError("The means of some rows have no bound, so neither has their sum. See predict() and check().")
    return band


def _linear(fitted: Fitted, designs: list[Design], sums: scipy.sparse.csr_array, level: float) -> Band:
    """Exactly, where the sums are linear in the coefficients."""
    bands = []
    for groups in in_pieces(np.arange(sums.shape[0]), 250):
        own, fixed, offset = sums[groups].tocsc(), np.zeros((len(groups), len(fitted.estimate.mean))), 0.0
        random: dict[str, Any] = {}
        for rows, (sign, whole) in itertools.product(
            pieces(np.flatnonzero(np.diff(own.indptr))), zip((1, -1), designs, strict=False)
        ):
            weights, design = sign * own[:, rows], whole.take(rows)
            fixed, offset = fixed + weights @ design.dense(), offset + weights @ design.offset
            random = {name: random.get(name, 0) + weights @ part for name, part in random_parts(fitted, design).items()}
        estimate, se, lower, upper = (
            fitted.combination(fixed, random) if random else fitted.uncertainty().mapped(fixed)
        ).band(level)
        bands.append((estimate + offset, se, lower + offset, upper + offset))
    return Band(*map(np.concatenate, zip(*bands, strict=True)))
