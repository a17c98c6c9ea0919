"""NUTS on an explicit graph agrees with `sample()`. Compiling the graph takes too long for `make test`."""

import numpy as np

from tests.support import small_model


def test_nuts_on_the_explicit_graph_agrees():
    import arviz as az
    import nutpie

    post = small_model(errors="exchangeable").sample(seed=1, progress=False)
    compiled = nutpie.compile_pymc_model(post.model.to_pymc())
    explicit = nutpie.sample(compiled, seed=1, chains=4, progress_bar=False, target_accept=0.95)
    for name in ("c", "b", "Intercept", "sigma", "c_length"):
        pair = [idata["posterior"][name] for idata in (explicit, post.idata)]
        for power in (1, 2):
            moments = [(draws - pair[1].mean(("chain", "draw")).values) ** power for draws in pair]
            errors = [np.asarray(az.mcse(moment.to_dataset())[name]) for moment in moments]
            means = [moment.mean(("chain", "draw")).values for moment in moments]
            assert (np.abs(means[0] - means[1]) < 4.5 * np.hypot(*errors)).all(), name
