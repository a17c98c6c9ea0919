"""The code in the README, the manual, the notebook and the docstrings runs."""

import doctest
import importlib
import json
import re
import shutil

import pandas as pd
import pytest

import bayestf as bt
from bayestf.cli.spec import parse_spec
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    texts = (page.read_text(encoding="utf-8") for page in PAGES)
    return [block for text in texts for block in re.findall(rf"(?s)```{language}\n(.*?)```", text)]


@pytest.mark.sampling
def test_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "models", "models")
    names = {}
    for block in blocks("python"):
        exec(block, names)
    assert {path.name for path in tmp_path.iterdir()} == {"rainfall.html", "rainfall.nc", "fit.nc", "models"}
    assert names["found"]["soi"] == pytest.approx(names["fit"].curve()["estimate"], abs=1e-5)


def test_spec_in_the_manual():
    assert [driver.type for driver in parse_spec(*blocks("toml")).drivers] == ["window", "lags", "matrix"]


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.sampling
def test_notebook(monkeypatch):
    monkeypatch.chdir(ROOT / "notebooks")
    names = {}
    for cell in json.loads((ROOT / "notebooks/blueberry.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["post"].total()["upper"].item() < 0


@pytest.mark.parametrize("module", ["api.gam", "api.marss", "api.transfer", "core.forms", "data.drivers", "data.wide"])
def test_docstrings(module):
    result = doctest.testmod(importlib.import_module(f"bayestf.{module}"), extraglobs={"bt": bt, "pd": pd})
    assert result.attempted > 0
    assert result.failed == 0
