"""A six-spiked PSF from a hexagonal mirror."""

import numpy as np

from sfftcore.image import Array

OVERSAMPLING = 2
BAND = (0.92, 0.97, 1.03, 1.08)
MIRROR_M = 6.0  # Flat to flat.


def hexagon_psf(
    wavelength_um: float,
    pixel_arcsec: float,
    angle_deg: float,
    radius: int = 96,
    defocus_waves: float = 0.0,
) -> Array:
    """A PSF, `OVERSAMPLING` samples to a pixel, turned counter-clockwise by the angle.

    It sums to a little under 1: the rest of the light falls outside the stamp.
    """
    meters = np.linspace(-3.6, 3.6, 256)
    u, v = np.meshgrid(meters, meters)
    turns = np.radians(angle_deg + np.array([30, 90, 150]))
    reach = np.max([np.abs(u * np.cos(turn) + v * np.sin(turn)) for turn in turns], axis=0)
    step = meters[1] - meters[0]
    mirror = np.clip(np.minimum(MIRROR_M / 2 - reach, reach - 0.65) / step + 0.5, 0, 1)
    wave = mirror * np.exp(2j * np.pi * defocus_waves * (u**2 + v**2) / (MIRROR_M / 2) ** 2)
    samples = np.arange(-radius * OVERSAMPLING, radius * OVERSAMPLING + 1)
    radians = np.radians(samples * pixel_arcsec / OVERSAMPLING / 3600)
    image = np.zeros((len(samples),) * 2)
    for wavelength in wavelength_um * 1e-6 * np.array(BAND):
        fourier = np.exp(-2j * np.pi * np.outer(radians, meters) / wavelength)
        # The sampled mirror repeats the PSF at this angle; beyond half of it there is only alias.
        inside = np.abs(radians) < wavelength / step / 2
        whole = (wavelength / step / (radians[1] - radians[0])) ** 2 * (
            mirror**2
        ).sum()  # Parseval.
        image += np.outer(inside, inside) * np.abs(fourier @ wave @ fourier.T) ** 2 / whole
    return image / len(BAND)
