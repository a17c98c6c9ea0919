"""From random effects back to the standard normal scores that a PyMC graph makes them of."""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayestf.core.arrays import Array
from bayestf.core.graph_options import variable_name
from bayestf.core.hyper import HyperSpace
from bayestf.terms.effects import RandomTerm


def effect_scores(term: RandomTerm, space: HyperSpace) -> Callable[..., dict[str, Array]]:
    """A job for `each_draw`, of z and the effects. It solves with the graph's own factor of Γ."""
    hypers = [space.hypers[hyper.name] for hyper in term.hypers]
    named = {hyper.name: pt.dvector() if hyper.size else pt.dscalar() for hyper in hypers}
    graph = pt.as_tensor(term.root_graph(named)[0])
    root_at = pytensor.function(list(named.values()), graph, mode="FAST_COMPILE", on_unused_input="ignore")

    def scores(rng: np.random.Generator, z: Array, effects: Array) -> dict[str, Array]:
        root = root_at(*(hyper.value(z[space.index[hyper.name]]) for hyper in hypers))
        found = np.linalg.solve(root, effects.T) if len(root) == root.shape[1] else np.linalg.lstsq(root, effects.T)[0]
        return {f"{variable_name(term.name)}_scores": found.T}

    return scores
