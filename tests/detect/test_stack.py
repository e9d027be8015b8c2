"""The stack of the brightest sources' residuals: noise under a sound kernel, and a doubt otherwise."""

import pytest
from helpers import expose, lattice

from sfftcore.image import Pair
from sfftcore.io.files import read_json
from sfftcore.simulate.scene import Object

HOSTS = [Object(*at, 20_000, 0.15, 0.8, n, 0.15) for n, at in enumerate(lattice(2.4, 2.4))]
BESIDE = Object(HOSTS[4].east + 0.25, HOSTS[4].north, 500)


def quality(survey, drift_nm=60, **kernel):
    survey.add_pair(Pair(expose(HOSTS, 0, 1), expose([*HOSTS, BESIDE], 37, 2, drift_nm=drift_nm)))
    path = survey.pair_file("quality.json")
    survey.run(path.relative_to(survey.folder), kernel=kernel)
    return read_json(path)


def test_a_sound_kernel_leaves_noise_although_one_source_has_a_supernova(survey):
    found = quality(survey)
    assert found["verdict"] == "good" and found["residual_stack"]["sources"] == len(HOSTS)
    # The rings hold some 40 independent values, which give their rms to 11%.
    assert found["residual_stack"]["rings"] == pytest.approx(1, abs=0.35)


def test_a_drift_that_no_kernel_takes_off_is_a_problem_although_the_snr_has_unit_width(survey):
    # How much of a drift shows in the rings varies by a factor of two with its shape.
    found = quality(survey, drift_nm=2 * 60, form="none")
    assert found["snr_sigma"]["background"] == pytest.approx(1, abs=0.05)
    assert found["verdict"] != "good"
    assert any("leave the same pattern" in text for text in found["problems"])
