"""A header's WCS, and the other ways in which its cards could be meant."""

import logging
import re
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.io.fitsfile import image_shape

SIP = re.compile(r"(A|B|AP|BP)_(ORDER|DMAX|\d+_\d+)")
CD, PC = re.compile(r"CD\d_\d"), re.compile(r"PC\d_\d|PC00\d00\d|CDELT\d|CROTA\d")
SAME_PIXELS = 0.05  # Readings that agree to this are one.
MAX_PIXEL_ARCSEC = 600  # A PC matrix that has lost its CDELT gives pixels of a degree.

logging.getLogger("astropy").setLevel(logging.WARNING)  # It lectures on SIP cards under a TAN.


def read_grid(hdus: fits.HDUList, hdu: Any, name: str) -> Grid:
    return next(iter(read_grids(hdus, hdu, name).values()))


def read_grids(hdus: fits.HDUList, hdu: Any, name: str, drizzled: bool = True) -> dict[str, Grid]:
    """Every distinct reading, the likeliest first, each under words that tell it from the others."""
    shape = image_shape(hdu, name)
    for header in (hdu.header, hdus[0].header):
        grids: dict[str, Grid] = {}
        failure = None
        for words, cards in _readings(header, drizzled):
            try:
                wcs = WCS(cards, hdus, naxis=2)
                scaled = any(key in cards for key in ("CD1_1", "CD1_2", "CDELT1", "PC1_1", "PC1_2"))
                grid = Grid(wcs, shape)
                sound = wcs.has_celestial and scaled and grid.pixel_arcsec > 0
            except (ValueError, KeyError, MemoryError) as error:
                failure = str(error).strip().splitlines()[-1]
                continue
            if sound and all(
                known.offset_to(grid, SAME_PIXELS) != (0, 0) for known in grids.values()
            ):
                grids[words] = grid
        plausible = {key: g for key, g in grids.items() if g.pixel_arcsec < MAX_PIXEL_ARCSEC}
        if grids:
            return plausible or grids
        if failure:
            raise InputError(f'"{name}" has a broken WCS ({failure}). Repair its header.')
    raise InputError(f'"{name}" has no celestial WCS. Add one, or list the i2d file.')


def _readings(header: fits.Header, drizzled: bool) -> list[tuple[str, fits.Header]]:
    def has(pattern: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(key) for key in header)

    def without(cards: fits.Header, pattern: re.Pattern[str]) -> fits.Header:
        return fits.Header([card for card in cards.cards if not pattern.fullmatch(card.keyword)])

    matrices = [("", header)]
    if has(CD) and any(re.fullmatch(r"PC\d_\d", key) for key in header):
        # A solver that writes CD leaves the old PC behind far more often than the other way round.
        matrices = [("its CD matrix", without(header, PC)), ("its PC matrix", without(header, CD))]
    if not has(SIP) or str(header.get("CTYPE1", "")).endswith("-SIP"):
        return matrices
    readings = []
    for words, cards in matrices:
        applied = cards.copy()
        for key in ("CTYPE1", "CTYPE2"):
            applied[key] = f"{cards.get(key, '')}-SIP"
        both = [("its SIP cards ignored", without(cards, SIP)), ("its SIP cards applied", applied)]
        readings += [
            (" and ".join(filter(None, (words, more))), each)
            for more, each in (both if drizzled else both[::-1])
        ]
    return readings


def corners_of(region: str) -> np.ndarray | None:
    """[ra or dec, corner] of an `S_REGION` polygon."""
    numbers = re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", region.partition("ICRS")[2])
    return np.array(numbers, float).reshape(-1, 2).T if len(numbers) == 8 else None
