"""Row order, labels and units change no conclusion."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayestf as bt
from tests.support import LAYOUTS, STRUCTURES, small_tables
from validation.simulators.panels import model_of

OPTIONS = st.fixed_dictionaries({"errors": st.sampled_from(STRUCTURES), "ar1": st.booleans(), "shrink": st.booleans()})
TABLES = st.builds(small_tables, st.sampled_from(LAYOUTS), st.integers(0, 1000), periods=st.just(40))


def assert_same_conclusions(first, second, factor=1.0):
    for simultaneous in (False, True):
        curve = first.curve(simultaneous=simultaneous)
        assert_allclose(second.curve(simultaneous=simultaneous) / factor, curve, atol=2e-3 * curve["se"].max())
    assert second.edf == pytest.approx(first.edf, abs=1e-3)
    assert second.test(seed=1).statistic == pytest.approx(first.test(seed=1).statistic, abs=1e-3)


@settings(max_examples=20)
@given(
    TABLES,
    OPTIONS,
    st.lists(st.text("abXY09é$<_", min_size=1), min_size=3, max_size=3, unique=True),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore:.*different series")
def test_row_order_and_series_labels(tables, options, labels, seed):
    data, c = tables
    other = data.sample(frac=1, random_state=seed).replace({"site": dict(zip(["s1", "s2", "s3"], labels, strict=True))})
    assert_same_conclusions(model_of(data, c, **options).fit(), model_of(other, c[::-1], **options).fit())


@settings(max_examples=20)
@given(
    TABLES,
    OPTIONS,
    st.sampled_from(["reml", "gcv", "cv"]),
    st.floats(-6, 6),
    st.floats(-6, 6),
    st.floats(-300, 300),
)
@pytest.mark.filterwarnings("ignore:The published GCV")
def test_units_of_response_and_driver(tables, options, criterion, log_y, log_x, origin):
    (data, c), y_unit, x_unit = tables, 10**log_y, 10**log_x
    other = model_of(data.assign(y=y_unit * (data["y"] + origin)), x_unit * (c + origin), **options)
    assert_same_conclusions(model_of(data, c, **options).fit(criterion), other.fit(criterion), y_unit / x_unit)


def test_noise_times_1000_has_the_same_pvalue():
    data, c = small_tables(effect=0)
    pvalues = {model_of(data.assign(y=data["y"] * unit), c).fit().test(seed=1).pvalue for unit in (1, 1000)}
    assert len(pvalues) == 1


@pytest.mark.sampling
def test_the_posterior_density_does_not_depend_on_units():
    from bayestf.inference.target import Target

    data, c = small_tables("replicated")
    targets = [
        Target(model_of(data.assign(y=data["y"] * unit), c / unit)._specification.regression) for unit in (1, 1e4)
    ]
    points = np.random.default_rng(0).normal(size=(5, 9))
    assert np.ptp([targets[0](x)[0] - targets[1](x)[0] for x in points]) < 1e-3


def test_the_callers_tables_are_neither_changed_nor_shared():
    tables = bt.example_data()
    rain, soi = tables["rainfall"].set_index("year"), tables["soi"]
    before = rain.copy(), soi.copy()
    model = bt.TransferFunction(
        "rain_mm ~ 1",
        rain,
        time="year",
        series="state",
        drivers=[bt.Window(soi, "soi", start="01-01", end="12-31")],
    )
    predicted = model.fit().predict()
    pd.testing.assert_frame_equal(rain, before[0])
    pd.testing.assert_frame_equal(soi, before[1])
    rain.iloc[:, 0], soi.iloc[:, 1] = "Nowhere", 0.0
    assert model.fit().predict().equals(predicted)
