"""Diffraction models of the JWST and HST PSFs, in the detector's frame."""

import re
from collections.abc import Sequence

import numpy as np
from astropy import units
from scipy.fft import irfft2, next_fast_len, rfft2
from scipy.signal import fftconvolve

from sfftcore.image import Array
from sfftcore.optics import CAMERAS, Camera, Optics
from sfftcore.psf import measure
from sfftcore.psf.modes import polished_mirror, stepped_mirror

ARCSEC, METRE_PER_UM = units.arcsec.to(units.rad), units.um.to(units.m)
PUPIL_SAMPLES, PUPIL_WIDTH = 384, 1.04  # In diameters: the corners of JWST's segments stick out.
SEGMENT_M, GAP_M, STRUT_M = 1.315, 0.015, 0.10  # JWST: flat to flat, and what is dark between.
HST_OBSCURATION, HST_VANE_M = 0.33, 0.026
RADIUS_IN_BEAMS = 48  # The stamp's radius in lambda / D; 1% of the light falls outside.
SAMPLES_PER_BEAM = 4
WAVELENGTHS = 7
# As a fraction of the centre: typical of each kind of filter, and of the two that are nearly clear.
BANDWIDTHS = {"W": 0.23, "W2": 0.6, "M": 0.1, "N": 0.01, "F200LP": 1.18, "F350LP": 0.82}
# Rms metres and correlation length in metres: first the figure of the mirrors, then their
# roughness. Fitted by benchmarks/psfmodel.py.
WAVEFRONTS = {"JWST": ((60e-9, 1.6), (75e-9, 0.16)), "HST": ((65e-9, 1.0), (11.4e-9, 0.008))}
# MIRI's cruciform as STPSF describes it, after Gaspar et al. (2021, PASP 133, 014504). The shares of
# the light are the sums of its kernels at four samples a pixel. Other filters have under 0.5%.
CRUCIFORM_SHARES = {"F560W": 0.14, "F770W": 0.094, "F1000W": 0.023}
ARM_PIXELS, HOLE_PIXELS, ARM_SHARE = 25, 12, 0.55

Wavefront = Sequence[tuple[float, float]]


def modelled(optics: Optics) -> tuple[Array, float]:
    """An oversampled stamp without the pixel response, and its arcseconds per pixel.

    Its values are shares of all the light, so its sum tells what falls outside.
    """
    assert optics.camera is not None
    stamp, scale_arcsec = degraded(*diffraction(optics), optics, optics.camera, _wavefront(optics))
    return with_cruciform(stamp, scale_arcsec, optics), scale_arcsec


def _wavefront(optics: Optics) -> Wavefront:
    return WAVEFRONTS["HST" if optics.is_hst else "JWST"]


def scattered(optics: Optics) -> Array:
    """The light that the mirror's figure and its roughness each scatter: their variances of phase."""
    assert optics.wavelength_um
    waves = np.array([rms for rms, _ in _wavefront(optics)]) / (optics.wavelength_um * METRE_PER_UM)
    return (2 * np.pi * waves) ** 2


def with_cruciform(stamp: Array, scale_arcsec: float, optics: Optics) -> Array:
    """The stamp after MIRI's detector has spread part of the light along its rows and columns.

    Two arms fall as exp(-r / ARM_PIXELS), and have half that height in the middle. A round halo begins
    where they rise, and falls nearly as fast. The arms hold a little over half of the light.
    """
    share = CRUCIFORM_SHARES.get(optics.filter) if optics.channel == "MIRI" else None
    if not share:
        return stamp
    side = 2 * len(stamp) - 1
    pixels = measure.radii((side, side)) * scale_arcsec / optics.detector_arcsec
    profile, outer = np.exp(-pixels / ARM_PIXELS), pixels > HOLE_PIXELS
    on_axis = np.arange(side) == side // 2
    arms = profile * (on_axis | on_axis[:, None]) * np.where(outer, 1, 0.5)
    halo = profile * outer
    spread = ARM_SHARE * arms / arms.sum() + (1 - ARM_SHARE) * halo / halo.sum()
    return (1 - share) * stamp + share * fftconvolve(stamp, spread, "same")


def diffraction(optics: Optics) -> tuple[Array, float]:
    """As `modelled`, for a perfect mirror and detector."""
    assert optics.camera and optics.wavelength_um
    diameter, turn = optics.camera.mirror_m, np.radians(optics.camera.pupil_deg)
    meters = np.linspace(-0.5, 0.5, PUPIL_SAMPLES) * PUPIL_WIDTH * diameter
    across = (meters + 1j * meters[:, None]) * np.exp(-1j * turn)
    draw = _hst_pupil if optics.is_hst else jwst_pupil
    pupil = draw(across.real, across.imag, meters[1] - meters[0]).astype(np.complex64)
    center_m = optics.wavelength_um * METRE_PER_UM
    scale = center_m / diameter / SAMPLES_PER_BEAM
    radius = RADIUS_IN_BEAMS * SAMPLES_PER_BEAM
    angles = np.arange(-radius, radius + 1) * scale
    kind = optics.filter if optics.filter in BANDWIDTHS else re.sub(r"^\D+\d+", "", optics.filter)
    band = BANDWIDTHS.get(kind, BANDWIDTHS["W"])
    psf = np.zeros((len(angles),) * 2)
    for step in (np.arange(WAVELENGTHS) + 0.5) / WAVELENGTHS - 0.5:
        wavelength = center_m * (1 + band * step)
        waves = np.exp(-2j * np.pi * np.outer(angles, meters) / wavelength).astype(np.complex64)
        psf += np.abs(waves @ pupil @ waves.T) ** 2 / wavelength**2
    # By Parseval's theorem, this is the sum over the whole sky.
    whole = WAVELENGTHS * (pupil.real**2).sum() / (scale * (meters[1] - meters[0])) ** 2
    return psf / whole, scale / ARCSEC


def degraded(
    stamp: Array, scale_arcsec: float, optics: Optics, camera: Camera, wavefront: Wavefront
) -> tuple[Array, float]:
    """The stamp as it is on average after wavefront errors, diffusion and pixel coupling."""
    assert optics.wavelength_um
    size = next_fast_len(3 * len(stamp) // 2)
    fy, fx = np.fft.fftfreq(size, scale_arcsec)[:, None], np.fft.rfftfreq(size, scale_arcsec)
    wavelength, frequency = optics.wavelength_um * METRE_PER_UM, np.hypot(fx, fy)
    # Each frequency comes from points of the mirror this far apart, whose phases differ at random.
    baseline = frequency * wavelength / ARCSEC
    (figure, figure_length), (roughness, roughness_length) = wavefront
    unlike = figure**2 * stepped_mirror(baseline / figure_length)
    unlike += roughness**2 * polished_mirror(baseline / roughness_length)
    lost = (2 * np.pi / wavelength) ** 2 * unlike
    turns = 2 * np.pi * camera.pixel_arcsec
    response = np.exp(-lost - (turns * camera.diffusion * frequency) ** 2 / 2)
    response *= 1 - 2 * camera.coupling * (2 - np.cos(turns * fx) - np.cos(turns * fy))
    result = irfft2(rfft2(stamp, (size, size)) * response, (size, size))[: len(stamp), : len(stamp)]
    return result, scale_arcsec


def _soft(distance: Array, step: float) -> Array:
    """1 where `distance` is positive, with grey edge samples so that thin struts keep their area."""
    return np.clip(distance / step + 0.5, 0, 1)


def jwst_pupil(x: Array, y: Array, step: float) -> Array:
    """Eighteen hexagons, flat side up, behind three struts of which one lies along y."""
    normals = [(np.cos(a), np.sin(a)) for a in np.radians([30, 90, 150])]
    pitch = SEGMENT_M + GAP_M
    pupil = np.zeros(x.shape)
    for q in range(-2, 3):
        for r in range(max(-2, -2 - q), min(2, 2 - q) + 1):
            if q or r:
                dx, dy = x - pitch * q * np.sqrt(3) / 2, y - pitch * (r + q / 2)
                reach = np.max([abs(dx * nx + dy * ny) for nx, ny in normals], axis=0)
                pupil += _soft(SEGMENT_M / 2 - reach, step)
    for angle in np.radians([90, 240, 300]):
        along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        pupil *= np.where(along > 0, _soft(abs(across) - STRUT_M / 2, step), 1)
    return pupil


def _hst_pupil(x: Array, y: Array, step: float) -> Array:
    radius, outer = np.hypot(x, y), CAMERAS["ACS"].mirror_m / 2
    vanes = np.minimum(abs(x), abs(y)) - HST_VANE_M / 2
    return _soft(np.min([outer - radius, radius - HST_OBSCURATION * outer, vanes], axis=0), step)
