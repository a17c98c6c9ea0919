"""Several bands of one curve, side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError
from bayestf.inference import features
from bayestf.inference.spread import Band
from bayestf.reporting import tables
from bayestf.reporting.fitted import Fitted

CAVEAT = (
    "The frequentist and bootstrap bands leave out the bias of smoothing, so they are too narrow at sharp "
    "peaks. The Bayesian and NUTS bands allow for it on average over the curve, but they too cover a sharp "
    "peak less often than their level says."
)


class NamedBand(NamedTuple):
    label: str
    pointwise: Band
    simultaneous: Band
    total: pd.Series


def gather_bands(results: Sequence[Fitted], name: str, level: float) -> list[NamedBand]:
    """A fit gives two bands, and draws give one."""
    bands: list[NamedBand] = []
    for fitted in results:
        if fitted.block(fitted.resolve(name)).labels != results[0].block(name).labels:
            raise BayestfError(f"The results have different positions for {name!r}, so their bands do not compare.")
        for kind in ("frequentist", "bayesian") if fitted.sample is None else (None,):
            label = fitted.band_name(kind)
            repeats = sum(band.label.partition(" (")[0] == label for band in bands)
            pair = (tables.curve_band(fitted, name, level, simultaneous, kind) for simultaneous in (False, True))
            total = tables.total_table(fitted, name, None, None, level, kind, False).iloc[0]
            bands.append(NamedBand(label + f" ({repeats + 1})" * bool(repeats), next(pair), next(pair), total))
    return bands


def bands_table(bands: list[NamedBand], labels: pd.Index) -> pd.DataFrame:
    def flagged(band: Band) -> str:
        return "; ".join(
            " to ".join(dict.fromkeys(map(str, labels[[stretch.start, stretch.stop - 1]])))
            for stretch in features.stretches(band)
        )

    rows = {
        label: {
            "width": np.mean(pointwise.upper - pointwise.lower),
            "simultaneous_width": np.mean(simultaneous.upper - simultaneous.lower),
            "total": total["estimate"],
            "total_se": total["se"],
            "windows": flagged(simultaneous),
            "pointwise_windows": flagged(pointwise),
            "modes": len(features.modes(simultaneous)),
        }
        for label, pointwise, simultaneous, total in bands
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("band")
