"""The search over filters and epochs."""

import numpy as np
import pytest
from helpers import SKY_SIGMA, expose, lattice, pixels, rng
from scipy import ndimage
from small_field import field_of, rows_at, summary_of

from sfftcore import sources
from sfftcore.catalog import association
from sfftcore.detect import joint
from sfftcore.grid import designation
from sfftcore.simulate.scene import Object

WIDTH = 1.4  # The sigma of a score map's smoothing.
ERROR_NJY = 0.72  # Of a change on the blank sky of `expose`.


@pytest.mark.parametrize(("filters", "visits"), [(1, 2), (4, 2), (1, 4), (2, 12)])
def test_false_alarms_are_no_more_frequent_than_in_one_map(filters, visits):
    random, side, floor, bands = rng(), 512, 3.3, []
    noise = (1 + 0.5 * np.arange(visits))[:, None, None]
    for band in range(filters):
        white = random.standard_normal((visits, side, side), np.float32)
        flux = noise * ndimage.gaussian_filter(white, (0, WIDTH, WIDTH)) * 2 * np.pi**0.5 * WIDTH
        flux[-1, : 100 * band] = np.nan
        bands.append((flux, noise**2 + 0 * flux, np.arange(visits)))
    sigma = joint.significance(*joint.best_window(bands))
    rice = side**2 / WIDTH**2 * floor * np.exp(-(floor**2) / 2) / (2 * np.pi) ** 1.5
    # Windows overlap, so counting each as a trial errs on the safe side.
    assert 0.35 < len(sources.peaks(sigma, floor, 2)[0]) / rice < 1.2


def test_the_windows_grow_no_faster_than_the_visits_and_miss_little():
    assert len(joint.windows(200)) < 2.2 * len(joint.windows(100))
    ends = np.array(joint.windows(100))
    for first, stop in np.sort(rng().choice(np.arange(1, 101), (30, 2)), axis=1):
        shared = (np.minimum(ends[:, 1], stop + 1) - np.maximum(ends[:, 0], first)).clip(0)
        assert (shared / np.sqrt(np.diff(ends)[:, 0] * (stop + 1 - first))).max() > 0.85


def test_three_filters_find_what_each_misses_with_a_true_error_of_position(tmp_path):
    new = [Object(*place, 4.4 * ERROR_NJY) for place in lattice(1.0)]
    frames = {f"F{n}": [expose([], 0, 2 * n), expose(new, 37, 2 * n + 1)] for n in range(3)}
    with field_of(tmp_path, frames) as field:
        objects = summary_of(field).objects
    rows, near = rows_at(objects, new)
    assert (near & rows["passed"]).mean() > 0.85
    # A filter lists a source of 4.4 sigma about every other time, so three list it 1.4 +- 0.12 times.
    assert rows["detections"].mean() < 2
    assert objects["passed"].sum() <= len(new) + 1
    misses = np.array([rows["x"], rows["y"]]) - pixels(new)
    assert (misses / [rows["x_err"], rows["y_err"]])[:, near].std() == pytest.approx(1, abs=0.3)


def test_a_source_that_lasts_is_found_from_epochs_that_each_miss_it(tmp_path):
    new = [Object(*place, 4 * ERROR_NJY / 2**0.5) for place in lattice(1.2)]
    frames = [expose([], 0, 0, sigma=SKY_SIGMA / 5), *(expose(new, 37, n) for n in range(1, 5))]
    with field_of(tmp_path, {"F200W": frames}) as field:
        rows, near = rows_at(summary_of(field).objects, new)
    assert (near & rows["passed"]).mean() > 0.75
    # A pair misses a source of 4 sigma three times in four. So all four miss 32% +- 8% of them.
    assert (rows["detections"] == 0).mean() == pytest.approx(0.32, abs=0.24)


def test_hot_pixels_that_only_the_filters_together_show_are_flagged(tmp_path):
    frames = {f"F{n}": [expose([], 0, 2 * n), expose([], 37, 2 * n + 1)] for n in range(3)}
    for _, science in frames.values():
        science.image[30:220:30, 30:230:30] += 8 * SKY_SIGMA
    with field_of(tmp_path, frames) as field:
        objects = summary_of(field).objects
    assert (objects["detections"] == 0).sum() > 10 and objects["passed"].sum() <= 1


def test_a_spot_in_a_shared_reference_gains_nothing_from_its_pairs(tmp_path):
    frames = [
        expose([Object(1, 1, 5)], 0, 0),
        *(expose([], 37, n, sigma=SKY_SIGMA / 10) for n in (1, 2, 3)),
    ]
    with field_of(tmp_path, {"F200W": frames}) as field:
        (row,), _ = rows_at(summary_of(field).objects, [Object(1, 1, 0)])
    assert row["detections"] == 3 and abs(row["joint_snr"]) < 1.05 * abs(row["snr"])


def test_detections_are_one_object_unless_a_pair_tells_them_apart():
    points = np.array([[10, 10], [13, 10], [12.5, 10], [50, 50], [10.2, 10]])
    numbers = association.object_numbers(
        points, np.array([2, 2, 5, 5, 2]), np.array([0, 0, 1, 1, 2])
    )
    assert numbers.tolist() == [0, 1, 1, 2, 0]
    assert designation(3.5295458, -30.364878) == "J001407.090-302153.56"
