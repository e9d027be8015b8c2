"""Cross-convolution (equation 20), after filling the pixels that have no data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfftcore import sliding, stats
from sfftcore.backend import Backend, DeviceArray
from sfftcore.fourier import convolve, lag_window, stamp_of, transfer, wrap
from sfftcore.image import Array, Box, Pair
from sfftcore.psf import measure
from sfftcore.psfmap import PsfMap

IDENTITY = np.ones((1, 1))
WHITENING_RADIUS = 40  # Pixels. What this truncation leaves is whitened later, cell by cell.
WHITENING_GRID = 256
WHITENING_FLOOR = 1e-3  # Frequencies that the PSFs pass less of hold more model error than signal.
# Drizzled sources hold some light at frequencies that no PSF passes, where a PSF's phase is noise.
# Where the PSFs pass less than this, as much goes through unchanged: the difference is a plain one.
PASSED = 0.01
FADE = 16  # Pixels past the data within which an image falls to zero.
HOLE_FILL_BOX = 5  # Holes in both images up to about this size take the mean of their rim.


def _unfiltered(psf_power: DeviceArray, xp: Any = np) -> DeviceArray:
    """The gain with which each frequency goes through unchanged, for the two PSFs' mean power there."""
    return PASSED * xp.exp(-psf_power / PASSED**2)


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

    def maps(self, pair: Pair) -> tuple[PsfMap, PsfMap]:
        """`on_reference` and `on_science` at each place."""
        if self.on_science.size == 1:
            return PsfMap.constant(IDENTITY), PsfMap.constant(IDENTITY)
        if self.whitening.size == 1:
            return pair.science.psfs, pair.reference.psfs
        spectra = (
            np.fft.rfft2(wrap(f.psf, (WHITENING_GRID,) * 2)) for f in (pair.science, pair.reference)
        )
        power = sum(abs(each) ** 2 for each in spectra) / 2
        rest = np.fft.fftshift(np.fft.irfft2(_unfiltered(power)))[1:, 1:]
        return _with(rest, pair.science.psfs), _with(rest, pair.reference.psfs)

    def point_source(self, pair: Pair, backend: Backend) -> Array:
        """The image of a new point source after these filters."""
        stamps = pair.science.psf, self.on_science, self.whitening
        psf, other, whitening = (transfer(stamp, WHITENING_GRID, backend) for stamp in stamps)
        return stamp_of(psf * other * whitening, backend)

    def reference_share(self, pair: Pair, scale: float, size: int, backend: Backend) -> DeviceArray:
        """At each frequency, the reference's share of the noise in science - `scale` x reference."""
        old, new = (
            backend.xp.abs(transfer(stamp, size, backend)) ** 2
            for stamp in (self.on_reference, self.on_science)
        )
        rest = _unfiltered((old + new) / 2, backend.xp) ** 2
        old, new = old + rest, new + rest
        old = old * (scale * pair.reference.sky_sigma / pair.science.sky_sigma) ** 2
        return old / (old + new)

    def whitened(self, pair: Pair, backend: Backend) -> "Filters":
        """With one decorrelation kernel for the whole frame, as if the matching kernel were 1."""
        if self.on_science.size == 1:
            return self
        xp = backend.xp
        power = sum(
            (frame.sky_sigma / pair.sky_sigma * xp.abs(transfer(psf, WHITENING_GRID, backend))) ** 2
            for frame, psf in ((pair.science, self.on_science), (pair.reference, self.on_reference))
        )
        stamp = stamp_of(xp.maximum(power, WHITENING_FLOOR) ** -0.5, backend)
        trim = len(stamp) // 2 - WHITENING_RADIUS
        stamp = stamp[trim:-trim, trim:-trim] * lag_window(WHITENING_RADIUS)
        return Filters(self.on_reference, self.on_science, stamp / stamp.sum())


def _with(stamp: Array, psfs: PsfMap) -> PsfMap:
    """The PSFs with the middle of this stamp added."""
    radius = psfs.stamps.shape[-1] // 2
    stamp = measure.core(stamp, radius) * lag_window(radius)
    stamp -= stamp.sum() * psfs.stamps[0] / psfs.stamps[0].sum()
    return replace(
        psfs, stamps=psfs.stamps + np.multiply.outer(psfs.stamps.sum(axis=(1, 2)), stamp)
    )


def fill_missing(pair: Pair) -> tuple[Array, Array]:
    """Reference and science without NaN, each less its level.

    A bright sky would otherwise end in a step at the edge of the data, and ring there.
    A pixel that one epoch lacks takes the other's value, plus the difference around it. So a hole
    or an edge inside a galaxy leaves no step to be convolved into its surroundings.
    """
    reference = np.where(pair.reference.valid, pair.reference.levelled, 0).astype(np.float32)
    science = np.where(pair.science.valid, pair.science.levelled, 0).astype(np.float32)
    if pair.valid.all():
        return reference, science
    differences = pair.science.levelled - pair.reference.levelled
    usual = np.median(stats.sample(differences)) if pair.valid.any() else 0
    offset = np.nan_to_num(stats.patched(differences), nan=usual)
    reference = np.where(pair.science.valid & ~pair.valid, science - offset, reference)
    science = np.where(pair.reference.valid & ~pair.valid, reference + offset, science)
    known = pair.reference.valid | pair.science.valid
    if not known.all():
        share = sliding.mean(known.astype(np.float32), HOLE_FILL_BOX)
        rim = ~known & (share > 0.5 / HOLE_FILL_BOX**2)
        for image in (reference, science):
            image[rim] = sliding.mean(image, HOLE_FILL_BOX)[rim] / share[rim]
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
                sliding.gaussian(each[wide.slices].astype(np.float32), FADE / 4)[box.within(wide)]
                for each in (padded, known)
            )
            result[box.slices] += np.where(known[box.slices], 0, light / np.hypot(share, 0.1))
    return result


def cross_convolve(
    images: tuple[Array, Array], pair: Pair, filters: Filters, backend: Backend, pad: int = 0
) -> tuple[DeviceArray, DeviceArray]:
    """R* and S* on the device, out to `pad` pixels past the pair's filled, maybe padded, `images`.

    Decorrelation is nearly a deconvolution, and would ring on an edge where these were cut off.
    """
    xp, border = backend.xp, (len(images[0]) - pair.shape[0]) // 2

    def work(task: tuple[Array, PsfMap]) -> DeviceArray:
        (image, psfs), total = task, 0
        for n, psf in enumerate(psfs.stamps):
            psf = convolve(xp.asarray(psf), filters.whitening, backend, len(filters.whitening) // 2)
            share = image * _weight(psfs, n, pair.shape, border) if len(psfs.stamps) > 1 else image
            total = total + convolve(xp.asarray(share), backend.to_host(psf), backend, pad)
        return total

    first, second = backend.map(work, list(zip(images, filters.maps(pair), strict=True)))
    return first, second


def _weight(psfs: PsfMap, n: int, shape: tuple[int, int], border: int) -> Array:
    """The weight of one stamp at every pixel of a frame and its border."""
    (x0, y0), (rows, columns) = psfs.origin, shape
    weight = stats.enlarged(psfs.weights[n], psfs.cell, (rows, columns), (y0, x0))
    return np.pad(weight, border, "edge")


def convolved_pair(pair: Pair, enabled: bool, backend: Backend) -> tuple[Array, Array]:
    """R* and S* on the host; or just the filled images, if cross-convolution is not `enabled`."""
    filters = Filters.of(pair, enabled)
    reference, science = cross_convolve(fill_missing(pair), pair, filters, backend)
    return backend.to_host(reference), backend.to_host(science)
