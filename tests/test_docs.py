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
from bayestf.cli.spec import parse_spec
from bayestf.screening.screen import Screening
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = [path for path in sorted((ROOT / "bayestf").rglob("*.py")) if ">>>" in path.read_text(encoding="utf-8")]
MODULES = [".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in SOURCES]
NOT_CALLED = ("BayestfError", "BayestfWarning", "Draws", "Fit", "__version__", "priors")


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
    assert {path.name for path in tmp_path.iterdir()} == {"rainfall.html", "rainfall.nc", "fit.nc", "models", "pieces"}
    assert names["found"]["soi"] == pytest.approx(names["fit"].curve()["estimate"], abs=1e-5)


def test_specs_in_the_manual():
    specs = [parse_spec(block) for block in blocks("toml")]
    assert [driver.type for driver in specs[0].drivers] == ["window", "lags", "matrix"]
    assert specs[1].screen.responses is True


def test_every_key_of_a_spec_is_in_the_manual():
    words = set(re.findall(r"\w+", " ".join(page.read_text(encoding="utf-8") for page in PAGES)))
    sections = [kind for kind in vars(spec).values() if isinstance(kind, type) and issubclass(kind, spec.Section)]
    assert {key for section in sections for key in section.model_fields} <= words


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / (file or page.name)
            assert target.exists(), (page.name, file)
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8")) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], page.name


def signature(name, call):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(call).parameters.values() if p.name != "self"]
    return name + re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", str(inspect.Signature(plain))).replace("'", '"')


def test_the_reference_has_every_call_with_its_arguments():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    calls = {f"bt.{name}": getattr(bt, name) for name in bt.__all__ if name not in NOT_CALLED}
    assert [name for name, call in calls.items() if f"`{signature(name, call)}`" not in reference] == []
    for kind in (bt.GAM, bt.MARSS, bt.FunctionalRegression, bt.Fit, bt.Draws, Screening):
        for name, member in inspect.getmembers(kind):
            if not name.startswith("_"):
                assert f"`{signature(name, member) if callable(member) else name}`" in reference, (kind, name)


@pytest.mark.sampling
@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(module), extraglobs={"bt": bt, "pd": pd})
    assert result.attempted > 0
    assert result.failed == 0


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    folders = [ROOT, ROOT / "bayestf", ROOT / "bayestf/families", ROOT / "bayestf/numerics"]
    assert named
    assert [name for name in named if not any((folder / name).exists() for folder in folders)] == []


def test_no_folder_has_more_than_20_modules():
    assert max(Counter(path.parent for path in (ROOT / "bayestf").rglob("*.py")).values()) <= 20
