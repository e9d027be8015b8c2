"""Relative astrometry: each exposure moves rigidly, with all its detectors, onto the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sfftcore.align import astrometry
from sfftcore.align.astrometry import Stars
from sfftcore.align.overview import CATALOG
from sfftcore.grid import Grid
from sfftcore.image import Box

SAME_SOURCE_PIXELS = 3


@dataclass(frozen=True)
class Move:
    """What was at a pixel of `before` belongs at that pixel of `after`."""

    before: Grid
    after: Grid
    matches: int | None  # None if it could not be matched, and 0 for the exposure that stays.

    def __call__(self, stars: Stars) -> Stars:
        return Stars(*self.after.sky(*self.before.pixels(stars.ra, stars.dec)), stars.peak)


def overlaps(footprints: Mapping[str, Sequence[Grid]]) -> dict[str, float]:
    """For each exposure, how much of its area the others cover, summed over them."""
    result = {}
    for name, own in footprints.items():
        ra, dec = np.hstack([grid.sky(*grid.lattice(15)) for grid in own])
        others = (grid for other, grids in footprints.items() if other != name for grid in grids)
        result[name] = sum(float(Box.of(g.shape).holds(*g.pixels(ra, dec)).mean()) for g in others)
    return result


def match(stars: Stars, reference: Stars, grid: Grid, max_offset_arcsec: float) -> Move:
    catalog = np.zeros(len(stars.ra), CATALOG)
    catalog["x"], catalog["y"] = grid.pixels(stars.ra, stars.dec)
    catalog["peak"] = stars.peak
    found = astrometry.refine(grid, catalog, reference, max_offset_arcsec, rigid=True)
    return Move(grid, grid, None) if found is None else Move(grid, found.grid, found.matches)


def register(
    catalogs: Mapping[str, Stars], order: Sequence[str], grid: Grid, max_offset_arcsec: float
) -> tuple[dict[str, Move], Stars]:
    """Each exposure's move onto the first in `order`, and all their sources once.

    Sources that an exposure adds join the reference, so that a chain of tiles holds together.
    """
    moves, reference = {order[0]: Move(grid, grid, 0)}, catalogs[order[0]]
    waiting = list(order[1:])
    for _ in range(len(waiting)):
        for name in waiting:
            moves[name] = move = match(catalogs[name], reference, grid, max_offset_arcsec)
            if move.matches:
                moved = move(catalogs[name])
                known, places = (
                    np.column_stack(grid.pixels(s.ra, s.dec)) for s in (reference, moved)
                )
                new = KDTree(known).query(places)[0] > SAME_SOURCE_PIXELS
                reference = Stars.joined(
                    [reference, Stars(moved.ra[new], moved.dec[new], moved.peak[new])]
                )
        unmatched = [name for name in waiting if not moves[name].matches]
        if len(unmatched) in (0, len(waiting)):
            break
        waiting = unmatched
    return moves, reference
