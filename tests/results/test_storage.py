import json
import os
import subprocess
import sys

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.engines.regression.prediction.rows import rows_of
from bayestf.io import netcdf
from tests.support import FIXTURES, LAYOUTS, STRUCTURES, daily, small_model, small_tables, yearly
from validation.simulators.panels import model_of


def assert_same_result(loaded, saved):
    assert type(loaded) is type(saved)
    assert loaded.summary() == saved.summary()
    assert loaded.params.equals(saved.params)
    pd.testing.assert_frame_equal(
        loaded.predict(interval="prediction"), saved.predict(interval="prediction"), check_exact=True
    )


@settings(max_examples=12)
@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from(STRUCTURES),
    st.booleans(),
    st.booleans(),
    st.sampled_from([None, "residual", "hessian"]),
)
def test_a_loaded_result_predicts_exactly_as_the_saved_one(tmp_path, layout, errors, ar1, own_drivers, kind):
    fit = small_model(layout, errors=errors, ar1=ar1, own_drivers=own_drivers).fit()
    result = fit.bootstrap(kind, n=50, seed=1) if kind else fit
    assert_same_result(bt.load(result.save(tmp_path / "result.nc")), result)


def test_a_two_level_index_survives(tmp_path):
    data, c = small_tables()
    fit = model_of(data.set_index(["year", "site"]), c).fit()
    assert_same_result(bt.load(fit.save(tmp_path / "fit.nc")), fit)


def test_every_option_survives(tmp_path):
    weather = daily().drop(index=[425])
    data = (
        yearly()
        .assign(
            seen=lambda t: pd.to_datetime(t["year"].astype(str) + "-05-20"),
            soil=lambda t: pd.Categorical(np.where(t["year"] % 2, "b/c", "a"), ["b/c", "a"]),
            wet=lambda t: t["year"] % 3 == 0,
            size=lambda t: pd.array(t["year"] % 7, "Int64"),
            decade=lambda t: t["year"] // 10,
        )
        .set_axis([f"r{i}" for i in range(29)])
    )
    drivers = [
        bt.Window(
            weather,
            "temp",
            start="02-01",
            end="03-15",
            step="week",
            aggregate="sum",
            gaps="interpolate",
            anomalies=True,
            transform="abs(temp)",
        ),
        bt.Lags(
            weather,
            "temp",
            name="a/b",
            lags=range(2, 9),
            anchor="seen",
            ends=("free", "zero"),
            missing=[-999],
        ),
    ]
    model = bt.TransferFunction(
        "y ~ soil + wet + scale(size)",
        data,
        time="year",
        drivers=drivers,
        cluster="decade",
        priors={"wet": bt.priors.Normal(0, 1)},
    )
    for fit in (model.fit("ml", smoothing={"temp": 10}), model.without("wet").without("a/b").fit()):
        loaded = bt.load(fit.save(tmp_path / "fit.nc"))
        assert_same_result(loaded, fit)
        assert loaded.test("temp", seed=1) == fit.test("temp", seed=1)
        assert loaded.model.fit().summary() == fit.model.fit().summary()
        assert loaded.predict(data, {"temp": daily(seed=1)}).equals(fit.predict(data, {"temp": daily(seed=1)}))


@pytest.mark.sampling
def test_draws_open_in_arviz_and_predict_in_a_fresh_process(small_posterior, tmp_path):
    import arviz as az

    path = small_posterior.save(tmp_path / "posterior.nc")
    assert_same_result(bt.load(path), small_posterior)
    saved = az.summary(az.from_netcdf(path))
    assert saved.equals(az.summary(small_posterior.idata).loc[saved.index])
    assert_allclose(
        az.loo(bt.load(path).idata, pointwise=True).pareto_k,
        az.loo(small_posterior.idata, pointwise=True).pareto_k,
    )
    code = "import sys, bayestf as bt; print(bt.load(sys.argv[1]).predict().to_numpy().tolist(), 'pymc' in sys.modules)"
    output = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True).stdout
    assert output == f"{small_posterior.predict().to_numpy().tolist()} False\n"


@pytest.mark.sampling
@pytest.mark.parametrize("name", [path.stem for path in sorted(FIXTURES.glob("format_1_*.nc"))])
@pytest.mark.filterwarnings("ignore:Filled in 'temp'")
@pytest.mark.filterwarnings("ignore:This prediction extrapolates")
def test_version_1_files_still_open(name, tmp_path):
    import arviz as az

    result, expected = (
        bt.load(FIXTURES / f"{name}.nc"),
        json.loads((FIXTURES / "format_1.json").read_text())[name],
    )
    if name in ("format_1_counts_nuts", "format_1_hurdle"):
        # That release predicted the response at the mean of the linear predictor, and not the mean response.
        parts = [result.presence, result.positive] if name == "format_1_hurdle" else [result]
        rows = rows_of(parts[0]._engine.fitted)[:3]
        typical = [part._engine.fitted.link.inverse(part.predict(rows, scale="link")["estimate"]) for part in parts]
        assert_allclose(np.prod(typical, axis=0), np.array(expected["predict"])[:, 0], rtol=1e-9)
    else:
        assert_allclose(result.predict(interval="prediction")[:3], expected["predict"], rtol=1e-9)
    assert_allclose(result.params["estimate"], expected["params"], rtol=1e-9)
    observed = az.from_netcdf(FIXTURES / f"{name}.nc")["observed_data"]
    assert max(values.size for values in observed.values()) == len(result.predict())
    assert "Methods" in result.report(tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [path.stem for path in sorted(FIXTURES.glob("format_[2-4]_*.nc"))])
def test_files_of_later_versions_still_open(name):
    recorded = FIXTURES / f"format_{name.split('_')[1]}.json"
    result, expected = bt.load(FIXTURES / f"{name}.nc"), json.loads(recorded.read_text())[name]
    if "predict" in expected:
        columns = len(expected["predict"][0])  # an event's intervals come from draws, so only its estimate is kept
        assert_allclose(result.predict(interval="prediction").iloc[:3, :columns], expected["predict"], rtol=1e-7)
    if "curve" in expected:
        assert_allclose(result.curve("temp" if "driven" in name else "c")["estimate"], expected["curve"], rtol=1e-7)
    assert_allclose(result.params["estimate"], expected["params"], rtol=1e-9)


def test_a_version_1_fit_keeps_its_estimates_and_refits_as_today():
    old = bt.load(FIXTURES / "format_1_fit.nc")
    stored = netcdf.read(FIXTURES / "format_1_fit.nc")[1]["bayestf_estimate"]
    fitted = old._engine.fitted
    assert_allclose(fitted.conditional.latent(), stored["mean"], atol=1e-9)
    assert_allclose(fitted.uncertainty().cov, stored["bayesian_cov"])
    assert not fitted.latent.refined
    assert old.model.fit()._engine.fitted.latent.refined


def entries(plain, path=()):
    """Every value of nested JSON, under its path of keys."""
    if not isinstance(plain, dict | list):
        return {path: plain}
    items = plain.items() if isinstance(plain, dict) else enumerate(plain)
    return {own: value for key, part in items for own, value in entries(part, (*path, key)).items()}


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format_*.nc")), ids=lambda path: path.stem)
def test_saving_again_keeps_every_key_and_array(path, tmp_path):
    """Renaming a field or a class must not rename what is saved."""
    (old, old_groups), (new, new_groups) = netcdf.read(path), netcdf.read(bt.load(path).save(tmp_path / "again.nc"))
    saved = entries(new)
    has_since = any("since" in key and value for key, value in entries(old).items())  # it migrates to outside="zero"
    kept = {key: value for key, value in entries(old).items() if "outside" not in key or not has_since}
    assert {key: saved.get(key, "absent") for key in kept} == pytest.approx(kept, nan_ok=True)
    for name, group in old_groups.items():
        assert set(group.variables) <= set(new_groups[name].variables), name


@pytest.fixture
def saved(small_fit, tmp_path):
    return small_fit.save(tmp_path / "fit.nc")


def test_damage_is_noticed(saved):
    whole, rng = saved.read_bytes(), np.random.default_rng(0)
    flipped = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in rng.integers(len(whole) - 50, size=20)]
    for content in (b"", b"year,y\n", whole[:100], whole[: len(whole) // 2], whole[:-500], *flipped):
        saved.write_bytes(content)
        with pytest.raises(bt.BayestfError, match="damaged"):
            bt.load(saved)
    with pytest.raises(bt.BayestfError, match="no such file"):
        bt.load(saved.with_name("other.nc"))


def test_newer_and_foreign_files(saved):
    with h5netcdf.File(saved, "a") as file:
        file.attrs["bayestf_format"] = 99
    with pytest.raises(bt.BayestfError, match=r"format version 99.*upgrade"):
        bt.load(saved)
    h5netcdf.File(saved, "w").close()
    with pytest.raises(bt.BayestfError, match="not a saved bayestf result"):
        bt.load(saved)


def test_a_formula_in_a_file_runs_no_code(saved):
    marker = saved.with_name("marker")
    with h5netcdf.File(saved, "a") as file:
        description = json.loads(file.attrs["bayestf_model"]) | {"formula": f"y ~ I(open('{marker}', 'w'))"}
        file.attrs["bayestf_model"] = json.dumps(description)
    with pytest.raises(bt.BayestfError, match="not a known function"):
        bt.load(saved)
    assert not marker.exists()


@pytest.mark.skipif(os.name != "posix", reason="uses a limit on file size, and a signal")
@pytest.mark.parametrize(
    ("fault", "outcome"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))", "cannot be written"),
        ("os.fsync = lambda _: os.kill(os.getpid(), 9)", ""),
    ],
)
def test_a_full_disk_or_a_kill_leaves_the_earlier_file_whole(saved, fault, outcome):
    before = saved.read_bytes()
    code = "import os, resource, sys, bayestf as bt; new = bt.load(sys.argv[1]).bootstrap();"
    code += f"{fault}; new.save(sys.argv[1])"
    run = subprocess.run([sys.executable, "-B", "-c", code, saved], capture_output=True, text=True)
    assert run.returncode == (1 if outcome else -9)
    assert outcome in run.stderr
    assert saved.read_bytes() == before
    assert not outcome or list(saved.parent.iterdir()) == [saved]


def test_a_saved_file_keeps_its_labels_its_account_and_its_doubts(tmp_path):
    result = bt.load(FIXTURES / "format_3_labelled_download.nc")
    assert "GHCN" in str(result.model)
    assert "readings" in [finding.kind for finding in result.check()]
    assert "Größe (mm)" in result.report(tmp_path / "report.html", cross_validate=False).read_text(encoding="utf-8")
