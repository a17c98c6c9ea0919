"""Tables of random effects, and of the covariance of the series' own curves."""

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError, require_level, suggestion
from bayestf.families.regression.fitted.base import Fitted
from bayestf.io.columns import folded
from bayestf.numerics.grouping import Grouping


def effects_table(fitted: Fitted, group: str | None, level: float) -> pd.DataFrame:
    require_level(level)
    groups = list(dict.fromkeys(term.group for term in fitted.model.effects))
    if not groups:
        raise BayestfError("The formula has no random effects. A series' own curve is curve(name, series=...).")
    group = groups[0] if group is None and len(groups) == 1 else group
    terms = [term for term in fitted.model.effects if folded(term.group) == folded(group)]
    if not terms:
        raise BayestfError(f"The formula has no random effects by {group!r}. {suggestion(group, groups)}")
    parts, fixed = [], len(fitted.estimate.mean)
    for term in terms:
        index = pd.MultiIndex.from_product([term.levels, term.labels], names=[term.group, "term"])
        for places in np.array_split(np.arange(len(index)), 1 + len(index) // 250):
            level_of, effect = np.divmod(places, len(term.labels))
            picked = Grouping(level_of, len(term.levels), np.eye(len(term.labels))[effect])
            uncertainty = fitted.combination(np.zeros((len(places), fixed)), {term.name: picked.matrix})
            parts.append(uncertainty.band(level).table(index[places]))
    return pd.concat(parts)


def variation_table(fitted: Fitted, name: str) -> pd.DataFrame:
    """Γ at the estimate."""
    if name not in fitted.model.variations:
        raise BayestfError(f'All series share the curve of {name!r}. Give the driver vary="smooth" to let it differ.')
    labels = fitted.term(name).positions()
    return pd.DataFrame(fitted.conditional.values.random[fitted.model.variations[name].name], labels, labels, copy=True)
