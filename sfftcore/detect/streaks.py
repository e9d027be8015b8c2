"""Straight lines through a peak: a short ridge, such as an asteroid draws, and a satellite's long trail."""

import numpy as np

from sfftcore import stats
from sfftcore.image import Array

RIDGE_ANGLES = 36
# Where a ridge is sampled: one through the peak, and one that starts from it.
RIDGES_IN_FWHM = np.array([[-2.5, -1.5, 1.5, 2.5], [1.5, 3, 5, 7.5]])
TRAIL_ANGLES = 240  # So that the end of one direction lies under a FWHM from the next.
TRAIL_IN_FWHM = np.arange(2, 32)
TRAIL_NOISE = 0.4  # Sigmas: the level that noise reaches in the best of those directions.
TWINKLE = 2  # A satellite tumbles, and its trail varies from nothing to twice its median.
BATCH = 100


def ridge_height(flux: Array, error: Array, peaks: Array, fwhm: float) -> Array:
    """The highest level that the map keeps, less a sigma, along a line through or from each peak."""
    x, y = _along(peaks, RIDGE_ANGLES, RIDGES_IN_FWHM * fwhm)
    levels = (stats.at(flux, x, y).T * np.sign(peaks["flux"])).T - stats.at(error, x, y)
    return np.nan_to_num(levels).min(axis=-1).max(axis=(1, 2))


def trail_level(significance: Array, peaks: Array, fwhm: float) -> Array:
    """The significance that a long line through each peak can give it.

    That is `TWINKLE` times the median which the line keeps on both sides, beyond what noise gives.
    A trail that is too faint to see in one place shows in this, and a row of a few real sources does not.
    """
    levels = []
    for batch in np.array_split(peaks, -(-len(peaks) // BATCH)):
        rays = stats.at(significance, *_along(batch, TRAIL_ANGLES, TRAIL_IN_FWHM * fwhm), np.nan)
        medians = np.nan_to_num(stats.cell_quantile(rays, 0.5)) * np.sign(batch["flux"])[:, None]
        medians -= np.median(medians, axis=1, keepdims=True)
        both_sides = np.minimum(medians, np.roll(medians, TRAIL_ANGLES // 2, axis=1))
        levels.append(both_sides.max(axis=1))
    return TWINKLE * (np.concatenate(levels) - TRAIL_NOISE)


def _along(peaks: Array, angles: int, distances: Array) -> tuple[Array, Array]:
    """x and y as [peak, direction, ...] at these distances from each peak."""
    steps = np.multiply.outer(np.exp(2j * np.pi * np.arange(angles) / angles), distances)
    return np.add.outer(peaks["x"], steps.real), np.add.outer(peaks["y"], steps.imag)
