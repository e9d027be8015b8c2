"""The fit of point sources, against the places and fluxes that were put in."""

import numpy as np
import pytest
from helpers import CAMERA, NJY, expose, passed, simulated_pair, subtract
from scipy import ndimage

from sfftcore.image import Frame, Pair
from sfftcore.simulate.scene import Object


def lattice(step):
    places = np.mgrid[-3:3.1:step, -3:3.1:step].reshape(2, -1).T
    return places + np.random.default_rng(0).uniform(0, 0.1, places.shape)


def matched(result, sources):
    """The nearest passed candidate of each source, and the true x and y."""
    found = passed(result)
    x, y = CAMERA.pixel(*np.array([(each.east, each.north) for each in sources]).T)
    return found[np.hypot(found["x"] - x[:, None], found["y"] - y[:, None]).argmin(axis=1)], x, y


def test_blends_two_fwhm_apart_have_their_own_fluxes_and_true_errors_of_position():
    sources = [
        Object(east + apart * np.cos(n), north + apart * np.sin(n), flux)
        for n, (east, north) in enumerate(lattice(1.2))
        for apart, flux in ((0, 13), (0.13, 9))
    ]
    found, x, y = matched(subtract(simulated_pair([], sources)), sources)
    close = np.hypot(found["x"] - x, found["y"] - y) < 1
    assert close.mean() > 0.95
    true = np.array([each.flux_njy for each in sources])
    pulls = (found["flux"] - true / NJY) / found["flux_err"]
    assert np.sqrt(np.mean(pulls[close] ** 2)) == pytest.approx(1, abs=0.25)
    pulls = np.array([(found["x"] - x) / found["x_err"], (found["y"] - y) / found["y_err"]])
    assert np.sqrt(np.mean(pulls[:, close] ** 2)) == pytest.approx(1, abs=0.25)


def test_bright_transients_correct_a_psf_that_is_too_sharp():
    sources = [Object(*place, 150) for place in lattice(2)]
    reference, sharp, empty = (expose(each, 0, n) for each, n in (([], 1), (sources, 2), ([], 2)))
    light = ndimage.gaussian_filter(sharp.image - empty.image, 0.55)
    pair = Pair(reference, Frame(empty.image + light, sharp.error, sharp.psf))
    plain, refined = (
        np.median(matched(subtract(pair, psf={"refine": on}), sources)[0]["flux"]) * NJY / 150
        for on in (False, True)
    )
    assert plain < 0.96 and refined == pytest.approx(1, abs=0.02)


def test_two_bright_sources_little_more_than_one_fwhm_apart_are_fitted_together():
    sources = [Object(0.5, 0.3, 200), Object(0.57, 0.35, 120)]
    result = subtract(simulated_pair([], sources))
    assert len(passed(result)) == 2
    assert matched(result, sources)[0]["flux"] * NJY == pytest.approx([200, 120], rel=0.04)
