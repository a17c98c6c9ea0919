"""Small models of simulated events."""

from functools import cache

import numpy as np
import pandas as pd

import bayestf as bt
from validation.simulators.event_dates import Springs


@cache
def tables(visits=1):
    return Springs(12, 2, 3, visits).simulate(np.random.default_rng(1))


def weekly(weather=None, **options):
    return bt.Lags(tables()[1] if weather is None else weather, "temp", lags=7, step="week", series="site", **options)


def model(data=None, driver=None, formula="doy ~ day", event=None, **options):
    return bt.TransferFunction(
        formula,
        tables()[0] if data is None else data,
        drivers=[driver or weekly()],
        family=bt.Event(**{"start": "04-10"} | (event or {})),
        **{"time": "year", "series": "site"} | options,
    )


@cache
def fitted():
    return model().fit()


def brief(visits):
    """A season of some days, so that dense matrices of all its rows stay small."""
    rng, dates = np.random.default_rng(2), pd.date_range("1999-12-01", "2009-12-31")
    data = pd.DataFrame({"year": np.arange(2000, 2010).repeat(4), "doy": visits * rng.integers(1, 9 // visits + 1, 40)})
    driver = bt.Lags(pd.DataFrame({"date": dates, "c": rng.normal(size=len(dates))}), "c", lags=4)
    family = bt.Event(last_absent="before" if visits > 1 else None)
    return bt.TransferFunction(
        "doy ~ day", data.assign(before=data["doy"] - visits), time="year", drivers=[driver], family=family
    )
