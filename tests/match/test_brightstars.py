import numpy as np
import pytest

from sfftcore.match.brightstars import roughness, wing
from sfftcore.psf import measure


@pytest.mark.parametrize("true", [0.04, 0.4])
def test_faint_stars_take_their_roughness_from_the_bright_ones(true):
    fwhm, flux, random = 2.4, np.r_[np.full(8, 1e5), 40], np.random.default_rng(0)
    sigma = np.multiply.outer(true * flux, wing(measure.radii((25, 25)) / fwhm))
    residuals = np.hypot(sigma, 1) * random.normal(size=sigma.shape)
    found = roughness(residuals, np.ones(sigma.shape), flux, fwhm)
    assert np.log10(found / true) == pytest.approx(0, abs=0.25)
