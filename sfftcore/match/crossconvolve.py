"""Cross-convolution (equation 20), after filling the pixels that have no data."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sfftcore import stats
from sfftcore.backend import Backend, DeviceArray
from sfftcore.fourier import convolve, stamp_of, transfer
from sfftcore.image import Array, Box, Pair

IDENTITY = np.ones((1, 1))
WHITENING_RADIUS = 40  # Pixels. What this truncation leaves is whitened later, cell by cell.
WHITENING_GRID = 256
FADE = 16  # Pixels past the data within which an image falls to zero.
HOLE_FILL_BOX = 5  # Holes in both images up to about this size take the mean of their rim.


@dataclass(frozen=True)
class Filters:
    """What each image is convolved with before the kernel acts: a PSF, then `whitening`."""

    on_reference: Array
    on_science: Array
    whitening: Array

    @classmethod
    def of(cls, pair: Pair, cross_convolve: bool) -> "Filters":
        if cross_convolve:
            return cls(pair.science.psf, pair.reference.psf, IDENTITY)
        return cls(IDENTITY, IDENTITY, IDENTITY)

    def whitened(self, pair: Pair, floor: float, backend: Backend) -> "Filters":
        """With one decorrelation kernel for the whole frame, as if the matching kernel were 1."""
        if self.on_science.size == 1:
            return self
        xp = backend.xp
        power = sum(
            (frame.sky_sigma / pair.sky_sigma * xp.abs(transfer(psf, WHITENING_GRID, backend))) ** 2
            for frame, psf in ((pair.science, self.on_science), (pair.reference, self.on_reference))
        )
        stamp = stamp_of(xp.maximum(power, floor) ** -0.5, backend)
        trim = len(stamp) // 2 - WHITENING_RADIUS
        stamp = stamp[trim:-trim, trim:-trim] * lag_window(WHITENING_RADIUS)
        return Filters(self.on_reference, self.on_science, stamp / stamp.sum())


def lag_window(radius: int) -> Array:
    """Parzen's taper. Its transform is never negative, so a spectrum under it stays positive."""
    t = np.abs(np.arange(-radius, radius + 1)) / (radius + 1)
    taper = np.where(t <= 0.5, 1 - 6 * t**2 * (1 - t), 2 * (1 - t) ** 3)
    return np.outer(taper, taper)


def fill_missing(pair: Pair) -> tuple[Array, Array]:
    """Reference and science without NaN.

    A pixel that one epoch lacks takes the other's value, so that a hole or an edge inside a
    galaxy leaves no step to be convolved into its surroundings.
    """
    reference = np.where(pair.reference.valid, pair.reference.image, 0).astype(np.float32)
    science = np.where(pair.science.valid, pair.science.image, 0).astype(np.float32)
    if pair.valid.all():
        return reference, science
    differences = stats.sample((science - reference)[pair.valid])
    offset = np.median(differences) if differences.size else np.float32(0)
    reference = np.where(pair.science.valid & ~pair.valid, science - offset, reference)
    science = np.where(pair.reference.valid & ~pair.valid, reference + offset, science)
    known = pair.reference.valid | pair.science.valid
    if not known.all():
        share = ndimage.uniform_filter(known.astype(np.float32), HOLE_FILL_BOX)
        rim = ~known & (share > 0.5 / HOLE_FILL_BOX**2)
        for image in (reference, science):
            image[rim] = ndimage.uniform_filter(image, HOLE_FILL_BOX)[rim] / share[rim]
    return reference, science


def faded(image: Array, known: Array) -> Array:
    """The image padded by `FADE`, dying away smoothly outside its `known` pixels.

    A galaxy that an edge cuts has a step, which the two epochs' filters spread differently.
    """
    padded, known = np.pad(np.where(known, image, 0), FADE), np.pad(known, FADE)
    result, area = padded.copy(), Box.of(padded.shape)
    for box in area.blocks(8 * FADE):
        wide = box.grow(FADE) & area
        if not known[box.slices].all() and known[wide.slices].any():
            light, share = (
                ndimage.gaussian_filter(each[wide.slices].astype(np.float32), FADE / 4)[
                    box.within(wide)
                ]
                for each in (padded, known)
            )
            result[box.slices] += np.where(known[box.slices], 0, light / np.hypot(share, 0.1))
    return result


def cross_convolve(
    reference: Array, science: Array, filters: Filters, backend: Backend, pad: int = 0
) -> tuple[DeviceArray, DeviceArray]:
    """R* and S* on the device, from filled images, out to `pad` pixels past the frame.

    Decorrelation is nearly a deconvolution, and would ring on an edge where these were cut off.
    """

    def work(task: tuple[Array, Array]) -> DeviceArray:
        image, psf = task
        psf = convolve(
            backend.xp.asarray(psf), filters.whitening, backend, len(filters.whitening) // 2
        )
        return convolve(backend.xp.asarray(image), backend.to_host(psf), backend, pad)

    first, second = backend.map(
        work, [(reference, filters.on_reference), (science, filters.on_science)]
    )
    return first, second


def convolved_pair(pair: Pair, enabled: bool, backend: Backend) -> tuple[Array, Array]:
    """R* and S* on the host; or just the filled images, if cross-convolution is not `enabled`."""
    reference, science = cross_convolve(*fill_missing(pair), Filters.of(pair, enabled), backend)
    return backend.to_host(reference), backend.to_host(science)
