"""The statistic of the test that a curve is zero, from a null model's whitened residuals, and its calibration."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array, in_pieces
from bayestf.core.records import TestResult
from bayestf.terms.base import Alternatives, Scan

SIMULATIONS = 9_999
_STRENGTHS = (3.0, 12.0, 50.0, 200.0, 2000.0)
"""The alternatives' expected sums of squared signal, in units of the noise variance."""
_OF_WINDOWS = 0.8
"""The weight of single windows. With less, a search finds short ones more often; with more, broad waves are missed."""
_TABLE = 4096


class WhitenedResiduals(NamedTuple):
    """One part of the residuals, along the directions that the driver reaches."""

    driver: Array
    residuals: Array
    dimensions: int


def calibrated_test(
    parts: Sequence[WhitenedResiduals], simulated: Array, alternatives: Sequence[Alternatives]
) -> TestResult:
    """`simulated` has residuals under the null, in columns."""
    observed = np.concatenate([part.residuals for part in parts])
    edges = np.cumsum([own.columns.shape[1] for own in alternatives])[:-1]
    drivers = np.hsplit(np.vstack([part.driver for part in parts]), edges)
    terms = [own for own in map(_signals, drivers, alternatives) if own]
    residuals, dimensions = np.column_stack([observed, simulated]), sum(part.dimensions for part in parts)
    statistics = _log_bayes_factor(_mixed(terms), residuals, dimensions)
    scans = [scan for scan in map(_seen_windows, drivers, alternatives) if scan is not None]
    if scans:
        directions, weights = (np.hstack(own) for own in zip(*scans, strict=True))
        scan, share = Scan(directions, weights / len(scans)), _OF_WINDOWS * len(scans) / max(len(terms), len(scans))
        of_windows = np.concatenate([_scanned(scan, own, dimensions) for own in (observed[:, None], simulated)])
        statistics = np.logaddexp(statistics + np.log1p(-share), of_windows + np.log(share))
    return TestResult(float(statistics[0]), float(np.mean(statistics >= statistics[0])), simulated.shape[1])


def whitened(gram: Array, dimensions: int, floor: float, reweighting: float = 1.0) -> WhitenedResiduals:
    """From the Gram matrix of the columns and, last, the response."""
    values, vectors = np.linalg.eigh(gram[:-1, :-1])
    keep = (values > floor) & (np.arange(len(values))[::-1] < dimensions)
    root, vectors = np.sqrt(values[keep]), vectors[:, keep]
    scale = np.sqrt(max(reweighting * gram[-1, -1], 1e-300) / max(dimensions, 1))
    return WhitenedResiduals((vectors * root).T, gram[-1, :-1] @ vectors / root / scale, dimensions)


def on_sphere(part: WhitenedResiduals, rng: np.random.Generator, size: int) -> Array:
    draws = rng.standard_normal((len(part.residuals), size))
    unseen = rng.gamma(max(part.dimensions - len(draws), 0) / 2, 2, size)
    return draws / np.sqrt(((draws**2).sum(axis=0) + unseen) / max(part.dimensions, 1))


class _Signal(NamedTuple):
    """One alternative: its weight, and a root of its signal's covariance in the residuals, of about unit size."""

    weight: float
    root: Array


def _signals(driver: Array, alternatives: Alternatives) -> list[_Signal]:
    def unit(root: Array) -> Array | None:
        size = np.linalg.norm(signal := driver @ root)
        return signal / size if size > 1e-7 * np.linalg.norm(driver) * np.linalg.norm(root) else None

    level = None if alternatives.level is None else unit(alternatives.level)
    kinds = [[own for root in roots if (own := unit(root)) is not None] for roots in alternatives.kinds]
    if level is not None:
        kinds[0] = [level, *(np.hstack([0.3 * level, own]) for own in kinds[0])]
    kinds = [kind for kind in kinds if kind]
    return [_Signal(1 / len(kinds) / len(kind), root) for kind in kinds for root in kind]


def _seen_windows(driver: Array, alternatives: Alternatives) -> Scan | None:
    """As unit vectors among the residuals, so that a window counts alike however much the driver varies in it."""
    if alternatives.windows is None:
        return None
    shapes, weights = alternatives.windows
    sizes = np.linalg.norm(signals := driver @ shapes, axis=0)
    is_seen = sizes > 1e-7 * np.linalg.norm(driver) * np.linalg.norm(shapes, axis=0)
    return (
        Scan(signals[:, is_seen] / sizes[is_seen], weights[is_seen] / weights[is_seen].sum()) if is_seen.any() else None
    )


def _scanned(scan: Scan, residuals: Array, dimensions: int) -> Array:
    """The log of the mean Bayes factor. Each one depends only on its window's score, and is read from a table."""
    reach = np.sqrt((residuals**2).sum(axis=0).max()) + 1e-300
    table = _log_bayes_factor([_Signal(1.0, np.ones((1, 1)))], np.linspace(0, reach, _TABLE + 1)[None], dimensions)
    directions, found = (scan.shapes.T * (_TABLE / reach)).astype(np.float32), []
    for piece in in_pieces(np.arange(residuals.shape[1]), 200_000, len(directions)):
        places = np.rint(np.abs(directions @ residuals[:, piece].astype(np.float32))).astype(np.intp)
        top = table[places.max()]
        found.append(top + np.log(scan.weights @ np.exp(np.minimum(table - top, 0))[places] + 1e-300))
    return np.concatenate(found)


def _mixed(terms: list[list[_Signal]]) -> list[_Signal]:
    """Each term alone has the same weight, and so have all of them at once, in their first few alternatives."""
    if len(terms) < 2:
        return terms[0] if terms else []
    together = [np.hstack([own[min(i, len(own) - 1)].root for own in terms]) / np.sqrt(len(terms)) for i in range(4)]
    signals = [*itertools.chain(*terms), *(_Signal(1 / 4, root) for root in together)]
    return [_Signal(weight / (len(terms) + 1), root) for weight, root in signals]


def _log_bayes_factor(signals: list[_Signal], residuals: Array, dimensions: int) -> Array:
    total = np.full(residuals.shape[1], -np.inf if signals else 0.0)
    for weight, root in signals:
        directions, singular, _ = np.linalg.svd(root, full_matrices=False)
        ratios = np.outer(_STRENGTHS, singular**2)
        explained = np.minimum((ratios / (1 + ratios)) @ (directions.T @ residuals) ** 2 / dimensions, 1 - 1e-12)
        logs = -0.5 * (dimensions * np.log1p(-explained) + np.log1p(ratios).sum(axis=1)[:, None])
        largest = logs.max(axis=0)
        total = np.logaddexp(total, largest + np.log(weight * np.exp(logs - largest).mean(axis=0)))
    return total
