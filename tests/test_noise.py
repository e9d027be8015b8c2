"""The noise model of a difference, against noise of a known size, spectrum and gain."""

import numpy as np
import pytest
from helpers import rng
from scipy import ndimage

from sfftcore.noise import measure_noise, with_photons

SHAPE = 300, 300


def test_the_scale_and_the_correlation_are_found_though_transients_lie_on_the_sky():
    white = rng().normal(size=SHAPE)
    image, transients = 3 * (white + np.roll(white, 1, 1)) / 2**0.5, np.zeros(SHAPE)
    transients[30::60, 30::60] = 1000
    image += ndimage.gaussian_filter(transients, 1)
    model = measure_noise(image, np.ones(SHAPE), np.ones(SHAPE, bool), 2.4)
    middle = len(model.correlation) // 2
    assert model.scale == pytest.approx(3, rel=0.025)
    assert model.correlation[middle : middle + 2, middle : middle + 2].ravel() == pytest.approx(
        [1, 0.5, 0, 0], abs=0.04
    )


@pytest.mark.parametrize("gain", [3, 30, np.inf])
@pytest.mark.parametrize("changed", [0, 5])
def test_the_true_photon_noise_is_found_though_some_sources_change(gain, changed):
    random, (light, change) = rng(), np.zeros((2, *SHAPE))
    y, x = random.integers(10, 290, (2, 25))
    light[y, x], change[y[:changed], x[:changed]] = random.uniform(5e3, 3e4, 25), 3e3
    light, change = ndimage.gaussian_filter(light, 3), ndimage.gaussian_filter(change, 1.2)
    true = np.sqrt(2 + (2 * light + change) / gain)
    difference, stated, sky = (
        change + true * random.normal(size=SHAPE),
        np.full(SHAPE, 2**0.5),
        light < 0.1,
    )
    model = with_photons(
        measure_noise(difference, stated, sky, 2.8), difference, stated, light, sky
    )
    # About 2,500 bright pixels give their median square to 5%, and so the error to 2.5%.
    # The wings of changes pass for noise. Without photons they add 9% +- 4%, which is the safe side.
    most = 1.21 if changed and gain > 3 else 1.09
    assert 0.91 < np.median((model.error(stated, light) / true)[light > 100]) < most
