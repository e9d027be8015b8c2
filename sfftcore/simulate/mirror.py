"""A six-spiked PSF from a hexagonal mirror."""

from dataclasses import dataclass

import numpy as np

from sfftcore.image import Array
from sfftcore.psf.model import jwst_pupil

OVERSAMPLING = 2
BAND = (0.92, 0.97, 1.03, 1.08)
MIRROR_M = 6.0  # Flat to flat.
RIPPLES = 80


@dataclass(frozen=True)
class Ripples:
    """An error of the wavefront: cosines in random directions, whose frequencies span a range."""

    rms_nm: float
    seed: int
    # By default they are from the whole mirror's size to half a segment's, as a drift of the segments is.
    cycles_per_meter: tuple[float, float] = 0.2, 1.5

    def at(self, positions: Array) -> Array:
        """The error in meters, at x + iy meters."""
        directions, phases = np.random.default_rng(self.seed).uniform(0, 2 * np.pi, (2, RIPPLES))
        cycles = np.geomspace(*self.cycles_per_meter, RIPPLES)
        error = np.zeros(positions.shape, np.float32)
        for frequency, direction, phase in zip(cycles, directions, phases, strict=True):
            along = (positions * np.exp(1j * direction)).real
            error += np.cos(np.float32(2 * np.pi * frequency * along + phase)) / frequency**0.5
        return error * (1e-9 * self.rms_nm / error.std())


ROUGHNESS = Ripples(50, 0, (0.3, 8))  # It never changes, and scatters light into speckled wings.


def hexagon_psf(
    wavelength_um: float,
    pixel_arcsec: float,
    angle_deg: float,
    radius: int = 96,
    defocus_waves: float = 0.0,
    drift: Ripples | None = None,
    segmented: bool = False,
) -> Array:
    """A PSF, `OVERSAMPLING` samples to a pixel, turned counter-clockwise by the angle.

    The `drift` is one visit's own error of the wavefront, and turns with the mirror. The PSF sums to a
    little under 1: the rest of the light falls outside the stamp. A `segmented` mirror has JWST's
    gaps and struts, for images whose PSF the pipeline must model.
    """
    meters = np.linspace(-3.6, 3.6, 256)
    u, v = np.meshgrid(meters, meters)
    turns = np.radians(angle_deg + np.array([30, 90, 150]))
    reach = np.max([np.abs(u * np.cos(turn) + v * np.sin(turn)) for turn in turns], axis=0)
    step = meters[1] - meters[0]
    mirror = np.clip(np.minimum(MIRROR_M / 2 - reach, reach - 0.65) / step + 0.5, 0, 1)
    on_mirror = (u + 1j * v) * np.exp(-1j * np.radians(angle_deg))
    roughness = ROUGHNESS.at(on_mirror) + (drift.at(on_mirror) if drift else 0)
    if segmented:
        mirror = jwst_pupil(on_mirror.real, on_mirror.imag, step)
        # Guiding takes out the wavefront's tilt, which would move every source and turn with the roll.
        for axis in u, v:
            roughness = (
                roughness - axis * (mirror * axis * roughness).sum() / (mirror * axis**2).sum()
            )
    wave = mirror * np.exp(2j * np.pi * defocus_waves * (u**2 + v**2) / (MIRROR_M / 2) ** 2)
    samples = np.arange(-radius * OVERSAMPLING, radius * OVERSAMPLING + 1)
    radians = np.radians(samples * pixel_arcsec / OVERSAMPLING / 3600)
    image = np.zeros((len(samples),) * 2)
    for wavelength in wavelength_um * 1e-6 * np.array(BAND):
        fourier = np.exp(-2j * np.pi * np.outer(radians, meters) / wavelength)
        # The sampled mirror repeats the PSF at this angle; beyond half of it there is only alias.
        inside = np.abs(radians) < wavelength / step / 2
        parseval = (wavelength / step / (radians[1] - radians[0])) ** 2 * (mirror**2).sum()
        field = fourier @ (wave * np.exp(2j * np.pi * roughness / wavelength)) @ fourier.T
        image += np.outer(inside, inside) * np.abs(field) ** 2 / parseval
    return image / len(BAND)
