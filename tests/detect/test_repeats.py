import numpy as np
import pytest
from scipy import ndimage

from sfftcore.detect import repeats
from sfftcore.detect.psffit import SOURCES

DITHERS = np.array([0, 12 + 5j, -7 + 17j])
OFFSETS = [12 + 5j, -7 + 17j, 19 - 12j]


def sources_at(places):
    sources = np.zeros(len(places), SOURCES)
    sources["x"], sources["y"], sources["flux"], sources["error"] = places.real, places.imag, 10, 1
    return sources


def test_a_defect_has_partners_at_the_dithers_offsets_and_its_mirror_image_has_none():
    for places, expected in ((40 + 40j + DITHERS, 2), (40 + 40j + DITHERS.conj(), 0)):
        flux = np.zeros((90, 90))
        flux[places.imag.astype(int), places.real.astype(int)] = 1
        flux = ndimage.gaussian_filter(flux, 1.4)
        maps = 10 * flux / flux.max(), np.ones(flux.shape)
        found = [repeats.partners(source, OFFSETS, *maps, 2.3) for source in sources_at(places)]
        assert found == [expected] * 3


def test_the_dithers_are_read_from_defects_and_not_from_scattered_sources():
    places = np.random.default_rng(0).uniform(0, 500, (30, 2)) @ [1, 1j]
    assert repeats.shown_offsets(sources_at(places), 500**2, 2.3) == []
    defects = np.add.outer(places[:8], DITHERS).ravel()
    found = np.array(repeats.shown_offsets(sources_at(defects), 500**2, 2.3)[:3])
    assert all(np.minimum(abs(found - each), abs(found + each)).min() < 0.1 for each in OFFSETS)


@pytest.mark.parametrize("shaken", [0, 1, 2, 4, 10, 20])
def test_a_grid_of_injected_sources_shows_no_dithers(shaken):
    grid = np.mgrid[:600:40, :600:40].reshape(2, -1).T
    places = (grid + np.random.default_rng(0).uniform(0, shaken, grid.shape)) @ [1, 1j]
    assert repeats.shown_offsets(sources_at(places), 600**2, 2.3) == []
