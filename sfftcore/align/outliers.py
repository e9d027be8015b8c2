"""What one frame of an epoch shows and the others refute: cosmic rays, hot pixels and trails.

Each frame's fine detail is held against the lower median of all that cover the place. It is an outlier where

    detail - max(median, 0)  >  SIGMAS x noise  +  TOLERANCE x gain x (the median's highest value nearby)

The second term spares real sources, which differ between frames by their seeing, their transparency and
their phase in a pixel. `gain` is how much higher this frame's bright sources peak than the median's.
"""

import numpy as np

from sfftcore import sliding, sources, stats
from sfftcore.image import Array

SIGMAS, TOLERANCE = 5, 1
# Pixels: the detail is a Gaussian of this sigma, less a box of this side.
SMOOTHING, SURROUNDINGS = 1, 15
NEARBY = 5  # The side of the box in which a source is spared, and by which an outlier is grown.
BRIGHT_SIGMA = 20  # A source that shows the gain.
MARGIN = SURROUNDINGS + NEARBY  # Pixels around a block that decide what happens in it.


def find_outliers(images: Array, errors: Array) -> Array:
    """A mask of the outliers in frames on one grid. All are [frame, y, x], and NaN without data."""
    known = np.isfinite(images)
    outliers = np.zeros(images.shape, bool)
    if not (known.sum(axis=0) > 1).any():
        return outliers
    details = np.array([_detail(image) for image in images])
    middle = (known.sum(axis=0, keepdims=True) - 1).clip(0) // 2
    (median,) = np.take_along_axis(np.sort(details, axis=0), middle, 0)
    nearby = sliding.maximum(np.nan_to_num(median).clip(0), NEARBY)
    for n in np.flatnonzero(known.any(axis=(1, 2))):
        # Smoothing lowers the noise by a factor that depends on its correlation, so that is measured.
        shown = stats.robust_sigma(details[n] / errors[n])
        noise = np.sqrt(2) * min(shown, 1) * stats.sky_error(images[n], errors[n])
        limit = SIGMAS * noise + TOLERANCE * _gain(details[n], median, noise) * nearby
        outliers[n] = sliding.maximum(details[n] - median.clip(0) > limit, NEARBY) & known[n]
    # Where every frame has one, none is better than another.
    return outliers & (known & ~outliers).any(axis=0)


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


def _gain(detail: Array, median: Array, noise: Array) -> float:
    """The typical ratio of a frame's peaks to the median's; at least 1."""
    x, y = sources.peaks(np.nan_to_num(median), BRIGHT_SIGMA * noise, NEARBY)
    ratios = stats.sample(detail[y, x] / median[y, x])
    return max(float(np.median(ratios)), 1) if ratios.size else 1
