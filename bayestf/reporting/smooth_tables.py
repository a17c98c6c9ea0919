"""The table of a model's smooths."""

import pandas as pd

from bayestf.inference.significance import curve_is_zero
from bayestf.inference.spread import fixed_rng
from bayestf.reporting.fitted import Fitted


def smooths_table(fitted: Fitted, *, tested: bool) -> pd.DataFrame:
    """Each test fits the model without its smooth."""
    rows, smoothing = {}, fitted.model.parameters.smoothing(fitted.estimate.hyper)
    for name, block in fitted.smooths.items():
        rows[name] = {
            "edf": fitted.estimate.term_edf[name],
            "most_edf": len(block.labels),
            "smoothing": smoothing[name],
        }
        if tested:
            test = curve_is_zero(fitted.model, name, fixed_rng())
            rows[name] |= {"statistic": test.statistic, "pvalue": test.pvalue}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("smooth")
