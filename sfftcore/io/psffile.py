"""A user's PSF file."""

from pathlib import Path

import numpy as np

from sfftcore.errors import InputError
from sfftcore.io.fitsfile import Plane, find_image, open_fits, split_extension
from sfftcore.io.header import Keywords
from sfftcore.psf import measure
from sfftcore.psf.choose import Listed

# STPSF's oversampled planes rotate without aliasing, and the first has the detector's effects.
EXTENSIONS = ("PSF", "OVERDIST", "OVERSAMP", "DET_DIST", "DET_SAMP")
MIN_SIDE, MAX_SIDE = 3, 4096
MAX_OFF_CENTER_IN_FWHM = 1.5


def read_psf(name: str, scale_arcsec: float | None = None, frame: str | None = None) -> Listed:
    path, extension = split_extension(name)
    label = Path(path).name
    with open_fits(path, for_pixels=True) as hdus:
        plane = Plane(find_image(hdus, extension, EXTENSIONS, label), label)
        if min(plane.shape) < MIN_SIDE or max(plane.shape) > MAX_SIDE:
            raise InputError(
                f'the PSF "{label}" is {plane.shape[1]} x {plane.shape[0]} pixels, and the limits '
                f"are {MIN_SIDE} and {MAX_SIDE} on a side. List a stamp of the PSF alone."
            )
        try:
            stamp = measure.normalized(values := plane.read(dtype=np.float64))
        except ValueError as error:
            raise InputError(
                f'the PSF "{label}" {error}. List another, or leave the cell empty.'
            ) from None
        keywords = Keywords([plane.hdu.header])
        scale = keywords.number("PIXELSCL", "PIXSCALE", "PIXSCL", "PSFSCALE")
        oversampling = keywords.number("OVERSAMP")
        from_stpsf = bool(
            keywords.number("PIXELSCL")
            and (keywords.number("DET_SAMP") or keywords.number("NWAVES"))
        )
        if scale is None and keywords.text("CTYPE1").startswith("RA"):
            from sfftcore.io.fitsfile import read_grid

            scale = read_grid(hdus, plane.hdu, label).pixel_arcsec
    bright = stamp > stamp.max() / 2
    offset = measure.radii(stamp.shape)[bright].min()
    if offset > 1 + MAX_OFF_CENTER_IN_FWHM * np.sqrt(bright.sum()):
        raise InputError(
            f'the PSF "{label}" peaks {offset:.0f} pixels from the middle of its array. Centre it.'
        )
    detector = scale * oversampling if from_stpsf and scale and oversampling else None
    return Listed(
        stamp, float(np.nansum(values)), scale_arcsec or scale, from_stpsf, detector, frame
    )
