import numpy as np
import pytest
from helpers import DATA, needs_data

from sfftcore.io.mosaic import Source, describe
from sfftcore.io.psffile import read_psf
from sfftcore.optics import Optics
from sfftcore.psf import build, measure, model
from sfftcore.psf.transform import detector_axes


def spike_angle(psf):
    """Degrees from the x axis, modulo 60."""
    y, x = np.indices(psf.shape) - len(psf) // 2
    ring = (np.hypot(x, y) > 15) & (np.hypot(x, y) < 38)
    return np.degrees(np.angle((psf * np.exp(6j * np.arctan2(y, x)))[ring].sum())) / 6 % 60


def modelled(band, axes, rolls):
    optics = Optics("JWST", "NIRCAM", band)
    return build.from_detector_frame(
        *model.modelled(optics), optics.detector_arcsec, axes, rolls, None
    )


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


def test_several_roll_angles_give_their_weighted_sum_and_a_mirrored_grid_the_mirror_image():
    axes = detector_axes(0, 0.031)
    one, other = (modelled("F200W", axes, [(angle, 1)]) for angle in (10, 35))
    assert (spike_angle(one), spike_angle(other)) == pytest.approx((40, 5), abs=0.5)
    np.testing.assert_allclose(
        modelled("F200W", axes, [(10, 0.25), (35, 0.75)]), 0.25 * one + 0.75 * other, atol=1e-9
    )
    np.testing.assert_allclose(
        modelled("F200W", axes * [-1, 1], [(10, 1)]), one[:, ::-1], atol=1e-9
    )


def test_a_filters_name_gives_its_wavelength():
    assert [
        Optics(*o).wavelength_um
        for o in (
            ("HST", "ACS", "F814W"),
            ("HST", "WFC3", "F160W"),
            ("JWST", "MIRI", "F1130W"),
            ("VLT", "", "Ks"),
        )
    ] == [0.814, 1.6, 11.3, None]


@needs_data
@pytest.mark.parametrize("epoch", ["2022-06-29", "2022-11-02"])
def test_the_model_has_the_spikes_and_core_of_the_authors_psfs(epoch):
    about = describe(Source(str(DATA / f"abell2744/{epoch}_f200w.fits")))
    theirs, ours = (
        read_psf(str(DATA / f"abell2744/{epoch}_f200w_psf.fits")).stamp,
        modelled("F200W", about.grid.axes, about.rolls),
    )
    assert spike_angle(ours) == pytest.approx(spike_angle(theirs), abs=1.5)
    # Theirs lack the charge diffusion that ours, like newer STPSF, has.
    assert 0.85 * theirs.max() < ours.max() < theirs.max()


@needs_data
def test_stpsf_planes_and_the_model_agree_on_the_detectors_pixels():
    axes = detector_axes(0, 0.06290713)
    expected = read_psf(f"{DATA}/formats/stpsf_f444w.fits[DET_SAMP]").stamp
    fine = read_psf(f"{DATA}/formats/stpsf_f444w.fits[OVERSAMP]")
    assert fine.from_stpsf and len(fine.stamp) % 2 == 0
    binned = build.from_detector_frame(
        fine.stamp, fine.scale_arcsec, fine.detector_arcsec, axes, [(0, 1)], None
    )
    for psf, tolerance in ((binned, 0.01), (modelled("F444W", axes, [(0, 1)]), 0.1)):
        assert (
            abs(measure.core(psf, 15) - measure.core(expected, 15)).max()
            < tolerance * expected.max()
        )
    assert measure.enclosed_fraction(expected) == pytest.approx(0.967, abs=0.012)
