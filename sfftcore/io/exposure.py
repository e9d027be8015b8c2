"""What the headers of a JWST exposure say, read without the `jwst` package."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.image import Array, Box
from sfftcore.io import header
from sfftcore.io.fitsfile import find_image, open_fits, open_plane
from sfftcore.optics import Optics
from sfftcore.psf.transform import detector_axes

LEVELS = ("uncal", "rate", "cal")
TEMPLATE_EXTENSIONS = ("CAL", "SCI")
VISIT_KEYS = ("PROGRAM", "OBSERVTN", "VISIT", "VISITGRP", "SEQ_ID", "ACT_ID", "EXPOSURE")


@dataclass(frozen=True)
class Exposure:
    path: str
    level: str
    optics: Optics
    detector: str
    group: str  # The same for the detectors of one exposure.
    target: str
    mjd: float | None
    seconds: float
    position_angle: float
    footprint: Grid  # From the pointing alone, so good to a few percent of the detector.

    @property
    def name(self) -> str:
        return f"{self.group}-{self.detector.lower()}"


def read_exposure(path: Path) -> Exposure:
    with open_fits(path) as hdus:
        hdu = find_image(hdus, None, ("SCI",), path.name)
        keywords = header.Keywords([hdu.header, hdus[0].header])
        pointing = [keywords.number(key) for key in ("RA_REF", "DEC_REF", "ROLL_REF", "V3I_YANG")]
        ra, dec, roll, tilt = pointing
        detector, exposure_type = keywords.text("DETECTOR"), keywords.text("EXP_TYPE")
        drizzled = keywords.text("S_RESAMP") == "COMPLETE" or "CON" in hdus
        if ra is None or dec is None or roll is None or drizzled or "ASDF" not in hdus:
            raise InputError(
                f'"{path.name}" is not an uncal, rate or cal file as jwst writes them. '
                "List a mosaic in the epoch list."
            )
        if not exposure_type.endswith("_IMAGE") or len(hdu.shape) not in (2, 4):
            raise InputError(
                f'"{path.name}" is not one imaging exposure ({exposure_type}). Leave it out.'
            )
        level = (
            "uncal"
            if len(hdu.shape) == 4
            else "cal"
            if keywords.text("BUNIT") == "MJy/sr"
            else "rate"
        )
        optics = Optics("JWST", keywords.text("INSTRUME").upper(), header.read_filter(keywords))
        angle, shape = roll + (tilt or 0), (hdu.shape[-2], hdu.shape[-1])
        return Exposure(
            str(path),
            level,
            optics,
            detector,
            "jw" + "".join(filter(str.isalnum, "".join(keywords.text(key) for key in VISIT_KEYS))),
            keywords.text("TARGPROP", "TARGNAME"),
            header.read_mjd(keywords),
            keywords.number("EFFEXPTM") or 1.0,
            angle,
            Grid.centered(ra, dec, detector_axes(angle, optics.detector_arcsec), shape),
        )


def read_template(name: str, subarray: Box) -> Array:
    """A wisp template of the whole detector, or of just this part of it."""
    with open_plane(name, TEMPLATE_EXTENSIONS) as plane:
        return np.nan_to_num(plane.read(None if plane.shape == subarray.shape else subarray))


def read_band(path: Path) -> str:
    with open_fits(path) as hdus:
        hdu = find_image(hdus, None, ("SCI",), path.name)
        return header.read_filter(header.Keywords([hdu.header, hdus[0].header]))
