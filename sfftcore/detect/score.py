"""The matched filter: the flux of a point source at every pixel, and its error from the noise.

For a difference D whose PSF is P and whose noise has the spectrum N,

    flux = conj(P) D / N / sum(|P|^2 / N)

Over its error this is the matched-filter significance `SCORE`, like ZOGY's S_corr.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfftcore import stats
from sfftcore.backend import Backend, DeviceArray
from sfftcore.difference.decorrelate import Chain, Subtraction, difference_psf
from sfftcore.difference.errormap import correlated, squared
from sfftcore.fourier import convolve, half_plane_sum, stamp_of, transfer
from sfftcore.image import Array, Box
from sfftcore.kernel.crossconvolve import fill_missing
from sfftcore.noise import REACH, NoiseModel
from sfftcore.psf.pointfit import PointFitter

# The response is evened out at the frequencies that hold more of a PSF's power than this, and by no
# more than this factor, which costs up to 6% of the significance.
FAINT_POWER, MAX_GAIN = 1e-3, 2


@dataclass(frozen=True)
class Templates:
    """What a point source, a defect and the noise look like in a difference, at its centre."""

    fitter: PointFitter
    pixels: Array  # [science or reference, y, x]: the image of one pixel of each input.
    noise: NoiseModel


@dataclass(frozen=True)
class Score:
    """Maps of point-source fluxes, in MJy/sr times pixels."""

    flux: Array  # Also where there is no data, so that it can be interpolated.
    error: Array  # From the noise alone; NaN where there is no data.
    reference: Array  # The same filter's view of the reference.
    templates: Templates
    epoch_response: Array  # Its view of a unit source that has the science epoch's PSF.

    def plus_smooth(self, light: Array) -> "Score":
        """The score of the difference with this added, which must be smooth over the PSF."""
        return replace(
            self, flux=self.flux + light * np.float32(self.templates.fitter.response.sum())
        )

    def for_psf(self, amounts: Array, backend: Backend) -> "Score":
        """The score for a PSF that has these amounts of the `Modes` more than ours."""
        fitter = self.templates.fitter
        change = fitter.modes.applied(np.pad([[1.0]], len(fitter.response) // 2), amounts)

        def changed(image: Array) -> Array:
            return backend.to_host(convolve(backend.xp.asarray(image), change, backend))

        epoch_response = changed(fitter.response)
        response, psf = changed(epoch_response), changed(fitter.psf)
        peak = float(response.max())
        fitter = replace(fitter, psf=psf / psf.sum(), response=response / peak)
        templates = replace(self.templates, fitter=fitter)
        flux, reference = changed(self.flux) / peak, changed(self.reference) / peak
        return Score(flux, self.error / peak**0.5, reference, templates, epoch_response / peak)

    def knowing(self, covariance: Array, scatter: float) -> "Score":
        """The score for a PSF whose blur and halos have this covariance, and its sources this scatter."""
        fitter = self.templates.fitter
        blur_error = fitter.modes.blur_error(covariance)
        fitter = replace(fitter, scatter=scatter, blur_error=blur_error)
        return replace(self, templates=replace(self.templates, fitter=fitter))


def score(
    subtraction: Subtraction,
    difference: Array,
    error: Array,
    noise: NoiseModel,
    scatter: float,
    backend: Backend,
) -> Score:
    """Filter cell by cell, with the PSF of each. `scatter` is as for `PointFitter`."""
    xp, fft, pair = backend.xp, backend.fft, subtraction.pair
    cells = subtraction.cells(REACH)
    chain = Chain(subtraction, cells, backend)
    psf, unit = difference_psf(subtraction, backend), np.float32(pair.sky_sigma)
    central = transfer(psf, cells.size, backend)
    smooth, measured = noise.smooth_power(central, backend), noise.power(cells.size, backend)

    def matched(psfs: DeviceArray) -> DeviceArray:
        """Filters that give every cell the centre's response, so that one fit suits them all."""
        power = xp.abs(psfs) ** 2
        gain = (xp.abs(central) ** 2 + FAINT_POWER) / (power + FAINT_POWER)
        weight = gain.clip(1 / MAX_GAIN, MAX_GAIN) / smooth
        return xp.conj(psfs) * weight / half_plane_sum(power * weight)

    image, variance, reference = (
        xp.pad(xp.asarray(np.nan_to_num(each), np.float32), cells.pad)
        for each in (stats.patched(difference), (error / unit) ** 2, fill_missing(pair)[0])
    )
    taper = xp.asarray(cells.taper())

    def work(batch: Box) -> list[DeviceArray]:
        links = chain.at(batch)
        filters = matched(chain.point_source(batch, links))
        # The variance map gives the noise's level at each pixel, and the spectrum the factor by
        # which its correlation changes the filter's variance.
        spectra = [
            fft.rfft2(cells.patches(image, batch, backend) * taper) * filters,
            fft.rfft2(cells.patches(variance, batch, backend))
            * squared(filters, backend)
            * correlated(filters, measured, backend),
            fft.rfft2(cells.patches(reference, batch, backend) * taper) * filters * links.reference,
        ]
        return [cells.inverse(each, backend) for each in spectra]

    flux, flux_variance, before = cells.blend(work, 3, pair.valid, backend, "score")
    flux_error = np.where(pair.valid, np.sqrt(np.maximum(flux_variance, 1e-12)) * unit, np.nan)
    response, middle = stamp_of(matched(central) * central, backend), chain.at(chain.middle)
    pixels = np.array([stamp_of(each[0], backend) for each in (middle.science, middle.reference)])
    fitter = PointFitter(psf, response, scatter, pair.aliasing, blur_error=0)
    return Score(flux, flux_error, before, Templates(fitter, pixels, noise), response)
