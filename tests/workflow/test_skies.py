"""Hard skies with known truth, through the workflow with default settings."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from common import pair_folder, run_workflow
from helpers import needs_data
from truth import judge_sky, judge_zwicky, write_sky, zwicky_in_an_aperture

from sfftcore.io.files import read_json
from sfftcore.simulate import dithers

pytestmark = pytest.mark.slow
SEED = 0
PAIR = "results/main/F200W/pairs/" + "__".join(visit.label for visit in dithers.VISITS)
# The least and the most of each figure. `lost` counts the true changes that did not pass.
CLEAN = {"false": (0, 2), "blotches": (0, 0.25), "pull": (0.7, 1.4)}
UNBIASED = {**CLEAN, "bias": (-0.02, 0.02)}
TARGETS = {
    # In this crowd about 7% of the changes fall in a far brighter star's systematic variance.
    "crowded": {**CLEAN, "lost": (0, 5), "depth_lost": (-0.13, 0.13)},
    # The depth is that of a frame's fainter half, and the photons' limit that of its median.
    "nearby": {**CLEAN, "lost": (0, 1), "depth_lost": (-0.35, 0.19)},
    "sparse": {"false": (0, 2), "blotches": (0, 0.25), "lost": (0, 0), "bias": (-0.05, 0.05)},
    "steps": {**CLEAN, "lost": (0, 1), "false": (0, 1)},
    "shifted": {**CLEAN, "lost": (0, 1)},
    "blends": {**UNBIASED, "lost": (0, 1)},
    # The listed PSF is wrong, and with every core changed no source is left to show it.
    "nuclei": {"false": (0, 2), "lost": (0, 0), "bias": (-0.05, 0.05), "pull": (0.7, 2.3)},
    # The rms of six pulls, less their median, is known to 30%.
    "slipped": {"false": (0, 1), "lost": (0, 0), "pull": (0.1, 1.9)},
    # Of about 300 defects. A faint cosmic ray in one exposure has the shape of this PSF.
    # The changes come to 6.4 sigma, so 86% of the 28 should pass, give or take 7%.
    "hot_pixels": {"false": (0, 6), "completeness": (0.7, 1)},
    # Of some 40 images of afterglows, two pass on average: the others of their pattern are too faint.
    "persistence": {"false": (0, 5), "lost": (0, 1)},
}


def kinds(*names):
    """Tests of one sky share its run, and so a process."""
    cases = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]
    return pytest.mark.parametrize("kind", cases)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("skies")


@pytest.fixture(scope="module")
def judged(folder):
    return cache(lambda kind: judge_sky(folder / kind, kind, SEED))


@kinds(*TARGETS)
def test_the_true_changes_pass_with_their_fluxes_and_little_else_does(judged, kind):
    figures = judged(kind)[2]
    passed, changes = figures["passed"], figures["changes"]
    figures = {**figures, "lost": changes - passed, "completeness": passed / changes}
    missed = [key for key, (low, high) in TARGETS[kind].items() if not low <= figures[key] <= high]
    assert not missed and figures["verdict"] == "good", str(figures)


@kinds("crowded")
def test_a_change_three_fwhm_from_a_star_100_times_as_bright_is_measured(judged, kind):
    sky, found, _ = judged(kind)
    beside = np.isin(100 * found.true, [star.flux_njy for star in sky.objects])
    assert beside.sum() == 4
    assert (abs(found.flux - found.true) < 3 * found.error)[beside].all(), found.flux[beside]


@kinds("nearby")
def test_a_coadd_keeps_the_light_of_a_galaxy_that_fills_the_frame(judged, folder, kind):
    true, coadd = dithers.true_light(judged(kind)[0]), "results/main/F200W/coadd.fits"
    run_workflow(folder / kind, {"epochs": "epochs.tsv"}, coadd)
    image = fits.getdata(folder / kind / coadd, "SCI")
    assert image.sum() == pytest.approx(true.sum(), rel=0.02)
    assert image[true > np.median(true)].sum() == pytest.approx(
        true[true > np.median(true)].sum(), rel=0.02
    )


@kinds("shifted", "steps")
def test_without_its_repair_a_sky_is_not_called_good(folder, tmp_path, kind):
    off = {"shifted": {"align": {"refine": False}}, "steps": {"background": {"enabled": False}}}
    write_sky(folder / kind, kind, SEED)
    settings = {"epochs": str(folder / kind / "epochs.tsv"), **off[kind]}
    run_workflow(tmp_path, settings, f"{PAIR}/quality.json")
    quality = read_json(pair_folder(tmp_path) / "quality.json")
    assert quality["verdict"] in ("partial", "bad") and quality["problems"]


@needs_data
def test_sn_zwickys_images_pass_from_its_files_alone_with_the_light_of_an_aperture(tmp_path):
    images = judge_zwicky(tmp_path)
    shown = str(images["filter", "image", "mag", "found_mag", "found_err"])
    red = images["found_mag"][images["filter"] == "F814W"]
    total = -2.5 * np.log10(np.sum(10 ** (-0.4 * red)))
    assert total == pytest.approx(zwicky_in_an_aperture(), abs=0.04), shown
    # The published sum is brighter than that aperture's, so the images' noise comes on top of 0.1.
    allowed = 0.1 + np.hypot(images["magerr"], images["found_err"]) * 2
    assert (abs(images["found_mag"] - images["mag"]) <= allowed).all(), shown
