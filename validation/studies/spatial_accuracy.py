"""Tables 1 to 4 of Fang and Chan, beside their published figures. Every fit estimates ν."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import bayestf as bt
from bayestf.engines.regression.inference.evidence import laplace_evidence, proper_evidence
from validation.harness import Study, mean_and_error, percent, print_table
from validation.simulators.surveys import Survey

FITS = {"REML": ("reml", None), "GCV + REML": ("gcv", "reml"), "GCV + ML": ("gcv", "ml")}
REPLICATES = {(100, 1): 200, (400, 1): 50, (100, 5): 100, (100, 10): 100}
# Their medians of σ², ν, ρ and η; their coverage of f1 + f2, f1 and f2; and their mean squared error of f1 + f2.
PUBLISHED = {
    ((100, 1), "GCV + ML"): ((0.477, 4.118, 0.010, 0.092), (75.25, 79.12, 76.32), 0.456),
    ((100, 1), "GCV + REML"): ((0.991, 2.555, 0.028, 0.091), (89.45, 88.72, 86.69), 0.601),
    ((100, 1), "Independent"): ((), (43.61, 48.26, 47.56), 0.582),
    ((400, 1), "GCV + ML"): ((0.527, 3.023, 0.017, 0.101), (78.42, 81.69, 79.26), 0.406),
    ((400, 1), "GCV + REML"): ((0.947, 2.075, 0.042, 0.100), (90.63, 90.35, 87.97), 0.435),
    ((400, 1), "Independent"): ((), (26.91, 29.08, 29.39), 0.574),
    ((100, 5), "GCV + ML"): ((0.900, 2.165, 0.038, 0.100), (91.94, 92.09, 92.92), 0.095),
    ((100, 5), "GCV + REML"): ((0.999, 2.020, 0.044, 0.099), (93.40, 93.02, 93.99), 0.096),
    ((100, 5), "Independent"): ((), (55.52, 62.04, 60.91), 0.112),
    ((100, 10), "GCV + ML"): ((0.951, 2.137, 0.040, 0.100), (93.58, 92.40, 95.66), 0.050),
    ((100, 10), "GCV + REML"): ((1.004, 2.081, 0.043, 0.100), (94.23, 92.90, 96.09), 0.050),
    ((100, 10), "Independent"): ((), (57.09, 63.33, 67.61), 0.056),
}
# Sites, periods, the field's variance, the nugget, and how often their ML and REML forms chose the true model.
SELECTION = [
    *((200, 1, 0, *row) for row in ((1.1, 75.5, 79), (1.5, 83, 78.5), (2, 82.5, 83.5), (11, 86.5, 86.5))),
    *((200, 1, 1, *row) for row in ((0.1, 95.5, 96.4), (0.5, 68.2, 83.9), (1, 61.3, 72.8), (10, 36.9, 35.2))),
    *[(50, 4, 0, 1.1, 84.5, 85.5), (20, 10, 0, 1.1, 86.5, 83.5), (200, 2, 0, 1.1, 79, 79.5)],
    *[(50, 4, 1, 0.1, 91.8, 92.8), (20, 10, 1, 0.1, 81.5, 79.3), (200, 2, 1, 0.1, 100, 100)],
]


def models(data: pd.DataFrame) -> list[bt.GAM]:
    return [bt.GAM("z ~ s(x) + s(y)", data, time="period", errors=e) for e in ("independent", bt.Matern("x", "y"))]


def scores(label: str, result, data: pd.DataFrame) -> dict:
    sites, fitted = data[data["period"] == 1], result._engine.fitted
    found = {"converged": fitted.posterior.converged}
    for name, table, truth in (
        ("f1 + f2", result.predict(sites, part="smooth"), sites["f1"] + sites["f2"]),
        *((f, result.curve(x, at=sites[x]), sites[f] - sites[f].mean()) for f, x in (("f1", "x"), ("f2", "y"))),
    ):
        estimate, _, lower, upper = table.to_numpy().T
        found |= {name: ((lower <= truth) & (truth <= upper)).mean(), f"MSE {name}": ((estimate - truth) ** 2).mean()}
    if fitted.model.spatial:
        named = pd.DataFrame(fitted.reported_draws).median()
        found |= {"σ²": named["sigma2"], "ν": named["nu"], "ρ": named["range"] / named["nu"], "η": named["nugget"]}
    return {(label, key): value for key, value in found.items()}


def by_fits(survey: Survey, rng: np.random.Generator) -> dict:
    independent, spatial = models(data := survey.simulate(rng))
    row = scores("Independent", independent.fit("gcv"), data)
    for label, (criterion, covariance) in FITS.items():
        row |= scores(label, spatial.fit(criterion, covariance=covariance), data)
    return row


def by_nuts(survey: Survey, rng: np.random.Generator) -> dict:
    data = survey.simulate(rng)
    return scores("NUTS", models(data)[1].sample(300, 200, 2, int(rng.integers(2**32)), False), data)


def selected(survey: Survey, rng: np.random.Generator) -> dict:
    """As in the paper, a spatial model without a Laplace evidence loses."""
    pair = models(survey.simulate(rng))
    fits = [pair[0].fit("gcv"), *(pair[1].fit("gcv", covariance=covariance) for covariance in ("ml", "reml"))]
    plain, ml, reml = (laplace_evidence(fit._engine.fitted.model, fit._engine.fitted.posterior) for fit in fits)
    gains = {"ML": ml - plain, "REML": reml - plain}
    gains["Proper"] = proper_evidence(pair[1]._specification.regression) - proper_evidence(
        pair[0]._specification.regression
    )
    return {name: (gain > 0) == (survey.variance > 0) for name, gain in gains.items()}


def estimation(study: Study) -> None:
    covariances, smooths = [], []
    studies = [(by_fits, design, count) for design, count in REPLICATES.items()]
    for seed, (one, design, count) in enumerate([*studies, (by_nuts, (100, 1), 100)]):
        results = study.replicate(partial(one, Survey(*design)), count, seed)
        for label in dict.fromkeys(label for label, _ in results):
            found = pd.DataFrame({key: results[label, key] for own, key in results if own == label})
            medians, coverage, error = PUBLISHED.get((design, label), ((), (), None))
            head = {"Design": f"{design[0]}×{design[1]}", "Fit": label}
            smooths.append(
                head
                | {"Replicates": len(found), "Not converged": int((1 - found["converged"]).sum())}
                | {key: percent(found[key]) + theirs(coverage, i) for i, key in enumerate(("f1 + f2", "f1", "f2"))}
                | {"MSE": mean_and_error(found["MSE f1 + f2"]) + theirs([error], 0)}
            )
            if "σ²" in found:
                keys = ("σ²", "ν", "ρ", "η")
                covariances.append(head | {key: median(found[key]) + theirs(medians, i) for i, key in enumerate(keys)})
    print_table(covariances)
    print_table(smooths)


def theirs(values, i: int) -> str:
    return f" ({values[i]:g})" if values and values[i] is not None else ""


def median(values: pd.Series) -> str:
    """With its Monte Carlo standard error, from the paper's robust standard deviation."""
    robust = (values.quantile(0.75) - values.quantile(0.25)) / 1.349
    return f"{values.median():.3f} ± {1.253 * robust / len(values) ** 0.5:.3f}"


def selection(study: Study) -> None:
    rows = []
    for seed, (sites, periods, variance, nugget, *published) in enumerate(SELECTION):
        survey = replace(Survey(sites, periods, linear=True), variance=variance, nugget=nugget)
        count = 100 if (sites, periods) == (200, 1) and nugget in (0.1, 1.1) else 33
        found = study.replicate(partial(selected, survey), count, seed)
        truth = "Matérn" if variance else "independent"
        rows.append(
            {"Design": f"{sites}×{periods}", "Truth": f"{truth}, nugget {nugget}", "Replicates": len(found)}
            | {name: percent(values) + theirs([*published, None], i) for i, (name, values) in enumerate(found.items())}
        )
    print_table(rows)
