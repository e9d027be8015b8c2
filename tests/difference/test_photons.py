import numpy as np
import pytest
from scipy import ndimage

from sfftcore.difference.photons import with_source_noise
from sfftcore.image import Frame, Pair


def measured(gain, sources=25, changed=0):
    """Of a plain difference: the error that is found on bright pixels, over the true one."""
    random, (light, change) = np.random.default_rng(sources), np.zeros((2, 300, 300))
    y, x = random.integers(10, 290, (2, sources))
    light[y, x], change[y[:changed], x[:changed]] = random.uniform(5e3, 3e4, sources), 3e3
    light, change = ndimage.gaussian_filter(light, 3), ndimage.gaussian_filter(change, 1.2)
    variances = [1 + each / gain for each in (light, light + change)]
    before, after = (
        each + np.sqrt(variance) * random.normal(size=light.shape)
        for each, variance in zip((light, light + change), variances, strict=True)
    )
    pair = Pair(*(Frame(image, np.ones(light.shape), np.ones((1, 1))) for image in (before, after)))
    error = with_source_noise(pair, after - before, np.full(light.shape, 2**0.5), light < 0.1)
    return np.median((error / np.sqrt(sum(variances)))[light > 100])


@pytest.mark.parametrize("gain", [3, 30, np.inf])
@pytest.mark.parametrize("changed", [0, 5])
def test_the_true_photon_noise_is_found_though_some_sources_change(gain, changed):
    assert measured(gain, changed=changed) == pytest.approx(1, abs=0.12)


def test_one_source_alone_adds_no_noise():
    assert measured(3, sources=1) < 0.2
