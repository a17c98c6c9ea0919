"""The tables that say when a curve acts, in the labels of its positions."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError
from bayestf.inference import timing
from bayestf.inference.timing import Place
from bayestf.reporting.curves import Curve

POINTS = ("start", "peak", "end")
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def timing_table(curve: Curve, level: float) -> pd.DataFrame:
    windows = curve.dated_windows(level)
    index = pd.MultiIndex.from_product([range(1, len(windows) + 1), POINTS], names=["window", "point"])
    table = _labelled(curve, [getattr(window, point) for window in windows for point in POINTS], index)
    return table.assign(
        sign=np.repeat([window.sign for window in windows], len(POINTS)),
        probability=np.repeat([window.probability for window in windows], len(POINTS)),
    )


def _labelled(curve: Curve, places: list[Place], index: pd.Index) -> pd.DataFrame:
    """The standard error stays in positions."""
    table = pd.DataFrame(places, index, Place._fields)
    return table.assign(**{end: curve.positions[table[end].to_numpy(int)] for end in ("estimate", "lower", "upper")})


def probability_table(curve: Curve) -> pd.DataFrame:
    return pd.DataFrame(timing.probabilities(curve.draws).T, curve.positions, ["positive", "negative"])


def quantiles_table(curve: Curve, q: Any, level: float) -> pd.DataFrame:
    shares = list(q) if isinstance(q, Iterable) else [q]
    if not all(isinstance(share, numbers.Real) and 0 < float(share) < 1 for share in shares):
        raise BayestfError(f"q must be numbers between 0 and 1, such as 0.5 for the median, not {q!r}.")
    weights = curve.as_weights().draws
    places = [timing.quantile_places(weights, share, level) for share in shares]
    return _labelled(curve, places, pd.Index(shares, name="quantile"))


def peaks_of(curve: Curve) -> list[tuple[int, slice]]:
    """Of its weights. Positions that are not known part no peaks."""
    places, known = np.arange(len(curve.positions)), curve.known
    return timing.peak_stretches(np.interp(places, places[known], curve.as_weights().draws.mean(axis=0)[known]))


def shares_table(curve: Curve, level: float) -> pd.DataFrame:
    weights, places = curve.as_weights(), np.arange(len(curve.positions))
    peaks = peaks_of(curve)
    inside = np.array([(own.start <= places) & (places < own.stop) for _, own in peaks], float)
    where = {
        "start": curve.positions[[own.start for _, own in peaks]],
        "peak": curve.positions[[peak for peak, _ in peaks]],
        "end": curve.ends[[own.stop - 1 for _, own in peaks]],
    }
    band = weights.uncertainty.of_combinations(inside, level)
    return pd.DataFrame(where | band._asdict(), pd.RangeIndex(1, len(peaks) + 1, name="number"))
