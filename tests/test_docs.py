"""The code in the README, the manual and the docstrings runs."""

import doctest
import importlib
import inspect
import re
import shutil
from collections import Counter

import pandas as pd
import pytest

import bayestf as bt
from bayestf.cli import spec
from bayestf.cli.main import main
from bayestf.cli.spec import parse_spec
from bayestf.screening.screen import Screening
from tests.support import ROOT
from validation import manual
from validation.simulators import first_analysis

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = [path for path in sorted((ROOT / "bayestf").rglob("*.py")) if ">>>" in path.read_text(encoding="utf-8")]
MODULES = [".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in SOURCES]


def blocks(language, pages):
    texts = (page.read_text(encoding="utf-8") for page in pages)
    return [block for text in texts for block in re.findall(rf"(?s)```{language}\n(.*?)```", text)]


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.copy_data(tmp_path)


@pytest.mark.sampling
@pytest.mark.usefixtures("in_a_clone")
@pytest.mark.slow
def test_the_reference_runs(tmp_path):
    names = {}
    assert len([outcome for page in manual.REFERENCE for outcome in manual.outcomes(page, names)]) > 15
    assert {path.name for path in tmp_path.iterdir()} == {"bayestf", "fit.nc", "models", "pieces"}
    assert names["found"]["soi"] == pytest.approx(names["fit"].curve()["estimate"], abs=1e-5)


def assert_alike(printed, shown):
    """The words are the same. Numbers come from random draws, which another processor can round its way to changing."""
    number = r"-?\d+(?:\.\d+)?"
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    decimals = [[float(own) for own in re.findall(number, text) if "." in own] for text in (printed, shown)]
    assert decimals[0] == pytest.approx(decimals[1], rel=0.1, abs=0.02)


@pytest.mark.usefixtures("in_a_clone")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.parent != ROOT)) for page in manual.GUIDES],
)
def test_a_guide_runs_and_gives_what_it_shows(page):
    found = list(manual.outcomes(page, {}))
    assert len(found) == page.read_text(encoding="utf-8").count("```python")
    for block, printed, picture in found:
        assert bool(picture) == bool(block["picture"])
        if block["output"] is not None:
            assert_alike(printed, block["output"])
    assert page.parent == ROOT or any(outcome.picture for outcome in found)


def test_the_first_analysis_finds_the_truth_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, source in (("chicks", "chicks"), ("weather", "chicks_weather")):
        shutil.copy(ROOT / f"models/data/simulated_{source}.csv", f"{name}.csv")
    shown = blocks("toml", [ROOT / "docs/first-analysis.md"])[0]
    with pytest.raises(SystemExit, match="0"):
        main(["init", "chicks.csv", "weather.csv"])
    written = (tmp_path / "model.toml").read_text(encoding="utf-8").replace('"01-01"', '"02-01"')
    written = written.replace('"12-31"', '"06-15"') + shown[shown.index("[labels]") :]
    assert set(shown.splitlines()) <= set(written.splitlines())

    (tmp_path / "model.toml").write_text(written + "[report]\ncross_validate = false\n", encoding="utf-8")
    with pytest.raises(SystemExit, match="0"):
        main(["run", "model.toml", "--out", "results", "--no-sample"])
    assert "No problems found" in capsys.readouterr().out
    dates, total = pd.read_csv("results/timing.csv", index_col="point"), pd.read_csv("results/totals.csv").iloc[0]
    assert dates.loc["start", "lower"] <= first_analysis.FIRST_DAY <= dates.loc["start", "upper"] < "04-20"
    assert "05-05" < dates.loc["end", "lower"] <= first_analysis.LAST_DAY <= dates.loc["end", "upper"]
    assert 0.25 < total["lower"] < first_analysis.GRAMS_PER_DEGREE < total["upper"] < 0.45
    assert pd.read_csv("results/held_out.csv").empty


def test_specs_in_the_reference():
    specs = [parse_spec(block) for block in blocks("toml", manual.REFERENCE)]
    assert [driver.type for driver in specs[0].drivers] == ["window", "lags", "matrix"]
    assert specs[1].screen.responses is True


def test_every_key_of_a_spec_is_in_the_manual():
    words = set(re.findall(r"\w+", " ".join(page.read_text(encoding="utf-8") for page in PAGES)))
    sections = [kind for kind in vars(spec).values() if isinstance(kind, type) and issubclass(kind, spec.SpecSection)]
    assert {key for section in sections for key in section.model_fields} <= words


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / (file or page.name)
            assert target.exists(), (page.name, file)
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8")) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], page.name


def test_every_public_name_is_on_a_page_of_the_api_with_a_docstring():
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/reference/api").glob("*.md"))
    listed = re.findall(r"(?m)^\.\. auto\w+:: bayestf\.([\w.]+)", text)
    assert {*bt.__all__, *(f"priors.{name}" for name in bt.priors.__all__)} - set(listed) == {"__version__", "priors"}
    for kind in (bt.GAM, bt.MARSS, bt.FunctionalRegression, bt.Fit, bt.Draws, Screening):
        members = [(name, own) for name, own in inspect.getmembers(kind) if not name.startswith("_")]
        assert [name for name, own in members if not inspect.getdoc(own)] == []


@pytest.mark.sampling
@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(module), extraglobs={"bt": bt, "pd": pd})
    assert result.attempted > 0
    assert result.failed == 0


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    folders = [ROOT, ROOT / "bayestf", ROOT / "bayestf/engines", ROOT / "bayestf/numerics"]
    assert named
    assert [name for name in named if not any((folder / name).exists() for folder in folders)] == []


def test_no_folder_has_more_than_20_modules():
    assert max(Counter(path.parent for path in (ROOT / "bayestf").rglob("*.py")).values()) <= 20
