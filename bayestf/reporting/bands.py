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
    total: pd.Series | None
    """A smooth has none."""


def gather_bands(results: Sequence[Fitted], name: str, level: float) -> list[NamedBand]:
    """A fit gives two bands, and draws give one."""
    bands: list[NamedBand] = []
    for fitted in results:
        if not tables.positions(fitted, fitted.resolve(name)).equals(tables.positions(results[0], name)):
            raise BayestfError(f"The results have different positions for {name!r}, so their bands do not compare.")
        for kind in ("frequentist", "bayesian") if fitted.sample is None else (None,):
            label = fitted.band_name(kind)
            repeats = sum(band.label.partition(" (")[0] == label for band in bands)
            pair = (tables.curve_band(fitted, name, level, simultaneous, kind) for simultaneous in (False, True))
            total = None
            if name not in fitted.smooths:
                total = tables.total_table(fitted, name, None, None, level, kind, False).iloc[0]
            bands.append(NamedBand(label + f" ({repeats + 1})" * bool(repeats), next(pair), next(pair), total))
    return bands


def bands_table(bands: list[NamedBand], labels: pd.Index) -> pd.DataFrame:
    shown = labels.map("{:.4g}".format) if labels.dtype.kind == "f" else labels

    def flagged(band: Band) -> str:
        return "; ".join(
            " to ".join(dict.fromkeys(map(str, shown[[stretch.start, stretch.stop - 1]])))
            for stretch in features.stretches(band)
        )

    rows: dict[str, dict[str, object]] = {}
    for label, pointwise, simultaneous, total in bands:
        row = rows[label] = {
            "width": np.mean(pointwise.upper - pointwise.lower),
            "simultaneous_width": np.mean(simultaneous.upper - simultaneous.lower),
        }
        if total is not None:
            row |= {"total": total["estimate"], "total_se": total["se"]}
        if labels.nlevels == 1:
            row |= {"windows": flagged(simultaneous), "pointwise_windows": flagged(pointwise)}
            row["modes"] = len(features.modes(simultaneous))
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("band")
