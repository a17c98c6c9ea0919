"""The data of the demo. README.md beside this file gives their credit and terms."""

from importlib import resources

import pandas as pd

from bayestf.io.table import read_table

STATES = ("New South Wales", "Queensland", "South Australia", "Victoria")


def example_data() -> dict[str, pd.DataFrame]:
    """The demo's tables: ``"rainfall"`` of four Australian states, 1901-2005, and the monthly ``"soi"``.

    The Southern Oscillation Index and the rainfall are the Australian Bureau of Meteorology's, as compiled
    by John Maindonald and W. John Braun.

    Returns
    -------
    dict of DataFrame
    """
    tables = {}
    for name, file in (("rainfall", "australia_rainfall.csv"), ("soi", "australia_soi_monthly.csv")):
        with resources.as_file(resources.files(__package__) / file) as path:
            tables[name] = read_table(path, encoding="utf-8")
    rain = tables["rainfall"]
    tables["rainfall"] = rain[rain["state"].isin(STATES) & (rain["year"] > 1900)].reset_index(drop=True)
    return tables
