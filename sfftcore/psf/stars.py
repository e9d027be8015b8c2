"""An image's compact sources, of which some may be stars."""

from itertools import islice

import numpy as np

from sfftcore.image import Array, Box, Sectioned
from sfftcore.psf import measure
from sfftcore.psf.locus import PEAK_SIGMA
from sfftcore.psf.neighbours import without_neighbours
from sfftcore.psf.posterior import MAX_SOURCES, Sources
from sfftcore.psf.stampfit import CORE_IN_FWHM, Stamps, stamp_radius
from sfftcore.psfmap import PsfMap


def compact_sources(image: Sectioned, catalog: Array, psfs: PsfMap) -> tuple[Sources, Array]:
    """The brightest of the `catalog` that are compact and whole, and their rows of it."""
    fwhm = measure.fwhm(psfs.mean)
    radius = stamp_radius(fwhm)
    shape = (-1, 2 * radius + 1, 2 * radius + 1)
    rows = catalog[catalog["peak"] > PEAK_SIGMA]
    rows = rows[rows["radius"] < 2 * max(fwhm, smallest_radius(catalog))]
    # Lazily, since a large mosaic has thousands.
    read = (image.read(Box.around(row["x"], row["y"], radius))[0] for row in rows)
    whole = ((n, stamp) for n, stamp in enumerate(read) if _is_whole(stamp, fwhm))
    chosen = dict(islice(whole, MAX_SOURCES))
    rows, images = rows[list(chosen)], np.reshape(list(chosen.values()), shape)

    models = np.reshape([measure.core(psfs.at(row["x"], row["y"]), radius) for row in rows], shape)
    positions = np.array([rows["x"], rows["y"]])
    for stamp, psf in zip(images, models, strict=True):
        stamp[:] = without_neighbours(stamp, psf, fwhm)
    stamps = Stamps(images, models, positions - np.rint(positions))
    sources = Sources(
        stamps,
        across(positions, image.shape),
        significance=rows["peak"],
        on_sky=np.ones(len(rows)),
        host_error=np.zeros(len(rows)),
        galaxies=True,
    )
    return sources, rows


def _is_whole(stamp: Array, fwhm: float) -> bool:
    """Whether it has all of its peak, and most of its core."""
    has_data, distance = np.isfinite(stamp), measure.radii(stamp.shape) / fwhm
    return bool(has_data[distance < 1].all() and has_data[distance < CORE_IN_FWHM].mean() > 0.5)


def across(positions: Array, shape: tuple[int, int]) -> Array:
    """Positions as [x or y, source], from -1 to 1 across a frame of this shape."""
    return 2 * positions / np.reshape(shape[::-1], (2, 1)) - 1


def smallest_radius(catalog: Array) -> float:
    """The half-light radius of the most compact sources, of which a few may be artefacts."""
    bright = catalog[catalog["peak"] > PEAK_SIGMA]
    radii = (bright if len(bright) else catalog)["radius"]
    return float(np.quantile(radii, 0.2, method="lower")) if len(radii) else 0
