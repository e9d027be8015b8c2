"""The error map of a difference, for independent input pixels (section 4.2.5)."""

import numpy as np

from sfftcore.backend import Backend, DeviceArray
from sfftcore.difference.cells import Cells
from sfftcore.difference.decorrelate import Chain, Subtraction
from sfftcore.image import Array, Box
from sfftcore.options import NoiseOptions

# The filters a and b are nearly delta functions, and wrapping white noise around a patch keeps
# its variance, so a narrow margin is enough here. The filters change the variance far less
# than they change the image, so the cells are larger too.
MARGIN = 8


def squared(filters: DeviceArray, backend: Backend) -> DeviceArray:
    """The transfer functions of these filters' squares: they carry a variance map."""
    size = filters.shape[-2]
    return backend.fft.rfft2(backend.fft.irfft2(filters, (size, size)) ** 2)


def error_map(
    subtraction: Subtraction, options: NoiseOptions, seed: int, backend: Backend
) -> Array:
    """The 1-sigma error of each pixel: var_S (x) a^2 + var_R (x) b^2, or its Monte Carlo estimate."""
    xp, fft, pair = backend.xp, backend.fft, subtraction.pair
    cells = Cells(pair.shape, 3 * subtraction.options.cell // 2, MARGIN)
    chain = Chain(subtraction, cells, backend)
    # In units of the sky noise, so that squares stay in float32's range for any flux unit.
    errors = [
        xp.pad(xp.asarray(np.where(pair.valid, f.error / pair.sky_sigma, 0), np.float32), cells.pad)
        for f in (pair.science, pair.reference)
    ]

    def exact(batch: Box) -> list[DeviceArray]:
        spectra = sum(
            fft.rfft2(cells.patches(error, batch, backend) ** 2) * squared(filters, backend)
            for error, filters in zip(errors, chain.filters(batch), strict=True)
        )
        return [cells.inverse(spectra, backend)]

    def monte_carlo(batch: Box) -> list[DeviceArray]:
        filters = xp.stack(chain.filters(batch))
        regions = xp.stack([cells.region(error, batch) for error in errors])
        # Seeded by the batch's place, so that neither order nor thread count matters.
        stream = np.random.SeedSequence([seed, batch.y0, batch.x0]).generate_state(1, np.uint64)
        random = xp.random.default_rng(int(stream[0]))
        at_once = max(1, backend.batch_bytes // (3 * filters.nbytes))
        total = 0
        for done in range(0, options.samples, at_once):
            count = min(at_once, options.samples - done)
            noise = random.standard_normal((count, *regions.shape), dtype=np.float32)
            noise *= regions
            spectra = fft.rfft2(cells.split(noise, backend))
            spectra *= filters
            samples = cells.inverse(spectra[:, 0] - spectra[:, 1], backend)
            total = total + (samples * samples).sum(axis=0)
        return [total / options.samples]

    work = exact if options.method == "exact" else monte_carlo
    (variance,) = cells.blend(work, 1, pair.valid, backend, "noise")
    error = np.sqrt(np.maximum(variance, 0)) * np.float32(pair.sky_sigma)
    return np.where(pair.valid, error, np.float32(np.nan))
