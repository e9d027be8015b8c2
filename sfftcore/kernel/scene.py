"""The two images as the fit of `preset: best` sees them: filtered to suit their noise, and in sigmas."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import ndimage

from sfftcore import sliding, stats
from sfftcore.backend import Backend, DeviceArray
from sfftcore.fourier import convolve, frequencies, lag_window, stamp_of, transfer
from sfftcore.image import Array, Pair
from sfftcore.kernel.cores import Cores
from sfftcore.kernel.crossconvolve import Filters, cross_convolve, fill_missing
from sfftcore.kernel.parameters import PARAMETERS
from sfftcore.noise import AS_STATED, NoiseModel, darkest, measure_noise
from sfftcore.psf import measure

GRID, FILTER_RADIUS = 128, 16  # The side of the filters' FFTs, and the reach of the noise's filter.
SKY_BOX = 65  # The mean of a box of this side comes off each pixel, and any background with it.
NO_DATA_VARIANCE = 1e6


@dataclass(frozen=True)
class Scene:
    """Both images have passed the same filters, which leaves the kernel between them as it was."""

    reference: Array  # [y, x], multiplied by `scale`.
    science: Array
    scale: float  # The typical ratio of the science's fluxes to the reference's.
    variance: Array  # [y, x]: of their difference. It is near 1 on blank sky.
    usable: Array  # [y, x]: the pixels that may enter the fit.
    structure: Array  # [y, x]: the local power of the fine detail in both; 0 where it is noise.
    cores: Cores
    reach: int  # The kernel's radius in pixels.
    wide_point: Array  # The stamp of a point source, as far out as the filters know it.
    # A stamp of the size of `point`: the covariance of the reference's noise, for a `variance` of 1.
    reference_noise: Array
    fwhm: float
    several_rolls: bool  # Whether either epoch is a mosaic of them.
    backend: Backend

    @property
    def point(self) -> Array:
        """The stamp of a point source, out to the kernel's reach. Its squares sum to 1."""
        return measure.core(self.wide_point, self.reach)

    @property
    def in_core(self) -> Array:
        """A mask of the core of `point`."""
        return measure.radii(self.point.shape) < PARAMETERS.core_in_fwhm * self.fwhm

    def filtered(self, image: Array, stamp: Array) -> Array:
        return _filtered(image, stamp, self.backend)

    def point_heights(self, image: Array) -> Array:
        """At each pixel, the multiple of `point` that fits the image best."""
        return self.filtered(image, self.point[::-1, ::-1])


def scene_of(pair: Pair, filters: Filters, mask: Array, reach: int, backend: Backend) -> Scene:
    """The `Scene` of a pair.

    Parameters
    ----------
    filters
        They cross-convolve the images and whiten the noise, exactly as for the difference.
    mask : [y, x]
        The fit mask.
    reach
        The kernel's radius in pixels.
    """
    psf = filters.point_source(pair, backend)
    fwhm = measure.fwhm(psf)
    convolved = cross_convolve(fill_missing(pair), pair, filters, backend)
    reference, science = (backend.to_host(image / pair.sky_sigma) for image in convolved)
    reference -= sliding.mean(reference, SKY_BOX)
    science -= sliding.mean(science, SKY_BOX)
    inside = _inside(pair.valid, fwhm)
    usable = mask & inside
    matched = measure.core(psf, reach)[::-1, ::-1]
    matched /= np.linalg.norm(matched)
    old, new = (_detail(_filtered(image, matched, backend), fwhm) for image in (reference, science))
    cores = Cores.of(old, new, usable, fwhm)
    scale = cores.typical_ratio(pair.nominal_scale)
    reference *= np.float32(scale)

    stated = np.hypot(scale * pair.reference.error, pair.science.error) / pair.sky_sigma
    variance = sliding.mean(np.fmin(stated**2, NO_DATA_VARIANCE).astype(np.float32), 3)
    noise = measure_noise(science - reference, stated, darkest(pair)[1], fwhm)
    psf_spectrum = transfer(psf, GRID, backend)
    weighting = _weighting(noise, psf_spectrum, pair.aliasing, backend)
    reference = _filtered(reference, weighting / noise.scale, backend)
    science = _filtered(science, weighting / noise.scale, backend)

    sky_mean = np.full((SKY_BOX, SKY_BOX), SKY_BOX**-2.0)
    gain = transfer(weighting, GRID, backend).real * (1 - transfer(sky_mean, GRID, backend).real)
    wide_point = stamp_of(psf_spectrum * gain, backend)
    wide_point /= np.linalg.norm(measure.core(wide_point, reach))
    share = filters.reference_share(pair, scale, GRID, backend)
    # The reference's noise is capped at its whole measured power. A smoothed reference has less than its
    # share at high frequencies, and an allowance for more would drive the kernel without bound there.
    whole_power = backend.xp.asarray(_mean_power(reference, inside, fwhm))
    noise_power = backend.xp.minimum(share * noise.power(GRID, backend) * gain**2, whole_power)
    covariance = measure.core(stamp_of(noise_power, backend), reach)
    if noise is AS_STATED:  # None was measured: there is hardly any sky, or both images are one.
        covariance = 0 * covariance
    return Scene(
        reference=reference,
        science=science,
        scale=scale,
        variance=variance,
        usable=usable,
        structure=_structure(reference, science, variance, fwhm),
        cores=cores,
        reach=reach,
        wide_point=wide_point,
        reference_noise=covariance,
        fwhm=fwhm,
        several_rolls=any(len(frame.record.rolls) > 1 for frame in (pair.reference, pair.science)),
        backend=backend,
    )


def _filtered(image: Array, stamp: Array, backend: Backend) -> Array:
    return backend.to_host(convolve(backend.xp.asarray(image), stamp, backend))


def _weighting(noise: NoiseModel, psf: DeviceArray, aliasing: float, backend: Backend) -> Array:
    """The stamp of the filter  1 / sqrt(noise power + aliased power), for a PSF of this transfer function.

    It damps the frequencies that are noisier than those of a point source, and raises none: drizzling
    leaves little noise at high frequencies, but there no two stars are alike.
    """
    folded = aliasing * (np.hypot(*frequencies(GRID)) / np.pi) ** 2
    aliased = backend.xp.asarray((PARAMETERS.bright_sigma * folded) ** 2)
    power = noise.smooth_power(psf, backend, floor=1) + aliased
    return measure.core(stamp_of(power**-0.5, backend), FILTER_RADIUS) * lag_window(FILTER_RADIUS)


def _mean_power(image: Array, inside: Array, fwhm: float) -> Array:
    """[ky, kx] on the `GRID`: the mean power spectrum of the image's boxes. Unit white noise gives 1.

    Each box fades towards its sides and past `inside`, since a step would have power at every frequency.
    """
    fading = sliding.gaussian(inside.astype(np.float32), fwhm) ** 2
    boxes, windows = (stats.binned(a, GRID, 0).reshape(-1, GRID, GRID) for a in (image, fading))
    windows = windows * np.outer(*[np.hanning(GRID).astype(np.float32)] * 2)
    power = (abs(scipy.fft.fft2(boxes * windows)) ** 2).sum(axis=0) / max((windows**2).sum(), 1)
    return ndimage.uniform_filter(power, 5, mode="wrap")[:, : GRID // 2 + 1]


def _inside(valid: Array, fwhm: float) -> Array:
    """The valid pixels that are clear of the data's edge, where whitening rings."""
    share = sliding.mean(np.pad(valid, 1).astype(np.float32), 2 * int(2 * fwhm) + 1)
    return valid & (share[1:-1, 1:-1] > 0.85)


def _detail(image: Array, fwhm: float) -> Array:
    """What is finer than a few FWHM."""
    return image - sliding.gaussian(image, 1.5 * fwhm)


def _structure(reference: Array, science: Array, variance: Array, fwhm: float) -> Array:
    fainter = np.where(abs(reference) < abs(science), reference, science)
    power = sliding.gaussian(_detail(fainter, fwhm) ** 2, fwhm / 2)
    return power * (power > PARAMETERS.structure_power * variance)
