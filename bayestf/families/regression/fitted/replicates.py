"""Data sets simulated from a result."""

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.families.regression.fitted.base import Fitted
from bayestf.families.regression.fitted.derived import with_effects
from bayestf.families.regression.fitted.residuals import rows_table
from bayestf.inference.uncertainty import NormalUncertainty
from bayestf.numerics.linalg import blas_threads


def replicates(fitted: Fitted, size: int, rng: np.random.Generator) -> Array:
    """(size, rows). Each has its own draw of the parameters and random effects, and new errors."""
    model, uncertainty, design = fitted.model, fitted.uncertainty(), fitted.model.panel.design
    limits.require_memory(f"{size:,} simulations", 32.0 * size * len(model.panel.y), "Ask for fewer.")
    with blas_threads(model.reduction.data.size):
        if isinstance(uncertainty, NormalUncertainty):
            latent, chosen = with_effects(fitted, uncertainty.sample(size, rng), rng), np.zeros(size, int)
        else:
            latent = fitted.draws[chosen := rng.integers(len(fitted.draws), size=size)]
        random = {name: grouping.matrix for name, grouping in model.groupings.items()}
        means = fitted.applied(latent, design.dense(), random) + design.offset
        hypers = fitted.hyper_draws[chosen * fitted.hypers_vary]
        try:
            return np.array(
                [model.simulate(z, m, rng, new_effects=False)[0] for z, m in zip(hypers, means, strict=True)]
            )
        except ValueError as error:
            raise BayestfError(f"The simulated means are too wild to draw from ({error}). See check().") from error


def replicates_table(fitted: Fitted, size: int, seed: int | None) -> pd.DataFrame:
    order = rows_table(fitted, {"place": np.arange(len(fitted.model.panel.y))})["place"]
    values = replicates(fitted, size, np.random.default_rng(seed))
    return pd.DataFrame(values.T[order.to_numpy()], order.index, pd.RangeIndex(1, size + 1, name="simulation"))
