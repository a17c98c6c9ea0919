import numpy as np
import pytest

from bayestf.core.arrays import in_pieces, is_unusable, thinned


@pytest.mark.parametrize(("size", "most", "each"), [(1, 5, 1), (10, 5, 1), (999, 250, 1), (7, 100, 30), (4, 10, 50)])
def test_pieces_hold_every_item_once_within_their_cost(size, most, each):
    pieces = in_pieces(np.arange(size), most, each)
    assert np.concatenate(pieces).tolist() == list(range(size))
    assert all(len(piece) == 1 or 0 < (len(piece) - 1) * each < most for piece in pieces)


def test_thinning_keeps_even_steps():
    assert thinned(np.arange(10), 4).tolist() == [0, 3, 6, 9]
    assert thinned(np.arange(3), 4).tolist() == [0, 1, 2]


def test_unusable_values():
    assert is_unusable(np.array([0, -1e29, 1e30, -np.inf, np.nan])).tolist() == [False, False, True, True, True]
