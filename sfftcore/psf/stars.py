"""An image's compact sources, of which some may be stars."""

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
    rows = rows[rows["radius"] < 2 * max(fwhm, smallest_radius(catalog))][:MAX_SOURCES]
    boxes = [Box.around(row["x"], row["y"], radius) for row in rows]
    images = np.reshape([image.read(box)[0] for box in boxes], shape)

    has_data = np.isfinite(images)
    distance = measure.radii(shape[1:]) / fwhm
    whole = has_data[:, distance < 1].all(axis=1)
    whole &= has_data[:, distance < CORE_IN_FWHM].mean(axis=1) > 0.5
    rows, images = rows[whole], images[whole]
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


def across(positions: Array, shape: tuple[int, int]) -> Array:
    """Positions as [x or y, source], from -1 to 1 across a frame of this shape."""
    return 2 * positions / np.reshape(shape[::-1], (2, 1)) - 1


def smallest_radius(catalog: Array) -> float:
    """The half-light radius of the most compact sources, of which a few may be artefacts."""
    bright = catalog[catalog["peak"] > PEAK_SIGMA]
    radii = (bright if len(bright) else catalog)["radius"]
    return float(np.quantile(radii, 0.2, method="lower")) if len(radii) else 0
