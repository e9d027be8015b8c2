"""Overlapping tiles of a large grid, and the blend that joins their results without a seam."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sfftcore.image import Array, Box, Shape

TileReader = Callable[[str, int, Box], Array]  # A plane of tile n, in its own coordinates.


@dataclass(frozen=True)
class Tile:
    box: Box  # The pixels that it works on.
    core: Box  # The pixels that it owns; cores do not overlap.

    def weight(self, x: Array, y: Array) -> Array:
        """Its share of the result at x, y. The tiles' shares sum to 1."""
        box, core = self.box, self.core
        return _ramp(y, box.y0, core.y0, core.y1, box.y1) * _ramp(
            x, box.x0, core.x0, core.x1, box.x1
        )


def _ramp(position: Array, start: int, core_start: int, core_stop: int, stop: int) -> Array:
    """Falls over the middle half of each overlap: the outer pixels feel the tile's edge."""
    weight = np.ones(np.shape(position), np.float32)
    if start < core_start:
        weight *= np.clip(0.5 + (position + 0.5 - core_start) / (core_start - start), 0, 1)
    if stop > core_stop:
        weight *= np.clip(0.5 - (position + 0.5 - core_stop) / (stop - core_stop), 0, 1)
    return weight


@dataclass(frozen=True)
class Tiling:
    shape: Shape
    size: int
    overlap: int

    @classmethod
    def whole(cls, shape: Shape) -> "Tiling":
        return cls(shape, max(shape), 0)

    @cached_property
    def tiles(self) -> list[Tile]:
        def cores(length: int) -> list[tuple[int, int]]:
            count = max(1, -(-(length - self.overlap) // (self.size - self.overlap)))
            half = self.overlap // 2
            edges = np.linspace(half, length - half, count + 1).round().astype(int).tolist()
            return list(pairwise([0, *edges[1:-1], length]))

        boxes = [
            Box(*rows, *columns)
            for rows in cores(self.shape[0])
            for columns in cores(self.shape[1])
        ]
        return [Tile(box.grow(self.overlap // 2) & Box.of(self.shape), box) for box in boxes]

    def blend(self, name: str, box: Box, read: TileReader) -> Array:
        """This plane of the mosaic, in `box`."""
        result = np.zeros(box.shape, np.float32)
        for n, tile in enumerate(self.tiles):
            part = tile.box & box
            if not part.empty:
                weight = tile.weight(
                    np.arange(part.x0, part.x1), np.arange(part.y0, part.y1)[:, None]
                )
                values = read(name, n, part.relative_to(tile.box))
                result[part.within(box)] += np.where(weight > 0, weight * values, 0)
        return result

    def join(self, name: str, box: Box, read: TileReader) -> Array:
        """As `blend`, for flags: each pixel comes from the tile that owns it."""
        result = np.zeros(box.shape, np.int16)
        for n, tile in enumerate(self.tiles):
            part = tile.core & box
            if not part.empty:
                result[part.within(box)] = read(name, n, part.relative_to(tile.box))
        return result
