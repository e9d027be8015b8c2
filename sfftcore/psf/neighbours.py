"""A bright star's stamp without the sources around it, so that its far halo shows."""

import numpy as np

from sfftcore import sliding
from sfftcore.image import Array
from sfftcore.psf import measure
from sfftcore.psf.stampfit import CORE_IN_FWHM

NEIGHBOUR_SIGMA = 3
# Of the star's flux: the most that its core may be expected to hold of such neighbours, which stay.
MAX_CROWDING = 0.01


def without_neighbours(stamp: Array, psf: Array, fwhm: float) -> Array:
    """Outside the core, other sources and gaps get the mean at their distance from the star.

    In a crowd the stamp is returned as it is. The core would keep its share of the crowd's light while
    the surroundings lost theirs, and that would pass for a halo.
    """
    distance = measure.radii(stamp.shape) / fwhm
    core = distance < CORE_IN_FWHM
    above_sky = np.nan_to_num(stamp - np.nanmedian(stamp))
    flux = (above_sky * psf)[core].sum() / (psf**2)[core].sum()
    residual = np.where(np.isnan(stamp), 0, above_sky - flux * psf)
    smoothed = sliding.gaussian(residual, fwhm / 2)

    # Each is two FWHM wide, and the last holds the stamp's corners too.
    numbers = np.minimum(distance, len(stamp) / 2 / fwhm - 2) // 2
    rings = [(numbers == n) & ~core for n in np.unique(numbers[~core])]
    raised = np.zeros(stamp.shape, bool)
    for ring in rings:
        middle = np.median(smoothed[ring])
        sigma = np.sqrt(
            2 * np.mean(np.minimum(smoothed[ring] - middle, 0) ** 2)
        )  # Sources only add.
        raised |= ring & (smoothed > middle + NEIGHBOUR_SIGMA * sigma)
    hidden = sliding.maximum(raised, 2 * int(fwhm) + 1) | np.isnan(stamp)
    cleaned = residual.copy()
    for ring in rings:
        if (ring & ~hidden).any():
            cleaned[ring & hidden] = residual[ring & ~hidden].mean()

    # The median over patches of the core's area, since a few bright neighbours make no crowd.
    patches = sliding.mean(residual - cleaned, int(np.sqrt(core.sum())) | 1)
    crowding = np.median(patches[~core]) * core.sum()
    if not crowding < MAX_CROWDING * flux:
        return stamp
    return np.where(core & np.isnan(stamp), np.nan, cleaned + flux * psf)
