"""Count panels with a shared year effect: coverage and false alarms. And Student's t against gross outliers."""

import argparse
from functools import partial

import numpy as np

from validation import counts
from validation.designs import PAPER, model_of
from validation.studies import covered, percent, print_table, replicate, workers

TRUTH = counts.PANEL.curve


def by_fit(family: str, rng: np.random.Generator) -> dict:
    tables, options = counts.simulate(family, rng), counts.options_of(family)
    fit, naive = (model_of(*tables, errors=errors, **options).fit() for errors in ("auto", "independent"))
    null, seed = counts.simulate(family, rng, effect=0), int(rng.integers(2**32))
    return {
        "Curve covered, %": covered(fit.curve(), TRUTH),
        "Total covered, %": covered(fit.total(), TRUTH.sum()),
        "Total, without the year effect": covered(naive.total(), TRUTH.sum()),
        "False alarms of `test`, %": model_of(*null, **options).fit().test(seed=seed).pvalue <= 0.05,
    }


def by_nuts(rng: np.random.Generator) -> dict:
    model = model_of(*counts.simulate("poisson", rng), family="poisson")
    post = model.sample(300, 200, 1, int(rng.integers(2**32)), progress=False)
    return {"Curve covered, %": covered(post.curve(), TRUTH), "Total covered, %": covered(post.total(), TRUTH.sum())}


def outliers(share: float, rng: np.random.Generator) -> dict:
    """The paper's design, with some rows moved by 10 to 30 standard deviations."""
    data, c = PAPER.simulate(rng)
    rows = rng.choice(len(data), round(share * len(data)), replace=False)
    data.loc[rows, "y"] += PAPER.sd * rng.uniform(10, 30, len(rows)) * rng.choice([-1, 1], len(rows))
    curves = {family: model_of(data, c, family=family).fit().curve() for family in ("gaussian", "student_t")}
    found = {family: np.sqrt(np.mean((curve["estimate"] - PAPER.curve) ** 2)) for family, curve in curves.items()}
    return found | {"covered": covered(curves["student_t"], PAPER.curve)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000, help="Costly studies take a share of them.")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with workers(options.jobs) as pool:
        rows = []
        for share in (0, 0.05):
            found = replicate(pool, partial(outliers, share), max(options.replicates // 5, 2), 0)
            errors = {f"RMSE, `{name}`": f"{found[name].mean():.4f}" for name in ("gaussian", "student_t")}
            ratio = {"Ratio": f"{found['student_t'].mean() / found['gaussian'].mean():.2f}"}
            rows.append({"Outliers": f"{share:.0%}"} | errors | ratio | {"t band covers, %": percent(found["covered"])})
        print_table(rows)
        studies = {
            f"`{name}`": (partial(by_fit, name), share)
            for name, share in (("poisson", 1), ("negative_binomial", 2), ("binomial", 2))
        }
        for group in (studies, {"`poisson`, NUTS": (by_nuts, 10)}):
            rows = []
            for name, (study, share) in group.items():
                found = replicate(pool, study, count := max(options.replicates // share, 2), 1)
                rows.append({"Family": name, "Replicates": count} | {key: percent(found[key]) for key in found})
            print_table(rows)


if __name__ == "__main__":
    main()
