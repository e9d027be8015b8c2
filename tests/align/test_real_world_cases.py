"""The failures that users of subtraction tools report, from the files to the flux."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from helpers import (
    CAMERA,
    NJY,
    SKY_SIGMA,
    TRANSIENT,
    Survey,
    expose,
    flux_of,
    galaxies,
    optics,
    passed,
    subtract,
)
from scipy import ndimage

from sfftcore import stats
from sfftcore.image import DQ, Frame
from sfftcore.psf import measure
from sfftcore.simulate.mirror import hexagon_psf
from sfftcore.simulate.observe import grid_of
from sfftcore.simulate.scene import Camera, Object, Painter

BRIGHT = replace(TRANSIENT, flux_njy=400)


def assert_good(pair, tolerance=0.02, **settings):
    result = subtract(pair, **settings)
    assert flux_of(result)[0] == pytest.approx(400, rel=tolerance)
    snr = result.snr
    assert stats.robust_sigma(snr[result.mask]) < 1.12 * stats.robust_sigma(snr[~result.mask])
    assert len(passed(result)) == 1
    return result


def two_epochs(
    survey, camera=CAMERA, believed=None, objects=None, change=lambda frame: frame, **columns
):
    objects = galaxies() if objects is None else objects
    survey.add("01", expose(objects, 0, 1))
    return survey.add(
        "02", change(expose([*objects, BRIGHT], 37, 2, camera)), believed or camera, **columns
    )


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    survey = Survey(tmp_path_factory.mktemp("clean"))
    two_epochs(survey)
    return subtract(survey.aligned()[0], preset="paper")


@pytest.mark.parametrize(
    ("plane", "where", "value"),
    [
        ("image", "brightest", np.nan),
        ("image", np.s_[:, 200:206], np.nan),
        ("image", np.s_[:9], 0),
        ("error", "brightest", np.inf),
        ("error", np.s_[100, 60], 0),
        ("error", np.s_[100:102, 60], -1),
    ],
    ids=["one NaN", "gap", "zero-filled edge", "infinite error", "zero error", "negative error"],
)
def test_bad_pixels_leave_the_kernel_alone_and_cost_only_their_surroundings(
    survey, clean, plane, where, value
):
    bad = np.zeros(CAMERA.shape, bool)

    def spoil(frame):
        brightest = np.unravel_index((frame.image * clean.mask).argmax(), frame.shape)
        bad[brightest if where == "brightest" else where] = True
        frame.image[:] += 1e-7  # Whole photon counts give exact zeros of their own.
        getattr(frame, plane)[bad] = value
        return frame

    two_epochs(survey, change=spoil)
    result = subtract(survey.aligned(align={"refine": False})[0], preset="paper")
    np.testing.assert_array_equal(np.isnan(result.planes["SCI"]), bad)
    np.testing.assert_array_equal(result.planes["DQ"] & DQ.NO_DATA > 0, bad)
    far = ~ndimage.binary_dilation(bad, iterations=12)
    assert (
        np.sqrt(
            np.mean(((result.planes["SCI"] - clean.planes["SCI"]) / clean.planes["ERR"])[far] ** 2)
        )
        < 0.15
    )
    center = np.array([128.0]), np.array([120.0])
    assert abs(result.fit.kernel.at(*center) - clean.fit.kernel.at(*center)).max() < 0.02


def test_skies_that_differ_by_100_sigma_with_a_gradient(survey):
    y, x = np.indices(CAMERA.shape)
    sky = SKY_SIGMA * (100 + 60 * x / 256 - 40 * y / 240)
    two_epochs(survey, change=lambda frame: replace(frame, image=(frame.image + sky).astype("f4")))
    pair, _ = survey.aligned()
    assert_good(pair)
    left = pair.science.image - expose([*galaxies(), BRIGHT], 37, 2).image
    assert abs(ndimage.uniform_filter(left, 31)).max() < 0.2 * SKY_SIGMA


def test_an_error_map_100_times_too_large_and_a_stale_pixel_area(survey):
    path = two_epochs(survey, change=lambda frame: replace(frame, error=100 * frame.error))
    with fits.open(path, "update") as hdus:
        hdus["SCI"].header.update(BUNIT="nJy", PIXAR_SR=9e-14)
        for name in ("SCI", "ERR"):
            hdus[name].data *= NJY
    pair, records = survey.aligned()
    assert records[1]["sky_sigma"] == pytest.approx(SKY_SIGMA, rel=0.02)
    assert stats.robust_sigma(assert_good(pair, preset="paper").snr) == pytest.approx(1, abs=0.04)


def test_a_wcs_off_by_10_pixels_and_a_twentieth_of_a_degree_is_refined(survey):
    camera = replace(CAMERA, angle_deg=20)
    two_epochs(
        survey, camera, replace(camera, angle_deg=20.05, center_east=0.25, center_north=-0.19)
    )
    pair, records = survey.aligned()
    assert records[1]["astrometry"]["shift_arcsec"] == pytest.approx(
        np.hypot(0.25, 0.19), abs=0.003
    )
    assert abs(records[1]["astrometry"]["rotation_deg"]) == pytest.approx(0.05, abs=0.03)
    (found,) = passed(assert_good(pair))
    assert (found["x"], found["y"]) == pytest.approx(
        CAMERA.pixel(BRIGHT.east, BRIGHT.north), abs=0.1
    )


def test_a_wcs_that_matches_nothing_is_left_alone_with_a_warning(survey):
    survey.add("01", expose(galaxies(1), 0, 1))
    survey.add("02", expose(galaxies(2), 37, 2))
    record = survey.aligned()[1][1]
    assert record["astrometry"] is None and "too few sources" in record["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("pixel", [0.0155, 0.024, 0.04])
def test_any_rotation_and_pixel_scale_conserve_the_flux(survey, pixel):
    two_epochs(survey, Camera((round(8 / pixel),) * 2, pixel, 131))
    first = survey.rows[0]["image"]  # Or the finest pixels would become the grid's.
    assert_good(survey.aligned(align={"grid": first})[0], 0.03)


@pytest.mark.slow
def test_a_mirrored_grid_gives_the_same_aligned_image_and_psf(survey):
    path = two_epochs(survey, replace(CAMERA, angle_deg=25))
    expected = survey.aligned()[0].science
    with (
        fits.open(path, "update") as hdus,
        fits.open(survey.folder / survey.rows[1]["psf"], "update") as psf,
    ):
        for hdu in (hdus["SCI"], hdus["ERR"], psf[0]):
            hdu.data = hdu.data[:, ::-1].copy()
        header = hdus["SCI"].header
        header.update(CRPIX1=257 - header["CRPIX1"], PC1_1=-header["PC1_1"], PC2_1=-header["PC2_1"])
    found = survey.aligned()[0].science
    assert np.nanmax(abs(found.image - expected.image) / expected.error) < 1
    np.testing.assert_allclose(found.psf, expected.psf, atol=2e-3)


def test_a_nan_in_a_resampled_image_costs_a_few_pixels(survey):
    def spoil(frame):
        frame.image[120, 128] = np.nan
        return frame

    two_epochs(survey, replace(CAMERA, angle_deg=33), change=spoil)
    assert 1 <= np.isnan(survey.aligned()[0].science.image[80:160, 80:160]).sum() <= 6


@pytest.mark.slow
def test_epochs_that_overlap_by_30_percent(survey):
    objects = galaxies(3, 200, side=16)
    two_epochs(survey, replace(CAMERA, center_east=3.6, center_north=-3.3), objects=objects)
    pair, _ = survey.aligned()
    assert pair.valid.mean() == pytest.approx(0.3, abs=0.02)
    for preset in ("paper", "best"):
        np.testing.assert_array_equal(
            np.isfinite(assert_good(pair, 0.04, preset=preset).planes["SCI"]), pair.valid
        )


def test_an_even_sized_oversampled_psf_is_not_shifted_by_half_a_pixel(survey):
    two_epochs(survey, psf_scale=0.0155)
    fine = ndimage.shift(optics(37), (0.5, 0.5), order=5)[1:, 1:]
    assert len(fine) % 2 == 0
    fits.writeto(survey.folder / survey.rows[1]["psf"], fine, overwrite=True)
    pair, _ = survey.aligned()
    truth = Painter(CAMERA, optics(37)).listed_psf(40)
    assert (
        abs(measure.core(pair.science.psf, 10) - measure.core(truth, 10)).max() < 0.03 * truth.max()
    )
    assert ndimage.center_of_mass(measure.core(pair.science.psf, 4)) == pytest.approx(
        ndimage.center_of_mass(measure.core(truth, 4)), abs=0.01
    )
    assert_good(pair, 0.03)


@pytest.mark.parametrize(
    "change", [lambda psf: 37 * psf, lambda psf: 0.8 * psf, lambda psf: psf - 2e-4]
)
def test_a_psf_of_another_sum_or_on_a_negative_pedestal(survey, change):
    two_epochs(survey, change=lambda frame: replace(frame, psf=change(frame.psf)))
    assert_good(survey.aligned()[0])


def test_the_light_outside_the_stamp_comes_from_the_files_sum_or_its_wings(survey):
    two_epochs(survey)
    whole = Painter(CAMERA, hexagon_psf(2.0, 0.031, 0)).listed_psf(20)
    for row, factor in zip(survey.rows, (1, 0.6), strict=True):
        fits.writeto(survey.folder / row["psf"], factor * whole, overwrite=True)
    stated, arbitrary = survey.aligned(psf={"refine": False})[1]
    assert (stated["psf_enclosed"], arbitrary["psf_enclosed"]) == (pytest.approx(whole.sum()), 1)
    assert "psf.extrapolate" in arbitrary["warnings"][0]
    extrapolated = survey.aligned(psf={"extrapolate": True})[1][1]
    assert extrapolated["psf_enclosed"] == pytest.approx(whole.sum(), abs=0.01)


def test_a_galaxy_that_fills_a_quarter_of_the_frame_keeps_its_light(survey):
    giant = Object(-1.6, 1.5, 120_000, 0.75, 0.8, 0.3, 0.02)
    two_epochs(survey, objects=[*galaxies(), giant])
    pair, _ = survey.aligned()
    truth = expose([*galaxies(), giant], 0, 1).image
    assert (truth > 2 * SKY_SIGMA).mean() > 0.25
    # Its wings reach every corner, so some light must pass for sky; but no hole is dug under it.
    sky = truth - pair.reference.image
    assert sky.sum() < 0.03 * truth.sum()
    assert sky[truth > 10 * SKY_SIGMA].mean() - sky[truth < 2 * SKY_SIGMA].mean() < 0.3 * SKY_SIGMA
    assert_good(pair)


def test_without_a_noise_map_the_sky_tells_the_depth(survey):
    sigma = np.where(np.arange(256) < 128, SKY_SIGMA, 3 * SKY_SIGMA) * np.ones((240, 1))
    survey.add("01", expose(galaxies(), 0, 1))
    with fits.open(survey.add("02", expose(galaxies(), 37, 2, sigma=sigma)), "update") as hdus:
        del hdus["ERR"]
    error = survey.aligned()[0].science.error
    assert (np.median(error[:, :70]), np.median(error[:, 190:])) == pytest.approx(
        (0.005, 0.015), rel=0.06
    )


def test_a_gain_adds_the_sources_noise_to_a_weight_map(survey):
    frame = expose(galaxies(), 37, 2)
    two_epochs(survey, change=lambda _: frame, weight="weight.fits", gain=0.2 / SKY_SIGMA**2)
    fits.writeto(survey.folder / "weight.fits", np.full(CAMERA.shape, 7.0))
    np.testing.assert_allclose(survey.aligned()[0].science.error, frame.error, rtol=0.07)


def test_the_user_can_give_the_grid_or_a_region_of_it(survey):
    two_epochs(survey)
    coarse = Camera((90, 100), 0.062, 15)
    fits.writeto(
        survey.folder / "grid.fits", np.zeros(coarse.shape), grid_of(coarse).wcs.to_header()
    )
    pair, _ = survey.aligned(align={"grid": "grid.fits"})
    x, y = (round(v) for v in coarse.pixel(BRIGHT.east, BRIGHT.north))
    light = (pair.science.image - pair.reference.image)[y - 8 : y + 9, x - 8 : x + 9].sum()
    assert pair.shape == (90, 100)
    assert light * 4 * NJY / measure.core(pair.science.psf, 8).sum() == pytest.approx(400, rel=0.08)
    region = {"ra": "03:32:38.4", "dec": -27.78, "width_arcsec": 3.1, "height_arcsec": 2.48}
    pair, records = survey.aligned(align={"region": region, "subtract_sky": False})
    assert not records[0]["resampled"]
    np.testing.assert_array_equal(
        pair.reference.image, expose(galaxies(), 0, 1).image[80:160, 78:178]
    )


@pytest.mark.slow
def test_stars_correct_a_listed_psf_and_stand_in_for_a_missing_one(survey):
    stars = [
        Object(e, n, 2500)
        for e, n in ((-2.5, 2.5), (2.5, 2.6), (-2.4, -2.5), (2.7, -2.2), (0.1, 2.2))
    ]
    objects = [
        o
        for o in galaxies()
        if all(np.hypot(o.east - s.east, o.north - s.north) > 0.7 for s in stars)
    ]
    for epoch, roll, new in (("01", 0, []), ("02", 37, [BRIGHT])):
        frame = expose([*objects, *stars, *new], roll, int(epoch), wavelength=2.3)
        for x in range(20, 240, 30):  # Cosmic rays, which are more compact than the stars.
            frame.image[8:10, x : x + 2] += 3
        survey.add(
            epoch,
            Frame(frame.image, frame.error, expose([], roll, 0).psf),
            keywords={"PA_APER": roll},
        )
    truth = expose([], 37, 0, wavelength=2.3).psf.max()
    assert survey.aligned(preset="paper")[0].science.psf.max() > 1.2 * truth
    pair, records = survey.aligned()
    assert pair.science.psf.max() == pytest.approx(truth, rel=0.04)
    assert records[0]["psf_source"] == "file + 5 stars"
    assert flux_of(subtract(pair))[0] == pytest.approx(400, rel=0.02)
    for row in survey.rows:
        del row["psf"]
    pair, records = survey.aligned()
    assert records[0]["psf_source"] == "pupil model + 5 stars"
    assert flux_of(subtract(pair))[0] == pytest.approx(400, rel=0.05)
