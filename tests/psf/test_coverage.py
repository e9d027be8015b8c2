from types import SimpleNamespace

import numpy as np
import pytest

from sfftcore.observation import Pointing
from sfftcore.psf.coverage import dither_offsets
from sfftcore.simulate.observe import grid_of
from sfftcore.simulate.scene import Camera


def test_footprints_give_the_offsets_between_one_detectors_dithers():
    grid, (x, y) = grid_of(Camera((200, 200), 0.031)), np.array([[0, 99, 99, 0], [0, 0, 99, 99]])
    pointings = [
        Pointing(0, 100, detector, np.array(grid.sky(x + dx, y + dy)))
        for detector, dx, dy in (("A1", 0, 0), ("A1", 7, -3), ("A1", 2, 11), ("A2", 90, 0))
    ]
    found = dither_offsets(SimpleNamespace(pointings=pointings), grid)
    assert np.array(found) == pytest.approx(np.array([(-7, 3), (-2, -11), (5, -14)]), abs=0.01)
