"""Filtering that varies over the frame: a filter for each cell, blended so that no seam shows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from sfftcore import stats
from sfftcore.backend import Backend, DeviceArray
from sfftcore.image import Array, Box, Frame, Shape

RAMP = 16  # Pixels over which neighbouring cells are blended.
BATCH_SIDE = 4  # Cells on a side of a batch.
SKY_QUANTILE = 0.25  # Of a cell's errors: low, so that sources do not count as shallow sky.


@dataclass(frozen=True)
class Cells:
    """Square cells of `side` pixels, each transformed with at least `margin` pixels around it."""

    shape: Shape
    side: int
    margin: int

    @property
    def size(self) -> int:
        """The side of a cell's FFT."""
        return 2 * next_fast_len((self.side + RAMP + 1) // 2 + self.margin, real=True)

    @property
    def reach(self) -> int:
        """From the start of a patch to the start of its cell."""
        return (self.size - self.side) // 2

    @property
    def pad(self) -> int:
        """How far past the frame the patches go."""
        return self.size - self.reach

    @property
    def kept(self) -> slice:
        """The rows or columns of a patch that `blend` takes."""
        return slice(self.reach - RAMP // 2, self.reach + self.side + RAMP // 2)

    def batches(self, wanted: Array) -> list[Box]:
        """Boxes of cell indices, without those that hold no `wanted` pixel."""
        frame = Box.of(self.shape)
        boxes = Box.of(self._counts).blocks(BATCH_SIDE)
        return [box for box in boxes if wanted[(self._window(box) & frame).slices].any()]

    def places(self, valid: Array) -> Array:
        """[x or y, row, column]: the middle of each cell's `valid` pixels, or of the nearest cell's."""
        cells = stats.binned(valid, self.side, False).reshape(*self._counts, self.side, self.side)
        count = cells.sum(axis=(2, 3))
        inside = np.array([cells.sum(axis=axis) @ np.arange(self.side) for axis in (2, 3)])
        places = inside / np.maximum(count, 1) + np.indices(count.shape)[::-1] * self.side
        if not count.any():
            return places
        nearest = ndimage.distance_transform_edt(
            count == 0, return_distances=False, return_indices=True
        )
        return places[:, *nearest]

    def region(self, padded: DeviceArray, batch: Box) -> DeviceArray:
        """What the batch's patches cover, of an image padded by `pad`."""
        y, x = (n * self.side + self.pad - self.reach for n in (batch.y0, batch.x0))
        rows, columns = ((n - 1) * self.side + self.size for n in batch.shape)
        return padded[y : y + rows, x : x + columns]

    def split(self, region: DeviceArray, backend: Backend) -> DeviceArray:
        """The patches of a `region`, as [..., cell, y, x]."""
        rows, columns = (range(0, n - self.size + 1, self.side) for n in region.shape[-2:])
        patches = [region[..., y : y + self.size, x : x + self.size] for y in rows for x in columns]
        return backend.xp.stack(patches, axis=-3)

    def patches(self, padded: DeviceArray, batch: Box, backend: Backend) -> DeviceArray:
        return self.split(self.region(padded, batch), backend)

    def taper(self) -> Array:
        """Fades a patch's outer margin, where its periodic continuation would jump."""
        length = max((self.reach - RAMP // 2) // 2, 1)
        edge = np.minimum(np.arange(self.size), np.arange(self.size)[::-1]) + 0.5
        profile = np.sin(np.pi / 2 * np.minimum(edge / length, 1)) ** 2
        return np.outer(profile, profile).astype(np.float32)

    def inverse(self, spectra: DeviceArray, backend: Backend) -> DeviceArray:
        """Inverse transforms of patches, on the part of each that `blend` takes."""
        rows = backend.fft.ifft(spectra, axis=-2, overwrite_x=True)[..., self.kept, :]
        return backend.fft.irfft(rows, self.size, axis=-1)[..., self.kept]

    def blend(
        self,
        work: Callable[[Box], list[DeviceArray]],
        planes: int,
        wanted: Array,
        backend: Backend,
        label: str = "",
    ) -> list[Array]:
        """Images on the host, from `work`'s [cell, y, x] results for each batch."""
        xp, frame = backend.xp, Box.of(self.shape)
        profile = np.minimum(np.arange(self.side + RAMP) + 0.5, RAMP) / RAMP
        profile = np.minimum(profile, profile[::-1])
        weight = xp.asarray(np.outer(profile, profile), np.float32)
        sums = xp.zeros((planes + 1, *self.shape), np.float32)
        batches = self.batches(wanted)
        for batch, results in zip(batches, backend.map(work, batches, label), strict=True):
            values = xp.stack([*results, xp.ones_like(results[0])], axis=1) * weight
            for cell, value in zip(batch.blocks(1), values, strict=True):
                window = self._window(cell)
                inside = window & frame
                sums[:, *inside.slices] += value[:, *inside.within(window)]
        total = xp.where(sums[-1] > 0, sums[-1], 1)
        return [backend.to_host(plane / total) for plane in sums[:-1]]

    def sky_sigma(self, frame: Frame) -> Array:
        """The frame's sky noise in each cell; NaN in a cell without data."""
        errors = np.where(frame.valid, frame.error, np.nan).astype(np.float32)
        step = 2 if self.side % 2 == 0 else 1
        return stats.cell_quantile(
            stats.binned(errors[::step, ::step], self.side // step), SKY_QUANTILE
        )

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(-(-n // self.side) for n in self.shape)

    def _window(self, batch: Box) -> Box:
        edges = (n * self.side for n in (batch.y0, batch.y1, batch.x0, batch.x1))
        return Box(*edges).grow(RAMP // 2)
