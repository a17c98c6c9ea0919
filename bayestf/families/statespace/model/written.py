"""`Written`: a MARSS model as the user gave it, which is also what is saved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayestf.core.errors import BayestfError, require_integer, suggestion
from bayestf.core.priors import Prior, checked_priors
from bayestf.families.statespace.data.multiseries import Observations
from bayestf.families.statespace.model.specification import as_cells, dfa_matrices, read_matrices
from bayestf.families.statespace.model.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class Written:
    data: Observations
    matrices: Mapping[str, Any]
    """Words, or cells. Those left to their defaults are absent."""
    tinitx: int
    priors: Mapping[str, Prior]
    trends: int | None
    """Of a factor analysis."""

    @classmethod
    def of(
        cls, data: Observations, given: Mapping[str, Any], tinitx: int, priors: Any, trends: int | None = None
    ) -> "Written":
        require_integer("tinitx", tinitx, 0, 1)
        given = {key: value for key, value in given.items() if value is not None}
        matrices = {key: value if isinstance(value, str) else as_cells(key, value) for key, value in given.items()}
        return cls(data, matrices, int(tinitx), checked_priors(priors), trends)

    @cached_property
    def model(self) -> StateSpace:
        implied = dfa_matrices(len(self.data.names), self.trends) if self.trends else {}
        matrices, states = read_matrices({**self.matrices, **implied}, self.data)
        if self.trends:
            states = tuple(f"X{j + 1}" for j in range(self.trends))
        return StateSpace(self.data, matrices, states, self.tinitx, self.priors)

    def without(self, name: str) -> "Written":
        data, matrices = self.data, dict(self.matrices)
        if name not in (known := (*data.c.names, *data.d.names)):
            raise BayestfError(f"The model has no covariate {name!r}. {suggestion(name, known)}")
        for key, names in (("C", data.c.names), ("D", data.d.names)):
            if name in names and len(names) == 1:
                matrices.pop(key, None)
            elif name in names and isinstance(cells := matrices.get(key), np.ndarray):
                matrices[key] = np.delete(cells, names.index(name), axis=-1)
        data = replace(data, c=data.c.without(name), d=data.d.without(name))
        smaller = replace(self, data=data, matrices=matrices, priors={})
        left = smaller.model.working.space.hypers
        return replace(smaller, priors={key: prior for key, prior in self.priors.items() if key in left})
