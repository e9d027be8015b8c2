"""What is known of a PSF before any source is seen. None of it comes from the image."""

from dataclasses import replace

import numpy as np

from sfftcore.image import Array
from sfftcore.optics import Optics
from sfftcore.psf import measure, model
from sfftcore.psf.locus import Belief
from sfftcore.psf.modes import Modes, width_of
from sfftcore.psf.posterior import CORE_IN_FWHM, STAMP_IN_FWHM, Prior
from sfftcore.psf.refine import prior_covariance
from sfftcore.psf.stampfit import Stamps, fit_stamps

# Of the light that a model's mirror or detector scatters, from one place or day to another.
SCATTERED_ERROR = 0.3
WING_ERROR = 0.15  # Of the light past a source's stamp, most of which diffraction alone decides.
# Square pixels: the sigma of the variance that diffusion, an unstated drop or misregistration adds.
SMEAR_ERROR = 0.04
FILE_ERROR = 0.02  # Of a flux.
FILE_LACKS_BLUR = (
    0.1  # The chance that a file holds the optics alone, without detector and drizzling.
)
# A camera is built for about so many pixels in a FWHM, within a factor of exp(SAMPLING_SPREAD).
USUAL_FWHM, SAMPLING_SPREAD = 3, 0.5
LEAST_FWHM = 1.5  # A pixel's own response leaves no less.
# An image may have been smoothed, or be from another telescope than its filter's name suggests.
WHOLLY_WRONG = Belief(0, SAMPLING_SPREAD, weight=0.001)
PRESUMED_WRONGLY = 0.01  # That weight, if the header names no telescope.
# Of a flux, for an unknown telescope whose width is known: from its blur, its halos and its far wings.
UNKNOWN_SHAPE, UNKNOWN_WINGS = np.array([0.1, 0.1, 0.06]), 0.03
MOFFAT_BETA = 2.5
OWN_BLUR = 0.01  # The sigma of one source's blur, from its colour.


def own_blur(aliasing: float) -> float:
    """The sigma of one source's blur: from its colour, and from its phase in a coarse pixel."""
    return float(np.hypot(OWN_BLUR, aliasing / 3))


def of_model(psf: Array, optics: Optics, pixel_arcsec: float) -> Prior:
    """The mirror's two halos are each uncertain by a share of themselves, and the blur by a smear."""
    modes = Modes(psf)
    sigma = modes.fwhm / measure.FWHM_PER_SIGMA * pixel_arcsec / optics.detector_arcsec
    blur_error = np.hypot(SMEAR_ERROR / sigma**2 / 2, OWN_BLUR)
    halo_errors = SCATTERED_ERROR * model.scattered(optics) * modes.halo_losses
    errors = np.r_[blur_error, np.hypot(halo_errors, OWN_BLUR / 2)]
    rival = WHOLLY_WRONG if optics.telescope else replace(WHOLLY_WRONG, weight=PRESUMED_WRONGLY)
    return Prior(np.diag(errors**2), own_blur(measure.aliasing(psf)), [rival])


def of_file(psf: Array, modelled: Array | None) -> Prior:
    """A file is right, or else it is too sharp and the telescope's `modelled` PSF has the width."""
    covariance, scatter = prior_covariance(FILE_ERROR), own_blur(measure.aliasing(psf))
    if modelled is None:
        return Prior(covariance, scatter, [WHOLLY_WRONG])
    modes = Modes(psf)
    cores = Stamps(modelled[None], psf[None], np.zeros((2, 1))).spectra(
        int(CORE_IN_FWHM * modes.fwhm)
    )
    (width,) = width_of(fit_stamps(cores, 1.0, modes.on(cores.size)[0]).blur.clip(0))
    too_sharp = Belief(width, np.hypot(FILE_ERROR, width / 4), FILE_LACKS_BLUR)
    return Prior(covariance, scatter, [too_sharp, WHOLLY_WRONG])


def of_unknown(psf: Array) -> Prior:
    """For a `moffat` of any width, which is only what the sources are measured with."""
    usual, least = np.log(np.array([USUAL_FWHM, LEAST_FWHM]) / measure.fwhm(psf))
    sampling = Belief(usual, SAMPLING_SPREAD, least=least)
    return Prior(np.diag(UNKNOWN_SHAPE**2), own_blur(measure.aliasing(psf)), [sampling])


def moffat(fwhm: float) -> Array:
    radius = measure.radii((2 * int((STAMP_IN_FWHM + 3) * fwhm) + 1,) * 2)
    profile = (1 + (2 ** (1 / MOFFAT_BETA) - 1) * (2 * radius / fwhm) ** 2) ** -MOFFAT_BETA
    return profile / profile.sum()


def wing_error(psf: Array, enclosed: float) -> float:
    """Of a flux, from the far halo: the light past a source's stamp, which no source can show."""
    near = measure.core(psf, int(STAMP_IN_FWHM * measure.fwhm(psf))).sum()
    return float(WING_ERROR * (1 - enclosed * near))
