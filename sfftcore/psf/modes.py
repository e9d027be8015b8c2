"""The smooth ways in which a real PSF departs from its model.

Each mode m(k) multiplies the transfer function by exp(-amount x m). The first three are a blur and
two halos, in units such that an amount of 0.01 makes a fit of the unchanged PSF lose 1% of the flux.
Two elongations follow them, and then ripples: steps from one band of frequency to the next. Without
those, the small faults of a pupil that all stars share would pass for a wide halo.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import special

from sfftcore.fourier import frequencies, plane_weights
from sfftcore.image import Array
from sfftcore.psf import measure

HALOS_IN_FWHM = (0.5, 5)  # The radii to which the fitted wavefront errors scatter light.
BLUR_LIMIT = 8  # A negative blur must not raise the frequencies that the telescope does not pass.
# The modes' indices. The first `SMOOTH` are the blur and the halos.
BLUR, INNER_HALO = range(2)
SMOOTH = 1 + len(HALOS_IN_FWHM)
ELONGATIONS = range(SMOOTH, SMOOTH + 2)
# Where each ripple's step ends, in radians per FWHM. A telescope passes up to about 7.
RIPPLES = np.r_[np.pi / 12 * 2 ** np.arange(3), np.arange(2, 8)]
COUNT = ELONGATIONS.stop + len(RIPPLES)
LOW = RIPPLES < 2  # These move light within the outer halo.
# The modes of light outside the core: both halos, and the low ripples.
HALOS = np.r_[INNER_HALO:SMOOTH, ELONGATIONS.stop + np.flatnonzero(LOW)]


def stepped_mirror(distance: Array) -> Array:
    """1 - exp(-d): how unlike a mirror's phases are at a distance of d correlation lengths.

    This is for one with steps, such as its segments make. The light that it scatters falls as r^-3.
    """
    return -np.expm1(-distance)


def polished_mirror(distance: Array) -> Array:
    """1 - d K1(d): the same for polishing errors, which have no steps. Their light falls as r^-4."""
    distance = np.maximum(distance, np.finfo(float).eps)
    return 1 - distance * special.k1(distance)


def width_of(blur: Array | float) -> Array:
    """The logarithm of the factor by which this amount of the blur widens a Gaussian; at least -1."""
    return np.log1p(2 * np.maximum(blur, blur_of(-1))) / 2


def blur_of(width: float) -> float:
    """The inverse of `width_of`."""
    return float(np.expm1(2 * width) / 2)


class Modes:
    def __init__(self, psf: Array) -> None:
        self.fwhm = measure.fwhm(psf)
        core = measure.core(psf, int(12 * self.fwhm))
        power = abs(np.fft.rfft2(core)) ** 2 * plane_weights(len(core))
        raw = self._raw(len(core))
        losses = (raw * power).sum(axis=(1, 2)) / power.sum()
        self._units = np.r_[losses[:SMOOTH], losses[BLUR], losses[BLUR], np.ones(len(RIPPLES))]
        self.halo_losses = losses[INNER_HALO:SMOOTH]  # The share of each one that a fit misses.
        # The blur that a fit finds, if the source has a unit of the blur or of a halo.
        smooth = raw[:SMOOTH].reshape(SMOOTH, -1) / losses[:SMOOTH, None]
        products = np.cov(smooth, aweights=power.ravel())
        self._as_blur = products[BLUR] / products[BLUR, BLUR]
        self.losses = losses / self._units  # The share of the flux that a unit of each costs.
        self.on = cache(self._on)

    def blur_error(self, covariance: Array) -> float:
        """The sigma of the blur that a fit finds, if the blur and the halos have this covariance."""
        return float(np.sqrt(self._as_blur @ covariance @ self._as_blur))

    def _raw(self, size: int) -> Array:
        kx, ky = frequencies(size)
        k, angle = np.hypot(kx, ky) * self.fwhm, 2 * np.arctan2(ky, kx)
        blur = -np.expm1(-((k / measure.FWHM_PER_SIGMA) ** 2) / 2 / BLUR_LIMIT)
        halos = stepped_mirror(k * HALOS_IN_FWHM[0]), polished_mirror(k * HALOS_IN_FWHM[1])
        ripples = [np.interp(k, ends, [0, 1]) for ends in pairwise([0, *RIPPLES])]
        return np.array([blur, *halos, blur * np.cos(angle), blur * np.sin(angle), *ripples])

    def _on(self, size: int) -> Array:
        """[mode, ky, kx] for a real FFT of this size."""
        return (self._raw(size) / self._units[:, None, None]).astype(np.float32)

    def own_shapes(self, size: int) -> Array:
        """What one source may have for itself: the blur, and its two elongations."""
        return self.on(size)[[BLUR, *ELONGATIONS]]

    def transfer(self, amounts: Array, size: int) -> Array:
        """[ky, kx]: the factor on the PSF's transfer function for these amounts of the modes."""
        return np.exp(-np.tensordot(amounts, self.on(size), 1)).astype(np.float32)

    def applied(self, stamps: Array, amounts: Array) -> Array:
        """The stamps with these amounts of the modes. Light may leave them."""
        side = stamps.shape[-1]
        size = 2 * (3 * side // 4 + 1)
        change = self.transfer(amounts, size)
        return np.fft.irfft2(np.fft.rfft2(stamps, (size, size)) * change)[..., :side, :side]
