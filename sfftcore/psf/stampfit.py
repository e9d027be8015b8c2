"""Each point source's flux, position and blur, from its own stamp.

A source is fitted under the spectrum of its own residuals. So the scene under it, its neighbours and its
own speckles all count as noise: a star on blank sky tells the halo, and one on a nebula only the core.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from sfftcore import backend, stats
from sfftcore.fourier import frequencies, ring_means, shift_phases
from sfftcore.image import Array
from sfftcore.psf import measure
from sfftcore.psf.modes import BLUR, Modes
from sfftcore.psf.pointfit import moves, normal_equations

# The radius within which a source's width and the PSF's own pixels are fitted. Most neighbours lie outside.
CORE_IN_FWHM = 5
STAMP_IN_FWHM, STAMP_PIXELS = 12, 60  # The halos are measured out to the larger of these.
ROUNDS = 5
MAX_STEP = 0.3  # In one round: of a position in pixels, and of the logarithm of a width.
# Of the flux: the modes describe no ring of frequency better, however bright the source.
RING_ERROR = 0.003


def stamp_radius(fwhm: float) -> int:
    return int(max(STAMP_IN_FWHM * fwhm, STAMP_PIXELS))


@dataclass(frozen=True)
class Stamps:
    """Odd stamps of compact sources, and of the PSF at each, as [source, y, x]. NaN is no data."""

    images: Array
    psfs: Array
    offsets: Array  # [x or y, source]: roughly where each lies, from its stamp's middle.

    def __getitem__(self, chosen: Array) -> "Stamps":
        return Stamps(self.images[chosen], self.psfs[chosen], self.offsets[:, chosen])

    def spectra(self, radius: int | None = None) -> "Spectra":
        """Of the whole stamps, or out to this radius. What they lack is taken to be sky."""
        radius = radius or self.images.shape[-1] // 2
        images = np.array([measure.core(each, radius) for each in self.images])
        psfs = np.array([measure.core(each, radius) for each in self.psfs])
        images -= stats.cell_quantile(images.reshape(len(images), -1), 0.5)[:, None, None]
        images = np.nan_to_num([stats.patched(each) for each in images])
        centred = np.fft.ifftshift([images, psfs], axes=(-2, -1))
        data, models = scipy.fft.rfft2(centred.astype(np.float32))
        return Spectra(data, models, self.offsets)


@dataclass(frozen=True)
class Spectra:
    """The same as [source, ky, kx], with the origin at each stamp's middle."""

    data: Array
    psfs: Array
    offsets: Array

    @property
    def size(self) -> int:
        return self.data.shape[-2]


@dataclass(frozen=True)
class StampFit:
    flux: Array
    offsets: Array
    blur: Array  # The amount of the first of the `Modes`.
    blur_error: Array
    model: Array  # The spectrum of each source at unit flux.
    weight: Array  # The inverse of its residuals' power, in units of its flux.
    residual: Array  # In those units too.

    @property
    def stretch(self) -> Array:
        """A blurred source's area over the PSF's. A further blur changes its width by so much less."""
        return 1 + 2 * self.blur.clip(0)


def fit_cores(stamps: Stamps, modes: Modes) -> StampFit:
    """`fit_stamps` with the unchanged PSF, out to `CORE_IN_FWHM`."""
    cores = stamps.spectra(int(CORE_IN_FWHM * modes.fwhm))
    return fit_stamps(cores, 1.0, modes)


def fit_stamps(
    sources: Spectra, change: Array | float, modes: Modes, start: StampFit | None = None
) -> StampFit:
    """Fits  flux x PSF(k) x change(k) x exp(-blur x mode(k) - i k . offset)  to each source.

    Each round takes one linear step in the flux, the offset and the blur, and then weights every ring
    of frequency by the inverse of the power that is left in it. From the `start` of an earlier fit,
    two rounds are enough.
    """
    size, blur = sources.size, np.zeros(len(sources.data))
    blur_mode = modes.on(size)[BLUR]
    shapes = np.concatenate([moves(size), [-blur_mode]], dtype=np.complex64)
    # A ring has k x size frequencies, over which this error must not average out.
    frequency = np.hypot(*frequencies(size))
    unmodelled = (RING_ERROR**2 * frequency / size + stats.TINY).astype(np.float32)
    offsets = start.offsets if start else sources.offsets
    weight = start.weight if start else np.ones(sources.data.shape, np.float32)
    for _ in range(2 if start else ROUNDS):
        weight[:, 0, 0] = 0  # The sky's level is free.
        blurred = np.exp(-blur[:, None, None].astype(np.float32) * blur_mode)
        model = sources.psfs * change * blurred * shift_phases(offsets, size)
        matched = model.conj() * weight
        normal, side = normal_equations(shapes, (matched * model).real, matched * sources.data)
        inverse = np.linalg.pinv(normal, hermitian=True)
        solution = (inverse @ side[..., None])[..., 0].T
        flux = np.where(solution[0], solution[0], 1)
        steps = solution / flux
        offsets = offsets + steps[1:3].clip(-MAX_STEP, MAX_STEP)
        largest = MAX_STEP * (1 + 2 * blur.clip(0))
        blur = blur + steps[3].clip(-largest, largest)

        fitted = np.tensordot(steps.T.astype(np.float32), shapes, 1) * model
        residual = sources.data / flux[:, None, None].astype(np.float32) - fitted
        power = ring_means(abs(residual) ** 2, backend.cpu()) / size**2
        weight = 1 / (power + unmodelled)
    weight[:, 0, 0] = 0
    return StampFit(flux, offsets, blur, np.sqrt(inverse[:, 3, 3]), model, weight, residual)
