"""Tells a point source from something sharper or broader, by which template fits better."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from sfftcore import backend
from sfftcore.detect.score import Score, noise_spectrum
from sfftcore.detect.search import Found, distances
from sfftcore.fourier import Movable, half_plane_sum, transfer
from sfftcore.image import Array, Box, add_stamp, cut
from sfftcore.psf import measure
from sfftcore.psf.modes import Modes

RADIUS_IN_FWHM = 12
SHARP_IN_FWHM = 0.55  # A hot pixel after resampling, or a small cosmic ray.
BROAD_IN_FWHM = 2.5
WARM_NEIGHBOURS = 0.2  # The share of a hot pixel's excess that each of the four beside it may have.
# A transient may be bluer than the PSF's stars. A rival must also beat the PSF sharpened by this much,
# in the units of `psf.modes`.
BLUER = 0.06
FIT_IN_FWHM = 2  # The radius of the goodness of fit, which forgives this share of the signal:
SHAPE_ERROR = 0.05
FITTED = 3  # The flux, x and y.


@dataclass(frozen=True)
class Shape:
    """The chi-squared by which each rival beats the PSF, and the PSF's own reduced one."""

    sharp: float
    broad: float
    chi2: float


class ShapeTest:
    """`drops` are the sides of the science's and the reference's detector pixels, on the grid."""

    def __init__(self, difference: Array, score: Score, found: Found, drops: list[float]) -> None:
        host, fwhm, self.score, self.found = backend.cpu(), score.fwhm, score, found
        self.size = 2 * scipy.fft.next_fast_len(int(RADIUS_IN_FWHM * fwhm), real=True)
        psf = transfer(score.psf, self.size, host)
        noise = noise_spectrum(score.covariance, psf, host)
        fy, fx = np.fft.fftfreq(self.size)[:, None], np.fft.rfftfreq(self.size)

        def gaussian(width_in_fwhm: float) -> Array:
            sigma = width_in_fwhm * fwhm / measure.FWHM_PER_SIGMA
            return np.exp(-2 * (np.pi * sigma) ** 2 * (fx**2 + fy**2))

        hot = []
        for stamp, drop in zip(score.hot_pixels, drops, strict=True):
            pixel, drop = transfer(stamp, self.size, host), drop or 1.0
            drizzled = pixel * np.sinc(drop * fx) * np.sinc(drop * fy) * np.sinc(fx) * np.sinc(fy)
            around = np.cos(2 * np.pi * drop * fx) + np.cos(2 * np.pi * drop * fy)
            hot += [pixel, drizzled, drizzled * (1 + 2 * WARM_NEIGHBOURS * around)]
        bluer = psf * np.exp(BLUER * Modes(score.psf).on(self.size)[0])
        templates = np.array(
            [psf, bluer, gaussian(SHARP_IN_FWHM), psf * gaussian(BROAD_IN_FWHM), *hot]
        )
        powers = half_plane_sum(abs(templates) ** 2 / noise)
        self.filters = (templates.conj() / noise / np.sqrt(powers)).astype(np.complex64)
        # After it, the noise of a pixel is that of the fitted flux.
        held = half_plane_sum(transfer(score.covariance, self.size, host).real / noise)
        self.whitening = (noise * powers[0] * held) ** -0.5
        # The inverse transform, at quarter pixels within one of a stamp's middle.
        near = 2j * np.pi * (self.size // 2 + np.linspace(-1, 1, 9))
        rows, columns = (
            np.exp(np.outer(near, fy)),
            np.exp(np.outer(fx, near)) * (1 + (fx > 0))[:, None],
        )
        self.around_middle = rows.astype(np.complex64), columns.astype(np.complex64)
        edge = np.clip(np.hanning(self.size) * 2, 0, 1)
        self.window = np.outer(edge, edge).astype(np.float32)
        self.core = measure.radii((self.size + 1,) * 2)[:-1, :-1] < FIT_IN_FWHM * fwhm
        self.psf, self.left = Movable(measure.core(score.psf, self.size // 2)), difference.copy()
        for source in found.sources:
            self._add(self.left, Box.of(difference.shape), source, -1)

    def _add(self, image: Array, area: Box, source: np.void, sign: int) -> None:
        x, y = source["x"], source["y"]
        stamp = sign * source["flux"] * self.psf.moved(x - round(x), y - round(y))
        add_stamp(image, stamp, Box.around(x, y, self.size // 2).relative_to(area))

    def _spectrum(self, stamp: Array) -> Array:
        stamp = np.nan_to_num(stamp[:-1, :-1])
        return scipy.fft.rfft2((stamp - np.median(stamp)) * self.window)

    def of(self, n: int) -> Shape:
        """Of the source at this index, with what was only found after it left in the image."""
        sources, rounds, middle = self.found.sources, self.found.rounds, self.size // 2
        source = sources[n]
        box, sigma = (
            Box.around(source["x"], source["y"], middle),
            self.score.error_at(source["x"], source["y"]),
        )
        stamp, snr = cut(self.left, box), source["flux"] / sigma
        white = scipy.fft.irfft2(self._spectrum(stamp) * self.whitening)[self.core]
        white /= np.nan_to_num(cut(self.score.error, box, np.nan)[:-1, :-1][self.core], nan=np.inf)
        later = (rounds > rounds[n]) & (distances(sources, source) < middle)
        for each in (source, *sources[later]):
            self._add(stamp, box, each, 1)
        rows, columns = self.around_middle
        maps = (rows @ (self._spectrum(stamp * np.sign(snr)) * self.filters) @ columns).real
        point, bluer, sharp, broad, *hot = maps.max(axis=(1, 2)).clip(1e-30).astype(float)
        return Shape(
            ((max(sharp, *hot) / max(point, bluer)) ** 2 - 1) * snr**2,
            ((broad / point) ** 2 - 1) * snr**2,
            float(white @ white / (max(white.size - FITTED, 1) + (SHAPE_ERROR * snr) ** 2)),
        )
