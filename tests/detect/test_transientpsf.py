"""What the transients of a difference tell of its PSF, and how they are judged against it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import NJY, expose, judged, lattice, passed, pixels, rng, subtract
from scipy import ndimage

from sfftcore.detect import transientpsf
from sfftcore.flags import Flag
from sfftcore.image import Details, Pair
from sfftcore.psf.pointfit import SOURCES
from sfftcore.psf.posterior import Prior
from sfftcore.records import EpochRecord
from sfftcore.simulate.scene import Object

SUPERNOVA = Object(0.4, -0.3, 600)  # About 800 sigma.


def with_broader_psfs(sources, blur, error):
    """A pair whose stated PSFs are too broad by a Gaussian of this sigma, and whose width has this error."""
    covariance = np.diag([error, 0.02, 0.02]) ** 2
    details = Details(record=EpochRecord(psf_covariance=covariance.tolist()))
    frames = expose([], 0, 1), expose(sources, 37, 2)
    return Pair(
        *(replace(f, psf=ndimage.gaussian_filter(f.psf, blur), details=details) for f in frames)
    )


@pytest.mark.parametrize("error", [0.03, 0.08])
def test_a_lone_supernova_that_is_far_sharper_than_the_psf_passes_alone_with_its_flux(error):
    result = subtract(with_broader_psfs([SUPERNOVA], 0.6, error))
    (found,) = passed(result)
    assert len(judged(result)) <= 3
    assert abs(found["flux"] * NJY / SUPERNOVA.flux_njy - 1) < min(
        0.05, 3 * found["flux_sys"] / found["flux"]
    )


def test_transients_that_are_too_faint_alone_correct_an_uncertain_psf_together():
    sources = [Object(*place, 10) for place in lattice(1.3)]
    pair = with_broader_psfs(sources, 0.9, 0.25)
    plain, refined = subtract(pair, psf={"refine": False}), subtract(pair)
    before, after = (np.median(judged(each)["flux"]) * NJY / 10 - 1 for each in (plain, refined))
    assert len(passed(refined)) >= len(sources) - 1
    assert abs(after) < 2 * refined.record.flux_sys_fraction < before


def test_many_hot_pixels_do_not_sharpen_the_psf_or_pass():
    pair = with_broader_psfs([Object(0.4, -0.3, 60)], 0, 0.08)
    image = pair.science.image.copy()
    x, y = np.rint(pixels([Object(*place, 0) for place in lattice(1.1)])).astype(int)
    image[y, x] += rng(3).uniform(0.3, 1.5, len(x))
    result = subtract(replace(pair, science=replace(pair.science, image=image)))
    (found,) = passed(result)
    assert found["flux"] * NJY == pytest.approx(60, rel=0.08)
    assert (judged(result)["flags"] & Flag.SHARP > 0).sum() > 0.8 * len(x)


def test_a_transient_on_a_far_brighter_host_says_nothing_of_the_psf():
    host, change = Object(0.4, -0.3, 3000, 0.1), replace(SUPERNOVA, flux_njy=100)
    pair = Pair(expose([host], 0, 1), expose([host, change], 37, 2))
    errors = [
        subtract(pair, psf={"refine": each}).record.flux_sys_fraction for each in (True, False)
    ]
    assert errors[0] == errors[1]


def test_the_background_gives_a_bright_transient_its_halo_back():
    source = replace(SUPERNOVA, flux_njy=20_000)
    result = subtract(with_broader_psfs([source], 0, 0.02))
    assert abs(np.nansum(result.planes["BACKGROUND"])) * NJY < 0.005 * source.flux_njy


@pytest.mark.parametrize(("others", "precision"), [(0, 1), (1, 2.5), (2, 3)])
def test_a_transient_that_the_epoch_took_for_a_star_counts_once(others, precision):
    """The epoch's sources have raised the inverse covariance from 1 to 4, in equal parts."""
    stars = [[50 + 30 * n, 60, 1] for n in range(others + 1)]
    before, after = np.eye(3), np.eye(3) / 4
    record = EpochRecord(
        psf_prior=before.tolist(), psf_covariance=after.tolist(), psf_sources=stars
    )
    science = replace(expose([], 0, 1), details=Details(record=record))
    transient = np.zeros(1, SOURCES)
    transient["x"], transient["y"] = 50.3, 59.8
    prior = transientpsf.without_transients(Prior(after, 0.01), transient, np.ones(1), science, 2.4)
    assert prior.covariance == pytest.approx(np.eye(3) / precision)
