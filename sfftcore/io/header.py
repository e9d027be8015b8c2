"""What a mosaic's header says of its filter, time, orientation and unit."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from sfftcore.errors import InputError
from sfftcore.grid import Grid, magnitude
from sfftcore.image import Box
from sfftcore.io.wcscards import corners_of
from sfftcore.observation import Pointing
from sfftcore.optics import Optics
from sfftcore.psf.transform import detector_axes

BAND = re.compile(r"F\d{3,4}(?:W2|W|M|N|C|LP|X)")
ZEROPOINT_TOLERANCE = 0.01
ELECTRONS = re.compile(r"(?i)(?:electrons?|counts?|e-?)(/s(?:ec(?:ond)?)?)?")
ANGSTROMS_PER_SECOND, NJY_PER_CGS = 2.99792458e18, 1e32
UNUSABLE = 1 | 2  # DO_NOT_USE and SATURATED.
NON_SCIENCE = 512  # JWST's reference pixels, and what MIRI's coronagraphs cover.
# The DQ bits that leave a pixel usable, by instrument and detector. 16 and 64 are stable hot and
# warm pixels, which the dark corrects; 32 is an unstable one, which it does not. WFC3's IR ramp fit
# has already dealt with 2048 and 8192, and WFPC2's 1024 is a repaired warm pixel. From STScI's
# "ACS Data Quality Flags", calwf3's wf3dq.h and the WFPC2 Data Handbook's table 3.4.
HST_HARMLESS = {"ACS": 16 | 64, "WFC3": 16 | 64, "WFC3 IR": 16 | 64 | 2048 | 8192, "WFPC2": 1024}
UVIS_CHIP_ROWS = 2048  # STScI's PSF grids count the rows of chip 1 on from those of chip 2.


@dataclass(frozen=True)
class Keywords:
    """The cards of an image's header, then those of the primary one."""

    headers: Sequence[fits.Header]

    def text(self, *keys: str) -> str:
        values = (self._get(key) for key in keys)
        return next(
            (value.strip() for value in values if isinstance(value, str) and value.strip()), ""
        )

    def number(self, *keys: str) -> float | None:
        values = (self._get(key) for key in keys)
        return next((float(value) for value in values if type(value) in (int, float)), None)

    def _get(self, key: str) -> Any:
        try:
            return next((header[key] for header in self.headers if key in header), None)
        except fits.VerifyError:
            return None


def band_name(text: str) -> str:
    """A filter's name in upper case; of "F444W-F470N" or "F444W-CLEAR", the band that counts."""
    text = unicodedata.normalize("NFKC", text).strip().upper()
    parts = [part for part in re.split(r"[-;,/\s]+", text) if part and not part.startswith("CLEAR")]
    if not parts or not all(BAND.fullmatch(part) for part in parts):
        return text if parts else ""
    return min(
        parts, key=lambda band: ("N", "M").index(band[-1]) if band[-1] in "NM" else len(band)
    )


def read_filter(keywords: Keywords) -> str:
    wheels = [keywords.text(key) for key in ("FILTER", "PUPIL", "FILTER1", "FILTER2")]
    bands = BAND.findall(" ".join(wheels).upper())
    return band_name("-".join(bands) or wheels[0])


def read_mjd(keywords: Keywords) -> float | None:
    # MJD-AVG comes late: resampling tools copy it from whichever image gave the grid.
    mjd = keywords.number("EXPMID", "EXPSTART", "MJD-OBS", "MJD-AVG", "MJD-BEG", "MJD")
    if mjd is None and (date := keywords.text("DATE-OBS", "DATE-BEG")):
        date += f"T{time}" if "T" not in date and (time := keywords.text("TIME-OBS")) else ""
        try:
            return float(
                (np.datetime64(date) - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
            )
        except ValueError:
            return None
    return mjd


def read_optics(keywords: Keywords) -> Optics:
    instrument = keywords.text("INSTRUME").upper()
    is_jwst = instrument in ("NIRCAM", "MIRI", "NIRISS")
    is_hst = instrument in ("ACS", "WFC3", "WFPC2")
    telescope = "JWST" if is_jwst else "HST" if is_hst else keywords.text("TELESCOP").upper()
    return Optics(telescope, instrument, read_filter(keywords))


def unusable_bits(keywords: Keywords) -> int:
    optics = read_optics(keywords)
    if optics.telescope != "HST":
        return UNUSABLE | (NON_SCIENCE if optics.telescope == "JWST" else 0)
    camera = f"{optics.instrument} {keywords.text('DETECTOR').upper()}"
    return ~HST_HARMLESS.get(camera, HST_HARMLESS.get(optics.instrument, 0))


def read_roll(keywords: Keywords, optics: Optics) -> list[tuple[float, float]]:
    """The position angle of the detector's y axis, as the one roll of an image."""
    angle = keywords.number("PA_APER")
    if angle is None and (roll := keywords.number("ROLL_REF", "PA_V3")) is not None:
        # The pupil is fixed to V3, so its turn on the detector is the detector's against V3.
        usual = -optics.camera.pupil_deg if optics.camera else 0
        angle = roll + (keywords.number("V3I_YANG") or usual)
    return [] if angle is None else [(angle, 1.0)]


def read_pointings(table: Any, optics: Optics) -> list[Pointing]:
    """The exposures in a mosaic's `HDRTAB`; none, unless each has a position angle."""
    found = []
    for row in table if table is not None else ():

        def number(*keys: str, row: Any = row) -> float | None:
            values = (row[key] for key in keys if key in table.names)
            return next(
                (float(v) for v in values if not isinstance(v, str) and np.isfinite(v)), None
            )

        angle, roll = number("PA_APER"), number("ROLL_REF")
        if angle is None and roll is None:
            continue
        angle = (roll or 0) + (number("V3I_YANG") or 0) if angle is None else angle
        corners = corners_of(row["S_REGION"]) if "S_REGION" in table.names else None
        ra, dec = number("RA_REF", "CRVAL1"), number("DEC_REF", "CRVAL2")
        if corners is None and ra is not None and dec is not None and optics.camera:
            rows, columns = (
                int(number(f"SUBSIZE{n}", f"SIZAXIS{n}") or optics.camera.side) for n in (2, 1)
            )
            outline = Grid.centered(
                ra, dec, detector_axes(angle, optics.detector_arcsec), (rows, columns)
            )
            corners = np.array(outline.sky(*outline.lattice(2)))[:, [0, 1, 3, 2]]
        along_x, along_y = number("XOFFSET", "POSTARG1"), number("YOFFSET", "POSTARG2")
        detector = "".join(str(row[key]) for key in ("DETECTOR", "CCDCHIP") if key in table.names)
        offset = None if along_x is None or along_y is None else (along_x, along_y)
        seconds = number("EFFEXPTM", "EXPTIME")
        found.append(
            Pointing(angle, 1.0 if seconds is None else seconds, detector, corners, offset)
        )
    return found if any(each.seconds > 0 for each in found) else []


def read_detector_box(
    keywords: Keywords, shape: tuple[int, ...], extensions: set[str]
) -> Box | None:
    """Which pixels of its detector a single exposure holds; None for a mosaic."""
    drizzled = keywords.number("NDRIZIM", "NDRIZ", "PIXFRAC") or extensions & {"CON", "CTX", "WHT"}
    if drizzled or "DQ" not in extensions or not keywords.text("DETECTOR"):
        return None
    x, y = (
        int((keywords.number(f"SUBSTRT{n}") or 1) - 1 - (keywords.number(f"LTV{n}") or 0))
        for n in (1, 2)
    )
    y += UVIS_CHIP_ROWS if keywords.number("CCDCHIP") == 1 else 0
    return Box(y, y + shape[0], x, x + shape[1])


def root_name(file: str) -> str:
    """An exposure's name, whatever the stage of its file."""
    return re.sub(
        r"(?i)(_[ao]\d{3,4})?_(uncal|rate|cal|crf|i2d|fl[tc]|crj|crc)\b.*", "", file
    ).lower()


def read_ancestors(keywords: Keywords, table: Any) -> frozenset[str]:
    """The root names of the exposures that went into a mosaic."""
    names = [
        keywords.text(f"D{n + 1:03d}DATA")
        for n in range(int(min(keywords.number("NDRIZIM") or 0, 999)))
    ]
    for column in ("FILENAME", "ROOTNAME"):
        names += list(table[column]) if table is not None and column in table.names else []
    return frozenset(root_name(str(name)) for name in names if name)


def unit_factor(text: str, grid: Grid) -> float | None:
    """MJy/sr for one of this unit, with the pixel area from the WCS; None if it is no flux."""
    text = re.sub(r"(?i)/\s*(sr|ster(adian)?)\s*$", "/sr", text)
    # Only an exact "mJy" is milli per steradian: a header in one case means mega.
    text = re.sub(r"^\s*(MJY|Mjy|mjy)(?=\s*/sr$)", "MJy", text)
    text = re.sub(r"(?i)nanomagg(y|ies)", "3631 nJy", re.sub(r"(?i)(micro|mu)Jy", "uJy", text))
    text = re.sub(r"(?i)\s*/\s*pix(el)?\b|\s+pix(el)?-1", "", text)
    text = re.sub(r"(?i)janskys?\b", "Jansky", text).replace("\u00b5", "u").replace("\u03bc", "u")
    text = re.sub(r"\b([NU]?)JY\b", lambda match: match[1].lower() + "Jy", text)
    try:
        unit = units.Unit(text)
    except (ValueError, TypeError):
        return None
    if unit.is_equivalent(units.MJy / units.sr):
        return float(unit.to(units.MJy / units.sr))
    if unit.is_equivalent(units.nJy):
        return float(unit.to(units.nJy)) / grid.njy_per_unit
    return None


def _counted_factor(keywords: Keywords, grid: Grid, on_detector: bool) -> float | None:
    """MJy/sr for one of HST's electrons, or electrons per second."""
    match = ELECTRONS.fullmatch(keywords.text("BUNIT"))
    flam, pivot = keywords.number("PHOTFLAM"), keywords.number("PHOTPLAM")
    seconds = 1 if match and match[1] else keywords.number("EXPTIME")
    if not (match and flam and pivot and seconds):
        return None
    # A flat field makes pixels measure surface brightness, each as if it had the nominal area.
    nominal = keywords.number("IDCSCALE") if on_detector else None
    area = (nominal / grid.pixel_arcsec) ** 2 if nominal else 1
    return flam * pivot**2 / ANGSTROMS_PER_SECOND * NJY_PER_CGS / seconds / grid.njy_per_unit / area


def read_factor(
    keywords: Keywords, grid: Grid, zeropoint: float | None, name: str, on_detector: bool = False
) -> float:
    """MJy/sr for one unit of the image."""
    unit = keywords.text("BUNIT")
    factor = unit_factor(unit, grid)
    if factor is None and zeropoint is None:
        factor = _counted_factor(keywords, grid, on_detector)
    if factor is None and zeropoint is None:
        state = f'is in "{unit}", which is no flux density' if unit else "has no BUNIT"
        raise InputError(
            f'"{name}" {state}. Give its AB zero point in a zeropoint column, or set BUNIT.'
        )
    if factor is None:
        assert zeropoint is not None
        return float(10 ** (0.4 * (magnitude(grid.njy_per_unit) - zeropoint)))
    implied = float(magnitude(factor * grid.njy_per_unit))
    if zeropoint is not None and abs(zeropoint - implied) > ZEROPOINT_TOLERANCE:
        raise InputError(
            f'"{name}" is in "{unit}", a zero point of {implied:.3f}, but the zeropoint column '
            f"says {zeropoint:g}. Empty the cell, or correct BUNIT."
        )
    return factor
