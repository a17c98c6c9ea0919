"""The interval methods of Holmes, Ward and Scheuerell's chapter, on its skipper sample."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayestf as bt
from tests.support import FIXTURES, small_model

AT = pd.DataFrame({"x": [58.0]})
SIGMA = 9.49179147457


@pytest.fixture(scope="module")
def line():
    return bt.GAM("y ~ x", pd.read_csv(FIXTURES / "skipper_sample.csv")).fit()


def ends(table):
    return table[["lower", "upper"]].iloc[0].to_numpy()


def test_student_t_is_the_default(line):
    for method in (None, "t"):
        found = line.predict(AT, method=method).iloc[0]
        assert found.drop("se").tolist() == pytest.approx([11.71981593, 1.99247975, 21.44715210], abs=1e-5)
        assert ends(line.predict(AT, interval="prediction", method=method)) == pytest.approx(
            [-9.561967, 33.001599], abs=1e-5
        )
    assert "Student's t" in line.predict(AT).attrs["uncertainty"]


def test_normal_known_sigma_and_hessian(line):
    data, half = pd.read_csv(FIXTURES / "skipper_sample.csv"), 21.44715210 - 11.71981593
    normal = half / 1.17655434
    assert np.ptp(ends(line.predict(AT, method="normal"))) / 2 == pytest.approx(normal, abs=1e-5)
    # The Hessian's variance divides by n, and not by n - 2.
    assert np.ptp(ends(line.predict(AT, method="hessian"))) / 2 == pytest.approx(normal * 0.8**0.5, abs=1e-4)
    leverage = 0.1 + (58 - data["x"].mean()) ** 2 / (9 * data["x"].var())
    assert np.ptp(ends(line.predict(AT, sigma=SIGMA))) / 2 == pytest.approx(1.959964 * SIGMA * leverage**0.5, abs=1e-5)
    assert np.ptp(ends(line.predict(AT, sigma=SIGMA))) == pytest.approx(15.51612751 + 3.60444589, abs=1e-5)


@pytest.mark.parametrize("kind", ["parametric", "residual", "case"])
def test_bootstrap_intervals(line, kind):
    draws, se = line.bootstrap(kind, 600, seed=1), line.predict(AT)["se"].item()
    if kind == "case":
        data, rng = pd.read_csv(FIXTURES / "skipper_sample.csv").to_numpy(), np.random.default_rng(0)
        plain = [np.polyval(np.polyfit(*rng.choice(data, 10).T, 1), 58) for _ in range(2000)]
        assert ends(draws.predict(AT, level=0.5)) == pytest.approx(np.quantile(plain, [0.25, 0.75]), abs=0.25 * se)
    else:
        assert draws.predict(AT)["se"].item() == pytest.approx(se, rel=0.12)
        noisy = line.predict(AT, interval="prediction")["se"].item()
        assert draws.predict(AT, interval="prediction")["se"].item() == pytest.approx(noisy, rel=0.08)


@pytest.mark.slow
def test_correction_is_the_ratio_of_t_to_z(line):
    assert line.correction(AT, n=1000, seed=1) == pytest.approx(stats.t.ppf(0.975, 8) / stats.norm.ppf(0.975), rel=0.03)


def test_correction_widens_a_transfer_function(small_fit):
    assert 0.8 < small_fit.correction(n=20, seed=1) < 1.3


def test_correction_is_declined_where_a_nugget_often_vanishes():
    rng = np.random.default_rng(1)
    east, north = rng.uniform(size=(2, 25))
    data = pd.DataFrame({"e": east, "n": north, "z": np.sin(4 * east) + np.cos(5 * north) + rng.normal(0, 0.7, 25)})
    with pytest.raises(bt.BayestfError, match="No one factor"):
        bt.GAM("z ~ 1", data, errors=bt.Matern("e", "n", nu=0.5)).fit().correction(n=40, seed=1)


def test_methods_that_do_not_suit_are_refused(line):
    with pytest.raises(bt.BayestfError, match="one variance"):
        small_model().fit().predict(method="t")
    with pytest.raises(bt.BayestfError, match="belong to a Fit"):
        line.bootstrap(n=10, seed=1).predict(method="t")
    with pytest.raises(bt.BayestfError, match="sigma must be a positive number"):
        line.predict(sigma=-1)
