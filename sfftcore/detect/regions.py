"""The parts of a difference that fail: by their sources' residuals, their level or their noise."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import ndtri

from sfftcore import sliding, stats
from sfftcore.align.shifts import measure_shifts
from sfftcore.detect.score import Score
from sfftcore.image import Array, Box, cut

CELL = 64
MIN_DATA = 0.4  # Of a cell, for its level and its noise to be judged.
MAX_LEVEL = 1.0  # In sigmas of the score, as is the next. Plain noise gives 0 +- 0.1,
MAX_SCATTER = 1.5  # and 1 +- 0.06.
MIN_CELLS = 2  # One cell alone can be a single bright source, which the flags deal with.
SOURCE_SIGMA, SOURCE_IN_FWHM = 15, 2  # A source that can show a fault, and its radius.
MAX_LEFT, NOISE_LEFT = 0.15, 2  # What it may leave: of itself, and in sigmas.
VOTERS, VOTE_PIXELS = 5, 256  # A cell fails with most of its nearest sources.
# Strips along the edge are two FWHM wide. Their residuals come in patches, which a quantile sees.
RIM_STRIPS, RIM_QUANTILE, MIN_RIM_PIXELS = 6, 0.995, 1000
MAX_SHIFT = 0.3  # Pixels. Past this the residuals are blamed on it.


def failed_regions(
    score: Score, left: Array, sigma: Array, changes: Array
) -> tuple[Array, list[dict[str, Any]]]:
    """The pixels that fail, and each region's box and problems.

    `left` is the score's flux map without the candidates that pass, and `sigma` its error. The
    reference's sources do not count where they are among the `changes`.
    """
    cells = stats.binned(left / sigma, CELL)[..., ::3]
    covered = np.isfinite(cells).mean(axis=-1)
    low, middle, high = (stats.cell_quantile(cells, q) for q in (0.25, 0.5, 0.75))
    judged = covered > MIN_DATA
    tests = {
        "background": _in_patches(judged & (abs(middle) > MAX_LEVEL)),
        "noise": _in_patches(judged & (high - low > MAX_SCATTER * stats.IQR_PER_SIGMA)),
        "residuals": _outvoted(score, left, sigma, changes, covered.shape) & (covered > 0),
    }
    labels, _ = ndimage.label(np.any(list(tests.values()), axis=0), np.ones((3, 3)))
    regions = []
    for n, (rows, columns) in enumerate(ndimage.find_objects(labels), start=1):
        box = Box(*(CELL * k for k in (rows.start, rows.stop, columns.start, columns.stop)))
        box &= Box.of(left.shape)
        problems = [name for name, failed in tests.items() if failed[labels == n].any()]
        if "residuals" in problems and _shift(score, box) > MAX_SHIFT:
            problems.append("shift")
        regions.append({**vars(box), "problems": problems})
    return (labels > 0).repeat(CELL, 0).repeat(CELL, 1)[: len(left), : left.shape[1]], regions


def rim_scatter(significance: Array, fwhm: float) -> Array:
    """At each pixel near the data's edge, the scatter of the map at that distance from it; else 0.

    The wings of a source past the edge turn with the roll, and nothing is there to match them to.
    """
    gaps = ndimage.binary_erosion(np.isnan(significance[::2, ::2]), border_value=1)
    gaps = np.pad(gaps, 1, constant_values=True)
    strips = np.minimum(
        ndimage.distance_transform_cdt(~gaps)[1:-1, 1:-1] // fwhm, RIM_STRIPS
    ).astype(int)
    scatter = np.zeros(RIM_STRIPS + 1, np.float32)
    for n in range(RIM_STRIPS):
        if (values := stats.sample(significance[::2, ::2][strips == n])).size >= MIN_RIM_PIXELS:
            scatter[n] = np.quantile(abs(values), RIM_QUANTILE) / ndtri((1 + RIM_QUANTILE) / 2)
    return cut(scatter[strips].repeat(2, 0).repeat(2, 1), Box.of(significance.shape))


def _in_patches(failed: Array) -> Array:
    labels, _ = ndimage.label(failed, np.ones((3, 3)))
    return failed & (np.bincount(labels.ravel())[labels] >= min(MIN_CELLS, failed.size))


def _outvoted(
    score: Score, left: Array, sigma: Array, changes: Array, shape: tuple[int, ...]
) -> Array:
    """The cells around which most of the reference's sources have not cancelled."""
    radius = int(SOURCE_IN_FWHM * score.fwhm)
    height = score.reference - sliding.mean(score.reference, 4 * radius + 1)
    top = height == sliding.maximum(height, 4 * radius + 1)
    y, x = np.nonzero(top & (height > SOURCE_SIGMA * sigma))
    gone = KDTree(np.column_stack([changes["x"], changes["y"]])[changes["flux"] < 0])
    steady = gone.query(np.column_stack([x, y]))[0] > score.fwhm
    x, y = x[steady], y[steady]
    if len(x) <= VOTERS // 2:
        return np.zeros(shape, bool)
    errors = stats.stamps(sigma, x, y, radius, np.nan)
    source, residual = (
        np.nanvar(stats.stamps(image, x, y, radius) + 0 * errors, axis=(1, 2))
        for image in (height, left)
    )
    bad = residual > NOISE_LEFT**2 * np.nanmean(errors**2, axis=(1, 2)) + MAX_LEFT**2 * source
    centres = (np.indices(shape).reshape(2, -1).T + 0.5) * CELL
    nearest = KDTree(np.column_stack([y, x])).query(
        centres, VOTERS, distance_upper_bound=VOTE_PIXELS
    )[1]
    return (np.append(bad, False)[nearest].sum(axis=1) > VOTERS // 2).reshape(shape)


def _shift(score: Score, box: Box) -> float:
    """The median distance between the sources' two images that the kernel has left."""
    reference, error = score.reference[box.slices], score.error[box.slices]
    found = measure_shifts(
        (reference, error), (reference + score.flux[box.slices], error), score.fwhm
    )
    shifts = found["shift"][np.isfinite(found["sigma"])]
    return float(np.median(abs(shifts))) if len(shifts) else 0.0
