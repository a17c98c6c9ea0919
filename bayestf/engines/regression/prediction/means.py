"""The mean response of any rows: each one's interval, joint draws, and sums.

The mean is over good and bad periods. In joint draws, fields and random effects are drawn, and so are those of new
levels. Every array of them has the estimate first, and then the draws. A hurdle's mean is the product of its parts'.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import ndtri

from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.core.errors import BayestfError, distinct_warnings, listing, warn
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import affordable_draws, estimate_and_draws
from bayestf.engines.regression.fitted.separation import separation_findings
from bayestf.engines.regression.prediction.linear import (
    LinearPredictor,
    field_band,
    has_new_levels,
    noise_variances,
    random_parts,
)
from bayestf.engines.regression.prediction.random_draws import FieldDraws, NewLevels, pieces
from bayestf.engines.regression.prediction.rows import NewRows, rows_of
from bayestf.engines.requests import PredictOptions
from bayestf.inference.uncertainty import Band, SampledUncertainty, fixed_rng
from bayestf.numerics.linalg import blas_threads
from bayestf.responses.base import IDENTITY, LOG, averaged_mean, averaged_means
from bayestf.terms.design import Design


def predict(fitted: Fitted, asked: PredictOptions) -> pd.DataFrame:
    new, design = rows_of(fitted, asked.new), None
    on_link = (asked.scale == "link" or asked.part == "field") and fitted.link != IDENTITY
    if asked.part == "field":
        band = field_band(fitted, new, asked.level)
    else:
        predictor = LinearPredictor(fitted if on_link else fitted.for_means, NewRows(new, asked.drivers), asked.part)
        band, design = predictor.band(asked.level, asked.noisy), predictor.design
        if fitted.model.distribution and not on_link:
            band = _of_response(predictor, band, asked.noisy, asked.level)
    table = band.table(new.index)
    table.attrs["uncertainty"] = (
        f"{100 * asked.level:g}% {_in_words(fitted, design, asked.interval, asked.part, on_link)}"
    )
    warn_of_unbounded(fitted, table)
    return table


def _of_response(predictor: LinearPredictor, linear: Band, noisy: bool, level: float) -> Band:
    response, (known, unseen) = predictor.predictive(linear), predictor.band_variances(linear, noisy)
    distribution = response.distribution
    with np.errstate(over="ignore"):
        mean = averaged_mean(distribution, linear.estimate, known + unseen)
        if noisy:
            ends = map(response.quantile, [(1 - level) / 2, (1 + level) / 2])
            return Band(mean, np.sqrt(response.moments()[1]), *ends)
        slope = averaged_mean(distribution, linear.estimate, known + unseen, slope=True)
        return Band(mean, slope * linear.se, *(averaged_mean(distribution, end, unseen) for end in linear[2:]))


def warn_of_unbounded(fitted: Fitted, table: pd.DataFrame) -> None:
    beyond_reason = 1e12 * max(np.abs(fitted.model.panel.y).max(), 1)
    if not (rows := np.flatnonzero((table[["lower", "upper"]].abs() > beyond_reason).any(axis=1))).size:
        return
    reasons = [finding.message for finding in separation_findings(fitted)]
    reason = reasons[0] if reasons else "The data say next to nothing about the terms there."
    warn(f"The interval has no bound in row {listing(rows + 1, 4)}. {reason}")


def typical_words(fitted: Fitted) -> str:
    """How the mean, which predictions give, differs from the response at a latent error of zero."""
    variance = noise_variances(fitted)[:, -1].mean() if fitted.model.averages_over_effects else 0.0
    if fitted.model.spatial or variance < 1e-3:
        return ""
    typical = f"has {-np.expm1(-variance / 2):.1%} less" if fitted.link == LOG else "has a chance further from a half"
    return (
        f"A prediction is the mean over good and bad periods. A typical period, whose latent error is zero, {typical}; "
        'scale="link" gives that one.'
    )


def _in_words(fitted: Fitted, design: Design | None, interval: str, part: str, on_link: bool) -> str:
    subject = {"total": "", "smooth": "the smooth part of ", "field": "the field in "}[part]
    subject += fitted.linear_name if on_link else fitted.response
    allowed = [f"uncertainty in the {fitted.allows_for}"]
    if fitted.model.spatial and part != "smooth":
        allowed.insert(0, "the error of kriging the field")
    if interval == "prediction":
        allowed.insert(0, "a new latent error" if on_link else "the noise of a new observation")
    said = f"{interval} intervals for {subject}. They allow for {', and for '.join(allowed)}."
    if design is not None and has_new_levels(design):
        said += " A new series or level has the mean effects, and the variation around them."
    if not on_link and (typical := typical_words(fitted)):
        said += f" {typical}"
    weights = fitted.alignment.description.weights
    if interval == "prediction" and weights and design is not None and design.weights is None:
        said += f" The new rows have no column {weights!r}, so each has a weight of one."
    return said


def predictors_of(fits: Sequence[Fitted], variants: Sequence[NewRows]) -> list[list[LinearPredictor]]:
    """For each fit, and each variant of the same rows. The first fit has all the data, and says what lies beyond."""
    with distinct_warnings():
        predictors = [[LinearPredictor(fitted.for_means, rows) for rows in variants] for fitted in fits]
        for predictor in predictors[0]:
            predictor.warn_of_extrapolation()
    return predictors


def mean_draws(
    predictors: list[list[LinearPredictor]], size: int, rng: np.random.Generator
) -> Iterator[tuple[Index, list[Array]]]:
    """Some rows, with each variant's means there: (1 + size, rows)."""
    with blas_threads(max(own[0].fitted.model.reduction.data.size for own in predictors)):
        parts = [_Means(variants, size, rng) for variants in predictors]
    order = np.argsort(steps := parts[0].steps, kind="stable")
    for period in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
        for rows in pieces(period):
            yield rows, [reduce(np.multiply, means) for means in zip(*(part.at(rows) for part in parts), strict=True)]


class _Means:
    """Of one regression. Its variants share the draws."""

    def __init__(self, variants: list[LinearPredictor], size: int, rng: np.random.Generator) -> None:
        first = self._first = variants[0]
        self._designs = [own.design for own in variants]
        self._vectors, hypers = estimate_and_draws(first.fitted, size, rng)
        self._new_levels = NewLevels(first.fitted, first.table, first.design, self._vectors, hypers, rng)
        self._field, self.steps = None, np.zeros(len(first.table))
        if first.places:
            self._points, self.steps = first.places
            self._field = FieldDraws(first.fitted, self._vectors, hypers, self.steps, rng)

    def at(self, rows: Index) -> Iterator[Array]:
        fitted = self._first.fitted
        field = self._field.at(self._points[rows], self.steps[rows[0]]) if self._field else 0.0
        for design in (own.take(rows) for own in self._designs):
            linear = fitted.applied(self._vectors, design.dense(), random_parts(fitted, design)) + design.offset + field
            if fitted.has_draws and (self._field or fitted.model.loadings):
                linear[0] = linear[1:].mean(axis=0)  # it is not linear in the draws
            linear[1:] += self._new_levels.on(design, rows)
            yield linear if fitted.link == IDENTITY else self._through_link(linear, design, rows)

    def _through_link(self, linear: Array, design: Design, rows: Index) -> Array:
        # Student's t has no mean on the scale of counts, so the estimate takes the draws as normal, as `predict` does.
        spread = np.median(np.abs(linear[1:] - linear[0]), axis=0) / ndtri(0.75)
        distribution, (known, unseen) = self._first.distribution(design), self._first.link_variances(spread**2, rows)
        with np.errstate(over="ignore"):
            means = averaged_means(distribution, linear, unseen)
            means[0] = averaged_mean(distribution, linear[0], known + unseen)
        return means


def summed_means(
    fits: Sequence[Fitted], variants: Sequence[NewRows], sums: scipy.sparse.csc_array, level: float
) -> Band:
    """`sums` (groups, rows) times the first variant's means, less any second one's."""
    predictors, fitted, is_change = predictors_of(fits, variants), fits[0], len(variants) > 1
    field_counts = fitted.model.spatial and not is_change
    if fitted.link == IDENTITY and not (field_counts or has_new_levels(predictors[0][0].design)):
        return _exact_sums(predictors[0], sums.tocsr(), level)
    size = affordable_draws(fits, 1000 if fitted.model.spatial else 4000)
    size = min(size, max(20_000_000 // sums.shape[0], 200))
    total = np.zeros((sums.shape[0], 1 + size))
    for rows, means in mean_draws(predictors, size, fixed_rng()):
        groups = np.unique(sums[:, rows].indices)
        total[groups] += sums[:, rows][groups] @ (means[0] - means[1] if is_change else means[0]).T
    band = SampledUncertainty(total[:, 1:].T).band(level)._replace(estimate=total[:, 0])
    # Through a log link Student's t has no variance, and a few wild draws would set the standard error.
    implied = np.ptp(np.quantile(total[:, 1:], [0.025, 0.975], axis=1), axis=0) / (2 * 1.96)
    band = band._replace(se=np.where(band.se < 1.25 * implied, band.se, implied))
    if not np.isfinite(band).all():
        raise BayestfError("The means of some rows have no bound, so neither has their sum. See predict() and check().")
    return band


def _exact_sums(variants: list[LinearPredictor], sums: scipy.sparse.csr_array, level: float) -> Band:
    """Where the sums are linear in the coefficients."""
    first, *others = variants
    bands = []
    for groups in in_pieces(np.arange(sums.shape[0]), 250):
        fixed, random, offset = first.combination(sums[groups].tocsc())
        for less_fixed, less_random, less_offset in (other.combination(sums[groups].tocsc()) for other in others):
            fixed, offset = fixed - less_fixed, offset - less_offset
            random = {name: own - less_random[name] for name, own in random.items()}
        uncertainty = first.fitted.combination(fixed, random) if random else first.fitted.uncertainty().mapped(fixed)
        bands.append(uncertainty.band(level).shifted(offset))
    return Band.joined(bands)
