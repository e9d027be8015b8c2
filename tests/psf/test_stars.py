"""The PSF as an image's stars correct it, and the error that it claims."""

from dataclasses import replace
from functools import cache

import numpy as np
import psferrors
import psfmodel
import pytest
from helpers import CPU, DATA, needs_data, rng
from scipy import ndimage

from sfftcore import fourier
from sfftcore.align.calibrated import Calibrated
from sfftcore.align.overview import look_over
from sfftcore.errors import InputError
from sfftcore.image import Box, Frame, add_stamp
from sfftcore.io.mosaic import Source, open_mosaic
from sfftcore.io.psffile import read_psf
from sfftcore.observation import Description
from sfftcore.psf import build, measure, stars
from sfftcore.psf.estimation import estimate_psf
from sfftcore.psf.neighbours import without_neighbours
from sfftcore.psfmap import PsfMap
from sfftcore.simulate.observe import grid_of
from sfftcore.simulate.scene import Camera
from sfftcore.survey.settings import in_memory

SIDE = 300
ABOUT = Description(
    grid_of(Camera((SIDE, SIDE), 0.031)), "F200W", "JWST", "NIRCAM", "", None, [(0, 1)], 1, 1,
    "error", ["a.fits"],
)  # fmt: skip
ELSEWHERE = replace(ABOUT, telescope="VLT", instrument="HAWKI", filter="Ks")
PLACES = [
    (x + 0.37 * n, y + 0.21 * n) for n, (x, y) in enumerate(40 + 105 * np.argwhere(np.ones((3, 3))))
]
MANY = 37 + 45 * np.argwhere(np.ones((6, 6))) + rng(2).uniform(-5, 5, (36, 2))


@cache
def model():
    return build.starting_psfs(None, ABOUT, None).psfs.stamps[0]


def moffat(fwhm, beta=3.0):
    profile = (1 + (2 ** (1 / beta) - 1) * (2 * measure.radii((81, 81)) / fwhm) ** 2) ** -beta
    return profile / profile.sum()


def galaxy(psf, size):
    """A core, a disc and an envelope, seen through the PSF."""
    return sum(
        share * ndimage.gaussian_filter(psf, n * size)
        for share, n in ((0.3, 0.4), (0.4, 1), (0.3, 3))
    )


def listed(psf):
    return build.Listed(psf[None], 1.0, None, None, "image", None)


def starry(psfs, flux, places):
    """A frame with one source of each of the `psfs`."""
    light = np.zeros((SIDE, SIDE))
    for (x, y), psf in zip(places, psfs, strict=False):
        stamp = flux * fourier.shifted(psf, x - round(x), y - round(y))
        add_stamp(light, stamp, Box.around(x, y, len(psf) // 2))
    error = np.sqrt(1 + 0.02 * light.clip(0)).astype("f4")
    image = light + error * rng(0).normal(size=light.shape)
    return Frame(image.astype("f4"), error, np.ones((1, 1)))


def focused(psfs, metadata=ABOUT, given=None, flux=30_000, places=PLACES, **settings):
    frame = starry(psfs, flux, places)
    catalog = look_over(frame, 128, True, CPU).catalog
    return estimate_psf(frame, metadata, given, None, catalog, in_memory({"psf": settings}).psf)


def bias(found, truth, x=150, y=150):
    """Of a fitted flux, within the stamp."""
    ours, theirs = (measure.core(psf, 12) for psf in (found.psfs.at(x, y), truth))
    return (ours * theirs).sum() / (ours**2).sum() - 1


def test_stars_correct_a_listed_psf_that_is_a_fifth_too_sharp():
    given = listed(moffat(3))
    truth = ndimage.gaussian_filter(moffat(3), 0.9)
    assert bias(focused([truth] * 6, ELSEWHERE, given, refine=False), truth) < -0.15
    assert abs(bias(focused([truth] * 6, ELSEWHERE, given), truth)) < 0.015


def test_compact_galaxies_that_nearly_agree_are_not_taken_for_stars():
    found = focused([galaxy(model(), size) for size in np.linspace(0.75, 1.1, 6)])
    assert found.source == "pupil model" and abs(bias(found, model())) < 0.001


def test_fluxes_follow_a_lone_source_smoothly_as_it_turns_from_a_star_into_a_galaxy():
    blurs = np.linspace(0, 0.9, 19)
    found = [focused([ndimage.gaussian_filter(model(), each)]) for each in blurs]
    biases = np.array([bias(each, model()) for each in found])
    errors = np.array([each.covariance.sum() ** 0.5 for each in found])
    assert found[0].star_count == 1 and found[-1].star_count == 0
    # No step is as large as the source's own, as it would be where a threshold is crossed.
    own = [bias(found[0], ndimage.gaussian_filter(model(), each)) for each in blurs]
    assert abs(np.diff(biases)).max() < abs(np.diff(own)).max()
    assert (abs(biases) < 2.5 * errors).all()


def test_round_galaxies_only_bound_the_width_of_an_unknown_psf():
    truth = moffat(2.6)
    sizes = 1.1 * rng(1).lognormal(0, 0.2, len(MANY))
    found = focused(
        [ndimage.gaussian_filter(truth, each) for each in sizes], ELSEWHERE, places=MANY
    )
    assert "only bound" in found.warnings[0]
    assert abs(bias(found, truth)) < 2 * found.covariance.sum() ** 0.5


def test_stars_whose_width_changes_across_the_frame_are_stars_all_the_same():
    widths = [4 * np.exp(0.16 * (x / SIDE - 0.5)) for x, _ in MANY]
    found = focused([moffat(each) for each in widths], ELSEWHERE, places=MANY)
    assert found.star_count > 0.8 * len(MANY) and measure.fwhm(found.psfs.mean) == pytest.approx(
        4, rel=0.02
    )
    # A Gaussian blur takes up only a part of a Moffat profile's stretch.
    assert 0.4 < found.scatter / np.log(widths).std() < 1


def test_stars_refute_the_model_of_an_image_that_was_smoothed():
    truth = ndimage.gaussian_filter(model(), 1.3)
    found = focused([truth] * 6)
    assert found.star_count == 6 and abs(bias(found, truth)) < 0.03


def test_a_host_under_the_only_star_is_no_halo_and_a_halo_that_all_stars_share_is_one():
    wide = ndimage.gaussian_filter(model(), 12)
    hosted = focused([model() + 0.6 * wide])
    assert hosted.star_count == 1
    assert abs(bias(hosted, model())) < 2 * hosted.covariance.sum() ** 0.5 < 0.1
    truth = 0.92 * model() + 0.08 * wide
    shared = focused([truth] * 9)
    assert abs(bias(shared, truth)) < min(2 * shared.covariance.sum() ** 0.5, 0.08 / 2)


@pytest.mark.parametrize(("count", "flux", "hidden"), [(3, 60_000, True), (150, 1200, False)])
def test_a_few_bright_neighbours_are_hidden_and_a_crowd_of_the_same_light_is_not(
    count, flux, hidden
):
    psf = measure.core(model(), 60)
    outside = np.argwhere(measure.radii(psf.shape) > 25)
    neighbours = np.zeros(psf.shape)
    neighbours[*rng(1).choice(outside, count).T] = flux
    stamp = 30_000 * psf + ndimage.gaussian_filter(neighbours, 1.5) + rng(2).normal(size=psf.shape)
    cleaned = without_neighbours(stamp, psf, measure.fwhm(psf))
    if hidden:
        assert (cleaned - 30_000 * psf).max() < 5  # The noise has a sigma of 1.
    else:
        np.testing.assert_array_equal(cleaned, stamp)


def test_the_stars_correct_the_pixels_that_no_mode_describes():
    """A lopsided PSF, as coma makes it. Every mode looks the same from opposite sides."""
    truth = 0.95 * moffat(3.5) + 0.05 * np.roll(moffat(3.5), 5, axis=1)
    psf = focused([truth] * 9, ELSEWHERE).psfs.mean
    ours, theirs = (measure.core(each, 8) for each in (psf, truth))
    ours, theirs = (each[:, 12:].sum() - each[:, :5].sum() for each in (ours, theirs))
    assert ours == pytest.approx(theirs, rel=0.5)


def test_saturated_stars_do_not_crowd_out_the_clean_ones(monkeypatch):
    monkeypatch.setattr(stars, "MAX_SOURCES", 3)
    frame = starry([model()] * 6, 30_000, PLACES)
    catalog = look_over(frame, 128, True, CPU).catalog
    frame.image[*np.rint([catalog["y"][:3], catalog["x"][:3]]).astype(int)] = np.nan
    _, rows = stars.compact_sources(frame, catalog, PsfMap.constant(model()))
    np.testing.assert_array_equal(rows, catalog[3:6])


def test_the_recorded_prior_of_an_unknown_telescope_is_wider_than_what_its_galaxies_leave():
    """So taking a source out of the result again can only raise the error."""
    found = focused([galaxy(moffat(3.5, 3.5), size) for size in (0.6, 1.2)], ELSEWHERE)
    assert 0.2**2 < found.covariance[0, 0] < found.prior_covariance[0, 0]


def test_one_nucleus_does_not_change_a_listed_psf_that_is_right():
    found = focused([ndimage.gaussian_filter(model(), 0.7)], given=listed(model()))
    assert found.source == "file"


def test_another_telescope_gets_its_psf_from_stars_or_else_a_guess_with_a_warning():
    truth = moffat(3.5, 3.5)
    measured = focused([truth] * 6, ELSEWHERE)
    guessed = focused([galaxy(truth, size) for size in (0.6, 1.2)], ELSEWHERE, source="model")
    assert (measured.source, measured.warnings) == ("6 stars", [])
    assert abs(bias(measured, truth)) < 0.03
    assert "only bound" in guessed.warnings[0]
    assert abs(bias(guessed, truth)) < guessed.covariance.sum() ** 0.5
    with pytest.raises(InputError, match=r'"a\.fits" has no source to estimate a PSF from'):
        focused([], ELSEWHERE)


def in_file(source, given=None):
    with open_mosaic(source) as mosaic:
        overview = look_over(mosaic, 128, True, CPU)
        image = Calibrated(mosaic, overview, overview.plane)
        return estimate_psf(
            image, mosaic.description, given, None, overview.catalog, psferrors.AUTOMATIC
        )


@needs_data
@pytest.mark.parametrize("epoch", ["2022-06-29", "2022-11-02"])
def test_abell_2744s_star_confirms_the_model_and_corrects_the_listed_psf(epoch):
    stem = f"{DATA}/abell2744/{epoch}_f200w"
    source = Source(f"{stem}.fits", f"{stem}_noise.fits", "error")
    star = measure.core(fourier.shifted(_around(source.image, 279, 639), 0.39, -0.35), 3).ravel()
    ours, theirs = in_file(source), in_file(source, read_psf(f"{stem}_psf.fits"))

    def misfit(found):
        design = np.c_[measure.core(found.psfs.at(279, 639), 3).ravel(), np.ones(star.size)]
        return np.linalg.lstsq(design, star)[1][0] ** 0.5 / np.linalg.norm(star)

    assert ours.source.startswith("pupil model + ") and theirs.source.startswith("file + ")
    assert misfit(ours) < 0.07 and misfit(theirs) < 0.07
    assert "broader than the listed PSF" in theirs.warnings[-1]
    error = np.sqrt(ours.covariance.sum() + theirs.covariance.sum())
    assert abs(bias(theirs, ours.psfs.mean)) < 2 * error < 0.12


def _around(path, x, y):
    with open_mosaic(Source(path)) as mosaic:
        return np.nan_to_num(mosaic.read(Box.around(x, y, 20))[0])


@needs_data
@pytest.mark.parametrize(("name", "band"), [("iebc16u6q", "F475W"), ("iebc16ubq", "F763M")])
def test_hsts_stars_leave_the_encircled_energy_at_stscis_value(name, band):
    found = in_file(Source(f"{DATA}/zwicky/{name}_flc.fits"))
    (held,) = found.enclosed * psfmodel.encircled(found.psfs.at(256, 256), [10])
    assert "star" in found.source
    assert held == pytest.approx(psfmodel.UVIS[band][psfmodel.UVIS_RADII.index(0.4)], abs=0.014)


@needs_data
@pytest.mark.slow
def test_the_stated_error_covers_most_true_ones_and_is_not_inflated():
    trials = [each for count in (0, 4, 15) for each in psferrors.trials(count)]
    pulls = np.array([each.bias / each.claimed for each in trials])
    assert 0.55 < np.mean(abs(pulls) < 1) < 0.9 and 0.6 < np.sqrt(np.mean(pulls**2)) < 1.3
    assert np.mean([each.bias**2 for each in trials]) < 0.022**2


def test_a_few_stars_that_are_sharper_than_the_model_outvote_many_galaxies():
    sharp = model() + 0.6 * (model() - ndimage.gaussian_filter(model(), 0.8))
    galaxies = [galaxy(sharp, width) for width in np.linspace(0.9, 1.4, 6)]
    found = focused([sharp] * 3 + galaxies)
    assert found.source == "pupil model + 3 stars" and abs(bias(found, sharp)) < 0.02
