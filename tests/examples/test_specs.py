"""The demo and every spec run from an installed wheel, and their reports open in headless Chromium."""

import os
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import sync_playwright

from tests.support import ROOT

# Each picture's size, and the share of its pixels that are not white.
PICTURES = """() => [...document.images].map(image => {
    const canvas = new OffscreenCanvas(image.naturalWidth || 1, image.naturalHeight || 1).getContext("2d");
    if (image.naturalWidth) canvas.drawImage(image, 0, 0);
    const pixels = new Uint32Array(canvas.getImageData(0, 0, canvas.canvas.width, canvas.canvas.height).data.buffer);
    const ink = pixels.filter(pixel => pixel !== 0xffffffff).length / pixels.length;
    return {alt: image.alt, width: image.naturalWidth, shown: image.width, ink};
})"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    subprocess.run([folder / "venv/bin/pip", "install", "--quiet", *folder.glob("*.whl")], check=True)
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def command(*arguments):
        options = {"cwd": folder, "env": environment | {"OPENBLAS_NUM_THREADS": "1"}}
        run = subprocess.run([folder / "venv/bin/bayestf", *arguments], capture_output=True, text=True, **options)
        assert run.returncode == 0, run.stderr

    return command


@pytest.fixture(scope="module")
def opened():
    """Gives a page's finding, its pictures, what else it asked for, and its errors."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), chromium_sandbox=os.geteuid() > 0
        )

        def look(path):
            page, requests, errors = browser.new_page(offline=True), [], []
            page.on("request", lambda request: requests.append(request.url))
            page.on("console", lambda message: message.type in ("error", "warning") and errors.append(message.text))
            page.on("pageerror", errors.append)
            page.goto(path.as_uri())
            others = [url for url in requests if url != path.as_uri() and not url.startswith("data:")]
            return page.inner_text("#finding"), page.evaluate(PICTURES), others, errors

        yield look


def assert_whole(seen, least):
    finding, pictures, requests, errors = seen
    assert (requests, errors) == ([], [])
    assert len(finding) > 50
    assert len(pictures) >= least
    for picture in pictures:
        assert picture["alt"] and picture["width"] > 400 and picture["shown"] > 300 and 0.01 < picture["ink"] < 0.95


def test_demo(installed, opened, tmp_path):
    installed("demo", "--out", tmp_path)
    assert_whole(opened(tmp_path / "report.html"), 4)


@pytest.mark.parametrize("spec", sorted(ROOT.glob("models/*.toml")), ids=lambda path: path.stem)
def test_spec(spec, installed, opened, tmp_path):
    installed("run", spec, "--out", tmp_path)
    assert_whole(opened(tmp_path / "report.html"), 1 if "[screen]" in spec.read_text(encoding="utf-8") else 4)


def test_a_page_that_wants_another_file_is_noticed(opened, tmp_path):
    (tmp_path / "page.html").write_text('<p id="finding">Text</p><img src="absent.png">')
    _, (picture,), requests, errors = opened(tmp_path / "page.html")
    assert requests and errors and picture["width"] == 0
