"""What one frame of an epoch shows and the others refute: cosmic rays, hot pixels and trails.

Each frame's fine detail is held against the lower median of all that cover the place. It is an outlier where

    detail - max(median, 0)  >  SIGMAS x noise  +  TOLERANCE x gain x (the median's largest size nearby)

The second term spares real sources, which differ between frames by their seeing, their transparency and
their phase in a pixel. `gain` is how much higher a star peaks in this frame than in the others.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from sfftcore import sliding, stats
from sfftcore.image import Array

SIGMAS, TOLERANCE = 5, 1
# Pixels: the detail is a Gaussian of this sigma, less a box of this side.
SMOOTHING, SURROUNDINGS = 1, 15
NEARBY = 5  # The side of the box in which a source is spared, and by which an outlier is grown.
STAR_QUANTILE = 0.9  # Of the sources' gains: seeing changes a star's peak more than a galaxy's.
MARGIN = SURROUNDINGS + NEARBY  # Pixels around a block that decide what happens in it.


def peak_gains(positions: Sequence[Array], heights: Sequence[Array]) -> Array:
    """Each frame's `gain`, from the sources that it shares with others; at least 1.

    For each frame, `positions` holds [x or y, source] on one grid, and `heights` those sources' peaks.
    """
    frames = np.repeat(np.arange(len(heights)), [len(each) for each in heights])
    height = np.concatenate(heights)
    pairs = KDTree(np.hstack(positions).T).query_pairs(NEARBY / 2, output_type="ndarray")
    this, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    gains = np.ones(len(heights))
    for n in np.unique(frames[this]):
        ratios = (height[this] / height[other])[frames[this] == n]
        gains[n] = max(np.quantile(ratios, STAR_QUANTILE), 1)
    return gains


def find_outliers(images: Array, errors: Array, gains: Array) -> Array:
    """A mask of the outliers in frames on one grid. All are [frame, y, x], and NaN without data."""
    known = np.isfinite(images)
    outliers = np.zeros(images.shape, bool)
    if not (known.sum(axis=0) > 1).any():
        return outliers
    details = np.array([_detail(image) for image in images])
    noises = np.array([_noise(*each) for each in zip(details, images, errors, strict=True)])
    median, noise_of_median = _lower_median(details), -_lower_median(-noises)
    # Of either sign: beside a far brighter source the detail is negative, and hides a fainter one's height.
    nearby = sliding.maximum(abs(np.nan_to_num(median)), NEARBY)
    for n in np.flatnonzero(known.any(axis=(1, 2))):
        limit = SIGMAS * np.hypot(noises[n], noise_of_median) + TOLERANCE * gains[n] * nearby
        outliers[n] = sliding.maximum(details[n] - median.clip(0) > limit, NEARBY) & known[n]
    # Where every frame has one, none is better than another.
    return outliers & (known & ~outliers).any(axis=0)


def _lower_median(planes: Array) -> Array:
    """Over the first axis, without the NaNs. Of two middle values it is the lower."""
    middle = (np.isfinite(planes).sum(axis=0, keepdims=True) - 1).clip(0) // 2
    return np.take_along_axis(np.sort(planes, axis=0), middle, 0)[0]


def _noise(detail: Array, image: Array, error: Array) -> Array:
    """Of the detail. Smoothing lowers it by a factor that depends on its correlation, so that is measured."""
    if not np.isfinite(image).any():
        return image
    factor = min(stats.robust_sigma(detail / error), 1)
    return np.where(np.isfinite(image), factor * stats.sky_error(image, error), np.nan)


def _detail(image: Array) -> Array:
    known = np.isfinite(image)
    if not known.any():
        return image
    filled = np.where(known, image - np.median(stats.sample(image)), 0)
    share = known.astype(np.float32)
    with np.errstate(invalid="ignore"):
        fine = sliding.gaussian(filled, SMOOTHING) / sliding.gaussian(share, SMOOTHING)
        level = sliding.mean(filled, SURROUNDINGS) / sliding.mean(share, SURROUNDINGS)
    return np.where(known, fine - level, np.nan)
