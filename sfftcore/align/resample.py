"""Resamples a mosaic onto a grid with `reproject`, one block at a time."""

import numpy as np
from scipy import ndimage

from sfftcore.grid import Grid
from sfftcore.image import BLOCK, Array, Box, Sectioned
from sfftcore.psf.transform import SPLINE_ORDER, subsamples

SAME_GRID_PIXELS = 0.002  # Grids that agree to this are copied, not resampled.
SPLINE_MARGIN = 12  # The spline's prefilter has decayed to 4e-5 at this distance.


class Resampler:
    """A mosaic seen on another grid. Surface brightness is interpolated, so flux is conserved."""

    def __init__(self, mosaic: Sectioned, source: Grid, target: Grid) -> None:
        self.mosaic, self.source, self.target = mosaic, source, target
        self.shape = target.shape
        self.offset = source.offset_to(target, SAME_GRID_PIXELS)
        self.subsamples = subsamples(target.pixel_arcsec / source.pixel_arcsec)

    @property
    def block(self) -> int:
        return max(BLOCK // 2 // self.subsamples, 32)

    def read(self, box: Box) -> tuple[Array, Array]:
        if self.offset is not None:
            dy, dx = self.offset
            return self.mosaic.read(Box(box.y0 + dy, box.y1 + dy, box.x0 + dx, box.x1 + dx))
        from reproject import reproject_interp

        # `section` copies each WCS, which threads may not share.
        target = self.target.section(box)
        needed = self.source.section(Box.of(self.source.shape)).bounds_of(target)
        needed = needed.grow(SPLINE_MARGIN) & Box.of(self.source.shape)
        image, error = (np.zeros((0, 0)),) * 2 if needed.empty else self.mosaic.read(needed)
        if not np.isfinite(image).any():
            return np.full(box.shape, np.nan, np.float32), np.full(box.shape, np.nan, np.float32)
        source, count = self.source.section(needed), self.subsamples
        fine = _subdivided(target, count)

        def resample(values: Array, order: int) -> Array:
            result = reproject_interp(
                (values.astype(float), source.wcs),
                fine.wcs,
                fine.shape,
                order=order,
                roundtrip_coords=False,
                return_footprint=False,
            )
            return result.reshape(box.shape[0], count, box.shape[1], count).mean(axis=(1, 3))

        # The spline would spread one NaN over the block, so it sees filled holes. The variance
        # is linear, and its NaN marks just the pixels that touch a hole.
        error = np.sqrt(resample(np.square(error, dtype=float), 1)) / count
        image = np.where(np.isfinite(error), resample(_filled(image), SPLINE_ORDER), np.nan)
        return image.astype(np.float32), error.astype(np.float32)


def _filled(image: Array) -> Array:
    missing = ~np.isfinite(image)
    if not missing.any():
        return image
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    image = image[tuple(nearest)]
    return np.where(missing, ndimage.uniform_filter(image, 3), image)


def _subdivided(grid: Grid, count: int) -> Grid:
    if count == 1:
        return grid
    wcs = grid.wcs.deepcopy()
    wcs.wcs.crpix = (wcs.wcs.crpix - 0.5) * count + 0.5
    if wcs.wcs.has_cd() and not wcs.wcs.has_pc():
        wcs.wcs.cd = wcs.wcs.cd / count
    else:
        wcs.wcs.cdelt = wcs.wcs.cdelt / count
    if wcs.sip is not None:
        a, b = (
            c * float(count) ** (1 - np.indices(c.shape).sum(axis=0))
            for c in (wcs.sip.a, wcs.sip.b)
        )
        wcs.sip = type(wcs.sip)(a, b, None, None, wcs.wcs.crpix)
    return Grid(wcs, (grid.shape[0] * count, grid.shape[1] * count))
