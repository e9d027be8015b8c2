"""Finds point sources that changed on top of a host, so that the kernel cannot fit them away."""

import numpy as np
from scipy import ndimage

from sfftcore import stats
from sfftcore.backend import Backend
from sfftcore.fourier import convolve, shifted
from sfftcore.image import Array, Box, Pair, add_stamp
from sfftcore.match.mismatch import Mismatch, Scene, fit_mismatch
from sfftcore.psf import measure

THRESHOLD = 4.0  # Below the candidates' threshold: what is protected needlessly costs little.
STAMP_IN_FWHM = 10


class VariableFinder:
    """Point-source photometry of held-out residuals in the whitened domain."""

    def __init__(
        self, pair: Pair, images: tuple[Array, Array], psf: Array, mask: Array, backend: Backend
    ) -> None:
        self.backend, self.mask = backend, mask
        self.fwhm = measure.fwhm(psf)
        self.psf = measure.core(psf, int(STAMP_IN_FWHM * self.fwhm))
        # Of zero sum, so that smooth residuals and the sky's large-scale noise do not count.
        sharp = (self.psf - ndimage.gaussian_filter(self.psf, 2 * self.fwhm))[::-1, ::-1]
        self.filter = sharp / (sharp[::-1, ::-1] * self.psf).sum()
        reference, science = (self._flux(image) for image in images)
        variance = pair.reference.error**2 + pair.science.error**2
        self.pixel_variance = np.where(pair.valid, variance, np.inf)
        variance = ndimage.gaussian_filter(np.where(pair.valid, variance, 0), self.fwhm / 3)
        variance = np.where(pair.valid, variance, np.inf)
        noise = stats.width(((science - reference) / np.sqrt(variance))[pair.valid])
        self.variance = max(noise, float(np.sqrt((self.filter**2).sum())) / 2) ** 2 * variance
        self.scene = Scene.of(reference, science, self.variance, self._flux(self.psf), self.fwhm)

    def _flux(self, image: Array) -> Array:
        device = self.backend.xp.asarray(image, np.float32)
        return self.backend.to_host(convolve(device, self.filter, self.backend))

    def find(self, residual: Array) -> tuple[Array, int, Mismatch]:
        """An image of the variable point sources, their number, and the constant ones' mismatch."""
        flux = self._flux(residual)
        mismatch = fit_mismatch(flux, self.variance, self.scene, self.mask & ~self.scene.near_stars)
        score = np.abs(flux) / np.sqrt(self.variance + self.scene.variance(mismatch))
        # A bright variable's side lobes are significant too, but never the largest flux nearby.
        largest = ndimage.maximum_filter(np.abs(flux), 2 * int(3 * self.fwhm) + 1)
        strong = ndimage.maximum_filter(score > THRESHOLD, 3)
        light = np.zeros(residual.shape, np.float32)
        rows, columns = np.nonzero((np.abs(flux) == largest) & strong & self.mask)
        for y, x in zip(rows.tolist(), columns.tolist(), strict=True):
            dx, dy, peak = stats.subpixel_peak(flux, x, y)
            add_stamp(light, peak * shifted(self.psf, dx, dy), Box.around(x, y, len(self.psf) // 2))
        return light, len(rows), mismatch
