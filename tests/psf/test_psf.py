from functools import cache

import numpy as np
import psferrors
import psfmodel
import pytest
from astropy.io import fits
from helpers import DATA, needs_data

from sfftcore.io.mosaic import Source, describe
from sfftcore.io.psffile import read_psf
from sfftcore.optics import Optics
from sfftcore.psf import build, measure, model
from sfftcore.psf.transform import detector_axes


def spike_angle(psf, spikes=6):
    """Degrees from the x axis, modulo the angle between spikes."""
    y, x = np.indices(psf.shape) - len(psf) // 2
    ring = (np.hypot(x, y) > 15) & (np.hypot(x, y) < 38)
    moment = (psf * np.exp(1j * spikes * np.arctan2(y, x)))[ring].sum()
    return np.degrees(np.angle(moment)) / spikes % (360 / spikes)


stamp_of = cache(model.modelled)


def modelled(band, axes, angle, instrument="NIRCAM", telescope="JWST", drizzled=False):
    optics = Optics(telescope, instrument, band)
    boxes = [optics.detector_arcsec] * (3 if drizzled else 1)
    return build.from_detector_frame(*stamp_of(optics), boxes, axes, angle)


def gaussian(sigma, radius=30):
    psf = np.exp(-0.5 * (measure.radii((2 * radius + 1,) * 2) / sigma) ** 2)
    return psf / psf.sum()


@pytest.mark.parametrize("sigma", [0.9, 1.5, 4])
def test_the_fwhm_of_a_gaussian(sigma):
    assert measure.fwhm(gaussian(sigma)) == pytest.approx(2.3548 * sigma, rel=0.02)


@pytest.mark.parametrize("radius", [12, 25, 50])
def test_the_flux_outside_the_stamp_is_that_of_an_airy_pattern(radius):
    from scipy.special import j1

    x = np.maximum(measure.radii((2 * radius + 1,) * 2), 1e-6) * np.pi / 2.2
    airy = (2 * j1(x) / x) ** 2 * np.pi / (4 * 2.2**2)
    assert 1 - measure.enclosed_fraction(airy / airy.sum()) == pytest.approx(
        1 - airy.sum(), rel=0.25
    )
    assert measure.enclosed_fraction(gaussian(2, radius)) == pytest.approx(1, abs=0.002)


def test_the_spikes_turn_with_the_roll_and_a_mirrored_grid_gives_the_mirror_image():
    axes = detector_axes(0, 0.031)
    one, other = (modelled("F200W", axes, angle) for angle in (10, 35))
    assert (spike_angle(one), spike_angle(other)) == pytest.approx((40, 5), abs=0.5)
    np.testing.assert_allclose(modelled("F200W", axes * [-1, 1], 10), one[:, ::-1], atol=1e-9)


def test_the_vanes_of_wfc3_lie_on_the_diagonals_and_those_of_acs_on_the_axes():
    acs, wfc3 = (
        spike_angle(modelled("F814W", detector_axes(0, 0.05), 10, name, "HST"), 4)
        for name in ("ACS", "WFC3")
    )
    assert (acs, wfc3) == pytest.approx((10, 55), abs=1)


@needs_data
def test_miris_spikes_follow_the_telescope_and_not_the_detector():
    with fits.open(DATA / "formats/miri_i2d.fits") as hdus:
        detector, telescope = (hdus["SCI"].header[key] for key in ("PA_APER", "PA_V3"))
    miri = modelled("F770W", detector_axes(0, 0.111), detector, "MIRI")
    nircam = modelled("F200W", detector_axes(0, 0.031), telescope)
    assert spike_angle(miri) == pytest.approx(spike_angle(nircam), abs=0.7)


@needs_data
@pytest.mark.parametrize("epoch", ["2022-06-29", "2022-11-02"])
def test_the_model_has_the_spikes_and_core_of_the_authors_psfs(epoch):
    metadata = describe(Source(str(DATA / f"abell2744/{epoch}_f200w.fits")))
    theirs = read_psf(str(DATA / f"abell2744/{epoch}_f200w_psf.fits")).stamps[0]
    ours = modelled("F200W", metadata.grid.axes, metadata.rolls[0][0])
    assert spike_angle(ours) == pytest.approx(spike_angle(theirs), abs=1.5)
    # Theirs lack the charge diffusion that ours, like newer STPSF, has.
    assert 0.8 * theirs.max() < ours.max() < theirs.max()


@needs_data
@pytest.mark.parametrize("band", psfmodel.LEFT_OUT)
def test_the_model_alone_is_within_4_percent_in_filters_left_out_of_its_fit(band):
    errors = [each[0] for each in psfmodel.ceers(band, psfmodel.shipped())]
    assert errors == pytest.approx([0, 0], abs=0.04)


def test_miris_cruciform_lies_along_the_rows_and_columns_and_takes_its_share_of_the_core():
    optics = Optics("JWST", "MIRI", "F560W")
    plain, scale = model.diffraction(optics)
    crossed = model.with_cruciform(plain, scale, optics)
    pixels, middle = measure.radii(plain.shape) * scale / 0.111, len(plain) // 2
    # STPSF's kernel, summed at four samples a pixel: the arms hold 9.0%, and the round halo 7.3%.
    assert crossed[pixels < 2].sum() / plain[pixels < 2].sum() == pytest.approx(1 / 1.163, abs=0.01)
    added, steps = (
        crossed - crossed.max() / plain.max() * plain,
        np.rint(np.array([20, 45]) * 0.111 / scale),
    )
    near, far = added[middle, middle + steps.astype(int)]
    assert near / far == pytest.approx(np.e, rel=0.1)
    assert near > 5 * added[middle + int(steps[0] / 2**0.5), middle + int(steps[0] / 2**0.5)]
    assert model.with_cruciform(plain, scale, Optics("JWST", "MIRI", "F2100W")) is plain


@needs_data
def test_the_model_has_stpsfs_encircled_energy_and_a_real_stars_far_wings():
    """STPSF's F444W and the brightest star of the UDS cut-out. Neither is in the constants' fit."""
    diffracted, real = psferrors.measured_rings()
    for band, rings, tolerance in ("F444W", diffracted, 0.01), ("F115W", real, 0.025):
        optics = Optics("JWST", "NIRCAM", band)
        stamp, scale = stamp_of(optics)
        beams = measure.radii(stamp.shape) * scale / optics.beam_arcsec
        ours = [stamp[beams < radius].sum() for radius in psferrors.RINGS[:-1]]
        theirs = (1 + np.r_[0, np.cumsum(rings)][:-2]) / (1 + rings.sum())
        assert ours == pytest.approx(theirs, abs=tolerance)
