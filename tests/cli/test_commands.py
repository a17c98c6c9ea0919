import io
import re
from html.parser import HTMLParser

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.cli.build import build_marss, build_model
from bayestf.cli.main import main
from bayestf.cli.spec import read_spec
from tests.support import ROOT, small_tables

SPEC = (ROOT / "bayestf/data/examples/model.toml").read_text()


def command(*arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code


@pytest.fixture
def folder(tmp_path):
    for name, table in bt.example_data().items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "model.toml").write_text(SPEC)
    return tmp_path


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.sampling
def test_demo(tmp_path, capsys):
    assert command("demo", "--out", tmp_path) == 0
    assert "Higher soi" in capsys.readouterr().out
    page = Page(tmp_path / "report.html")
    assert re.search(
        r"(?s)Higher soi.*higher log\(rain_mm\).*has not seen.*RE 0\.1.*NUTS.*Methods\s+We modelled[^\n]*\s*$",
        page.text,
    )
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert len(pd.read_csv(tmp_path / "bands.csv")) == 5
    assert_allclose(
        pd.read_csv(tmp_path / "curves.csv")["estimate"], bt.load(tmp_path / "result.nc").curve()["estimate"]
    )
    (tmp_path / "model.toml").write_text(SPEC + "# my changes\n")
    assert command("demo", "--out", tmp_path) == 2
    assert "would overwrite" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:This prediction extrapolates")
def test_a_spec_has_a_modifier_and_scenarios(tmp_path):
    assert command("run", ROOT / "models/australia_drift.toml", "--out", tmp_path, "--no-sample") == 0
    change = bt.load(tmp_path / "result.nc").scenario({"soi": "soi + 10"})
    assert_allclose(pd.read_csv(tmp_path / "scenarios.csv")[list(change)][:1], change)
    assert "A La Niña year" in Page(tmp_path / "report.html").text
    assert pd.read_csv(tmp_path / "modified_curves.csv")["estimate"].notna().all()


def test_an_interrupt_keeps_the_fast_fit_which_predicts(folder, monkeypatch, capsys, rainfall_fit):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bt.TransferFunction, "sample", interrupt)
    assert command("run", folder / "model.toml", "--out", folder / "out") != 0
    assert "Methods" in Page(folder / "out/report.html").text
    (folder / "new.csv").write_text("Year;State\n2031;Victoria\n")
    weather = bt.example_data()["soi"][-24:].assign(date=pd.date_range("2030-01", periods=24, freq="MS"))
    weather.to_csv(folder / "future.csv", index=False, sep=";", decimal=",")
    capsys.readouterr()
    assert (
        command(
            "predict",
            folder / "out/result.nc",
            folder / "new.csv",
            "--driver",
            f"soi={folder / 'future.csv'}",
        )
        == 0
    )
    output = capsys.readouterr()
    assert_allclose(
        pd.read_csv(io.StringIO(output.out)).iloc[:, 2:],
        rainfall_fit.predict(pd.DataFrame({"year": [2005], "state": "Victoria"})),
    )
    assert "confidence intervals" in output.err
    assert command("predict", folder / "out/result.nc", folder / "new.csv") == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "start_year",
            "startyear",
            "driver 1 (a window) has an unknown key 'startyear'. Did you mean 'start_year'?",
        ),
        ("formula =", "formla =", "[model] has an unknown key 'formla'. Did you mean 'formula'?"),
        ("[[drivers]]", "[[driver]]", "Did you mean 'drivers'?"),
        ("[[drivers]]", "[drivers]", "its own [[drivers]] section"),
        ('errors = "auto"', 'criterion = "ml"', "It belongs in [fit]"),
        ('time = "year"', "", "[model] needs the key 'time'"),
        ("end_year = 0", 'end_year = "0"', "end_year = '0' is not valid"),
        ('"soi.csv"', "soi.csv", "not valid TOML"),
        ('"soi.csv"', '"enso.csv"', "enso.csv cannot be opened"),
        ('column = "soi"', 'column = "sio"', "Did you mean 'soi'?"),
        ("log(rain_mm) ~ 1", "rain_mm ~ I(__import__('os'))", "not a known function"),
        ('errors = "auto"', 'priors = {sigma = "exit(1)"}', "HalfNormal(sigma)"),
        ('"rainfall.csv"', '"rainfall.csv"\nwhere = "state == \'Victora\'"', "Did you mean 'Victoria'?"),
    ],
)
def test_bad_specs_end_in_one_message(folder, capsys, old, new, message):
    (folder / "model.toml").write_text(SPEC.replace(old, new))
    assert command("run", folder / "model.toml", "--out", folder / "out") == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def test_wide_responses_and_a_spec_saved_by_notepad(folder, rainfall_fit):
    bt.example_data()["rainfall"].pivot(index="year", columns="state", values="rain_mm").to_csv(folder / "rainfall.csv")
    (folder / "model.toml").write_text(SPEC.replace("[data]", "[data]\nwide = true"), encoding="utf-16", newline="\r\n")
    assert build_model(read_spec(folder / "model.toml"), folder).fit().curve().equals(rainfall_fit.curve())


def test_users_text_stays_text(tmp_path):
    names = {"s1": "=HYPERLINK(1)", "s2": "<script>alert(1)</script>", "s3": r"$\nosuch{$ {{7*7}};@x"}
    data, c = small_tables()
    data.replace({"site": names}).rename(columns={"y": r"$\y{$"}).to_csv(tmp_path / "y.csv", index=False)
    c.add_prefix(r"$\bad$").rename_axis("year").to_csv(tmp_path / "c.csv")
    (tmp_path / "m.toml").write_text(
        "title = '<iframe src=x>'\n[data]\nfile = 'y.csv'\n"
        "[model]\nformula = '`$\\y{$` ~ b'\ntime = 'year'\nseries = 'site'\n"
        "[[drivers]]\nfile = 'c.csv'\nname = '+<b>$^$'\nindex = 'year'\ntimes = 'b'\n"
    )
    assert command("run", tmp_path / "m.toml", "--out", tmp_path / "out", "--no-sample") == 0
    page = Page(tmp_path / "out/report.html")
    assert not page.tags & {"script", "iframe", "b"}
    assert all(name in page.text for name in (*names.values(), "<iframe src=x>"))
    for path in (tmp_path / "out").glob("*.csv"):
        assert not re.search(r"(?m)(^|[,;])\"?([=+@]|-[^0-9])", path.read_text(encoding="utf-8-sig")), path.name
    assert "'=HYPERLINK(1)" in (tmp_path / "out/residuals.csv").read_text()


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("australia", 0.005, 0.016),
        ("blueberry", -6, -4),
        ("chicago", -0.007, -0.003),
        ("simulated_cod", 0.6, 1.6),
    ],
)
def test_shipped_specs_find_the_known_effect(name, low, high):
    path = ROOT / "models" / f"{name}.toml"
    assert low < build_model(read_spec(path), path.parent).fit().total()["estimate"].item() < high


def test_recruitment_falls_after_five_months_and_recovers():
    fit = build_model(read_spec(ROOT / "models/recruitment.toml"), ROOT / "models").fit()
    assert fit.params.loc["soi_numerator[0]", "upper"] < 0
    assert 0.6 < fit.params.loc["soi_denominator[1]", "estimate"] < 0.9


@pytest.mark.slow
def test_the_seven_states_differ_and_their_curves_are_written(tmp_path):
    assert command("run", ROOT / "models/australia_states.toml", "--out", tmp_path, "--no-sample") == 0
    assert pd.read_csv(tmp_path / "series_curves.csv").groupby("series").size().tolist() == [24] * 7
    assert "own curves differ from it" in Page(tmp_path / "report.html").text


def test_a_spatial_spec_runs_and_kriges(tmp_path):
    assert command("run", ROOT / "models/meuse.toml", "--out", tmp_path, "--no-sample") == 0
    assert "log(zinc) falls with dist" in Page(tmp_path / "report.html").text
    assert [len(pd.read_csv(tmp_path / f"{name}.csv")) for name in ("smooths", "variogram", "held_out")] == [
        100,
        15,
        155,
    ]
    grid, parts = ROOT / "models/data/meuse_grid.csv", {}
    for part in ("total", "smooth", "field"):
        assert command("predict", tmp_path / "result.nc", grid, "--part", part, "--out", tmp_path / "grid.csv") == 0
        parts[part] = pd.read_csv(tmp_path / "grid.csv")["estimate"]
    assert_allclose(parts["total"], parts["smooth"] + parts["field"])


def test_the_simulated_survey_gives_back_its_covariance():
    table = build_model(read_spec(ROOT / "models/simulated_survey.toml"), ROOT / "models").fit().parameters(0.99)
    for name, truth in {"sigma2": 1, "range": 0.09, "nu": 2, "nugget": 0.1}.items():
        assert table.loc[name, "lower"] < truth < table.loc[name, "upper"]


def test_rows_keep_their_numbers_in_the_file_after_where(folder):
    rain = bt.example_data()["rainfall"]
    rain.assign(rain_mm=rain["rain_mm"].mask(rain.index == 300, 0)).to_csv(folder / "rainfall.csv", index=False)
    (folder / "model.toml").write_text(SPEC.replace("[data]", '[data]\nwhere = "year > 1950"'))
    with pytest.raises(bt.BayestfError, match=r"row 301 \(1976"):
        build_model(read_spec(folder / "model.toml"), folder)


def test_predict_leaves_its_input_as_it_is(tmp_path, rainfall_fit):
    saved, new = rainfall_fit.save(tmp_path / "fit.nc"), tmp_path / "new.csv"
    new.write_text("year,state,note\n2001,Victoria,007\n2002,Victoria,1.50\n")
    assert command("predict", saved, new, "--out", new) == 2
    assert command("predict", saved, new, "--out", tmp_path / "out.csv") == 0
    assert list(pd.read_csv(tmp_path / "out.csv", dtype=str)["note"]) == ["007", "1.50"]


@pytest.mark.slow
def test_a_marss_spec_runs_and_forecasts(tmp_path, capsys):
    spec = (ROOT / "models/nile.toml").read_text().replace("data/", f"{(ROOT / 'models/data').as_posix()}/")
    (tmp_path / "model.toml").write_text(spec + "[bootstrap]\nn = 20\n")
    assert command("run", tmp_path / "model.toml", "--out", tmp_path, "--no-sample") == 0
    assert "X.Flow fell from 1871 to 1970" in Page(tmp_path / "report.html").text
    (tmp_path / "new.csv").write_text("year\n1975\n")
    assert command("predict", tmp_path / "result.nc", tmp_path / "new.csv", "--out", tmp_path / "out.csv") == 0
    assert_allclose(
        pd.read_csv(tmp_path / "out.csv").iloc[0, 1:].astype(float),
        pd.read_csv(tmp_path / "forecast.csv").iloc[4, 1:6].astype(float),
    )
    (tmp_path / "model.toml").write_text(spec.replace('U = "zero"', "Q = [[1, 0], [0, 1]]"))
    assert command("run", tmp_path / "model.toml", "--out", tmp_path) == 2
    assert "Q must be 1 × 1" in capsys.readouterr().err


def test_the_blood_counts_are_filled_in():
    filled = build_marss(read_spec(ROOT / "models/blood.toml"), ROOT / "models").fit(starts=2).filled()
    assert (filled["se"] > 0).sum() == 3 * 37
    assert filled.loc["hematocrit", "estimate"].between(22, 37).all()


def test_a_functional_spec_runs_and_predicts_from_new_curves(tmp_path):
    spec = (ROOT / "models/growth.toml").read_text().replace("data/", f"{(ROOT / 'models/data').as_posix()}/")
    (tmp_path / "model.toml").write_text(spec + "[bootstrap]\nn = 20\n")
    assert command("run", tmp_path / "model.toml", "--out", tmp_path, "--no-sample") == 0
    fit, heights = bt.load(tmp_path / "result.nc"), pd.read_csv(ROOT / "models/data/growth_heights.csv")
    assert_allclose(pd.read_csv(tmp_path / "difference.csv")["estimate"], fit.difference()["estimate"])
    heights.query("child == 'boy01' and age <= 12").assign(child="new").to_csv(tmp_path / "own.csv", index=False)
    (tmp_path / "new.csv").write_text("child,sex\nnew,male\n")
    options = ["--curves", tmp_path / "own.csv", "--out", tmp_path / "out.csv"]
    assert command("predict", tmp_path / "result.nc", tmp_path / "new.csv", *options) == 0
    assert pd.read_csv(tmp_path / "out.csv")["estimate"].item() == pytest.approx(fit.predict()["estimate"].iloc[0])

    assert len(pd.read_csv(tmp_path / "held_out.csv")) == len(fit.predict())
    (tmp_path / "model.toml").write_text(spec + "[bootstrap]\nkinds = []\n[report]\ncross_validate = false\n")
    assert command("run", tmp_path / "model.toml", "--out", tmp_path, "--no-sample") == 0
    assert pd.read_csv(tmp_path / "held_out.csv").empty
