"""The reliability is smooth in its evidence, and moves the way that each piece of it should."""

import numpy as np
import pytest
from helpers import rng

from sfftcore.detect import reliability
from sfftcore.detect.features import FEATURES
from sfftcore.flags import Flag
from sfftcore.survey.settings import in_memory

# A clean source of 8 sigma on blank sky, and the range over which each feature is followed.
CLEAN = {"snr": 8, "defect": -15, "broad": -15, "chi2": 1}
RANGES = {
    "defect": (Flag.SHARP, -15, 20),
    "broad": (Flag.BROAD, -15, 20),
    "misfit": (Flag.NOISY, 0, 30),
    "dipole": (Flag.DIPOLE, 0, 1),
    "partner": (Flag.MOVING, 0, 7),
    "streak": (Flag.STREAK, 0, 1),
    "repeats": (Flag.DITHER_PATTERN, 0, 10),
    "sidelobe": (Flag.ECHO, 0, 1),
    "hole": (Flag.DIP, 0, 7),
    "missing": (Flag.EDGE, 0, 0.6),
    "saturated": (Flag.SATURATED, 0, 1),
}


def assess(*rows, confirmed=0, own=True, pixels=1e6):
    features = np.zeros(len(rows), FEATURES)
    for feature, row in zip(features, rows, strict=True):
        for name, value in (CLEAN | row).items():
            feature[name] = value
    searched, vetoes = reliability.Searched(pixels, 2.4, own=own), np.zeros(len(rows), int)
    return reliability.assess(
        features, features["snr"], confirmed, vetoes, searched, in_memory({}).detect
    )


@pytest.mark.parametrize("name", RANGES)
def test_each_feature_takes_the_reliability_down_smoothly_and_sets_its_flag(name):
    flag, *ends = RANGES[name]
    steps = [assess({name: value}) for value in np.linspace(*ends, 60)]
    chances = np.concatenate([each.reliability for each in steps])
    assert chances[0] > 0.9 and chances[-1] < 0.2 and steps[-1].flags[0] & flag
    assert np.diff(chances).min() > -0.15 and np.diff(chances).max() <= 0


def test_a_lone_source_of_7_sigma_passes_about_94_times_in_100():
    # Its shape's chi-squared scatters by twice the root of its mean, and the hole by 1.
    random = rng()
    rows = [
        {"snr": snr, "defect": -12 + 7 * a, "broad": -15 + 8 * b, "hole": c, "misfit": d}
        for snr, a, b, c, d in random.normal([7.15, 0, 0, 0, 0], 1, (1500, 5))
    ]
    share = np.mean([row["snr"] >= 5 and not assess(row).flags[0] for row in rows])
    assert share > 0.935 - 3 * (0.065 / len(rows)) ** 0.5


def test_noise_is_the_likelier_explanation_of_a_lone_peak_at_the_threshold():
    faint, strong = assess({"snr": 5}), assess({"snr": 7})
    assert faint.reliability[0] < 0.2 and strong.reliability[0] > 0.9
    assert faint.reasons[0].startswith("5.0 sigma; noise is")


def test_many_defects_cast_doubt_and_many_sound_sources_vouch_unless_they_are_injected():
    doubtful, faint = {"defect": 0}, {"snr": 5.4}
    assert (
        assess(doubtful, *[{"defect": 15}] * 30).reliability[0]
        < assess(doubtful).reliability[0] - 0.1
    )
    alone, company = assess(faint).reliability[0], [{"snr": 6.5}] * 30
    assert assess(faint, *company).reliability[0] > alone + 0.1
    assert assess(faint, *company, own=np.zeros(31, bool)).reliability[0] == alone


def test_only_another_detector_clears_a_defect():
    assert assess({"defect": 10}).flags[0] & Flag.SHARP
    assert assess({"defect": 10}, confirmed=8).flags[0] == 0


def test_doubtful_candidates_pass_only_while_few_false_ones_are_expected():
    found = assess(*({"snr": snr} for snr in np.linspace(5.4, 5, 5)))
    passed = found.flags == 0
    assert passed[0] and set(found.flags[~passed]) == {Flag.MARGINAL}
    assert (1 - found.reliability[passed]).sum() <= reliability.FALSE_IN_ALL or found.reliability[
        passed
    ].min() >= 0.5


def test_a_feature_that_could_not_be_measured_spoils_no_reliability():
    assert (assess({"dipole": np.nan}, {}).reliability > 0.9).all()
