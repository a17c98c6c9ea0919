"""Long calls say what they are doing, and short or silenced ones say nothing."""

import re
import sys
import threading
import time

import pytest

import bayestf as bt
from bayestf.core.errors import warn
from bayestf.core.progress import Stage, in_progress
from tests.support import small_model, walks


def test_the_time_left_follows_from_the_time_taken():
    stage = Stage("Holding out", 10, 2, time.monotonic() - 20)
    assert str(stage) == "Holding out: 20%, about 0:01:20 left"
    assert str(Stage("Seeking", None, 1200, time.monotonic() - 3)) == "Seeking: 0:00:03, 1,200 steps"


def test_a_short_call_prints_nothing_and_leaves_no_thread(monkeypatch, capsys):
    monkeypatch.setenv("BAYESTF_PROGRESS", "1")
    before = threading.active_count()
    with in_progress("Short"):
        pass
    assert not capsys.readouterr().err
    assert threading.active_count() <= before


@pytest.mark.usefixtures("impatient")
def test_fits_and_reports_show_their_stages_unless_told_not_to(capsys, tmp_path):
    model, states = small_model("unbalanced", ar1=True), bt.MARSS(walks())
    assert "Setting up the model" in capsys.readouterr().err
    fit = model.fit()
    assert re.search(r"Fitting: 0:00:\d\d; Seeking the optimum: .* steps", capsys.readouterr().err)
    fit.report(tmp_path / "report.html")
    assert re.search(r"Writing the report: .*; Holding out: \d+%, about .* left", capsys.readouterr().err)

    model.fit(progress=False).report(tmp_path / "report.html", progress=False)
    states.fit(progress=False, starts=2)
    fit.bootstrap(n=20, refit=True, progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.usefixtures("impatient")
def test_a_terminal_gets_a_bar_that_is_gone_after_an_error(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    shown = ""
    with pytest.raises(KeyError), in_progress("Work [on] $this", 4) as stage:
        stage.done = 1
        while "25%" not in shown and stage.seconds < 30:
            shown += capsys.readouterr().err
            time.sleep(0.01)
        raise KeyError
    assert "Work [on] $this: 25%" in shown
    assert "\x1b[?25h" in capsys.readouterr().err  # the cursor is back


def test_warnings_still_point_at_the_callers_line():
    with pytest.warns(bt.BayestfWarning) as caught:
        in_progress("A call")(warn)("A doubt.")
    assert caught[0].filename == __file__
