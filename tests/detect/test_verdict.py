"""Faults that are put into a pair, or into its figures, must be named."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import CAMERA, NJY, PIXEL, SKY_SIGMA, expose, galaxies, lattice, passed, rng, subtract

from sfftcore.detect import verdict
from sfftcore.detect.residuals import CONSTANT
from sfftcore.image import Frame, Pair
from sfftcore.psf import measure
from sfftcore.records import DifferenceRecord, EpochRecord
from sfftcore.simulate.mirror import OVERSAMPLING, hexagon_psf
from sfftcore.simulate.observe import observe
from sfftcore.simulate.scene import Object, Painter
from sfftcore.survey.settings import in_memory

GOOD = DifferenceRecord(pixels=10_000, photometric_scale=1.01, white_snr_sigma=1.1, sources=20)


def judge(changes=(), epoch=(), failed=0, offset=0.1, **settings):
    epochs = [EpochRecord(**dict(epoch))] * 2
    return verdict.judge(
        replace(GOOD, **dict(changes)), epochs, failed, offset, None, in_memory(settings)
    )


@pytest.mark.parametrize(
    ("gain", "level", "shift", "problems"),
    [
        (1, 0, None, None),
        (1, 2.5, None, ["background"]),
        (1, -2.5, None, ["background"]),
        (3, 0, None, ["noise"]),
        (1, 0, 0.1, ["residuals"]),
        (1, 0, 1, ["residuals", "shift"]),
    ],
)
def test_a_fault_in_a_third_of_the_frame_fails_that_third(gain, level, shift, problems):
    score, constant = rng().normal(size=(256, 384)), np.zeros(384, CONSTANT)
    score[:, 256:] = gain * score[:, 256:] + level
    constant["y"], constant["x"] = np.mgrid[8:256:16, 8:384:16].reshape(2, -1)
    constant["left"], constant["shift"] = (constant["x"] > 256) & bool(shift), shift or 0
    failed, regions = verdict.failed_regions(constant, score)
    assert [region["problems"] for region in regions] == ([problems] if problems else [])
    assert failed[:, 256:].all() == bool(problems) and not failed[:, :256].any()


@pytest.mark.parametrize(
    ("given", "word", "words"),
    [
        ({}, "good", None),
        ({"changes": {"photometric_scale": 0.8}}, "bad", "scale is 0.800"),
        (
            {"changes": {"photometric_scale": 0.3}, "epoch": {"nominal_calibration": True}},
            "good",
            None,
        ),
        ({"offset": 1.5}, "bad", "off by 1.5 pixels"),
        ({"changes": {"sources": 3, "sources_left": 2}}, "bad", "2 of the reference's 3"),
        ({"changes": {"white_snr_sigma": 0.5}}, "partial", "0.50 times"),
        ({"changes": {"white_snr_sigma": 3}}, "bad", "3.00 times"),
        (
            {"changes": {"regions": [{"problems": ["shift"]}]}, "failed": 0.1},
            "partial",
            "displaced",
        ),
        ({"changes": {"regions": [{"problems": ["shift"]}]}, "failed": 0.6}, "bad", "displaced"),
    ],
)
def test_each_figure_out_of_bounds_is_one_problem(given, word, words):
    found, problems = judge(**given)
    assert found == word and [words in text for text in problems] == [True] * bool(words)


def test_a_remedy_names_no_setting_that_is_on_already():
    on, off = (judge(offset=2, align={"refine": each})[1][0] for each in (True, False))
    assert "align.refine" in off and "align.refine" not in on


def test_a_few_stars_that_have_all_moved_have_not_cancelled():
    stars = [Object(*place, 800) for place in lattice(2.5, 2.5)[:5]]
    moved = [replace(each, east=each.east + 0.6) for each in stars]
    record = subtract(Pair(expose(stars, 0, 1), expose(moved, 37, 2))).record
    assert record.sources_left == record.sources == 5


def test_the_halo_of_a_bright_supernova_does_not_fail_its_own_cell():
    """The background takes up this halo, and the fit of the supernova then takes it off again."""

    def with_halo(objects, roll, seed):
        psf = hexagon_psf(2.0, PIXEL, roll, radius=110)
        halo = np.exp(-((measure.radii(psf.shape) / (35 * OVERSAMPLING)) ** 2) / 2)
        painter = Painter(CAMERA, 0.9 * psf / psf.sum() + 0.1 * halo / halo.sum())
        planes = observe(painter.paint(objects), CAMERA, SKY_SIGMA, rng(seed))
        return Frame(*planes, painter.listed_psf(110), PIXEL)

    supernova = Object(0, 0, 3e4)
    result = subtract(Pair(with_halo(galaxies(), 0, 1), with_halo([*galaxies(), supernova], 37, 2)))
    assert not result.record.regions
    assert passed(result)["flux"].max() == pytest.approx(supernova.flux_njy / NJY, rel=0.03)


@pytest.mark.parametrize(
    ("scale", "nominal", "warned"),
    [(1.12, False, True), (0.88, False, True), (1.02, False, False), (1.12, True, False)],
)
def test_a_scale_that_is_off_between_calibrated_epochs_gets_a_warning(scale, nominal, warned):
    epochs = [EpochRecord(nominal_calibration=nominal)] * 2
    remarks = verdict.remarks(replace(GOOD, photometric_scale=scale), epochs, np.zeros(0, CONSTANT))
    assert any(f"{scale:.3f} times the reference's" in text for text in remarks) == warned
