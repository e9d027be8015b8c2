"""Real images that are not JWST's, with default settings."""

import numpy as np
import pytest
import sep
from astropy.io import fits
from astropy.table import Table
from helpers import needs_data
from validate import cloudy_list, lensed_star, real_survey

from sfftcore.io.files import read_json

pytestmark = [pytest.mark.slow, needs_data]


def verdicts(folder):
    return [
        read_json(path)["verdict"] for path in folder.glob("*/results/*/*/pairs/*/quality.json")
    ]


def test_spitzers_pairs_are_good_and_nothing_likely_passes(tmp_path):
    passed = real_survey(tmp_path, "irac")
    # The budget of 0.75 false ones has room for one doubtful peak.
    assert len(passed) <= 1 and (passed["reliability"] < 0.5).all()
    assert verdicts(tmp_path) == ["good", "good"]


def test_decams_pairs_are_good_and_only_a_source_that_fades_in_a_plain_aperture_passes(tmp_path):
    passed = real_survey(tmp_path, "decam")
    assert verdicts(tmp_path) == ["good", "good"]
    first, _, last = (
        sep.sum_circle(image, [83, 184], [20, 27], 9, bkgann=(12, 17))[0]
        for path in sorted(tmp_path.glob("decam/results/main/*/aligned/*.fits"))
        for image in [np.nan_to_num(fits.getdata(path, "SCI")).astype(float)]
    )
    star, fading = last / first
    assert fading / star < 0.9
    assert (np.hypot(passed["x"] - 184, passed["y"] - 27) < 2).all()


def test_the_lensed_star_of_the_bulge_is_one_row_with_a_smooth_curve(tmp_path):
    passed = real_survey(tmp_path, "bulge")
    assert len(verdicts(tmp_path)) == 11 and "bad" not in verdicts(tmp_path)
    rows, scatter, pull = lensed_star(tmp_path, passed)
    assert rows == 1 and len(passed) <= 1 + 3
    # HOTPANTS with an aperture leaves 1.8%, which eight degrees of freedom give to a quarter.
    assert scatter < 1.25 * 0.018 and pull < 1.5
    table = Table.read(tmp_path / "bulge/results/main/candidates.ecsv")
    bleeding = table[np.hypot(table["x"] - 67, table["y"] - 123) < 4]
    assert len(bleeding) and all("saturated" in each for each in bleeding["flags"])


def test_a_frame_with_a_third_of_the_light_subtracts(tmp_path):
    real_survey(tmp_path, "cloudy", cloudy_list(tmp_path))
    assert verdicts(tmp_path) in (["good"], ["partial"])
