"""Several frames of one epoch: what only one of them shows is left out, and real sources are not."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from helpers import CPU, SKY_SIGMA, Survey, expose, galaxies, rng
from scipy import ndimage

from sfftcore.align.outliers import find_outliers, peak_gains
from sfftcore.align.overview import look_over
from sfftcore.errors import InputError
from sfftcore.image import Frame
from sfftcore.survey.load import load_file

SIDE = 200


def rays(random, count, shape=(SIDE, SIDE), peak=(8, 300)):
    """As round as stars, with peaks in this range."""
    image = np.zeros(shape)
    image[*random.integers(15, min(shape) - 15, (2, count))] = random.uniform(*peak, count)
    return ndimage.gaussian_filter(image, 1.1) * 2 * np.pi * 1.1**2


def frames(widths, gains, random):
    """The same stars, of up to 10,000 sigma, in unit noise."""
    stars = np.zeros((SIDE, SIDE))
    stars[*random.integers(5, SIDE - 5, (2, 40))] = 10 ** random.uniform(1.5, 5, 40)
    light = np.array(
        [gain * ndimage.gaussian_filter(stars, w) for w, gain in zip(widths, gains, strict=True)]
    )
    errors = np.sqrt(1 + 0.02 * light)
    return (
        (light + errors * random.normal(size=light.shape)).astype("f4"),
        errors.astype("f4"),
        light,
    )


def outliers_of(images, errors):
    """With the gains that the frames' own catalogues give."""
    catalogs = [
        look_over(Frame(image, error, np.ones((1, 1))), 128, True, CPU).catalog
        for image, error in zip(images, errors, strict=True)
    ]
    positions = [np.array([catalog["x"], catalog["y"]]) for catalog in catalogs]
    gains = peak_gains(positions, [catalog["height"] for catalog in catalogs])
    return find_outliers(images, errors, gains)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_cosmic_rays_that_are_as_round_as_stars_are_found(count):
    random = rng(count)
    images, errors, light = frames([1.1] * count, [1] * count, random)
    hits = np.array([rays(random, 10) for _ in range(count)])
    found = outliers_of(images + hits.astype("f4"), errors)
    # Beside a star, or where another frame is hit too, a ray cannot be told.
    clear = ndimage.maximum_filter(light + hits.sum(axis=0) - hits, (1, 19, 19)) < 1
    assert found[(hits > 8) & clear].all()
    assert not found[ndimage.maximum_filter(hits, (1, 9, 9)) == 0].any()


@pytest.mark.parametrize(
    ("widths", "gains"),
    [
        ((1, 1.6, 1.7), (1, 1, 1)),
        ((2, 2, 2), (1, 0.3, 0.3)),
        ((0.8, 1.2), (1, 0.7)),
        ((2, 3, 2.2), (1, 1, 1)),
    ],
)
def test_seeing_and_clouds_make_no_outlier(widths, gains):
    images, errors, _ = frames(widths, gains, rng(1))
    assert not outliers_of(images, errors).any()


def test_frames_that_overlap_in_part_keep_the_stars_of_the_sharper():
    images, errors, _ = frames([1, 2.1], [1, 1], rng(3))
    images[1, :, 70:] = errors[1, :, 70:] = np.nan
    assert not outliers_of(images, errors)[:, :, :60].any()


@pytest.mark.parametrize(("widths", "noises"), [((1, 2.1), (1, 1)), ((1.1, 1.1), (1, 10))])
def test_faint_stars_stay_in_the_frame_that_shows_them_best(widths, noises):
    stars = np.zeros((SIDE, SIDE))
    stars[20:-15:22, 20:-15:22] = 150
    errors = np.multiply.outer(noises, np.ones(stars.shape)).astype("f4")
    light = np.array([ndimage.gaussian_filter(stars, each) for each in widths])
    images = (light + errors * rng(4).normal(size=light.shape)).astype("f4")
    assert not outliers_of(images, errors).any()


def test_a_dead_pixel_in_one_of_two_frames_does_not_reject_the_other():
    images, errors, _ = frames([1.1] * 2, [0] * 2, rng(2))
    images[0, 50, 60] = -1000
    assert not outliers_of(images, errors)[1].any()


@pytest.fixture
def night(tmp_path):
    """A reference, and three frames with rays and with skies of their own. Returns those rays too."""
    survey, objects, hits = Survey(tmp_path), galaxies(stars=4), []
    survey.add("01", expose(objects, 0, 0))
    for n in range(3):
        frame = expose(objects, 0, n + 1)
        hits.append(SKY_SIGMA * rays(rng(n), 8, frame.shape, (30, 100)))
        survey.add(f"02{n}", replace(frame, image=frame.image + hits[-1] + 0.1 * n), mjd=60100)
        survey.rows[-1]["epoch"] = "02"
    return survey, np.sum(hits, axis=0)


def test_an_epochs_image_is_without_its_frames_outliers_unless_told_otherwise(night):
    survey, hits = night
    left = []
    for reject in True, False:
        pair, (_, record) = survey.aligned(align={"reject_outliers": reject, "subtract_sky": False})
        difference = pair.science.image - pair.reference.image - 0.1
        left.append(np.median(difference[hits > 20 * SKY_SIGMA]) / SKY_SIGMA)
        assert (record["outlier_pixels"] > 0) == reject
    assert abs(left[0]) < 0.5 and left[1] > 6


def test_frames_without_dq_or_a_known_detector_are_checked_against_each_other(night):
    assert [len(entry.frames) for entry in load_file(night[0].write()).entries] == [0, 3]


def test_the_exposure_list_gives_a_zero_point_to_a_frame_that_has_no_unit(night):
    survey, _ = night
    frame = survey.add("extra", expose([], 0, 9))
    fits.setval(frame, "BUNIT", value="ADU", extname="SCI")
    survey.rows.pop()
    listed = survey.folder / "exposures.tsv"
    listed.write_text(f"epoch\tfile\n01\t{frame.name}\n")
    with pytest.raises(InputError, match=r"exposures\.tsv, row 2.*zeropoint column"):
        load_file(survey.write(exposures=listed.name))
    listed.write_text(f"epoch\tfile\tzeropoint\n01\t{frame.name}\t26.5\n")
    (source,) = load_file(survey.write(exposures=listed.name)).entries[0].exposure_files
    assert source.zeropoint == 26.5
