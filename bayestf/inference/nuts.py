"""NUTS on the hyperparameters, then one exact draw of the latent part for each of its draws.

nutpie is handed the collapsed graph's log density as a plain function, without PyTensor.
Compiling the graph around that function would take longer than the sampling does.
"""

import numbers
import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from rich.console import Console
from rich.progress import Progress

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_integer, require_seed
from bayestf.core.protocol import Collapsed, Joint
from bayestf.core.records import Sample
from bayestf.inference.optimise import Objective
from bayestf.inference.target import Target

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


def sample(
    model: Collapsed,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    seed: int | None,
    progress: bool,
    settle: Callable[[Array], Array] | None = None,
    joint: Callable[[Array], Joint] | None = None,
) -> Sample:
    """`settle` takes each z to a chosen one of those that give the same model.

    Where the model's marginal likelihood is approximate, `joint` gives the exact posterior, from a typical z.
    """
    sampler_seed, latent_seed = np.random.SeedSequence(seed).spawn(2)
    rng, target, size = np.random.default_rng(latent_seed), Target(model), model.space.size
    centre = target.hyper(np.zeros(size))
    exact = joint(centre) if joint else None
    scores = exact.size if exact else 0

    def completed(z: Array, xi: Array) -> tuple[Array, Array]:
        return exact.draw_with_loglik(z, xi) if exact else model.given(z).draw_with_loglik(rng)

    first = completed(centre, np.zeros(scores))
    needed = 8.0 * chains * (draws + tune) * (4 * size + scores + 3 * len(first[0]) + 2 * len(first[1]))
    limits.require_memory(f"{chains} chains of {draws:,} draws", needed, "Ask for fewer draws.")

    with Progress(console=Console(stderr=True), disable=not progress) as bar:
        task = bar.add_task("NUTS", total=chains * (draws + tune))
        options = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        density = target.joint(exact) if exact else target.fastest()
        # A density in NumPy holds Python's lock, so more threads would only wait for one another.
        options["cores"] = 1 if exact or density is target else min(chains, os.cpu_count() or 1)
        x, stats = _run(density, size + scores, options, sampler_seed, lambda: bar.advance(task))
        bar.update(task, completed=chains * (draws + tune))
        hyper = target.hyper(x[..., :size])
        hyper = hyper if settle is None else np.apply_along_axis(settle, -1, hyper)
        latent, loglik = (np.empty((chains, draws, len(part))) for part in first)
        for where in bar.track(np.ndindex(chains, draws), chains * draws, description="Exact draws"):
            latent[where], loglik[where] = completed(hyper[where], x[where][size:])
    return diagnosed(Sample("nuts", hyper, latent, stats=stats, unit_loglik=loglik), model.space.identified)


def require_options(draws: int, tune: int, chains: int, seed: int | None, target_accept: float) -> None:
    require_integer("draws", draws, 10)
    require_integer("tune", tune, 10)
    require_integer("chains", chains, 1, 1000)
    require_seed(seed)
    if not isinstance(target_accept, numbers.Real) or not 0 < target_accept < 1:
        raise BayestfError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")


def _run(
    target: Objective,
    size: int,
    options: dict[str, float],
    seed: np.random.SeedSequence,
    tick: Callable[[], None],
) -> tuple[Array, dict[str, Array]]:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def record(x: Array) -> dict[str, Array]:
        tick()
        return {"x": np.array(x)}

    compiled = from_pyfunc(
        size,
        lambda: target,
        lambda *_: record,
        [np.dtype("float64")],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )
    running = nutpie.sample(
        compiled,
        **options,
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
    stats = {ours: np.asarray(trace["sample_stats"][theirs]) for theirs, ours in _STATS.items()}
    return np.asarray(trace["posterior"]["x"]), stats


def diagnosed(sample: Sample, identified: Array) -> Sample:
    """With R-hat and the effective sample size of every quantity that is identified, and not constant."""
    import arviz as az
    import xarray as xr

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
