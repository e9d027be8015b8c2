"""Defects that are fixed on the detector, which a mosaic repeats in the pattern of its dithers."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import gammainc, ndtri

from sfftcore.image import Array

OFFSET_RANGE = 1.2, 256  # From so many FWHM to so many pixels.
TOLERANCE = 0.7  # Pixels within which two offsets are the same.
ALIKE = 2.0  # The ratio of fluxes within which two sources can be one defect.
MAX_SOURCES = 400
MIN_REPEATS = 3  # Of an offset, and of offsets: two sources side by side are not yet a pattern.
CHANCE = 0.01  # That a frame shows an offset by accident.
# In tolerances. A crowd, or a shaken grid, shares its offsets with these around them; dithers do not.
SURROUNDINGS = 3, 8, 30
LATTICE_SHARE = 0.3  # If more of an offset's pairs follow on from another, they are a grid.
PARTNER_CHANCE = 0.03  # That noise is taken for one partner. It takes two.


def shown_offsets(sources: Array, area: float, fwhm: float) -> list[complex]:
    """The offsets at which sources of one sign and flux recur, one of each opposite two."""
    sources = sources[np.argsort(-abs(sources["flux"] / sources["error"]))[:MAX_SOURCES]]
    places = sources["x"] + 1j * sources["y"]
    steps, ratios = places - places[:, None], sources["flux"] / sources["flux"][:, None]
    alike = (ratios > 1 / ALIKE) & (ratios < ALIKE) & (abs(steps) > OFFSET_RANGE[0] * fwhm)
    first, second = np.nonzero(alike & (abs(steps) < OFFSET_RANGE[1]))
    if len(first) < 2 * MIN_REPEATS**2:
        return []
    steps = steps[first, second]
    tree = KDTree(np.column_stack([steps.real, steps.imag]))
    counts = tree.query_ball_point(tree.data, TOLERANCE, return_length=True)
    expected = np.full(len(steps), alike.sum() * np.pi * TOLERANCE**2 / area)
    often = counts >= MIN_REPEATS
    for reach in SURROUNDINGS:
        around = tree.query_ball_point(tree.data[often], reach * TOLERANCE, return_length=True)
        expected[often] = np.maximum(expected[often], (around - counts[often]) / (reach**2 - 1))
    real = often & (gammainc(counts - 1, expected) < 2 * CHANCE / len(steps))
    offsets: list[complex] = []
    for n in sorted(np.flatnonzero(real), key=lambda n: -counts[n]):
        if all(min(abs(steps[n] - each), abs(steps[n] + each)) > 2 * TOLERANCE for each in offsets):
            same, near = (abs(steps - steps[n]) < k * TOLERANCE for k in (1, SURROUNDINGS[0]))
            if np.isin(second[same], first[near]).mean() > LATTICE_SHARE:
                return []
            offsets.append(steps[same].mean())
    return offsets if len(offsets) >= MIN_REPEATS else []


def partners(
    source: np.void, offsets: Sequence[complex], fluxes: Array, errors: Array, fwhm: float
) -> int:
    """At how many of the offsets, in either direction, a map of fluxes shows this source again."""
    steps = np.array([each for each in offsets if abs(each) > OFFSET_RANGE[0] * fwhm])
    if not len(steps):
        return 0
    places = source["x"] + 1j * source["y"] + np.concatenate([steps, -steps])
    flux, error = (
        ndimage.map_coordinates(image, [places.imag, places.real], order=1, cval=np.nan)
        for image in (fluxes, errors)
    )
    flux, size = flux * np.sign(source["flux"]), abs(source["flux"])
    seen = flux > -ndtri(PARTNER_CHANCE / len(places)) * error
    return int((seen & (flux > size / ALIKE - error) & (flux < size * ALIKE + error)).sum())
