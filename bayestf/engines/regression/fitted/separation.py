"""Terms that have no finite estimate, because they predict some rows perfectly."""

from collections.abc import Iterator

import numpy as np

from bayestf.core.errors import listing
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.reporting.findings import Finding


def separation_findings(fitted: Fitted) -> Iterator[Finding]:
    model, design = fitted.model, fitted.model.panel.design
    if not isinstance(model, Generalized) or not model.distribution.has_zeros:
        return
    direction = model.separation(design @ fitted.latent.mean + design.offset)
    if direction is None:
        return
    sizes = dict(
        zip(design.fixed_names, np.abs(design.fixed * direction[: design.fixed.shape[1]]).max(axis=0), strict=True)
    )
    sizes |= {name: np.abs(design.term(name).columns @ direction[where]).max() for name, where in design.slices.items()}
    names = [name for name, size in sizes.items() if size > 1e-4 * max(sizes.values())]
    example = next((name for name in names[::-1] if name in design.fixed_names), None)
    yield Finding(
        "separation",
        f"Some rows are predicted perfectly (separation), so {listing(map(repr, names))} "
        f"{'have' if len(names) > 1 else 'has'} no finite estimate, and the values and intervals shown mean nothing.",
        "Merge or take out the levels concerned, or make them a random effect"
        + (f", or give a prior, as in priors={{{example!r}: bt.priors.Normal(0, 3)}}." if example else "."),
    )
