"""`Event`: the size of its test, events from degree-days, and held-out errors on real series beside two rivals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

import bayestf as bt
from bayestf.engines.regression.inference.significance import curve_is_zero
from validation.harness import Study, Unavailable, covered, mean_and_error, percent, print_table
from validation.simulators.event_dates import Springs, hazard_days, simulated_weather
from validation.studies import adaptive_prediction
from validation.studies.adaptive_prediction import FOLDER, SHIPPED


@dataclass(frozen=True)
class Series:
    """`data` has year, site and doy, and `weather` has date and temp_c."""

    data: pd.DataFrame
    weather: pd.DataFrame
    start: str
    on_calendar: Callable[[object], bt.TransferFunction]

    @cached_property
    def driver(self) -> bt.Lags:
        return bt.Lags(self.weather, "temp_c", lags=90)

    def model(self, data: pd.DataFrame | None = None) -> bt.TransferFunction:
        options = {"time": "year", "series": "site", "drivers": [self.driver]}
        return bt.TransferFunction(
            "doy ~ 1", self.data if data is None else data, family=bt.Event(self.start), **options
        )


@cache
def series(name: str) -> Series:
    if name == "Blueberry":
        data, weather = (bt.read_table(SHIPPED / f"blueberry_{own}.csv") for own in ("phenology", "temperature_daily"))
        return Series(data.query("phase == 'flowers'").assign(site=0), weather, "03-01", adaptive_prediction.blueberry)
    if not FOLDER.is_dir():
        raise Unavailable("It needs the daily series, in BAYESTF_REFERENCE_DIR.")
    if name == "Chaffinches":
        data, weather = (bt.read_table(FOLDER / f"chaffinch_{own}.csv") for own in ("laying", "weather_daily"))
        return Series(data.assign(site=0, doy=data["lay_doy"]), weather, "03-01", adaptive_prediction.chaffinch)
    ice, weather = (bt.read_table(FOLDER / f"madison_{own}.csv") for own in ("lake_ice", "temperature_daily"))
    ice = ice.query("1884 <= winter < 2019")
    data = pd.DataFrame({"year": ice["winter"] + 1, "site": ice["lake"], "doy": ice["ice_off_doy"]})
    return Series(data, weather, "02-01", adaptive_prediction.lake_ice)


def _shuffled(name: str, rng: np.random.Generator) -> dict:
    """The test needs only the fit without the driver, so the other is left out."""
    own = series(name)
    years = own.data["year"].unique()
    data = own.data.assign(year=own.data["year"].map(dict(zip(years, rng.permutation(years), strict=True))))
    return {"rejects": curve_is_zero(own.model(data)._specification.settled, "temp_c", rng).pvalue < 0.05}


def shuffles(study: Study) -> None:
    rows = []
    for seed, name in list(enumerate(("Chaffinches", "Madison", "Blueberry")))[: study.size(3, 1)]:
        series(name)
        found = study.replicate(partial(_shuffled, name), 1000, 930 + seed)
        rows.append({"Series": name, "Rejects, %": percent(found["rejects"])})
        if name != "Blueberry":
            study.require(0.03 <= found["rejects"].mean() <= 0.07, f"the test rejects 3 to 7% for: {name}")
    print_table(rows)


CASES = (
    Springs(),
    Springs(transform="maximum(temp - 5, 0)"),
    Springs(15, individuals=10),
    Springs(15, sites=3, individuals=5, visits=7),
)
CROWDED = (Springs(25, individuals=30), Springs(25, individuals=30, error=4))
"""Where the order within a year has the most say."""
_NEW_YEARS = 20


def _from_degree_days(case: Springs, rng: np.random.Generator) -> dict:
    weather = simulated_weather(rng, case.years + _NEW_YEARS, case.sites)
    events = case.events(rng, weather, 1980 + np.arange(case.years + _NEW_YEARS))
    data, new = events[events["year"] < 1980 + case.years], events[events["year"] >= 1980 + case.years]
    fit = case.model(data, weather).fit()
    shift, truth = fit.scenario({"temp": "temp + 2"}), (data["warmer_doy"] - data["true_doy"]).mean()
    return {
        "truth": truth,
        "ratio": shift["estimate"].item() / truth,
        "shift": covered(shift, truth),
        "new": covered(fit.predict(new, interval="prediction"), new["true_doy"]),
        "finding": bool(fit.check()),
    }


def degree_days(study: Study) -> None:
    rows = []
    for seed, case in list(enumerate(CASES + CROWDED))[: study.size(None, 1)]:
        found = study.replicate(partial(_from_degree_days, case), 100, 910 + seed)
        row = {"Design": str(case), "True shift, days": f"{found['truth'].mean():.1f}"}
        row |= {"Estimate, as a ratio": mean_and_error(found["ratio"], 2)}
        row |= {"Shift covered, %": percent(found["shift"])}
        row |= {"Missed, with no finding, %": percent((1 - found["shift"]) * (1 - found["finding"]))}
        rows.append(row | {"New events covered, %": percent(found["new"]), "Any finding, %": percent(found["finding"])})
        if case in CROWDED:
            continue
        study.require(abs(found["ratio"].mean() - 1) < 0.15, f"the shift is within 15% for: {case}")
        study.require(0.90 <= found["new"].mean() <= 0.98, f"prediction intervals cover 90 to 98% for: {case}")
    print_table(rows)


def _from_the_model(case: Springs, rng: np.random.Generator) -> dict:
    data, weather = case.simulate(rng)
    days = hazard_days(rng, weather, data["year"].unique(), case.individuals).ravel()
    seen = days + -days % case.visits
    kinds = {
        finding.kind for finding in case.model(data.assign(doy=seen, before=seen - case.visits), weather).fit().check()
    }
    return {f"`{kind}`": kind in kinds for kind in ("nonlinear", "drift", "weak-response")} | {"Any": bool(kinds)}


def false_alarms(study: Study) -> None:
    rows = []
    for seed, case in list(enumerate(case for case in CASES if not case.transform))[: study.size(None, 1)]:
        found = study.replicate(partial(_from_the_model, case), 100, 920 + seed)
        rows.append({"Design": str(case)} | {f"{kind}, %": percent(found[kind]) for kind in found})
    print_table(rows)


def degree_day_model(own: Series, is_held_out: np.ndarray) -> np.ndarray:
    """Held-out days. The first day, the base temperature and each site's need are those of least squares on a grid."""
    temp, (year, years) = (
        own.weather.set_index(pd.to_datetime(own.weather["date"]))["temp_c"],
        own.data["year"].factorize(),
    )
    days = np.arange(-59, 161)
    seasons = np.array([temp.reindex(pd.Timestamp(f"{own}-01-01") + pd.to_timedelta(days - 1, "D")) for own in years])
    observed, least, best = own.data["doy"].to_numpy(), np.inf, np.zeros(len(year))
    for first in range(-59, int(observed.min()), 5):
        for base in range(-20, 13):
            sums = (np.fmax(seasons - base, 0) * (days >= first)).cumsum(axis=1)
            predicted = np.empty(len(year))
            for rows in own.data.groupby("site").indices.values():
                fitted = rows[~is_held_out[rows]]
                reached = sums[year[fitted], observed[fitted].astype(int) - days[0]]
                needs = np.quantile(reached, np.linspace(0.1, 0.9, 17))
                dates = days[0] + np.array([np.searchsorted(season, needs) for season in sums])
                errors = ((dates[year[fitted]] - observed[fitted, None]) ** 2).sum(axis=0)
                predicted[rows] = dates[year[rows], errors.argmin()]
            if (error := ((predicted - observed)[~is_held_out] ** 2).sum()) < least:
                least, best = error, predicted
    return best[is_held_out]


def held_out(study: Study) -> None:
    rows, folds = [], study.size(None, 2)
    for name in ("Blueberry", "Chaffinches", "Madison")[: study.size(3, 1)]:
        own = series(name)
        fit = own.model().fit()
        ours, calendar = (one.cross_validate(folds, progress=False) for one in (fit, own.on_calendar(None).fit()))
        fold, predicted = ours.predictions["fold"].to_numpy(), np.empty(len(own.data))
        assert (fold == calendar.predictions["fold"].to_numpy()).all()
        for one in np.unique(fold):
            predicted[fold == one] = degree_day_model(own, fold == one)
        errors = {"Mean date": ours.baseline_rmse, "`Event`": ours.rmse, "Calendar window": calendar.rmse}
        errors["Degree-days"] = np.sqrt(np.mean((predicted - own.data["doy"]) ** 2))
        shift, _, lower, upper = fit.scenario({"temp_c": "temp_c + 1"}).iloc[0]
        row = {"Series": name, "Days for each °C": f"{shift:.1f} ({lower:.1f} to {upper:.1f})"}
        rows.append(row | {title: f"{error:.2f}" for title, error in errors.items()})
        study.require(upper < 0, f"warmth brings the event forward for: {name}")
    print_table(rows)
