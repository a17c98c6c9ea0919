"""Which regressions compare, and by what. A model is given as its parts, of which the first has all the rows."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayestf.core.arrays import Index
from bayestf.core.errors import BayestfError, warn
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.inference import evidence


def units_in_data_order(fitted: Fitted) -> tuple[Index, Index]:
    """The units in the order of their first rows in the data, and each row's place in that order."""
    units, used = fitted.model.units, fitted.alignment.used
    order = np.argsort([used[rows].min() for rows in units.rows])
    return order, np.argsort(order)[units.of_row][np.argsort(used)]


def same_rows(a: Fitted, b: Fitted) -> bool:
    """If they come from the same table, whether they have the same rows of it."""
    ours, theirs = a.alignment.as_given, b.alignment.as_given
    tables = [ours.rows.table, theirs.rows.table]
    shared = [name for name in tables[0] if name in tables[1]]
    one_table = bool(shared) and tables[0][shared].equals(tables[1][shared])
    return not one_table or np.array_equal(np.sort(ours.used), np.sort(theirs.used))


def _same_unpenalized(a: Fitted, b: Fitted) -> bool:
    """The same span, and the same volume, since a flat prior has no scale of its own."""
    flat = [f.model.reduction.data[:, : f.model.reduction.n_flat] for f in (a, b)]
    same_volume = abs(a.model.reduction.flat_logdet - b.model.reduction.flat_logdet) < 1e-6
    if flat[0].shape != flat[1].shape or not same_volume or a.link != b.link:
        return False
    # Tied responses can change places between two orders of the data, so try each order that could match them.
    orders = (
        [slice(None)] * 2,
        [np.argsort(f.alignment.used) for f in (a, b)],
        [np.lexsort((f.model.panel.period, f.model.panel.y)) for f in (a, b)],
        [np.lexsort((q @ (f.model.panel.y @ q), f.model.panel.y)) for f, q in zip((a, b), flat, strict=True)],
    )
    return any(abs(((flat[0][i].T @ flat[1][j]) ** 2).sum() - flat[0].shape[1]) < 1e-6 for i, j in orders)


def with_criterion(
    table: pd.DataFrame, fits: Mapping[str, Sequence[Fitted]], by: str | None
) -> tuple[pd.DataFrame, str]:
    """Add to a table of the fits' likelihoods what `by`, or the default for these fits, needs."""
    whole = {label: parts[0] for label, parts in fits.items()}
    criteria = {fitted.posterior.criterion.replace("gcv", "cv") for fitted in whole.values()}
    if by in (None, "aicc") and len(criteria) > 1:
        raise BayestfError('These fits have different criteria. Fit them all by one, or compare them by="gcv".')
    criterion = criteria.pop()
    integrable = max(fitted.model.space.size for fitted in whole.values()) <= evidence.MOST_HYPERPARAMETERS
    has_link = any(fitted.model.distribution for fitted in whole.values())
    if by is None:
        by = {"reml": "evidence" if integrable else "aicc", "ml": "aicc", "cv": "aicc" if has_link else "gcv"}[
            criterion
        ]
    if has_link and by in ("gcv", "laplace"):
        raise BayestfError(f'by={by!r} is for normal errors. Use "evidence" or "aicc".')

    first, *rest = fits
    unlike = [other for other in rest if not all(map(_same_unpenalized, fits[first], fits[other]))]
    if unlike and (by in ("evidence", "laplace") or (by, criterion) == ("aicc", "reml")):
        raise BayestfError(
            f"The restricted (REML) likelihoods of {first!r} and {unlike[0]!r} do not compare, because their "
            'unpenalized terms differ; a curve\'s level is one. Fit both with criterion="ml", or use test().'
        )

    if not has_link:
        table["gcv"] = [fitted.latent.gcv for fitted in whole.values()]
    spatial = any(fitted.model.spatial for fitted in whole.values())
    if by in ("evidence", "laplace") or (spatial and integrable and not unlike):
        table["evidence"] = [sum(evidence.proper_evidence(part.model) for part in parts) for parts in fits.values()]
        if (spatial and not has_link) or by == "laplace":
            table["laplace"] = [evidence.laplace_evidence(fitted.model, fitted.posterior) for fitted in whole.values()]

    if by == "evidence" and not integrable:
        warn("With so many variance parameters the evidence is rough. Trust only large differences, or use LOO.")
    for label in table.index[table[by].isna()]:
        warn(f"{label!r} has no Laplace evidence, which needs independent errors or a Matérn at a peak. It ranks last.")
    if by == "gcv":
        best, second = sorted(whole.values(), key=lambda fitted: fitted.latent.gcv)[:2]
        is_narrow = len(best.model.panel.y) * np.log(second.latent.gcv / best.latent.gcv) < 6
        if is_narrow and set(best.drivers) - set(second.drivers):
            warn("GCV often prefers a useless driver by a margin as small as this. Ask test(), or compare ML fits.")
    return table, by
