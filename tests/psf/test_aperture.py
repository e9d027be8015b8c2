"""The plain aperture that raises `flux_sys` where it disagrees with a fit."""

import numpy as np
import pytest
from helpers import rng

from sfftcore.image import Frame, Pair
from sfftcore.psf import measure, prior
from sfftcore.psf.aperture import systematic_errors
from sfftcore.psf.pointfit import SOURCES
from sfftcore.records import DifferenceRecord

FLUX, SIDE = 10_000, 121
PSF = prior.moffat(2.5)


def share_in_doubt(fitted_flux, left=0):
    """For a source in the middle of unit noise, over what is `left` of the constant sky."""
    reference, science = rng(0).normal(size=(2, SIDE, SIDE))
    science += FLUX * measure.core(PSF, SIDE // 2) + left
    pair = Pair(*(Frame(image, np.ones(image.shape), PSF) for image in (reference, science)))
    source = np.zeros(1, SOURCES)
    source["x"] = source["y"] = SIDE // 2
    source["flux"], source["flux_err"] = fitted_flux, 10
    record = DifferenceRecord(photometric_scale=1, flux_sys_fraction=0.02)
    return systematic_errors(pair, PSF, source, 1, record)[0] / FLUX


def test_a_flux_that_the_aperture_refutes_gets_that_error():
    assert share_in_doubt(FLUX) == pytest.approx(0.02)
    assert share_in_doubt(0.8 * FLUX) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("angle", [0, 15, 30, 70])
def test_a_neighbours_spike_through_the_aperture_refutes_nothing(angle):
    y, x = np.indices((SIDE, SIDE)) - SIDE // 2
    across = y * np.cos(np.radians(angle)) - x * np.sin(np.radians(angle))
    spike = 60 * np.exp(-(across**2) / 2)  # It adds a fifth of the flux.
    assert share_in_doubt(FLUX, spike) == pytest.approx(0.02)
