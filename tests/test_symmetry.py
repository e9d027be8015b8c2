"""What must not depend on how the sky lies in the arrays, or on which epoch comes first."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import expose, galaxies, passed, subtract

from sfftcore.image import Pair
from sfftcore.simulate.scene import Object

HOST = Object(-1.6, 1.5, 6000, 0.2, 0.7, 0.4, 0.1)
CHANGES = [
    Object(0.62, -0.87, 80),
    Object(0.9, -0.5, 900),
    replace(HOST, flux_njy=400, size_arcsec=0),
]


@pytest.fixture(scope="module")
def original():
    objects = [*galaxies(3, stars=2), HOST]
    pair = Pair(expose(objects, 0, 1), expose(objects + CHANGES, 37, 2, defocus=0.05))
    return pair, subtract(pair)


def fluxes(result):
    found = passed(result)
    found = found[np.argsort(-abs(found["flux"]))[: len(CHANGES)]]
    return found["flux"].data, found["flux_err"].data


@pytest.mark.parametrize("turn", [np.fliplr, np.flipud, np.transpose])
def test_flipped_or_transposed_images_give_the_same_difference_and_fluxes(original, turn):
    pair, expected = original
    frames = (
        replace(f, **{name: turn(getattr(f, name)).copy() for name in ("image", "error", "psf")})
        for f in (pair.reference, pair.science)
    )
    result = subtract(Pair(*frames))
    # Cells and boxes start at a corner, so the two differ by a small part of the noise.
    assert (turn(result.snr) - expected.snr).std() < 0.05
    flux, error = fluxes(expected)
    assert (abs(fluxes(result)[0] - flux) < 0.5 * error).all()


@pytest.mark.parametrize("skies", [(5, 0), (0, 5), (5, 5), (-1, 2)])
def test_a_constant_added_to_either_image_changes_nothing(original, skies):
    """A sky of 5 is a thousand times the noise. The science image's data end inside the frame."""
    pair, _ = original
    y, x = np.indices(pair.shape)
    science = np.where(x + y > 60, pair.science.image, np.float32(np.nan))
    frames = pair.reference, replace(pair.science, image=science)
    expected, result = (
        subtract(
            Pair(
                *(
                    replace(f, image=f.image + np.float32(sky))
                    for f, sky in zip(frames, each, strict=True)
                )
            )
        )
        for each in ((0, 0), skies)
    )
    # Rounding to 32 bits adds a ten-thousandth of the noise.
    assert np.nanmax(abs(result.snr - expected.snr)) < 0.05
    assert np.array_equal(result.planes["DQ"], expected.planes["DQ"])
    assert fluxes(result)[0] == pytest.approx(fluxes(expected)[0], rel=1e-3)
    added = np.nanmedian(result.planes["BACKGROUND"] - expected.planes["BACKGROUND"])
    assert added == pytest.approx(skies[1] - expected.fit.scale * skies[0], abs=1e-3)


def test_swapped_epochs_give_the_opposite_fluxes(original):
    pair, forward = original
    backward = subtract(Pair(pair.science, pair.reference))
    flux, error = fluxes(forward)
    assert (abs(fluxes(backward)[0] + flux) < np.hypot(error, 0.015 * flux)).all()
    assert np.corrcoef(forward.snr.ravel(), backward.snr.ravel())[0, 1] < -0.99
