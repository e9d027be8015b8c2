"""What is known of a PSF before any source is seen. None of it comes from the image."""

import numpy as np

from sfftcore.image import Array
from sfftcore.optics import Optics
from sfftcore.psf import measure, model
from sfftcore.psf.locus import WidthPrior
from sfftcore.psf.modes import Modes, width_of
from sfftcore.psf.posterior import Prior
from sfftcore.psf.refine import OWN_BLUR, prior_covariance
from sfftcore.psf.stampfit import STAMP_IN_FWHM, Stamps, fit_cores

# Of the light that a model's mirror or detector scatters, from one place or day to another.
SCATTERED_ERROR = 0.3
# Square pixels: the sigma of the variance that diffusion, an unstated drop or misregistration adds.
SMEAR_ERROR = 0.04
FILE_ERROR = 0.02  # Of a flux.
# The chance that a file holds the optics alone, without the blur of the detector and of drizzling.
FILE_LACKS_BLUR = 0.1
# A camera is built for about so many pixels in a FWHM, within a factor of exp(SAMPLING_SPREAD).
USUAL_FWHM, SAMPLING_SPREAD = 3, 0.5
LEAST_FWHM = 1.5  # A pixel's own response leaves no less.
# The chance that an image has quite another width: as it has after smoothing, or because its header
# names no telescope and the one that its filter suggests is wrong.
WHOLLY_WRONG = 0.003
# Of a flux, for an unknown telescope: from its inner halo, and from the light past the stars' stamps.
UNKNOWN_HALO, UNKNOWN_WINGS = 0.1, 0.03
MOFFAT_BETA = 2.5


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
    return Prior(np.diag(errors**2), own_blur(measure.aliasing(psf)), [_any_width(psf)])


def of_file(psf: Array, modelled: Array | None) -> Prior:
    """A file is right, or else it is too sharp and the telescope's `modelled` PSF has the width."""
    covariance, scatter = prior_covariance(FILE_ERROR), own_blur(measure.aliasing(psf))
    wrong = _any_width(psf)
    if modelled is None:
        return Prior(covariance, scatter, [wrong])
    model_as_source = Stamps(modelled[None], psf[None], np.zeros((2, 1)))
    (width,) = width_of(fit_cores(model_as_source, Modes(psf)).blur.clip(0))
    too_sharp = WidthPrior(width, np.hypot(FILE_ERROR, width / 4), FILE_LACKS_BLUR)
    return Prior(covariance, scatter, [too_sharp, wrong])


def _any_width(psf: Array) -> WidthPrior:
    """That the PSF has quite another width. One that is undersampled keeps room for its pixel phases."""
    least = min(np.log(LEAST_FWHM / measure.fwhm(psf)), -SAMPLING_SPREAD / 2)
    return WidthPrior(0, SAMPLING_SPREAD, WHOLLY_WRONG, least)


def of_unknown(psf: Array) -> Prior:
    """For a `moffat` of any width, which is only what the sources are measured with."""
    centre, least = np.log(np.array([USUAL_FWHM, LEAST_FWHM]) / measure.fwhm(psf))
    sampling = WidthPrior(centre, SAMPLING_SPREAD, weight=1, least=least)
    covariance = np.diag([UNKNOWN_HALO, UNKNOWN_HALO, 2 * UNKNOWN_WINGS]) ** 2
    # Faint transients show only a core, whose shape says nothing of the halos' total. So without stars
    # the independent errors are these columns: the blur, light that moves between the halos, and that total.
    errors = UNKNOWN_HALO * np.array([[1, 0, 0], [0, 1, 0], [0, -1, 1]])
    return Prior(covariance, own_blur(measure.aliasing(psf)), [sampling], errors @ errors.T)


def moffat(fwhm: float) -> Array:
    radius = measure.radii((2 * int((STAMP_IN_FWHM + 3) * fwhm) + 1,) * 2)
    profile = (1 + (2 ** (1 / MOFFAT_BETA) - 1) * (2 * radius / fwhm) ** 2) ** -MOFFAT_BETA
    return profile / profile.sum()


def wing_error(psf: Array, enclosed: float) -> float:
    """Of a flux, from the far halo: the light past `STAMP_IN_FWHM`, which few sources can show.

    About half of that light is scattered, and diffraction decides the rest.
    """
    near = measure.core(psf, int(STAMP_IN_FWHM * measure.fwhm(psf))).sum()
    return float(SCATTERED_ERROR / 2 * (1 - enclosed * near))
