"""Coverage of all five bands on the short panel: 26 years, 8 series, 61 days, zero ends."""

import argparse
from functools import partial

import numpy as np

from validation.designs import SHORT, model_of
from validation.studies import percent, print_table, replicate, workers


def coverage(label: str, result, **band: str) -> dict:
    truth, curve, total = SHORT.curve, result.curve(**band), result.total(**band).iloc[0]
    covered = ((curve["lower"] <= truth) & (truth <= curve["upper"])).to_numpy()
    return {
        (label, "Curve, %"): covered.mean(),
        (label, "Peaks, %"): covered[SHORT.peaks].mean(),
        (label, "Total, %"): total["lower"] <= truth.sum() <= total["upper"],
        (label, "Singular Ω, %"): any(finding.kind == "singular" for finding in result.check()),
    }


def by_fit(rng: np.random.Generator) -> dict:
    tables = SHORT.simulate(rng)
    fit, seed = model_of(*tables).fit(), int(rng.integers(2**32))
    row = coverage("Bayesian", fit) | coverage("Frequentist", fit, band="frequentist")
    for kind in ("residual", "parametric"):
        row |= coverage(f"{kind.capitalize()} bootstrap", fit.bootstrap(kind, seed=seed))
    for name, value in (("ends", "free"), ("errors", "unstructured"), ("shrink", False)):
        row |= coverage(f"Bayesian, `{name}={value!r}`", model_of(*tables, **{name: value}).fit())
    return row


def by_nuts(errors: str, rng: np.random.Generator) -> dict:
    model = model_of(*SHORT.simulate(rng), errors=errors)
    posterior = model.sample(draws=500, tune=250, chains=2, seed=int(rng.integers(2**32)), progress=False)
    return coverage("NUTS" if errors == "auto" else f"NUTS, `errors={errors!r}`", posterior)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--nuts-replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    options, rows = parser.parse_args(), {}
    studies = [
        (by_fit, options.replicates),
        *((partial(by_nuts, e), options.nuts_replicates) for e in ("auto", "unstructured")),
    ]
    with workers(options.jobs) as pool:
        for study, count in studies:
            for (label, measure), values in replicate(pool, study, count, 1).items():
                rows.setdefault(label, {"Band": label, "Replicates": count})[measure] = percent(values)
    print_table(list(rows.values()))


if __name__ == "__main__":
    main()
