"""One chain of nutpie's NUTS, on a log density that is a plain function."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.imports import import_arviz
from bayestf.inference.optimise import Objective

STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
    "lp": "logp",
}
"""ArviZ's names for the statistics of a transition, and nutpie's."""


def nutpie_chain(
    density: Objective, size: int, draws: int, tune: int, target_accept: float, seed: int, tick: Callable[[], None]
) -> tuple[Array, list[Array]]:
    """The draws, (draws, size), and their `STATS`. `tick` is called after every transition.

    The density should be roughly standard normal, and -inf where it cannot be evaluated.
    """
    import_arviz()
    import nutpie
    import pyarrow
    from nutpie.compiled_pyfunc import from_pyfunc

    raised: list[BaseException] = []
    attempts = count()

    def log_density(x: Array) -> tuple[float, Array]:
        """nutpie calls this in a thread of its own, and would panic at an exception.

        So the exception is kept for the caller, and a normal stands in until the chain is cancelled. It would also
        panic if the density at its current point became zero.
        """
        try:
            if not raised:
                return density(x)
        except BaseException as error:
            raised.append(error)
        return -0.5 * float(x @ x), -x

    def initial_point(seed: int) -> Array:
        """Overdispersed, for R-hat's sake. Each further attempt is nearer the centre."""
        # This runs in the chain's thread. Unless that holds on to its Python thread state, one is made and freed for
        # every gradient, which costs as much as a compiled density does.
        ctypes.pythonapi.PyGILState_Ensure()
        return 0.8 ** next(attempts) * np.random.default_rng(seed).uniform(-2, 2, size)

    def record(x: Array) -> dict[str, Array]:
        tick()
        return {"x": np.array(x)}

    model = from_pyfunc(
        size,
        make_logp_fn=lambda: log_density,
        make_expand_fn=lambda *_: record,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["x"],
        make_initial_point_fn=initial_point,
    )
    # A blocking call would swallow Ctrl-C, and return the draws made so far.
    sampler = nutpie.sample(
        model,
        draws=draws,
        tune=tune,
        target_accept=target_accept,
        seed=seed,
        chains=1,
        cores=1,
        return_raw_trace=True,
        progress_bar=False,
        blocking=False,
    )
    trace: Any = None
    try:
        while trace is None and not raised:
            with suppress(TimeoutError):
                trace = sampler.wait(timeout=0.1)
    except BaseException as error:
        raised.append(error)
    if raised:
        with suppress(RuntimeError):  # it has stopped already
            sampler.cancel()
        raise raised[0]
    points, stats = (pyarrow.record_batch(chain).slice(tune) for (chain,) in trace.get_arrow_trace())
    return np.array(points["x"].flatten()).reshape(draws, size), [np.array(stats[name]) for name in STATS.values()]
