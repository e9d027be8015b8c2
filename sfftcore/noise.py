"""The noise of a difference: one model, measured on the difference, in which the scene has cancelled.

    Cov(p, q) = sigma(p) sigma(q) correlation(p - q)
    sigma^2   = (scale x stated error)^2 + photons x light

The stated error is the inputs' error maps, carried to the difference. It gives the noise's pattern
over the frame, and the difference gives its size, its spectrum and any photon noise that it lacks.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from sfftcore import sliding, stats
from sfftcore.backend import Backend, DeviceArray
from sfftcore.fourier import lag_window, transfer
from sfftcore.image import Array, Pair

REACH = 32  # Pixels out to which the correlation is followed.
MIN_SKY_PIXELS = 2_000  # With fewer, the stated errors stand and the noise is taken to be white.
SKY_SHARE = 0.6  # Of the pixels.
OUTLIER_SIGMA = 5
# No frequency is trusted to have less than this share of the noise at those which carry a point
# source. Where resampling leaves almost none, any error of the PSF would take over a fit.
SPECTRUM_FLOOR = 0.03
BRIGHT_SIGMA = 20  # Of the sky's noise. In a deep image, photon noise equals the sky's near here.


@dataclass(frozen=True)
class NoiseModel:
    scale: float
    correlation: Array  # [lag y, lag x], with zero lag in the middle.
    photons: float = 0.0  # The variance for each unit of the sources' light.

    def error(self, stated: Array, light: Array) -> Array:
        """The 1-sigma error of each pixel."""
        return np.sqrt((self.scale * stated) ** 2 + self.photons * light).astype(np.float32)

    def power(self, size: int, backend: Backend) -> DeviceArray:
        """The spectrum of noise / sigma as measured, for a real FFT of `size` on a side."""
        return transfer(self.correlation, size, backend).real

    def smooth_power(
        self, psf: DeviceArray, backend: Backend, floor: float = SPECTRUM_FLOOR
    ) -> DeviceArray:
        """A spectrum that is safe to divide by, at the frequencies of the transfer function `psf`.

        It is nowhere below `floor` times its mean over the frequencies that carry a point source.
        """
        xp, signal = backend.xp, backend.xp.abs(psf) ** 2
        tapered = self.correlation * lag_window(len(self.correlation) // 2)
        power = transfer(tapered, psf.shape[-2], backend).real
        return xp.maximum(power, floor * (power * signal).sum() / signal.sum())


AS_STATED = NoiseModel(1.0, np.ones((1, 1)))


def darkest(pair: Pair) -> tuple[Array, Array]:
    """The scene's light over its sky; and that sky, which is the pixels with the least light.

    The scene is the epochs' weighted mean, whose noise is independent of their difference's.
    """
    share = np.float32((pair.science.sky_sigma / pair.sky_sigma) ** 2)
    light = share * pair.reference.levelled + (1 - share) * pair.science.levelled
    smooth = sliding.mean(np.nan_to_num(light), 7)
    sky = pair.valid & (smooth <= np.quantile(stats.sample(smooth[pair.valid]), SKY_SHARE))
    return np.nan_to_num(light - np.median(stats.sample(light[sky]))).clip(0), sky


def measure_noise(difference: Array, stated: Array, sky: Array, fwhm: float) -> NoiseModel:
    """The scale and the correlation, from the `sky` pixels that no transient or residual touches."""
    if sky.sum() < MIN_SKY_PIXELS:
        return AS_STATED
    snr = np.nan_to_num(difference / stated)
    loud = np.zeros(snr.shape, bool)
    for image in (snr, sliding.gaussian(snr, fwhm / 2, truncate=3)):
        values = stats.sample(image[sky])
        loud |= abs(image - np.median(values)) > OUTLIER_SIGMA * stats.robust_sigma(values)
    quiet = sky & ~sliding.maximum(loud, 2 * int(2 * fwhm) + 1)
    scale = stats.robust_sigma(snr[sky])
    if not scale > stats.NOISELESS or quiet.sum() < MIN_SKY_PIXELS / 2:
        return AS_STATED
    # A small frame affords fewer lags, or the spectrum would be mostly sampling noise.
    reach = min(max(int(np.sqrt(quiet.sum()) / 12), 3), REACH)
    return NoiseModel(scale, stats.autocovariance(snr / scale, quiet, reach))


def with_photons(
    model: NoiseModel, difference: Array, stated: Array, light: Array, sky: Array
) -> NoiseModel:
    """The model with its photon term, from the difference's finest detail on bright sources.

    Each bright pixel gives the term at which its square would be a Gaussian's median one. The
    median of these is the term.
    """
    error, detail = model.scale * stated, np.nan_to_num(difference)
    detail -= sliding.mean(detail, 3)
    on_sky = stats.robust_sigma((detail / error)[sky])
    threshold = BRIGHT_SIGMA * np.median(stats.sample(error[sky]))
    labels, _ = ndimage.label(sliding.mean(light, 3) > threshold)
    # A transient is no noise.
    steady = abs(sliding.mean(np.nan_to_num(difference), 3)) < light / 10
    bright = (labels > 0) & steady & np.isfinite(error)
    weights = np.bincount(labels.ravel())[labels[bright]] ** -0.5  # So that no one source rules.
    if not bright.any() or not on_sky > 0:
        return model
    variance = (detail[bright] / on_sky / stats.MEDIAN_SIZE) ** 2
    terms = (variance - error[bright] ** 2) / light[bright]
    return replace(model, photons=max(stats.weighted_quantile(terms, weights), 0))
