"""NUTS on the hyperparameters, then one exact draw of the latent part for each of its draws.

Each chain is a task of its own. nutpie is handed the collapsed graph's log density as a plain function,
without PyTensor. Compiling the graph around that function would take longer than the sampling does.
"""

import numbers
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_integer
from bayestf.core.imports import import_arviz
from bayestf.core.protocol import Collapsed, ExactPosterior
from bayestf.core.records import Sample
from bayestf.inference.runs import Piece, Run, ticker
from bayestf.inference.target import Target
from bayestf.numerics.linalg import blas_threads

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "logp": "lp",
}


class Options(NamedTuple):
    draws: int
    tune: int
    chains: int
    target_accept: float

    @classmethod
    def checked(cls, draws: int, tune: int, chains: int, target_accept: float) -> "Options":
        require_integer("draws", draws, 10)
        require_integer("tune", tune, 10)
        require_integer("chains", chains, 1, 1000)
        if not isinstance(target_accept, numbers.Real) or not 0 < target_accept < 1:
            raise BayestfError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        return cls(int(draws), int(tune), int(chains), float(target_accept))


def sample(
    model: Collapsed,
    options: Options,
    seed: int | None,
    run: Run,
    fix_signs: Callable[[Array], Array] | None = None,
    joint: Callable[[Array], ExactPosterior] | None = None,
) -> Sample:
    """`fix_signs` picks one sign for each factor of a z, where both give the same likelihood.

    Where the model's marginal likelihood is approximate, `joint` gives the exact posterior, from a typical z.
    """
    draws, tune, chains, _ = options
    size = model.space.size
    with blas_threads(0):
        target = Target(model)
        centre = target.hyper(np.zeros(size))
        exact = joint(centre) if joint else None
        scores = exact.size if exact else 0
        latent, loglik = _completed(model, exact, (centre[None], np.zeros((1, scores)), np.random.SeedSequence(0)))
        needed = 8.0 * chains * (draws + tune) * (4 * size + 3 * scores + 3 * latent.size + 2 * loglik.size)
        limits.require_memory(f"{chains} chains of {draws:,} draws", needed, "Ask for fewer draws.")
        # A density in NumPy holds Python's lock, so more threads would only wait for one another.
        threads = 1 if exact or run.executor or target.fastest() is target else min(chains, os.cpu_count() or 1)

    seeds = np.random.SeedSequence(seed).spawn(2 * chains)
    job = partial(_chain, target, exact, size + scores, options)
    x, *stats = map(np.array, zip(*run.map(job, seeds[::2], "NUTS", [draws + tune] * chains, threads), strict=True))
    hyper = target.hyper(x[..., :size])
    hyper = hyper if fix_signs is None else np.apply_along_axis(fix_signs, -1, hyper)
    tasks = list(zip(hyper, x[..., size:], seeds[1::2], strict=True))
    pieces = run.map(partial(_completed, model, exact), tasks, "Exact draws", [draws] * chains)
    latent, loglik = map(np.array, zip(*pieces, strict=True))
    found = Sample("nuts", hyper, latent, stats=dict(zip(_STATS.values(), stats, strict=True)), unit_loglik=loglik)
    return diagnosed(found, model.space.identified)


def _completed(
    model: Collapsed, exact: ExactPosterior | None, task: tuple[Array, Array, np.random.SeedSequence]
) -> Piece:
    """The latent part and the units' log-likelihoods, for one chain's z and ξ."""
    rng, tick, found = np.random.default_rng(task[2]), ticker(), []
    for z, xi in zip(*task[:2], strict=True):
        found.append(exact.draw_with_loglik(z, xi) if exact else model.given(z).draw_with_loglik(rng))
        tick()
    return tuple(map(np.array, zip(*found, strict=True)))


def _chain(
    target: Target, exact: ExactPosterior | None, size: int, options: Options, seed: np.random.SeedSequence
) -> Piece:
    import_arviz()
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    density, tick = target.joint(exact) if exact else target.fastest(), ticker()

    raised: list[Exception] = []

    def guarded(x: Array) -> tuple[float, Array]:
        """nutpie panics at an exception. So the first is kept, and the chain runs out at once on no density."""
        try:
            if not raised:
                return density(x)
        except Exception as error:
            raised.append(error)
        return -np.inf, np.zeros(size)

    def record(x: Array) -> dict[str, Array]:
        tick()
        return {"x": np.array(x)}

    compiled = from_pyfunc(
        size,
        lambda: guarded,
        lambda *_: record,
        [np.dtype("float64")],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )
    running = nutpie.sample(
        compiled,
        **options._replace(chains=1)._asdict(),
        cores=1,
        seed=int(seed.generate_state(1)[0]),
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    try:
        trace = running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise
    except RuntimeError:
        if not raised:
            raise
    if raised:
        raise raised[0]
    return np.asarray(trace["posterior"]["x"])[0], *(np.asarray(trace["sample_stats"][name])[0] for name in _STATS)


def diagnosed(sample: Sample, identified: Array) -> Sample:
    """With R-hat and the effective sample size of every quantity that is identified, and not constant."""
    import xarray as xr

    az = import_arviz()
    varies = np.ptp(sample.latent, axis=(0, 1)) > 1e-10 * np.abs(sample.latent).max(axis=(0, 1))
    values = np.concatenate([sample.hyper[..., identified], sample.latent[..., varies]], axis=2)
    if len(values) == 1:
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
    data = xr.Dataset({"x": (("chain", "draw", "quantity"), values)})
    # The mean of each tail's indicator is what the two ArviZ generations agree on for "tail".
    lower, upper = np.quantile(values, [0.05, 0.95], axis=(0, 1))
    sizes = [az.ess(data, method="bulk")["x"]]
    sizes += [az.ess((data <= edge).astype(float), method="mean")["x"] for edge in (lower, upper)]
    return replace(sample, rhat=np.asarray(az.rhat(data)["x"]), ess=np.min(sizes, axis=0))
