"""The sources' photon noise, measured on a difference whose error maps lack it."""

import numpy as np
from scipy import ndimage

from sfftcore import sliding, stats
from sfftcore.image import Array, Pair

BRIGHT_SIGMA = 20  # Of the sky's noise. In a deep image, photon noise equals the sky's near here.
PIXELS_PER_SOURCE = 30  # No source counts for more, so that one that has changed cannot rule.
MIN_PIXELS = 90
MEDIAN_SQUARE = (stats.IQR_PER_SIGMA / 2) ** 2  # Of a unit Gaussian.


def with_source_noise(pair: Pair, difference: Array, error: Array, sky: Array) -> Array:
    """`error` with the variance for each unit of light that the difference's finest detail shows."""
    light = (pair.reference.image + pair.science.image) / 2
    light = np.nan_to_num(light - np.median(stats.sample(light[sky]))).clip(0)
    detail = np.nan_to_num(difference)
    for _ in range(2):  # Twice, so that little of a transient is left.
        detail -= sliding.mean(detail, 3)
    share = stats.width((detail / error)[sky])
    labels, _ = ndimage.label(sliding.mean(light, 3) > BRIGHT_SIGMA * pair.sky_sigma)
    bright = (labels > 0) & (light > 0) & np.isfinite(error)
    weights = np.minimum(PIXELS_PER_SOURCE / np.bincount(labels.ravel())[labels[bright]], 1)
    if weights.sum() < MIN_PIXELS or not share > stats.NOISELESS:
        return error
    # Half of the pixels would need more than the true factor to have the median square.
    needed = ((detail[bright] / share) ** 2 / MEDIAN_SQUARE - error[bright] ** 2) / light[bright]
    order = np.argsort(needed)
    factor = needed[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    return np.sqrt(error**2 + max(factor, 0) * light).astype(np.float32)
