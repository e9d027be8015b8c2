"""What a peak lies on. Real changes favour sources and their cores, and so do residuals."""

from collections.abc import Sequence

import numpy as np

from sfftcore import stats
from sfftcore.image import Array
from sfftcore.psf import measure

PLACES = ("on blank sky", "on a source", "on a source's core")
# In sigmas of one sky pixel, after smoothing by the PSF's width: the light that both epochs show,
# and its excess over that smoothed twice as widely.
SOURCE_SIGMA, CORE_SIGMA = 0.7, 1.0
REACH_IN_FWHM = 2


def classify(epochs: Sequence[Array], x: Array, y: Array, fwhm: float) -> Array:
    """An index of PLACES for each pixel position. `epochs` are images in sky sigmas."""
    radius = int(np.ceil(REACH_IN_FWHM * fwhm))
    widths = np.array([1, 2])[:, None, None] * fwhm / measure.FWHM_PER_SIGMA
    kernels = np.exp(-((measure.radii((2 * radius + 1,) * 2) / widths) ** 2) / 2)
    column, row = (
        np.clip(np.rint(each).astype(int), 0, size - 1)
        for each, size in zip((x, y), epochs[0].shape[::-1], strict=True)
    )
    light, core = np.full((2, len(x)), np.inf)
    for image in epochs:
        stamps = stats.stamps(image, column, row, radius, np.nan)
        sums, weights = (
            np.einsum("nyx,kyx->kn", each, kernels)
            for each in (np.nan_to_num(stamps), np.isfinite(stamps))
        )
        narrow, wide = sums / np.maximum(weights, 1e-9)
        light, core = np.minimum(light, narrow), np.minimum(core, narrow - wide)
    return np.where(light > SOURCE_SIGMA, 1 + (core > CORE_SIGMA), 0)
