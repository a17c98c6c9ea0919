import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.support import daily, small_tables, spring_model, yearly
from validation.simulators.panels import model_of


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
@pytest.mark.parametrize("draws", [False, True])
def test_training_rows_give_the_fitted_values_alone_or_in_a_batch(draws, interval):
    data, c = small_tables("replicated")
    data = data.sample(frac=1, random_state=0).assign(
        group=lambda t: np.where(t["year"] % 3, "a", "b"), x=lambda t: np.sin(t.index)
    )
    formula = "y ~ scale(b) + group + poly(year, 2) + offset(x)"
    fit = bt.TransferFunction(
        formula, data, time="year", series="site", drivers=[bt.Matrix("c", c, times="b", anomalies=True)]
    ).fit()
    result = fit.bootstrap(n=200, seed=1) if draws else fit
    batch = result.predict(data.drop(columns="y"), interval=interval)
    assert batch.index.equals(data.index)
    assert_allclose(batch["estimate"], data["y"] - fit.residuals())
    assert_allclose(result.predict(interval=interval), batch)
    assert_allclose(result.predict(data.iloc[[7]], interval=interval), batch.iloc[[7]])
    assert ("noise of a new observation" in batch.attrs["uncertainty"]) == (interval == "prediction")


def test_prediction_interval_adds_the_series_own_noise(rainfall_fit):
    new = pd.DataFrame({"year": 2000, "state": rainfall_fit.error_cov.index})
    added = rainfall_fit.predict(new, interval="prediction")["se"] ** 2 - rainfall_fit.predict(new)["se"] ** 2
    assert_allclose(added, np.diag(rainfall_fit.error_cov))


def test_new_weather_is_treated_as_the_old_was():
    weather = daily()
    fit = spring_model(weather, transform="maximum(temp, 0)", anomalies=True, step="week", aggregate="sum").fit()
    old = weather[weather["date"].dt.year == 2001]
    new = old.assign(date=old["date"] + pd.DateOffset(years=28))
    assert_allclose(
        fit.predict(pd.DataFrame({"year": [2029]}), {"temp": new}),
        fit.predict(pd.DataFrame({"year": [2001]})),
    )


def test_incomplete_windows_are_refused_by_name():
    fit, new = spring_model(daily()).fit(), pd.DataFrame({"year": [2030]})
    weather = daily("2030-01-01", "2030-12-31")
    with pytest.raises(bt.BayestfError, match=r"does not cover the window in 1 row: row 1 \(2030\)"):
        fit.predict(new)
    with pytest.raises(bt.BayestfError, match="2030-03-02"):
        fit.predict(new, {"temp": weather.drop(60)})
    with pytest.raises(bt.BayestfError, match="one reading a day"):
        fit.predict(new, {"temp": weather[weather["date"].dt.day == 1]})
    with pytest.raises(bt.BayestfError, match="Did you mean 'temp'"):
        fit.predict(new, {"tmp": weather})
    with pytest.warns(bt.BayestfWarning, match=r"extrapolates.*'temp'"):
        fit.predict(new, {"temp": weather.assign(temp=weather["temp"] + 10)})


def test_series_match_by_label_and_new_ones_are_refused():
    data, c = small_tables()
    data["site"] = data["site"].map({"s1": 2001, "s2": 2002, "s3": 2003})
    fit = model_of(data, c).fit()
    assert fit.predict(data.astype({"site": str, "year": str})).equals(fit.predict(data.astype({"site": float})))
    with pytest.raises(bt.BayestfError, match="'2004' is not in the fitted data, so it has no intercept"):
        fit.predict(data.assign(site=2004))


def test_unseen_level_and_missing_covariate():
    data = yearly().assign(soil=lambda t: np.where(t["year"] % 2, "clay", "sand"))
    fit = spring_model(daily(), data, "y ~ soil").fit()
    with pytest.raises(bt.BayestfError, match="no level 'loam'"):
        fit.predict(data.assign(soil="loam"))
    with pytest.raises(bt.BayestfError, match=r"'soil' is missing in 1 row: row 3 \(1993\)"):
        fit.predict(data.assign(soil=data["soil"].mask(data.index == 2)))
    with pytest.warns(bt.BayestfWarning, match=r"with no soil: 1 row: row 3 \(1993\)"):
        spring_model(daily(), data.assign(soil=data["soil"].mask(data.index == 2)), "y ~ soil")
