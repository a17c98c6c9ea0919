import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.io.downloads.layouts import chronology_lines, ring_lines, write

WIDTHS = np.random.default_rng(0).integers(20, 400, 37)
HEADER = ["ABC    1 A simulated site", "ABC    2 Nowhere      Oak    100M  4000-10530    __    1983 2019", "ABC    3"]


@pytest.mark.parametrize("header", [[], HEADER])
@pytest.mark.parametrize(("mark", "mm"), [(999, 0.01), (-9999, 0.001)])
@pytest.mark.parametrize(("name", "first"), [("ABC011", 1983), ("12345678", 1990), ("OLD1", -1015), ("A 1", -20)])
def test_widths(header, mark, mm, name, first, tmp_path):
    lines = [*header, *ring_lines(name, first, WIDTHS, mark), *ring_lines("ABC2", 2001, [0, 7, -999, 5], 999)]
    table = bt.read_rings(write(tmp_path, lines, "site.rwl"))
    assert list(table) == ["year", "series", "age", "width"]
    assert_allclose(table["width"], [*(mm * WIDTHS), 0, 0.07, np.nan, 0.05])
    assert list(table["year"]) == [*range(first, first + 37), *range(2001, 2005)]
    assert list(table["age"]) == [*range(1, 38), *range(1, 5)]
    assert list(table["series"].unique()) == [name, "ABC2"]


def test_999_is_a_width_in_thousandths_and_tabs_may_part_the_cells(tmp_path):
    lines = ["\t".join(line.split()) for line in ring_lines("A", 1988, [500, 999, 999, 700], -9999)]
    assert list(bt.read_rings(write(tmp_path, lines))["width"]) == [0.5, 0.999, 0.999, 0.7]


def test_chronologies(tmp_path):
    lines = [*HEADER, *chronology_lines(1983, 3 * WIDTHS), "ABC001  37  .213  .301  .255  1.000"]
    table = bt.read_rings(write(tmp_path, lines))
    assert_allclose(table[["year", "index", "depth"]], np.column_stack([range(1983, 2020), 0.003 * WIDTHS, [12] * 37]))
    both = [*chronology_lines(1983, WIDTHS, "STD"), *chronology_lines(1984, WIDTHS, "RES")]
    assert list(bt.read_rings(write(tmp_path, both))["series"].unique()) == ["ABC001 STD", "ABC001 RES"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda lines: lines[:-1], "Line 4 ends A in 2019 without 999"),
        (lambda lines: lines[:2] + lines[3:], "Line 2 ends A in 1999"),
        (lambda lines: lines + lines, "From line 6, A has the year 1983 again"),
        (lambda lines: [lines[0][:20] + "x" + lines[0][21:], *lines[1:]], "Line 1 "),
        (lambda lines: [*lines[:2], "a note", *lines[2:]], "Line 3 "),
        (lambda lines: ["year,width", "2001,3"], "Line 1 "),
    ],
)
def test_damage_is_named(change, words, tmp_path):
    with pytest.raises(bt.BayestfError, match=f"{words}.*layouts known"):
        bt.read_rings(write(tmp_path, change(list(ring_lines("A", 1983, WIDTHS, 999))), "site.rwl"))


@pytest.mark.parametrize("lines", [list(ring_lines("A", 1983, WIDTHS, 999)), list(chronology_lines(1983, WIDTHS))])
def test_other_readers_point_here_and_damage_raises_only_our_error(lines, tmp_path):
    for reader in (bt.read_table, bt.read_weather):
        with pytest.raises(bt.BayestfError, match=r"bt\.read_rings"):
            reader(write(tmp_path, lines))
    rng, whole = np.random.default_rng(0), "\n".join(HEADER + lines)
    for _ in range(150):
        place, put = rng.integers(len(whole)), rng.choice(["", "\n", "-", "9999", " ", "x", ".", "\t", "-9999"])
        try:
            assert len(bt.read_rings(write(tmp_path, [whole[:place] + put + whole[place + rng.integers(9) :]])))
        except bt.BayestfError as error:
            assert "ine " in str(error)


REAL = Path(os.environ.get("BAYESTF_REFERENCE_DIR", "")) / "data" / "unshipped"


@pytest.mark.skipif(not REAL.is_dir(), reason="BAYESTF_REFERENCE_DIR is not set")
@pytest.mark.parametrize("name", ["ca533.rwl", "co021.rwl"])
def test_real_files_agree_with_a_reading_by_columns(name):
    wide = pd.read_fwf(REAL / name, widths=[8, 4] + [6] * 10, header=None, dtype={0: str})
    long = wide.melt([0, 1]).dropna().query("value != 999")
    theirs = pd.Series(
        long["value"].to_numpy() / 100, [long[0], long[1] + long["variable"].astype(int) - 2]
    ).sort_index()
    ours = bt.read_rings(REAL / name).set_index(["series", "year"])["width"].sort_index()
    assert list(ours.index) == list(theirs.index)
    assert_allclose(ours, theirs)
