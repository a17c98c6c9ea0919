"""Simulation-based calibration of `sample()` (Talts and others, 2018), with the right likelihood and a broken one.

If the posterior is right, the rank of the true value among its draws is uniform. The broken likelihood counts the
data four times, as duplicated rows would.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

from bayestf.engines.functional.model.functional import Group
from bayestf.engines.regression.model.normal import NormalRegression
from bayestf.engines.statespace.model.statespace import StateSpace
from validation.harness import Study, print_table
from validation.simulators.prior_draws import EVENTS, FAMILIES, SAMPLED, WITH_PARTS

KEPT, THINNING, TIMES, LEVEL = 99, 4, 4, 0.01


def _multiplied(right: Callable) -> Callable:
    return lambda *arguments: tuple(TIMES * part for part in right(*arguments))


@contextmanager
def overcounted() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(patch.object(NormalRegression, "compiled_posterior", lambda *_: None))
        for owner, name in ((NormalRegression, "log_marginal"), (StateSpace, "loglik"), (Group, "loglik")):
            stack.enter_context(patch.object(owner, name, _multiplied(getattr(owner, name))))
        yield


def ranks(family: str, broken: bool, rng: np.random.Generator) -> dict:
    """Of each number, and of two entries of each array: one from its first third and one from its last."""
    weighted = broken and family in ("Poisson panel", *SAMPLED, *EVENTS)
    draw = (FAMILIES | SAMPLED | WITH_PARTS | EVENTS)[family]
    model, truth = draw(rng, weight=TIMES) if weighted else draw(rng)
    with overcounted() if broken and not weighted else ExitStack():
        post = model.sample(KEPT * THINNING, 150, 1, int(rng.integers(2**32)), False)
    found, posterior = {}, post._engine.groups()["posterior"]
    for name, value in truth.items():
        draws, value = posterior[name].values[0, ::THINNING].reshape(KEPT, -1), np.ravel(value)
        for i in {len(value) // 4, 3 * len(value) // 4}:
            # An adaptive curve is often exactly zero, and ties are broken at random.
            rank = (draws[:, i] < value[i]).sum() + rng.integers((draws[:, i] == value[i]).sum() + 1)
            found[name + f" at {i}" * (len(value) > 1)] = rank
    return found


def uniformity(found: pd.DataFrame) -> pd.Series:
    """Each column's p-value by Neyman's smooth test of order four, which sees a shift, a wrong width and skew."""
    polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, KEPT + 1), 5, True)).Q[:, 1:] * np.sqrt(KEPT + 1)
    statistics = (polynomials[found.to_numpy(int)].sum(axis=0) ** 2).sum(axis=1) / len(found)
    return pd.Series(stats.chi2.sf(statistics, 4), found.columns)


def main(study: Study) -> None:
    _table(study, enumerate(FAMILIES))


def gibbs(study: Study) -> None:
    _table(study, enumerate(SAMPLED, len(FAMILIES)))


def parts(study: Study) -> None:
    _table(study, enumerate(WITH_PARTS, len(FAMILIES | SAMPLED)))


def events(study: Study) -> None:
    _table(study, enumerate(EVENTS, len(FAMILIES | SAMPLED | WITH_PARTS)))


def _table(study: Study, seeded: Iterator[tuple[int, str]]) -> None:
    rows = []
    for seed, family in seeded:
        for broken, count in ((False, 200), (True, 40)):
            found = study.replicate(partial(ranks, family, broken), count, seed)
            pvalues, inside = uniformity(found), ((found >= 5) & (found < 95)).mean(axis=1)
            pvalue = min(pvalues.min() * len(pvalues), 1)
            verdict = "fails" if broken else "passes"
            study.require((pvalue < LEVEL) == broken, f"calibration {verdict} for: {family}, broken={broken}")
            rows.append(
                {"Family": family, "Likelihood": "Broken" if broken else "Right", "Replicates": len(found)}
                | {
                    "Quantities": len(pvalues),
                    "In the central 90%": f"{100 * inside.mean():.1f} ± {100 * inside.sem():.1f}",
                }
                | {"Least uniform": f"`{pvalues.idxmin()}`", "p": f"{pvalue:.2g}"}
            )
    print_table(rows)
