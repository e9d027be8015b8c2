"""Resamples a mosaic onto a grid with `reproject`, one block at a time."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.wcs.wcsapi import BaseLowLevelWCS, HighLevelWCSWrapper
from scipy import ndimage

from sfftcore import stats
from sfftcore.grid import Grid
from sfftcore.image import BLOCK, Array, Box, Sectioned
from sfftcore.psf.transform import SPLINE_ORDER, subsamples

SAME_GRID_PIXELS = 0.002  # Grids that agree to this are copied, not resampled.
SPLINE_MARGIN = 12  # The spline's prefilter has decayed to 4e-5 at this distance.
LATTICE = 16  # The WCS is linear to 0.001 pixel over this many, even with HST's distortion.
MAX_MISSING = 0.2  # A new pixel that would take more than this from holes is a hole too.

Warp = Callable[[Array, Array], Array]  # x + iy to add to the grid's pixels before the WCS acts.

_wcs_lock = threading.Lock()  # wcslib keeps scratch space in each WCS.


class _Places(BaseLowLevelWCS):
    """A WCS whose world is the source's pixels. It hands `reproject` places that are known already."""

    pixel_n_dim = world_n_dim = 2
    world_axis_physical_types, world_axis_units = (None, None), ("", "")
    world_axis_object_components = (("x", 0, "value"), ("y", 0, "value"))

    def __init__(self, places: Array | None = None) -> None:
        self.places = places

    @property
    def world_axis_object_classes(self) -> dict[str, Any]:
        return dict.fromkeys("xy", (units.Quantity, (), {}))

    def pixel_to_world_values(self, x: Array, y: Array) -> tuple[Array, Array]:
        if self.places is None:
            return x, y
        found = self.places[np.asarray(y, int), np.asarray(x, int)]
        return found.real, found.imag

    def world_to_pixel_values(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, y


@dataclass(frozen=True)
class Resampler:
    """A mosaic seen on another grid. Surface brightness is interpolated, so flux is conserved."""

    mosaic: Sectioned
    source: Grid
    target: Grid
    offset: tuple[int, int] | None  # Of the target in the source, if they share their pixels.
    subsamples: int
    warp: Warp | None = None

    @classmethod
    def of(
        cls, mosaic: Sectioned, source: Grid, target: Grid, warp: Warp | None = None
    ) -> "Resampler":
        offset = None if warp else source.offset_to(target, SAME_GRID_PIXELS)
        count = subsamples(target.pixel_arcsec / source.pixel_arcsec)
        return cls(mosaic, source, target, offset, count, warp)

    @property
    def shape(self) -> tuple[int, int]:
        return self.target.shape

    @property
    def block(self) -> int:
        return max(BLOCK // 2 // self.subsamples, 32)

    def places(self, box: Box, count: int = 1) -> Array:
        """x + iy in the source of `count` by `count` samples in each pixel of `box`."""
        ends = (box.y0, box.y1), (box.x0, box.x1)
        knots = [
            np.arange(start - 1, stop + LATTICE + 1, LATTICE, dtype=float) for start, stop in ends
        ]
        y, x = (
            start + (np.arange((stop - start) * count) + 0.5) / count - 0.5 for start, stop in ends
        )
        with _wcs_lock:
            coarse = np.dot(
                [1, 1j],
                np.swapaxes(self.source.pixels(*self.target.sky(*np.meshgrid(*knots[::-1]))), 0, 1),
            )
        result = coarse
        for axis, (at, known) in enumerate(zip((y, x), knots, strict=True)):
            low, share = np.divmod((at - known[0]) / LATTICE, 1)
            before, after = (result.take(low.astype(int) + n, axis) for n in (0, 1))
            result = before + (after - before) * np.expand_dims(share, 1 - axis)
        if self.warp:
            along_y, along_x = (np.nanmean(np.diff(coarse, axis=a)) / LATTICE for a in (0, 1))
            shift = self.warp(x, y[:, None])
            result += shift.real * along_x + shift.imag * along_y
        return np.where(np.isfinite(result), result, -BLOCK)

    def needed(self, places: Array) -> Box:
        edges = places.imag.min(), places.imag.max() + 1, places.real.min(), places.real.max() + 1
        return Box(*(int(np.floor(e)) for e in edges)).grow(SPLINE_MARGIN) & Box.of(
            self.source.shape
        )

    def read(self, box: Box) -> tuple[Array, Array]:
        return self.resample(box)[:2]

    def resample(
        self,
        box: Box,
        order: int = SPLINE_ORDER,
        extra: Callable[[Box, Array, Array], Array] | None = None,
    ) -> tuple[Array, Array, Array]:
        """Image, error, and an `extra` plane that is worked out on the source's own pixels."""
        nothing = np.full(box.shape, np.nan, np.float32)
        if self.offset is not None:
            dy, dx = self.offset
            needed = Box(box.y0 + dy, box.y1 + dy, box.x0 + dx, box.x1 + dx)
        else:
            places = self.places(box, self.subsamples)
            needed = self.needed(places)
        image, error = (nothing, nothing) if needed.empty else self.mosaic.read(needed)
        if not np.isfinite(image).any():
            return nothing, nothing.copy(), np.zeros(box.shape, np.float32)
        more = extra(needed, image, error) if extra else np.zeros(needed.shape, np.float32)
        if self.offset is not None:
            return image, error, more
        places, count = places - complex(needed.x0, needed.y0), self.subsamples

        def binned(values: Array) -> Array:
            cells = values.reshape(box.shape[0], count, box.shape[1], count)
            return (cells.mean(axis=(1, 3)) if count > 1 else values).astype(np.float32)

        def linear(values: Array, order: int = 1, **outside: Any) -> Array:
            at = places.imag, places.real
            return ndimage.map_coordinates(
                values, at, np.float32, order, **{"mode": "nearest", **outside}
            )

        # The spline would spread one NaN over the block, so it sees filled holes.
        missing, inside = np.isnan(image), Box.of(needed.shape).holds(places.real, places.imag)
        holes = ~inside | (linear(missing) > MAX_MISSING) if missing.any() else ~inside
        image, error = _filled(image), _filled(error)
        values = linear(image) if order == 1 else _spline(image, places, order)
        error = (
            np.sqrt(
                binned(
                    np.where(
                        holes,
                        np.nan,
                        linear(np.square(error, dtype=float) / float(error.max()) ** 2),
                    )
                )
            )
            * error.max()
            / count
        )
        more = binned(linear(more, 0)) if extra else nothing
        return np.where(np.isfinite(error), binned(values), np.float32(np.nan)), error, more


def _spline(image: Array, places: Array, order: int) -> Array:
    from reproject import reproject_interp

    source, target = HighLevelWCSWrapper(_Places()), HighLevelWCSWrapper(_Places(places))
    return reproject_interp(
        (image, source),
        target,
        places.shape,
        order=order,
        roundtrip_coords=False,
        return_footprint=False,
    )


def _filled(image: Array) -> Array:
    image = stats.patched(image)
    if (missing := np.isnan(image)).any():
        nearest = ndimage.distance_transform_edt(
            missing, return_distances=False, return_indices=True
        )
        image = image[tuple(nearest)]
    return image
