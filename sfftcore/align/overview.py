"""One pass over a mosaic, a block at a time, for its sky, its noise and its sources."""

from dataclasses import dataclass

import numpy as np
import sep

from sfftcore import sources, stats
from sfftcore.align import sky
from sfftcore.backend import Backend
from sfftcore.image import BLOCK, Array, Box, Sectioned, Shape

SOURCES_PER_BLOCK = 300
BLANK_SIGMA = 0.5
CATALOG_SIGMA = 3.0
MIN_PEAK_SIGMA = 6.0
# `peak` is in sky sigmas, and `radius` holds half the light of the core.
CATALOG = np.dtype([(name, float) for name in ("x", "y", "peak", "radius")])


@dataclass(frozen=True)
class Overview:
    level: Array  # The sky in each mesh cell.
    scatter: Array  # The sky's scatter in each mesh cell.
    error_scale: float  # Times the error map, this gives the scatter.
    catalog: Array  # Brightest first.
    has_data: bool


@dataclass(frozen=True)
class Calibrated:
    """A mosaic less its sky, with errors that match the sky's scatter."""

    mosaic: Sectioned
    overview: Overview
    subtract_sky: bool
    has_errors: bool

    @property
    def shape(self) -> Shape:
        return self.mosaic.shape

    def read(self, box: Box) -> tuple[Array, Array]:
        image, error = self.mosaic.read(box)
        if self.subtract_sky:
            image = image - sky.evaluate(self.overview.level, box)
        if self.has_errors:
            return image, error * np.float32(self.overview.error_scale)
        scatter = self.overview.scatter
        return image, error * np.maximum(sky.evaluate(scatter, box), scatter.min())


def look_over(mosaic: Sectioned, sky_box: float, find_sources: bool, backend: Backend) -> Overview:
    def work(box: Box) -> tuple[Array, float, int, Array] | None:
        image, error = mosaic.read(box)
        if not np.isfinite(image).any():
            return None
        flat = sky.flatten(image, error)
        scale = flat.scatter_over(error)
        found = np.zeros(0, CATALOG)
        if find_sources and scale > 0:
            found = _catalog(flat.residual, scale * stats.sky_error(image, error), box)
        return np.array(sky.mesh(flat)), scale, int(flat.sky.sum()), found

    meshes = np.full((3, *(-(-n // sky.CELL) for n in mosaic.shape)), np.nan)
    boxes = list(Box.of(mosaic.shape).blocks(BLOCK))
    scales, catalogs = [], [np.zeros(0, CATALOG)]
    for box, result in zip(boxes, backend.map(work, boxes, "sky and sources"), strict=True):
        if result is not None:
            cells, scale, count, found = result
            row, column = box.y0 // sky.CELL, box.x0 // sky.CELL
            meshes[:, row : row + cells.shape[1], column : column + cells.shape[2]] = cells
            scales.append((scale, count))
            catalogs.append(found)
    catalog = np.concatenate(catalogs)
    typical = stats.weighted_median(scales, default=1.0)
    level = sky.sky_mesh(meshes[0], meshes[1], meshes[2], sky_box)
    # On a large galaxy the scatter holds its structure and its photons too.
    scatter = np.where(
        (meshes[2] > 0) & (meshes[0] - level < BLANK_SIGMA * meshes[2]), meshes[2], np.nan
    )
    return Overview(
        level,
        sky.filled(scatter, 0.7, np.nanmedian(scatter) if np.isfinite(scatter).any() else typical),
        typical,
        catalog[np.argsort(-catalog["peak"], kind="stable")],
        bool(scales),
    )


def _catalog(image: Array, error: Array, box: Box) -> Array:
    """Windowed centroids, which follow a galaxy's core and not its outline in the noise."""
    objects = sources.extract(image, error, CATALOG_SIGMA).objects
    objects = objects[
        (objects["peak"] > MIN_PEAK_SIGMA) & (objects["cpeak"] > objects["peak"] / 3.5)
    ]
    objects = objects[np.argsort(-objects["peak"], kind="stable")[:SOURCES_PER_BLOCK]]
    data = sources.native(image)
    x, y = objects["xcpeak"].astype(float), objects["ycpeak"].astype(float)
    radius, _ = sep.flux_radius(data, x, y, np.full(len(x), 8.0), 0.5)
    radius = np.clip(np.nan_to_num(radius), 0.5, 8)
    x, y, flags = sep.winpos(data, x, y, np.clip(0.85 * radius, 1.5, 3.0))
    holes, _, _ = sep.sum_circle(np.isnan(image).astype(np.float32), x, y, 5.0, subpix=1)
    good = (
        (flags == 0) & (holes == 0) & (np.hypot(x - objects["xcpeak"], y - objects["ycpeak"]) < 3)
    )
    columns = [x + box.x0, y + box.y0, objects["peak"], radius]
    return np.asarray(np.rec.fromarrays(columns, dtype=CATALOG))[good]
