"""Tells a point source from something sharper or broader, by which template fits better."""

import numpy as np

from sfftcore import backend, stats
from sfftcore.detect.score import Score, half_plane_sum, noise_spectrum
from sfftcore.fourier import transfer
from sfftcore.image import Array, Box, cut
from sfftcore.psf import measure

SHARP_IN_FWHM = 0.55  # A hot pixel after resampling, or a small cosmic ray.
BROAD_IN_FWHM = 2.5
MARGIN_CHI2 = 8.0  # By which another template must beat the PSF.
# Matching to a much blurrier epoch makes a hot pixel nearly the PSF. It must also fit better by
# this factor, or a bright transient that is bluer than the PSF's stars would be flagged.
HOT_PIXEL_RATIO = 1.05


class ShapeTest:
    def __init__(self, score: Score) -> None:
        host, fwhm = backend.cpu(), measure.fwhm(score.psf)
        self.size = 2 * int(12 * fwhm)
        psf = transfer(score.psf, self.size, host)
        noise = noise_spectrum(score.covariance, psf, host)
        frequency = np.add.outer(np.fft.fftfreq(self.size) ** 2, np.fft.rfftfreq(self.size) ** 2)

        def gaussian(width_in_fwhm: float) -> Array:
            return np.exp(
                -2 * (np.pi * width_in_fwhm * fwhm / measure.FWHM_PER_SIGMA) ** 2 * frequency
            )

        hot = [transfer(stamp, self.size, host) for stamp in score.hot_pixels]
        templates = np.array([psf, gaussian(SHARP_IN_FWHM), psf * gaussian(BROAD_IN_FWHM), *hot])
        self.filters = (
            templates.conj() / noise / np.sqrt(half_plane_sum(abs(templates) ** 2 / noise))
        )
        edge = np.clip(np.hanning(self.size) * 2, 0, 1)
        self.window = np.outer(edge, edge)

    def flags(self, difference: Array, x: int, y: int, significance: float) -> list[str]:
        middle = self.size // 2
        stamp = np.nan_to_num(cut(difference, Box.around(x, y, middle))[:-1, :-1])
        stamp = (stamp - np.median(stamp)) * self.window * np.sign(significance)
        maps = np.fft.irfft2(np.fft.rfft2(stamp) * self.filters)
        near = middle + np.linspace(-1, 1, 9)
        point, sharp, broad, *hot = (
            stats.interpolated(m, middle, middle)(near, near).max() for m in maps
        )
        limit = point**2 * (1 + MARGIN_CHI2 / significance**2)
        hot = [fit for fit in hot if fit > HOT_PIXEL_RATIO * point]
        rivals = {"sharp": max([sharp, *hot]), "broad": broad}
        return [name for name, fit in rivals.items() if fit > 0 and fit**2 > limit]
