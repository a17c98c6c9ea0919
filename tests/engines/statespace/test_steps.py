"""What enters the states between two counts still acts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.engines.test_years import DRIVERS, YEARS, april, signal


def counts(every):
    rng = np.random.default_rng(0)
    y = (0.6 * signal(0) + rng.normal(0, 0.03, len(YEARS))).cumsum() + rng.normal(0, 0.03, len(YEARS))
    return pd.DataFrame({"n": y}, pd.Index(YEARS, name="year"))[::every]


@pytest.mark.filterwarnings("ignore:.*on its boundary")
@pytest.mark.parametrize("driver", ["window", "lags from a date", "yearly lags", "matrix", "c", "dated"])
def test_a_census_every_second_year_is_a_yearly_one_with_gaps(driver):
    def fit(y):
        if driver == "c":
            return bt.MARSS(y, c=april().sum(axis=1).to_frame("temp")).fit(starts=2)
        y = y.set_axis(pd.to_datetime([f"{year}-06-01" for year in y.index])) if driver == "dated" else y
        return bt.MARSS(y, drivers=[DRIVERS.get(driver, DRIVERS["window"])()]).fit(starts=2)

    sparse, written_out = fit(counts(2)), fit(counts(2).reindex(YEARS))
    assert_allclose(sparse.params, written_out.params)
    effect = sparse.params.loc["C.C"] if driver == "c" else sparse.total().iloc[0] / (1 if "yearly" in driver else 10)
    assert effect["estimate"] == pytest.approx(0.2, abs=0.02)


def test_lags_that_span_the_step_keep_it():
    driver = bt.Lags(april().sum(axis=1).rename("temp").reset_index(), "temp", date="year", lags=1)
    assert "14 steps of 2" in str(bt.MARSS(counts(2), drivers=[driver]))


def test_between_counts_c_is_needed_and_d_is_not():
    y, drivers = counts(2), [DRIVERS["window"]()]
    effort = y.assign(n=np.cos(y.index)).set_axis(["effort"], axis=1)
    assert "27 steps of 1" in str(bt.MARSS(y, d=effort, drivers=drivers))
    with pytest.raises(bt.BayestfError, match="'effort' in c is missing at 13 steps: 1993"):
        bt.MARSS(y, c=effort, drivers=drivers)
