"""`sample()` beside nutpie on the explicit graphs of the short panel."""

import time
from functools import partial

import numpy as np

from bayestf.engines.datasets import to_arviz
from bayestf.priors import LKJ
from validation.harness import Study, print_table
from validation.simulators.panels import SHORT, model_of


def non_centred(model):
    """The textbook explicit graph: ψ is the prior's root times standard normals. It needs the plain prior."""
    import pymc as pm
    import pytensor.tensor as pt

    from bayestf.engines.regression.graphs.explicit import declare, errors_and_noise, term_priors

    regression = model._specification.regression
    panel, basis = regression.panel, regression.curves[0].basis.penalized
    with pm.Model(coords={"series": panel.series_labels, "pair": regression.errors.structure.pair_labels}) as graph:
        errors, noise = errors_and_noise(regression, named := declare(regression))
        priors = term_priors(regression, named, noise)
        psi = pm.Deterministic("c", pt.dot(basis, pt.sqrt(priors["c"]) * pm.Normal("white", shape=basis.shape[1])))
        shared = (
            pt.dot(panel.design.terms[0].columns.dense()[:: SHORT.series], psi)
            + pm.Flat("b") * panel.design.fixed[:: SHORT.series, -1]
        )
        mean = pm.Flat("Intercept", dims="series") + shared[:, None]
        pm.MvNormal("y", mean, cov=errors.cov, observed=panel.y.reshape(panel.shape))
    return graph


def measured(name: str, run, compiling: float = 0.0) -> dict:
    import arviz as az

    start = time.perf_counter()
    idata = run()
    seconds = time.perf_counter() - start
    names = [name for name in ("c", "b", "sigma", "c_snr") if name in idata["posterior"]]
    ess = az.ess(idata, var_names=names)
    least = min(float(np.min(ess[name].values)) for name in names)
    return {
        "Graph": name,
        "Compiling, s": f"{compiling:.0f}",
        "Sampling, s": f"{seconds:.1f}",
        "Least ESS": f"{least:.0f}",
        "ESS per second": round(least / seconds, 1),
        "Divergences": int(idata["sample_stats"]["diverging"].values.sum()),
    }


def _own_draws(model, draws: int, seed: int):
    """Without the graph's own variables, which `idata` would add."""
    return to_arviz(model.sample(draws, draws, seed=seed, progress=False)._engine.groups())


def by_nutpie(name: str, graph, seed: int, draws: int) -> dict:
    import nutpie

    start = time.perf_counter()
    compiled = nutpie.compile_pymc_model(graph)
    options = {
        "draws": draws,
        "tune": draws,
        "chains": 4,
        "seed": seed,
        "target_accept": 0.85,
        "progress_bar": False,
    }
    return measured(name, lambda: nutpie.sample(compiled, **options), time.perf_counter() - start)


def _compared(seed: int, found: list[dict]) -> list[dict]:
    """The first row is that of `sample()`."""
    ratios = (found[0]["ESS per second"] / max(row["ESS per second"], 0.05) for row in found)
    return [
        {"Data set": seed} | row | {"`sample()` is better by": f"{ratio:.0f}"}
        for row, ratio in zip(found, ratios, strict=True)
    ]


def main(study: Study) -> None:
    rows, draws = [], study.size(1000, 20)
    for seed in study.size((1, 2, 3), (1,)):
        model = model_of(*SHORT.simulate(np.random.default_rng(seed)), shrink=False, errors="unstructured")
        _own_draws(model, 10, seed)  # imports are not part of either side's time
        ours = measured("`sample()`", partial(_own_draws, model, draws, seed))
        found = [ours, by_nutpie("explicit, non-centred", non_centred(model), seed, draws)]
        if seed == 1:
            found += [
                by_nutpie("`to_pymc()`", model.to_pymc(), seed, draws),
                by_nutpie("`to_pymc(collapsed=True)`", model.to_pymc(True), seed, draws),
            ]
        rows += _compared(seed, found)
    print_table(rows)


def lkj(study: Study) -> None:
    """With the usual priors of standard deviations and correlations, which suit the textbook graph better."""
    rows, draws = [], study.size(1000, 20)
    for seed in study.size((1, 2, 3), (1,)):
        data = SHORT.simulate(np.random.default_rng(seed))
        model = model_of(*data, shrink=False, errors="unstructured", priors={"corr": LKJ(2)})
        _own_draws(model, 10, seed)
        ours = measured("`sample()`", partial(_own_draws, model, draws, seed))
        rows += _compared(seed, [ours, by_nutpie("explicit, non-centred", non_centred(model), seed, draws)])
    print_table(rows)
