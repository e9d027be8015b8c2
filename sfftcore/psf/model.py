"""Diffraction models of the JWST and HST PSFs, in the detector's frame."""

import logging
import os
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import ndimage

from sfftcore.image import Array
from sfftcore.optics import Optics

ARCSEC = np.pi / 648_000
PUPIL_SAMPLES, PUPIL_WIDTH_M = 384, 6.7
SEGMENT_M, GAP_M, STRUT_M = 1.315, 0.015, 0.10  # JWST: flat to flat, and what is dark between.
HST_DIAMETER_M, HST_OBSCURATION, HST_VANE_M = 2.4, 0.33, 0.026
RADIUS_IN_BEAMS = 48  # The stamp's radius in lambda / D; 1% of the light falls outside.
SAMPLES_PER_BEAM = 4
WAVELENGTHS = 7
BANDWIDTHS = {"W": 0.23, "W2": 0.6, "M": 0.1, "N": 0.01}  # Typical, as a fraction of the centre.
# Wavefront errors, jitter and charge diffusion, as a Gaussian fitted to STPSF's models.
BLUR_ARCSEC, BLUR_IN_BEAMS = 0.007, 0.12

log = logging.getLogger(__name__)


def diffraction_psf(optics: Optics) -> tuple[Array, float]:
    """An oversampled stamp without the pixel response, and its arcseconds per pixel."""
    assert optics.wavelength_um is not None
    jwst = optics.telescope != "HST"
    diameter = 6.5 if jwst else HST_DIAMETER_M
    meters = np.linspace(-0.5, 0.5, PUPIL_SAMPLES) * PUPIL_WIDTH_M * diameter / 6.5
    pupil = (_jwst_pupil if jwst else _hst_pupil)(*np.meshgrid(meters, meters))
    center_m = optics.wavelength_um * 1e-6
    scale = center_m / diameter / SAMPLES_PER_BEAM
    radius = RADIUS_IN_BEAMS * SAMPLES_PER_BEAM
    angles = np.arange(-radius, radius + 1) * scale
    band = BANDWIDTHS.get(optics.filter.lstrip("F0123456789"), BANDWIDTHS["W"])
    psf = np.zeros((len(angles),) * 2)
    for step in (np.arange(WAVELENGTHS) + 0.5) / WAVELENGTHS - 0.5:
        wavelength = center_m * (1 + band * step)
        waves = np.exp(-2j * np.pi * np.outer(angles, meters) / wavelength)
        psf += np.abs(waves @ pupil @ waves.T) ** 2 / wavelength**2
    blur = np.hypot(BLUR_ARCSEC * ARCSEC / scale, BLUR_IN_BEAMS * SAMPLES_PER_BEAM)
    psf = ndimage.gaussian_filter(psf, blur)
    return psf / psf.sum(), scale / ARCSEC


def stpsf_psf(optics: Optics) -> tuple[Array, float] | None:
    """As `diffraction_psf`, from STPSF; None where it or its data is not installed."""
    name = {"NIRCAM": "NIRCam", "NIRISS": "NIRISS", "MIRI": "MIRI"}.get(optics.instrument)
    if name is None or not _stpsf_has_data():
        return None
    import stpsf

    try:
        instrument = getattr(stpsf, name)()
        instrument.filter = optics.filter
        result = instrument.calc_psf(fov_pixels=161, oversample=4)["OVERDIST"]
    except (OSError, ValueError) as error:
        log.warning("STPSF made no %s PSF (%s), so the pupil model is used.", optics.filter, error)
        return None
    return result.data, result.header["PIXELSCL"]


def _stpsf_has_data() -> bool:
    # Asked first, because STPSF would otherwise start a download in the middle of a job.
    folder = Path(os.environ.get("STPSF_PATH") or Path.home() / "data" / "stpsf-data")
    return (folder / "version.txt").is_file() and find_spec("stpsf") is not None


def _soft(distance: Array, x: Array) -> Array:
    """1 where `distance` is positive, with grey edge samples so that thin struts keep their area."""
    return np.clip(distance / (x[0, 1] - x[0, 0]) + 0.5, 0, 1)


def _jwst_pupil(x: Array, y: Array) -> Array:
    """Eighteen hexagons, flat side up, behind three struts of which one lies along y."""
    normals = [(np.cos(a), np.sin(a)) for a in np.radians([30, 90, 150])]
    pitch = SEGMENT_M + GAP_M
    pupil = np.zeros(x.shape)
    for q in range(-2, 3):
        for r in range(max(-2, -2 - q), min(2, 2 - q) + 1):
            if q or r:
                dx, dy = x - pitch * q * np.sqrt(3) / 2, y - pitch * (r + q / 2)
                reach = np.max([abs(dx * nx + dy * ny) for nx, ny in normals], axis=0)
                pupil += _soft(SEGMENT_M / 2 - reach, x)
    for angle in np.radians([90, 240, 300]):
        along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        pupil *= np.where(along > 0, _soft(abs(across) - STRUT_M / 2, x), 1)
    return pupil


def _hst_pupil(x: Array, y: Array) -> Array:
    radius, outer = np.hypot(x, y), HST_DIAMETER_M / 2
    vanes = np.minimum(abs(x + y), abs(x - y)) / np.sqrt(2) - HST_VANE_M / 2
    return _soft(np.min([outer - radius, radius - HST_OBSCURATION * outer, vanes], axis=0), x)
