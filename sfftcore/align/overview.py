"""One pass over a mosaic, a block at a time, for its sky, its noise and its sources."""

from dataclasses import dataclass

import numpy as np
import sep

from sfftcore import sliding, sources, stats
from sfftcore.align import finenoise, sky
from sfftcore.backend import Backend
from sfftcore.image import BLOCK, Array, Box, Sectioned

SOURCES_PER_BLOCK = 300
BLANK_SIGMA = 0.5  # A cell this little above the sky has no light to add to its scatter.
MIN_PEAK_SIGMA = 7
# A source's radius holds half of its light within the first. Only a hot pixel's is below the second.
RADIUS_PIXELS, MIN_RADIUS = 8, 0.6
# Sky whose scatter is this many times that of the finest detail is confusion or structure, and not blank.
# Real blank sky has up to 1.2, from its stripes and its undetected sources.
CONFUSED = 1.45
DRIZZLED_ERROR = 0.6  # The least scatter of a drizzled image over its `ERR`.
MAX_HOLES = 0.12  # The share of a source's core that may be missing, or its centroid is spoiled.
# `height` is that of the image's detail, in the image's unit, and `peak` the same in sigmas.
CATALOG = np.dtype([(name, float) for name in ("x", "y", "peak", "radius", "height")])


@dataclass(frozen=True)
class Overview:
    level: Array  # In each mesh cell: the smooth sky, with whatever passes for it.
    plane: Array  # The part of that which cannot be the scene; zero if no blank sky shows.
    scatter: Array  # The noise in each mesh cell.
    error_scale: float  # Times the error map, this gives the noise.
    correlated_area: float
    confused: bool
    catalog: Array  # Brightest first.
    has_data: bool


def look_over(
    mosaic: Sectioned,
    sky_box: float,
    find_sources: bool,
    backend: Backend,
    fwhm: float | None = None,
    has_errors: bool = True,
) -> Overview:
    """The mosaic's sky, noise and sources.

    The noise is the scatter of the pixels without sources. Where that far exceeds what the finest
    detail shows, the frame has no blank sky, and the finest detail gives the noise.
    """

    def work(box: Box) -> tuple[Array, list[float], Array] | None:
        image, error = mosaic.read(box)
        if not np.isfinite(image).any():
            return None
        flat = sky.flatten(image, error)
        scale, found = flat.scatter_over(error), np.zeros(0, CATALOG)
        if find_sources and scale > 0:
            found = _catalog(flat.residual, scale * stats.sky_error(image, error), box)
        normalized = flat.residual / error
        area = finenoise.correlated_area(normalized, flat.sky)
        return (
            np.array(sky.mesh(flat)),
            [flat.sky.sum(), scale, *finenoise.fine_noise(normalized, fwhm, has_errors), area],
            found,
        )

    meshes = np.full((3, *(-(-n // sky.CELL) for n in mosaic.shape)), np.nan)
    boxes = list(Box.of(mosaic.shape).blocks(BLOCK))
    measures, catalogs = [], [np.zeros(0, CATALOG)]
    for box, result in zip(boxes, backend.map(work, boxes, "sky and sources"), strict=True):
        if result is not None:
            cells, measure, found = result
            row, column = box.y0 // sky.CELL, box.x0 // sky.CELL
            meshes[:, row : row + cells.shape[1], column : column + cells.shape[2]] = cells
            measures.append(measure)
            catalogs.append(found)
    catalog = np.concatenate(catalogs)
    typical, fine, finest, area = (
        stats.typical([(each[n], each[0]) for each in measures], default)
        for n, default in ((1, 1.0), (2, np.inf), (3, np.inf), (4, 1.0))
    )
    confused = typical > CONFUSED * fine
    level = sky.sky_mesh(meshes[0], meshes[1], meshes[2], sky_box)
    # On a large galaxy the scatter holds its structure and its photons too.
    blank = (meshes[2] > 0) & (meshes[0] - level < BLANK_SIGMA * meshes[2])
    usual = np.median(meshes[2][blank]) if blank.any() else typical
    scatter = sky.filled(np.where(blank, meshes[2], np.nan), 0.7, usual)
    if confused:
        # Resampling can remove the finest detail, which must not halve a plausible error map.
        fine = min(fine, max(finest, DRIZZLED_ERROR) if DRIZZLED_ERROR < fine < 4 else finest)
        scatter, typical, area = np.full(scatter.shape, usual * fine / typical), fine, 1.0
    return Overview(
        level,
        np.zeros(level.shape) if confused else sky.blank_plane(*meshes),
        scatter,
        typical,
        area,
        confused,
        catalog[np.argsort(-catalog["peak"], kind="stable")],
        bool(measures),
    )


def _catalog(image: Array, error: Array, box: Box) -> Array:
    """The peaks of the image's detail, at windowed centroids.

    These follow a galaxy's core and not its outline in the noise, and find stars on a nebula too.
    """
    missing, data = np.isnan(image), sources.native(stats.patched(image))
    height = sliding.gaussian(data, 1, truncate=3) - sliding.gaussian(data, 3, truncate=3)
    detail = height / error
    # A Gaussian's sigma, from the quietest quarter of the pixels: the rest may be a nebula's filaments.
    detail /= max(
        np.quantile(abs(stats.sample(detail[~missing])), 0.25) / 0.32, stats.NOISELESS / 4
    )
    start = np.array(sources.peaks(detail, MIN_PEAK_SIGMA, 4), float)[:, :SOURCES_PER_BLOCK]
    data -= sliding.mean(data, 8 * RADIUS_PIXELS + 1)
    radius = sep.flux_radius(data, *start, np.full(start.shape[1], RADIUS_PIXELS), 0.5)[0]
    x, y, flags = sep.winpos(data, *start, np.clip(np.nan_to_num(radius), 1.5, 3), subpix=1)
    good = (flags == 0) & (np.hypot(x - start[0], y - start[1]) < 3) & (radius > MIN_RADIUS)
    good &= stats.stamps(missing, start[0], start[1], 2).mean(axis=(1, 2)) <= MAX_HOLES
    peaks, heights = (stats.at(each, start[0], start[1]) for each in (detail, height))
    columns = [x + box.x0, y + box.y0, peaks, radius, heights]
    return np.asarray(np.rec.fromarrays(columns, dtype=CATALOG))[good]
