"""What the score map alone says of a peak's shape, for peaks that no single pair has examined.

A point source's image in a matched filter's map is the correlation function of that map's noise.
So the map itself shows how steeply a real peak falls, and by how much noise changes that.
"""

import numpy as np

from sfftcore import stats
from sfftcore.detect import joint
from sfftcore.image import Array, Box, cut
from sfftcore.psf import measure

REACH_IN_FWHM = 6
RING_IN_FWHM = 1.5  # From here on, the map is the peak's surroundings.
NOISY_SCATTER, NOISY_SIGMA = 1.3, 5
DIPOLE_IN_FWHM, DIPOLE_RATIO = 2, 0.6
SHAPE_SIGMA = 3


def flags(score: Array, x: float, y: float, fwhm: float) -> list[str]:
    """Of a positive peak."""
    step = max(1, round(fwhm / 2))
    dx, dy = step * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    height, *around = joint.values_at(score, x + dx, y + dy)
    ring = np.mean([np.roll(score, shift, (1, 0)) for shift in zip(dx[1:], dy[1:], strict=True)], 0)
    quiet = np.isfinite(ring) & (abs(score) < joint.CLIP_SIGMA)
    correlation = (ring * score)[quiet].sum() / max((score[quiet] ** 2).sum(), 1e-9)
    sharpness = (correlation * height - np.mean(around)) / stats.width(ring - correlation * score)
    stamp = cut(score, Box.around(x, y, int(REACH_IN_FWHM * fwhm)), np.nan)
    radius = np.where(np.isfinite(stamp), measure.radii(stamp.shape) / fwhm, np.nan)
    outside = abs(stamp[(radius > RING_IN_FWHM) & (radius < REACH_IN_FWHM)])
    scatter = 2 * np.median(outside) / stats.IQR_PER_SIGMA if outside.size else 1
    tests = {
        "dipole": (-stamp[radius < DIPOLE_IN_FWHM] > DIPOLE_RATIO * height).any(),
        "sharp": sharpness > SHAPE_SIGMA,
        "broad": sharpness < -SHAPE_SIGMA,
        "noisy": scatter > NOISY_SCATTER and height < NOISY_SIGMA * scatter,
    }
    return [name for name, failed in tests.items() if failed]
