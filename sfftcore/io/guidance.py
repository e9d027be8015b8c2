"""The user's own say in a fit: their mask, regions, targets and penalty weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sfftcore.errors import InputError
from sfftcore.image import Box, Guidance, Stored
from sfftcore.io.fitsfile import open_plane
from sfftcore.io.regionfile import region_mask


def read_guidance(given: Mapping[str, Any], science: Stored, box: Box) -> Guidance:
    """For `box` on the grid, from whichever of file, regions, weights and targets are `given`."""
    mask = excluded = weights = None
    if given.get("file"):
        with open_plane(given["file"]) as plane:
            mask = plane.read(box) > 0
    if given.get("regions"):
        excluded = region_mask(given["regions"], science.grid, box)
    if given.get("weights"):
        with open_plane(given["weights"]) as plane:
            weights = plane.read(box)
        if not (np.isfinite(weights).all() and weights.min() > 0):
            raise InputError(f'"{plane.name}" holds weights that are not above 0. Replace them.')
    targets = [(x - box.x0, y - box.y0) for x, y in given.get("targets") or ()]
    return Guidance(box, mask, excluded, targets, weights)
