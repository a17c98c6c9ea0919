"""Whatever they are given, the readers return or raise `BayestfError`.

For a long run: ``pytest tests/data/test_fuzz.py --hypothesis-profile=long``.
"""

import contextlib
import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayestf as bt
from bayestf.cli.build import build_model
from bayestf.cli.spec import parse_spec
from tests.support import daily, yearly


def pieces(words, most):
    return st.lists(st.sampled_from(words) | st.text(max_size=2), max_size=most).map("".join)


def mutated(content, inserts):
    def apply(edits):
        result = content
        for place, length, insert in edits:
            result = result[:place] + insert + result[place + length :]
        return result

    return st.lists(st.tuples(st.integers(0, len(content)), st.integers(0, 4), inserts), min_size=1, max_size=3).map(
        apply
    )


@cache
def binary(kind):
    buffer = io.BytesIO()
    getattr(daily(last="1990-01-05"), kind)(buffer)
    return buffer.getvalue()


CELLS = [
    *',;\t "\n\r#.-|',
    "\n",
    "  ",
    "1",
    "2,5",
    "1.234",
    "1990",
    "2001-02-03",
    "NA",
    "year",
    "x",
    "1e999",
    "sep=",
    "²",
    "9" * 30,
]
FILES = st.one_of(
    st.binary(max_size=100),
    pieces(CELLS, 40).map(str.encode),
    mutated("Title\nyear,site,y\n1990,a,1.5\n1991,b,2\n1992,a,\n", pieces(CELLS, 2)).map(str.encode),
    st.sampled_from(["to_excel", "to_parquet"]).flatmap(lambda kind: mutated(binary(kind), st.binary(max_size=4))),
)


@given(FILES)
@pytest.mark.filterwarnings("ignore:Line .* has fewer cells")
def test_tables(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    with contextlib.suppress(bt.BayestfError):
        assert isinstance(bt.read_table(tmp_path / "t"), pd.DataFrame)


DATES = st.one_of(
    pieces([*"-/. T:,", "2001", "1", "02", "13", "31", "00", "Feb", "mai", "9999", "0001", "20010203", "²"], 7),
    st.none(),
    st.dates(),
    st.datetimes(),
    st.floats(),
    st.integers(),
    st.integers(0, 50_000),
    st.booleans(),
)


@given(
    st.lists(DATES, min_size=1, max_size=5),
    st.booleans(),
    st.sampled_from(["window", "lags", "parts", "time", "wide"]),
)
def test_dates(values, among_good, use):
    weather, data = daily(last="1990-02-28"), daily("1990-01-05", "1990-02-28", seed=1)
    target = data if use == "time" else weather
    column = (values + (target["date"].astype(str).tolist()[len(values) :] if among_good else values * 60))[
        : len(target)
    ]
    target["date"] = pd.Series(column, dtype=object)
    with contextlib.suppress(bt.BayestfError):
        if use == "window":
            assert bt.Window(weather, "temp", start="01-01", end="01-31").labels
        elif use == "wide":
            assert bt.Window(
                pd.DataFrame({"year": weather["date"], 1: 1.0, 2: 2.0, str(values[0]): 3.0}),
                "x",
                start="01-01",
                end="02-01",
            ).labels
        else:
            driver = bt.Lags(
                weather.assign(m=1, d=weather["date"]),
                "temp",
                name="x",
                lags=3,
                date=("date", "m", "d") if use == "parts" else "date",
            )
            assert str(bt.TransferFunction("temp ~ 1", data, time="date", drivers=[driver]))


TOKENS = [
    *"+-*/:^~()[]{},<%`'",
    "**",
    "==",
    " in ",
    " and ",
    " not ",
    "0",
    "1",
    "2",
    "1e999",
    "x",
    "g",
    "y",
    "year",
    "'a'",
    "pi",
    "log(",
    "C(",
    "I(",
    "poly(",
    "offset(",
    "scale(",
    "where(",
    "years(",
    "ref=",
    "s(",
    "k=",
    "by=",
    "bs='cc'",
    "(1 |",
    "||",
    ")",
    ")",
    " ",
]
DATA = yearly().assign(x=np.arange(29.0) % 5, g=np.tile(["a", "b"], 15)[:29])


@given(
    pieces(TOKENS, 10).map("y ~ {}".format)
    | mutated("log(y + 9) ~ poly(x, 2)*C(g, ref='a') + I(x in [1, 2]) + offset(x)", pieces(TOKENS, 2))
    | mutated("y ~ s(year, k=4, by=g) + s(x, period=5) + (1 + x | g)", pieces(TOKENS, 2))
)
def test_formulas(formula):
    with contextlib.suppress(bt.BayestfError):
        assert len(bt.TransferFunction(formula, DATA, time="year", drivers=[]).fit().predict()) == len(DATA)


SPEC = {
    "": {"title": '"t"', "seed": "1"},
    "[data]": {
        "file": '"y.csv"',
        "where": '"year > 1991"',
        "wide": "false",
        "header": "1",
        "text": "[]",
        "encoding": '"utf-8"',
    },
    "[model]": {
        "formula": '"y ~ x"',
        "time": '"year"',
        "series": '"g"',
        "ar1": "true",
        "priors": '{x = "Normal(0, 1)"}',
        "cluster": '"year"',
    },
    "[[drivers]]": {
        "file": '"w.csv"',
        "column": '"temp"',
        "start": '"01-01"',
        "end": '"06-30"',
        "end_year": "0",
        "ends": '"zero"',
        "type": '"window"',
        "missing": "[-9]",
        "date": '"date"',
        "times": '"x"',
        "transform": '"abs(temp)"',
        "name": '"n"',
    },
    "[[drivers]] ": {
        "file": '"w.csv"',
        "column": '"temp"',
        "lags": "[1, 4]",
        "anchor": '"05-01"',
        "step": '"month"',
        "max_gap": "2",
    },
    "[[drivers]]  ": {"file": '"m.csv"', "name": '"m"', "index": '"year"', "gaps": '"drop"', "anomalies": "true"},
}
VALUES = [
    "0",
    "-1",
    "9" * 18,
    "1.5",
    "nan",
    "true",
    '""',
    '"x"',
    '"g"',
    '"year"',
    '"."',
    '"\\u0000"',
    '"y.csv"',
    '"lags"',
    '"hex"',
    "[]",
    "[1, 2]",
    "[5, -9999999999]",
    '["year", "x"]',
    '["year", "year"]',
    "[[1]]",
    "{}",
    "{a = 1}",
    '{sigma = "LogUniform(1e-300, 1e300)"}',
    "2001-01-01",
]
KEYS = [(section, key) for section in SPEC for key in SPEC[section]]


def spec_text(changes):
    lines = [
        [section, *(f"{k} = {value}" for k, v in keys.items() if (value := changes.get((section, k), v)))]
        for section, keys in SPEC.items()
    ]
    return "\n".join(line for section in lines for line in section)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec")
    DATA.to_csv(path / "y.csv", index=False)
    daily().resample("MS", on="date").mean().to_csv(path / "w.csv")
    pd.DataFrame(np.random.default_rng(0).normal(size=(29, 4)), DATA["year"], list("abcd")).to_csv(path / "m.csv")
    assert build_model(parse_spec(spec_text({})), path).fit().edf > 5
    return path


@given(
    st.dictionaries(st.sampled_from(KEYS), st.sampled_from(["", *VALUES]), min_size=1, max_size=2).map(spec_text)
    | mutated(spec_text({}), pieces([*'[]"=.\n#'], 2))
)
def test_specs(folder, text):
    with contextlib.suppress(bt.BayestfError):
        assert str(build_model(parse_spec(text), folder))
