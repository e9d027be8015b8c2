"""Chooses the pixels on which `preset: best` fits its kernel."""

import numpy as np

from sfftcore import sliding, sources, stats
from sfftcore.image import Array, Box, add_stamp
from sfftcore.kernel.parameters import PARAMETERS
from sfftcore.kernel.scene import Scene
from sfftcore.kernel.termpool import default_variance


def fitted_pixels(scene: Scene, protect_variables: bool) -> Array:
    """A mask of the pixels on which an error of the kernel would show the most, and no change misleads."""
    expected = scene.filtered(scene.structure, default_variance(scene)) / scene.variance
    expected[~scene.usable] = 0
    ranked = np.sort(expected[expected > PARAMETERS.least_residual])
    if not len(ranked):
        return np.zeros(expected.shape, bool)
    pixels = expected >= ranked[-PARAMETERS.max_pixels :][0]
    if protect_variables and len(scene.cores.positions):
        pixels = _without_dominant_variables(scene, pixels)
    return _without_glare(scene, pixels)


def _without_dominant_variables(scene: Scene, pixels: Array) -> Array:
    """The mask `pixels`, less those of any source that holds many of them and has varied as a whole.

    A change of the scale would fit such a star's halo better than any point source does, and its pixels
    would outvote all other sources. A change of the PSF differs in that it keeps the star's total light.
    """
    cores, pixels = scene.cores, pixels.copy()
    y, x = np.nonzero(pixels)
    owners = cores.spikes(x, y).argmax(axis=0)
    half_width = round(PARAMETERS.box_in_fwhm * scene.fwhm)
    source_x, source_y = cores.positions[: owners.max() + 1].T
    old = stats.stamps(scene.reference, source_x, source_y, half_width).sum(axis=(1, 2))
    new = stats.stamps(scene.science, source_x, source_y, half_width).sum(axis=(1, 2))
    shares = np.bincount(owners) / len(owners)
    core_changes = cores.ratios[: len(shares)] / scene.scale - 1
    for n in np.flatnonzero(shares * abs(core_changes) > PARAMETERS.max_scale_bias):
        total_change = new[n] / old[n] - 1
        if total_change / core_changes[n] > 0.5:
            pixels[y[owners == n], x[owners == n]] = False
    return pixels


def _without_glare(scene: Scene, pixels: Array) -> Array:
    """The mask `pixels`, less those that a bright change outside of it shines on.

    Such a change has no term in the fit, so its rings and spikes would be taken for a neighbour's.
    """
    heights = scene.point_heights(scene.science - scene.reference)
    significance = abs(heights) / np.sqrt(scene.variance)
    x, y = sources.peaks(significance, PARAMETERS.core_sigma, int(scene.fwhm))
    squared_point = sliding.maximum(scene.wide_point**2, 3)
    glare = np.zeros(heights.shape, np.float32)
    was_outside = np.zeros(len(x), bool)
    # The second pass is for a change that has lost its own pixels to another's glare.
    for _ in range(2):
        outside = ~sliding.maximum(pixels, 3)[y, x]
        for n in np.flatnonzero(outside & ~was_outside):
            box = Box.around(x[n], y[n], len(squared_point) // 2)
            add_stamp(glare, heights[y[n], x[n]] ** 2 * squared_point, box)
        pixels = pixels & (glare < PARAMETERS.max_glare * scene.variance)
        was_outside = outside
    return pixels
