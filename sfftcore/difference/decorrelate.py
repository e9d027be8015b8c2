"""Subtraction (equation 21) and the spatially varying decorrelation kernel Q (22 and 23)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfftcore.backend import Backend, DeviceArray
from sfftcore.difference.cells import Cells
from sfftcore.fourier import convolve, stamp_of, transfer, transfers
from sfftcore.image import Array, Box, Pair
from sfftcore.kernel.crossconvolve import FADE, cross_convolve, faded, fill_missing
from sfftcore.kernel.fitted import Fit
from sfftcore.psfmap import PsfMap
from sfftcore.settings import DecorrelationSettings, Settings


@dataclass(frozen=True)
class Subtraction:
    """All that decides the linear map from a pair of images to their difference."""

    pair: Pair
    fit: Fit
    options: DecorrelationSettings

    @classmethod
    def of(cls, pair: Pair, fit: Fit, settings: Settings) -> "Subtraction":
        return cls(pair, fit, settings.decorrelation)

    def cells(self, margin: int) -> Cells:
        return Cells(self.pair.shape, self.options.cell, margin)


class Links(NamedTuple):
    """Transfer functions in a batch of cells, as [cell, y, x]."""

    q: DeviceArray
    kernel: DeviceArray
    science: DeviceArray  # The whole chain on the science image: a = P_R Q.
    reference: DeviceArray  # And on the reference: b = P_S K Q.


class Chain:
    """The transfer functions of a `Subtraction` in each cell, as [cell, y, x]."""

    def __init__(self, subtraction: Subtraction, cells: Cells, backend: Backend) -> None:
        self.subtraction, self.cells, self.backend = subtraction, cells, backend
        pair, filters = subtraction.pair, subtraction.fit.filters
        self.on_reference, self.on_science = map(self._spectra, filters.maps(pair))
        self.whitening = transfer(filters.whitening, cells.size, backend).real
        self.science_psf = self._spectra(pair.science.psfs)
        science, reference = (
            np.nan_to_num(cells.sky_sigma(frame), nan=frame.sky_sigma)
            for frame in (pair.science, pair.reference)
        )
        # Outside the data the kernel is an extrapolation, which must not shape Q inside it.
        self.places = cells.places(pair.valid)
        self.variance_ratio = (reference / science) ** 2
        row, column = (n // 2 // subtraction.options.cell for n in pair.shape)
        self.middle = Box.around(column, row, 0)

    def _spectra(self, psfs: PsfMap) -> Callable[[Box], DeviceArray]:
        xp = self.backend.xp
        spectra = xp.stack([transfer(each, self.cells.size, self.backend) for each in psfs.stamps])

        def at(batch: Box) -> DeviceArray:
            weights = psfs.weights_at(*self.places[:, *batch.slices].reshape(2, -1))
            return xp.tensordot(xp.asarray(weights.T, np.complex64), spectra, 1)

        return at if len(spectra) > 1 else lambda batch: spectra

    def at(self, batch: Box) -> Links:
        xp, options = self.backend.xp, self.subtraction.options
        kernels = self.subtraction.fit.kernel.at(*self.places[:, *batch.slices].reshape(2, -1))
        kernel = transfers(kernels, self.cells.size, self.backend)
        on_science, matched = self.on_science(batch), kernel * self.on_reference(batch)
        if options.enabled:
            ratio = xp.asarray(self.variance_ratio[batch.slices].reshape(-1, 1, 1), np.float32)
            power = xp.abs(on_science) ** 2 + ratio * xp.abs(matched) ** 2
            q = decorrelator(power, options.floor, self.backend)
        else:
            q = xp.ones(matched.shape, np.float32) * self.whitening
        return Links(q, kernel, q * on_science, q * matched)

    def point_source(self, batch: Box, links: Links | None = None) -> DeviceArray:
        """The transfer function of a new point source: P_S P_R Q, whatever the kernel is."""
        return (links or self.at(batch)).science * self.science_psf(batch)


def decorrelator(power: DeviceArray, floor: float, backend: Backend) -> DeviceArray:
    """The unit-sum filter that whitens noise of this power spectrum, with a bounded gain."""
    total = power[..., :1, :1]
    return backend.xp.sqrt(total / backend.xp.maximum(power, floor * total))


def difference(subtraction: Subtraction, backend: Backend) -> Array:
    """Science minus reference, decorrelated; NaN where either has no data."""
    pair, fit = subtraction.pair, subtraction.fit
    cells = subtraction.cells(subtraction.options.margin)
    reference, science = fill_missing(pair)
    known = pair.reference.valid | pair.science.valid
    # Every filter has unit sum, so the background can go first, and leave no step at the edge.
    science -= (fit.kernel.background() - pair.offset(fit.scale)).astype(np.float32)
    reference, science = faded(reference, known), faded(science, known)
    reference, raw = cross_convolve(
        (reference, science), pair, fit.filters, backend, cells.pad - FADE
    )
    raw -= fit.kernel.apply(reference, backend, cells.pad)
    if fit.wings is not None:
        raw -= convolve(reference, fit.wings, backend)
    del reference, science
    return decorrelate(raw, subtraction, backend)


def decorrelate(raw: DeviceArray, subtraction: Subtraction, backend: Backend) -> Array:
    """D from D*, which reaches as far past the frame as the cells' patches do."""
    pair, cells = subtraction.pair, subtraction.cells(subtraction.options.margin)
    chain, taper = Chain(subtraction, cells, backend), backend.xp.asarray(cells.taper())

    def work(batch: Box) -> list[DeviceArray]:
        spectra = backend.fft.rfft2(cells.patches(raw, batch, backend) * taper)
        spectra *= chain.at(batch).q / chain.whitening
        return [cells.inverse(spectra, backend)]

    (image,) = cells.blend(work, 1, pair.valid, backend, "decorrelation")
    return np.where(pair.valid, image, np.float32(np.nan))


def difference_psf(subtraction: Subtraction, backend: Backend) -> Array:
    """The unit-sum image of a new point source at the frame's centre."""
    pair, side = subtraction.pair, subtraction.options.cell
    cells = subtraction.cells(max(subtraction.options.margin, (len(pair.science.psf) - side) // 2))
    chain = Chain(subtraction, cells, backend)
    psf = stamp_of(chain.point_source(chain.middle)[0], backend)
    return psf / psf.sum()
