"""The fit of a daily hazard: beside mgcv and a plain likelihood, and however the events are written."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import bayestf as bt
from bayestf.engines.events import alignment
from bayestf.engines.regression.inference.significance import curve_is_zero
from tests.engines.events.cases import fitted, model, tables, weekly
from tests.support import FIXTURES
from validation.simulators.event_dates import Springs
from validation.studies.event_accuracy import series


def dates_of(data, column="doy"):
    return pd.to_datetime(data["year"].astype(str)) + pd.to_timedelta(data[column] - 1, "D")


def assert_same_curve(other, atol=1e-5):
    assert_allclose(other.fit().curve("temp"), fitted().curve("temp"), atol=atol)


def test_it_is_mgcvs_fit_of_the_expanded_rows():
    expected, own = json.loads((FIXTURES / "mgcv_events.json").read_text()), series("Blueberry")
    driver = bt.Lags(own.weather, "temp_c", lags=40, shrink=False, ends="zero")
    fit = bt.TransferFunction("doy ~ 1", own.data, time="year", drivers=[driver], family=bt.Event("04-15")).fit()
    assert_allclose(fit.curve()["estimate"], expected["curve"], atol=1e-3 * max(expected["curve"]))
    assert_allclose(fit.curve()["se"], expected["se"], rtol=1e-3)
    assert_allclose(fit.random_effects()["estimate"], expected["year_effects"], atol=1e-3)
    regression = fit._engine.fitted
    at_events = regression.conditional.mode.eta.repeat(regression.model.panel.y.astype(int))
    assert_allclose(np.sort(at_events), np.sort(expected["log_hazard_at_events"]), atol=1e-3)


def test_visits_and_censoring_have_the_plain_likelihood():
    data, weather = tables(visits=7)
    unseen = data["doy"] > 142
    data = data.assign(unseen=unseen, doy=data["doy"].mask(unseen, 140))
    driver = bt.Lags(weather, "temp", lags=20, series="site", form=bt.Almon(0), ends="free", shrink=False)
    event = {"last_absent": "before", "censored": "unseen"}
    fit = model(data, driver, event=event, errors="independent").fit("ml")

    sums = weather.set_index("date").groupby("site")["temp"].rolling(21).sum()
    seasons = []
    for row in data.itertuples():
        dates = pd.date_range(f"{row.year}-04-10", dates_of(data)[row.Index])
        columns = np.column_stack(
            [np.tile(np.eye(2)[row.site], (len(dates), 1)), dates.day_of_year, sums[row.site][dates]]
        )
        seasons.append((columns, row.unseen | (dates.day_of_year <= row.before)))
    found = np.append(fit.params["estimate"][:3], fit.curve()["estimate"].iloc[0])

    def loss(steps):
        total = 0
        for columns, is_absent in seasons:
            hazards = np.exp(columns @ (found + steps * [1, 1, 0.01, 0.01]))
            total += hazards[is_absent].sum() - (
                0 if is_absent.all() else np.log(-np.expm1(-hazards[~is_absent].sum()))
            )
        return total

    best = minimize(loss, np.zeros(4))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert loss(np.zeros(4)) - best.fun < 1e-3


def test_dates_days_and_counts_are_the_same_events():
    data = tables()[0]
    dated = data.assign(seen=dates_of(data).dt.strftime("%d.%m.%Y")).drop(columns="doy")
    assert_same_curve(model(dated.sample(frac=1, random_state=0), formula="seen ~ day"))
    assert_same_curve(model(dated.drop(columns="year"), formula="seen ~ day", time="seen"))
    assert_same_curve(model(data.value_counts(["year", "site", "doy"]).reset_index(), weights="count"))


@pytest.mark.parametrize("labelled_by", ["start", "end"])
def test_a_season_may_cross_new_year(labelled_by):
    """The same springs, 125 days earlier."""
    (data, weather), back = tables(), pd.Timedelta(days=125)
    leap = data["year"] % 4 == 0
    moved = data.assign(seen=dates_of(data) - back, year=data["year"] - (labelled_by == "start"))
    driver = weekly(weather.assign(date=weather["date"] - back))
    fit = model(moved, driver, "seen ~ day", {"start": "12-06"}).fit()
    assert moved["seen"].dt.month.nunique() == 2 and leap.any()
    assert_allclose(fit.curve("temp"), fitted().curve("temp"), atol=2e-3)
    assert ((fit.predict()["date"] + back - fitted().predict()["date"]).abs() <= pd.Timedelta(days=1)).all()

    start_year = 0 if labelled_by == "start" else -1
    numbered = model(
        moved.assign(doy=moved["seen"].dt.day_of_year), driver, event={"start": "12-06", "start_year": start_year}
    )
    assert_allclose(numbered.fit().curve("temp"), fit.curve("temp"), atol=1e-5)


@pytest.mark.parametrize("kind", ["lags", "months", "window"])
def test_weather_after_the_last_event_changes_nothing(kind):
    data, weather = tables()
    last = dates_of(data).groupby(data["year"]).max()
    is_later = (weather["date"] > weather["date"].dt.year.map(last)) & (weather["date"].dt.month < 9)

    def fit(table):
        options = {"series": "site", "step": "month" if kind == "months" else "week"}
        if kind == "window":
            return model(driver=bt.Window(table, "temp", start="03-01", end="06-20", **options)).fit()
        return model(driver=bt.Lags(table, "temp", lags=3, **options)).fit()

    # The later days trade places among the years, which leaves their climatology as it is.
    movable = is_later & (weather["date"].dt.strftime("%m-%d") > "03")
    other = weather.assign(temp=weather["temp"].copy())
    groups = weather[movable].groupby(["site", weather["date"].dt.strftime("%m-%d")])["temp"]
    other.loc[movable, "temp"] = groups.transform(lambda own: np.roll(own, 1))
    assert (other["temp"] != weather["temp"]).sum() > 1000
    assert_allclose(fit(other).curve("temp"), fit(weather).curve("temp"), atol=1e-5)


@pytest.mark.filterwarnings("ignore::bayestf.BayestfWarning")
def test_the_individuals_of_a_year_are_not_independent_weather():
    data = tables()[0].query("individual == 0 and site == 0")
    copied = pd.concat([data] * 3)
    one, copies = model(data).fit(), model(copied).fit()
    assert "(1 | year)" in str(copies.model)
    errors = [fit.scenario({"temp": "temp + 0.1"})["se"].item() for fit in (one, copies)]
    assert errors[1] > errors[0] / np.sqrt(3)
    assert abs(copies.residuals().mean()) < 1
    assert "tied-events" in [finding.kind for finding in copies.check()]
    assert "period-effect" in [finding.kind for finding in model(copied, errors="independent").fit().check()]


def test_sampled_days_stand_for_all(monkeypatch):
    monkeypatch.setattr(alignment, "MOST_DAYS", 450)
    thin, whole = model().fit(), fitted().total()
    assert "Days without an event are sampled" in thin.summary()
    assert len(thin._engine.fitted.model.panel.y) < 0.6 * len(fitted()._engine.fitted.model.panel.y)
    assert abs(thin.total()["estimate"] - whole["estimate"]).item() < 0.5 * whole["se"].item()
    with pytest.raises(bt.BayestfError, match="sampled days"):
        bt.compare({"thin": thin, "whole": fitted()})


@pytest.mark.parametrize(
    "options", [{"form": bt.Almon(2)}, {"form": bt.Adaptive()}, {"form": bt.Weights()}, {"form": bt.Surface()}], ids=str
)
@pytest.mark.filterwarnings("ignore:This prediction extrapolates")
@pytest.mark.slow
def test_every_form_finds_that_warmth_brings_it_forward(options):
    data, fit = tables()[0], model(driver=weekly(**options)).fit()
    shift = fit.scenario({"temp": "temp + 2"}).iloc[0]
    assert abs(shift["estimate"] - (data["warmer_doy"] - data["doy"]).mean()) < 3 * shift["se"] < 8


def changed(column, value, row=4):
    data = tables()[0].astype({column: object}) if column in tables()[0] else tables()[0].assign(**{column: "no"})
    data.loc[row, column] = value
    return data


def cut_weather(keep, **options):
    return weekly(tables()[1].query(keep), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: model(changed("doy", 60)), "doy lies before the start, 10 April, in 1 row: row 5"),
        (lambda: model(changed("doy", 1400)), "more than a year after the start.* row 5"),
        (lambda: model(driver=cut_weather("date < '1991-04-20'")), "ends before the event in 6 rows: row 34"),
        (lambda: model(driver=cut_weather("date > '1980-03-20'", outside="error")), "begins too late for 6 rows"),
        (lambda: model(driver=cut_weather("date < '1983-04-02' or date > '1983-04-02'")), "1983-04-02"),
        (
            lambda: model(changed("unseen", "maybe"), event={"censored": "unseen"}),
            "neither true nor false in 1 row: row 5",
        ),
        (
            lambda: model(changed("before", 200), event={"last_absent": "before"}),
            "does not come before doy in 1 row: row 5",
        ),
        (lambda: model(formula="log(doy) ~ 1"), "a column of dates or of days of the year"),
        (lambda: model(driver=weekly(anchor="doy")), "is the response"),
        (lambda: model(ar1=True), "ar1=True does not go with an Event"),
        (lambda: model(event={"start": "April"}), "start"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(bt.BayestfError, match=message):
        make()


def test_a_calendar_window_past_the_events_is_named():
    data, weather = tables()

    def kinds(end):
        driver = bt.Window(weather, "temp", start="03-01", end=end, step="week", series="site")
        dated = data.assign(seen=dates_of(data))
        fit = bt.TransferFunction("doy(seen) ~ 1", dated, time="year", series="site", drivers=[driver]).fit()
        assert_allclose(fit.residuals() + fit.predict()["estimate"], data["doy"])
        return [finding.kind for finding in fit.check()]

    assert "after-event" in kinds("05-20")
    assert "after-event" not in kinds("04-15")


def test_shuffled_years_give_even_p_values_and_the_true_years_a_small_one():
    data, rng, pvalues = tables()[0].query("individual == 0"), np.random.default_rng(0), []
    years = data["year"].unique()
    for _ in range(40):
        shuffled = data.assign(year=data["year"].map(dict(zip(years, rng.permutation(years), strict=True))))
        pvalues.append(curve_is_zero(model(shuffled)._specification.settled, "temp", rng).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    data, weather = Springs(30).simulate(rng)
    assert Springs().model(data, weather).fit().test(seed=1).pvalue < 0.01


def test_a_mistyped_date_is_named():
    assert not fitted().check()
    (finding,) = (own for own in model(changed("doy", 215)).fit().check() if own.kind == "outlier")
    assert "row 5" in finding.message
