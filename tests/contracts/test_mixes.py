"""Options mixed at random. `python -m validation mixes` runs 300 such mixes, through many more calls."""

import pytest

from validation.mixes import Trial


@pytest.mark.parametrize("seed", range(30))
def test_whatever_saves_loads_the_same(seed, tmp_path):
    trial = Trial(seed, tmp_path)
    trial.round_trip(trial.fit)
    assert not trial.faults


def test_a_variance_of_zero_leaves_the_bands_alike_in_any_units(tmp_path):
    trial = Trial(195, tmp_path)  # Sites whose years have nothing in common.
    assert trial.fit.parameters().loc["sigma", "estimate"] < 1e-3
    trial.other_units()
    assert not trial.faults
