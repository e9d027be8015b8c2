import numpy as np
from scipy import ndimage

from sfftcore.detect.places import PLACES, classify


def test_sky_a_disc_and_its_core_are_told_apart_and_a_transient_is_no_core():
    point = np.zeros((120, 120))
    point[60, 60] = 1
    galaxy = ndimage.gaussian_filter(8000 * point, 12) + ndimage.gaussian_filter(100 * point, 1)
    transient = np.roll(ndimage.gaussian_filter(100 * point, 1), 12, axis=1)
    kinds = classify([galaxy, galaxy + transient], np.array([5, 72, 60]), np.full(3, 60), 2.4)
    assert [PLACES[n] for n in kinds] == ["on blank sky", "on a source", "on a source's core"]
