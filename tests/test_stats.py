"""Reading a map of errors between its pixels."""

import numpy as np
import pytest
from helpers import rng
from scipy import ndimage

from sfftcore import stats


def test_an_error_between_pixels_equals_scipys_linear_interpolation():
    errors = rng().uniform(1, 2, (20, 30))
    x, y = rng(1).uniform(0, 29, 200), rng(2).uniform(0, 19, 200)
    expected = ndimage.map_coordinates(errors, [y, x], order=1)
    assert stats.error_at(errors, x, y) == pytest.approx(expected)


def test_an_error_in_a_small_hole_is_the_largest_around_it_and_in_a_wide_one_infinite():
    errors = np.ones((20, 30))
    errors[4:7, 4:7], errors[5, 8], errors[8:, 15:] = np.nan, 3, np.nan
    found = stats.error_at(errors, np.array([5.2, 22.4]), np.array([4.9, 14.3]))
    assert found.tolist() == [pytest.approx(3), np.inf]


def test_no_positions_give_no_errors():
    assert stats.error_at(np.ones((9, 9)), np.zeros(0), np.zeros(0)).shape == (0,)
