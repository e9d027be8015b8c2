"""A user's PSF file: one stamp, or a grid of them from STPSF, photutils or STScI's STDPSF library."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from sfftcore.errors import InputError
from sfftcore.image import Array
from sfftcore.io.fitsfile import find_image, open_fits, split_extension
from sfftcore.io.header import Keywords
from sfftcore.io.wcscards import read_grid
from sfftcore.psf import measure
from sfftcore.psf.build import Listed

# STPSF's oversampled planes rotate without aliasing, and the first has the detector's effects.
EXTENSIONS = ("PSF", "OVERDIST", "OVERSAMP", "DET_DIST", "DET_SAMP")
SIDES = 3, 4096
MAX_OFF_CENTER_IN_FWHM = 1.5
STDPSF_OVERSAMPLING = 4  # The library's convention; its headers do not say.


def read_psf(
    name: str, scale_arcsec: float | None = None, frame: str | None = None, kind: str | None = None
) -> Listed:
    """The other arguments are what the epoch list says, which overrides the header."""
    path, extension = split_extension(name)
    label = Path(path).name
    with open_fits(path, for_pixels=True) as hdus:
        hdu = find_image(hdus, extension, EXTENSIONS, label)
        stamps, total = _stamps(hdu, label)
        keywords = Keywords([hdu.header])
        scale = keywords.number("PIXELSCL", "PIXSCALE", "PIXSCL", "PSFSCALE")
        if scale is None and keywords.text("CTYPE1").startswith("RA"):
            scale = read_grid(hdus, hdu, label).pixel_arcsec
        oversampling, places = keywords.number("OVERSAMP"), _places(hdu.header)
        is_grid = bool(places or keywords.number("NUM_PSFS", "NUMPSFS", "NXPSFS"))
        from_stpsf = bool(scale and keywords.number("DET_SAMP", "NWAVES"))
        if keywords.number("NXPSFS"):
            oversampling = oversampling or STDPSF_OVERSAMPLING
    if is_grid and oversampling and scale and scale > 0.025:
        scale /= oversampling  # A grid's header may give the detector's pixel, not the stamp's.
    if places and len(places) == len(stamps):
        stamps = stamps[np.lexsort(np.transpose(places))]
    axes = [np.unique(each) for each in np.transpose(places)] if places else []
    regular = axes and len(places) == len(stamps) == len(axes[0]) * len(axes[1])
    effective = True if is_grid else oversampling == 1 if from_stpsf and oversampling else None
    return Listed(
        stamps,
        total,
        scale_arcsec or scale,
        oversampling if is_grid or from_stpsf or not (scale_arcsec or scale) else None,
        frame or ("detector" if from_stpsf or is_grid else "image"),
        kind == "effective" if kind else effective,
        (axes[0], axes[1]) if regular else None,
    )


def _stamps(hdu: Any, label: str) -> tuple[Array, float]:
    """Each of unit sum, and their mean sum in the file."""
    shape = hdu.shape[-2:]
    if len(shape) < 2 or min(shape) < SIDES[0] or max(shape) > SIDES[1]:
        raise InputError(
            f'the PSF "{label}" is {" x ".join(map(str, shape[::-1]))} pixels, and the limits are '
            f"{SIDES[0]} and {SIDES[1]} on a side. List a stamp of the PSF alone."
        )
    values = np.array(hdu.data, float).reshape(-1, *shape)
    try:
        stamps = np.array([measure.normalized(each) for each in values])
    except ValueError as error:
        raise InputError(
            f'the PSF "{label}" {error}. List another, or leave the cell empty.'
        ) from None
    bright = (mean := stamps.mean(axis=0)) > mean.max() / 2
    offset = measure.radii(shape)[bright].min()
    if offset > 1 + MAX_OFF_CENTER_IN_FWHM * np.sqrt(bright.sum()):
        raise InputError(
            f'the PSF "{label}" peaks {offset:.0f} pixels from the middle of its array. Centre it.'
        )
    return stamps, float(np.nansum(values) / len(values))


def _places(header: fits.Header) -> list[tuple[float, float]]:
    """The detector x and y of each plane."""
    cards = {int(m[1]): header[key] for key in header if (m := re.fullmatch(r"DET_?YX(\d+)", key))}
    pairs = [re.findall(r"(?<![\w.])-?\d+\.?\d*", str(cards[n])) for n in sorted(cards)]
    if pairs and all(len(pair) == 2 for pair in pairs):
        return [(float(x), float(y)) for y, x in pairs]
    # HST's library packs five places into each card, and pads them with 9999.
    xs, ys = (
        [float(part) for key in header if key.startswith(name) for part in str(header[key]).split()]
        for name in ("IPSFX", "JPSFY")
    )
    return [(x, y) for y in ys[: header.get("NYPSFS", 0)] for x in xs[: header.get("NXPSFS", 0)]]
