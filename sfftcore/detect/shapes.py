"""Tells a point source from something sharper or broader, by which template fits better."""

import numpy as np
import scipy.fft

from sfftcore import backend, stats
from sfftcore.detect.score import Templates
from sfftcore.detect.search import distances
from sfftcore.fourier import (
    frequencies,
    half_plane_sum,
    plane_weights,
    shift_phases,
    taper,
    transfer,
)
from sfftcore.image import Array
from sfftcore.psf import measure
from sfftcore.psf.modes import BLUR, blur_of
from sfftcore.psf.pointfit import PointFitter
from sfftcore.psf.prior import own_blur

RADIUS_IN_FWHM = 9
SHARP_IN_FWHM, BROAD_IN_FWHM = 0.55, 2  # A small cosmic ray, and the blur of a snowball.
WARM_NEIGHBOURS = 0.2  # The share of a hot pixel's excess that each of the four beside it may have.
SHAPE_ERROR = 0.06  # Of a flux: how far a real source may be from the PSF.
FIT_IN_FWHM = 2  # The radius of the goodness of fit.


def shape_tests(
    left: Array, error: Array, sources: Array, own: Array, templates: Templates, drops: Array
) -> tuple[Array, Array, Array, Array]:
    """Four measures of shape, for the sources at the `own` indices.

    They are the chi-squared by which a defect beats the PSF, the same for a broad blob, the PSF's
    reduced chi-squared, and the sigmas by which that is too large. A template whose matched filter
    gives the height h, where the PSF's gives `snr`, gains

        (h^2 - snr^2) / (1 + (SHAPE_ERROR x snr)^2)

    This levels off at high significance, where a shape tells more of the PSF's error than of the
    source. `left` is the difference without the `sources`, and `error` that of the map of fluxes.
    `drops` are the sides of the science's and the reference's detector pixels.
    """
    fitter, chosen = templates.fitter, sources[own]
    radius = int(RADIUS_IN_FWHM * fitter.fwhm)
    size = 2 * scipy.fft.next_fast_len(radius + 1, real=True)
    psf = transfer(fitter.psf, size, backend.cpu())
    noise = templates.noise.smooth_power(psf, backend.cpu())
    rivals = _rivals(psf, templates, drops)
    powers = half_plane_sum(abs(rivals) ** 2 / noise)
    column, row = np.rint([chosen["x"], chosen["y"]]).astype(int)
    stamps = stats.stamps(left, column, row, radius, np.nan)
    stamps = stamps - stats.cell_quantile(stamps.reshape(len(own), -1), 0.5)[:, None, None]
    spectra = scipy.fft.rfft2(np.nan_to_num(stamps) * taper(radius), (size, size))
    spectra *= shift_phases([-radius, -radius], size)
    sigma = stats.error_at(error, chosen["x"], chosen["y"])
    snr = chosen["flux"] / sigma
    shape_error = np.linalg.norm([SHAPE_ERROR, 2 * fitter.aliasing, fitter.blur_error])
    forgiven = (shape_error * snr) ** 2

    # After this filter, the noise of a pixel is that of the fitted flux.
    held = half_plane_sum(templates.noise.power(size, backend.cpu()) / noise)
    white = np.fft.fftshift(scipy.fft.irfft2(spectra / np.sqrt(noise * powers[0] * held)), (1, 2))
    near = measure.radii((size + 1,) * 2)[:-1, :-1] < FIT_IN_FWHM * fitter.fwhm
    # A neighbour's residuals are no misfit of this source, so each pixel has its own error.
    around = stats.stamps(error, column, row, size // 2)[:, :-1, :-1][:, near]
    chi2 = ((white[:, near] / np.fmax(around, sigma[:, None])) ** 2).sum(axis=1)
    misfit = (chi2 - near.sum() - forgiven) / np.sqrt(2 * near.sum() + forgiven**2)

    # What was only found after a source goes back with it, or any blob would pass for a few points.
    together = (distances(chosen, sources) < radius / 2) & (
        sources["order"] > chosen["order"][:, None]
    )
    together[np.arange(len(own)), own] = True
    for n, other in np.argwhere(together).tolist():
        source = sources[other]
        shape = source["flux"] - np.tensordot(source["shape"], fitter.modes.own_shapes(size), 1)
        offsets = source["x"] - column[n], source["y"] - row[n]
        spectra[n] += psf * shape * shift_phases(offsets, size)
    kx, ky = frequencies(size)
    trials = np.linspace(-1, 1, 9)  # Each template may lie anywhere within a pixel.
    along_y, along_x = np.exp(1j * ky * trials).T, np.exp(1j * np.outer(kx, trials))
    along_x = (along_x * plane_weights(size)[:, None]).astype("c8")
    signed = spectra * np.sign(snr)[:, None, None].astype("f4")
    point, narrow, broad, *sharp = (
        (along_y.astype("c8") @ (signed * each.astype("c8")) @ along_x)
        .real.max(axis=(1, 2))
        .clip(1e-30)
        for each in rivals.conj() / noise / np.sqrt(powers)
    )
    # A defect must also beat the sharpest PSF that the truth may be.
    gains = (
        np.array([np.max(sharp, axis=0) / np.maximum(point, narrow), broad / point], float) ** 2 - 1
    )
    # An undersampled source is as sharp as a defect at some pixel phases, but never as broad as a blob.
    sharper, broader = gains * snr**2 / (1 + np.array([forgiven, (SHAPE_ERROR * snr) ** 2]))
    return sharper, broader, chi2 / (near.sum() + forgiven), misfit


def allowed_blur(fitter: PointFitter) -> float:
    """Two sigmas of the true PSF's blur at a place: from its posterior, and from how the stars differ.

    What their pixel phases give is left out, since `aliasing` allows for that.
    """
    across_frame = max(fitter.scatter**2 - own_blur(fitter.aliasing) ** 2, 0)
    return 2 * float(np.sqrt(fitter.blur_error**2 + across_frame))


def _rivals(psf: Array, templates: Templates, drops: Array) -> Array:
    """Transfer functions: the PSF, the sharpest that it may be, a blob, and each epoch's defects."""
    size, fwhm = len(psf), templates.fitter.fwhm
    kx, ky = frequencies(size)

    def gaussian(width_in_fwhm: float) -> Array:
        return np.exp(-((width_in_fwhm * fwhm / measure.FWHM_PER_SIGMA) ** 2) * (kx**2 + ky**2) / 2)

    def box(side: float) -> Array:
        return np.sinc(side * kx / (2 * np.pi)) * np.sinc(side * ky / (2 * np.pi))

    sharpening = blur_of(-allowed_blur(templates.fitter))
    narrow = psf * np.exp(-sharpening * templates.fitter.modes.on(size)[BLUR])
    rivals = [psf, narrow, psf * gaussian(BROAD_IN_FWHM), gaussian(SHARP_IN_FWHM)]
    for stamp, drop in zip(templates.pixels, np.where(drops, drops, 1), strict=True):
        pixel = transfer(stamp, size, backend.cpu())
        drizzled = pixel * box(drop) * box(1)
        warm = 1 + 2 * WARM_NEIGHBOURS * (np.cos(drop * kx) + np.cos(drop * ky))
        rivals += [pixel, drizzled, drizzled * warm]
    return np.array(rivals)
