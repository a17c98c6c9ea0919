"""A biomass index from Tweedie tows: on simulated surveys, and on the Pacific cod."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayestf as bt
from bayestf.responses.tweedie import CompoundPoisson
from validation.harness import Study, Unavailable, covered, mean_and_error, percent, print_table
from validation.studies.adaptive_prediction import FOLDER


@dataclass(frozen=True)
class Trawl:
    """Tows at random cells of a square of 100 km, which deepens to the east."""

    years: int = 5
    tows: int = 100
    field_sd: float = 0.0
    """Of a Matérn field (ν = 1.5) that is new in each year."""

    @property
    def grid(self) -> pd.DataFrame:
        x, y = (own.ravel() for own in np.meshgrid(*[np.arange(2.5, 100, 5)] * 2))
        return pd.DataFrame({"x_km": x, "y_km": y, "depth": 50 + 2 * x + 20 * np.sin(y / 16), "area": 25.0}).round(1)

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        """The tows, and each year's true biomass."""
        grid, tows, truth = self.grid, [], []
        reach = cdist(*[grid[["x_km", "y_km"]]] * 2) / 12
        root = self.field_sd * np.linalg.cholesky((1 + reach) * np.exp(-reach) + 1e-9 * np.eye(len(grid)))
        for year in range(2015, 2015 + 2 * self.years, 2):
            mean = np.exp(
                3.8 + rng.normal(0, 0.3) - ((grid["depth"] - 140) / 60) ** 2 + root @ rng.normal(size=len(grid))
            )
            cells = rng.choice(len(grid), self.tows, replace=False)
            density = CompoundPoisson(mean.to_numpy()[cells], 8.0, 1.5).rvs(rng)
            tows.append(grid.iloc[cells].drop(columns="area").assign(year=year, density=density.round(2)))
            truth.append(mean @ grid["area"])
        return pd.concat(tows, ignore_index=True), np.array(truth)


def _index(design: Trawl, rng: np.random.Generator) -> dict:
    tows, truth = design.simulate(rng)
    errors = bt.Matern("x_km", "y_km", nu=1.5) if design.field_sd else "independent"
    fit = bt.GAM("density ~ C(year) + s(depth, k=6)", tows, time="year", family="tweedie", errors=errors).fit()
    index = fit.aggregate(design.grid, "area", by="year")
    return {"ratio": np.mean(index["estimate"] / truth), "covered": covered(index, truth)}


def index(study: Study) -> None:
    rows = []
    for name, design, size in (("Depth alone", Trawl(), 100), ("And a field in each year", Trawl(field_sd=0.7), 60)):
        found = study.replicate(partial(_index, design), size, 1)
        rows.append(
            {
                "Survey": name,
                "Index over truth": mean_and_error(found["ratio"]),
                "Covered, %": percent(found["covered"]),
            }
        )
        study.require(
            abs(found["ratio"].mean() - 1) < 0.05 and found["covered"].mean() >= 0.9, f"the index holds: {name}"
        )
    print_table(rows)


def cod(study: Study) -> None:
    if not FOLDER.is_dir():
        raise Unavailable("It needs the data under BAYESTF_REFERENCE_DIR.")
    tows = pd.read_csv(FOLDER / "pacific_cod_survey.csv")
    tows = tows[tows["year"] <= study.size(2017, 2004)]
    fold, rows = np.random.default_rng(0).permutation(len(tows)) % 4, []
    field = bt.Matern("x_km", "y_km", nu=1.0)
    models = {
        "Hurdle, with a field in each year": ("hurdle_gamma", "", field),
        "Tweedie, with a field in each year": ("tweedie", "", field),
        "Tweedie, with one smooth of place": ("tweedie", " + s(x_km, y_km, k=60)", "independent"),
    }
    for name, (family, place, errors) in models.items():
        predicted = pd.Series(np.nan, tows.index)
        for k in range(study.size(4, 1)):
            options = {"time": "year", "family": family, "errors": errors}
            fit = bt.GAM(f"density ~ C(year) + s(log(depth_m), k=5){place}", tows[fold != k], **options).fit()
            predicted[fold == k] = fit.predict(tows[fold == k])["estimate"]
        seen, predicted = tows["density"][predicted.notna()], predicted.dropna()
        rows.append({"Model": name, "Predicted mean": f"{predicted.mean():.1f}", "Observed": mean_and_error(seen, 1)})
        study.require(abs(predicted.mean() - seen.mean()) < 2 * seen.sem(), f"the held-out mean is predicted: {name}")
    print_table(rows)
