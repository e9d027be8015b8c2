"""A user's mosaic in MJy/sr, with whatever noise map it has, read by section."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from sfftcore.errors import InputError
from sfftcore.image import Array, Box, Shape
from sfftcore.io import header
from sfftcore.io.fitsfile import (
    Plane,
    find_image,
    is_image,
    open_fits,
    open_plane,
    read_grid,
    split_extension,
)
from sfftcore.observation import Description

IMAGE_EXTENSIONS = ("SCI_BKSUB", "SCI")
NOISE_EXTENSIONS = {
    "error": ("ERR", "ERROR", "RMS", "SIGMA"),
    "variance": ("VAR", "VARIANCE"),
    "weight": ("IVAR", "WHT", "WEIGHT"),
}
VARIANCE_PARTS = ("VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")
JWST_UNUSABLE = 1 | 2  # DO_NOT_USE and SATURATED.
HST_HARMLESS = 16 | 32 | 64  # Hot, unstable or warm, but corrected by the dark.
ZERO_RUN = 9  # This many exact zeros in a row are filling, not sky.


@dataclass(frozen=True)
class Source:
    """Where an image and its noise are. Paths may end in [EXTENSION]."""

    image: str
    noise: str | None = None
    noise_kind: str | None = None  # error, variance or weight
    zeropoint: float | None = None
    gain: float | None = None  # Electrons for one unit of the image.


@dataclass(frozen=True)
class Mosaic:
    description: Description
    image: Plane
    noise: list[Plane]
    noise_factor: float
    coverage: Plane | None
    flags: Plane | None

    @property
    def shape(self) -> Shape:
        return self.image.shape

    def read(self, box: Box) -> tuple[Array, Array]:
        """Image and error, NaN where either is unusable. Without a noise map the error is 1."""
        about = self.description
        wide = self.image.read(box.grow(ZERO_RUN), dtype=np.float64)
        inner = box.within(box.grow(ZERO_RUN))
        image = (wide[inner] * about.factor).astype(np.float32)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            noise = (
                sum(plane.read(box, dtype=np.float64) for plane in self.noise)
                if self.noise
                else 1.0
            )
            power = {"variance": 0.5, "weight": -0.5}.get(about.noise_kind or "", 1)
            error = (
                np.where(np.greater(noise, 0), np.power(noise, power), np.nan) * self.noise_factor
            )
            error = np.broadcast_to(error, box.shape).astype(np.float32)
        good = np.isfinite(image) & np.isfinite(error) & (error > 0) & ~_filling(wide == 0)[inner]
        if self.coverage:
            good &= self.coverage.read(box) > 0
        if self.flags:
            bits = ~HST_HARMLESS if about.telescope == "HST" else JWST_UNUSABLE
            good &= self.flags.read(box, 0, np.int64) & bits == 0
        image[~good] = error[~good] = np.nan
        return image, error


def _filling(zero: Array) -> Array:
    if zero.sum() < ZERO_RUN:
        return np.zeros(zero.shape, bool)
    from scipy import ndimage

    runs = np.zeros(zero.shape, bool)
    for axis in (0, 1):
        runs |= ndimage.maximum_filter1d(
            ndimage.minimum_filter1d(zero, ZERO_RUN, axis), ZERO_RUN, axis
        )
    return ndimage.maximum_filter(runs, 3) & zero


def weight_sibling(path: Path) -> Path | None:
    """The `_wht` file that is named after this image, compressed or not."""
    stem = re.sub(r"(?i)\.fits?(\.gz|\.fz)?$", "", path.name)
    stems = stem, re.sub(r"(?i)_(sci(_\w+)?|dr[zc])$", "", stem)
    names = (f"{each}_wht.fits{packed}" for each in stems for packed in ("", ".gz", ".fz"))
    return next(filter(Path.is_file, map(path.with_name, names)), None)


@contextmanager
def open_mosaic(source: Source, for_pixels: bool = True) -> Iterator[Mosaic]:
    path, extension = split_extension(source.image)
    name = Path(path).name
    with ExitStack() as stack:
        hdus = stack.enter_context(open_fits(path, for_pixels))
        hdu = find_image(hdus, extension, IMAGE_EXTENSIONS, name)
        image = Plane(hdu, name)
        sibling = weight_sibling(Path(path))
        # Listing the extensions of a grizli mosaic, which has none, would unpack all of it.
        alone = sibling and hdu is hdus[0] and path.endswith(".gz") and not for_pixels
        beside = {} if alone else _companions(hdus, hdu)
        grid = read_grid(hdus, hdu if "CTYPE1" in hdu.header else beside.get("SCI", hdu), name)
        keywords = header.Keywords(
            [hdu.header, *(beside[n].header for n in ["SCI"] if n in beside), hdus[0].header]
        )
        factor = header.read_factor(keywords, grid, source.zeropoint, name)

        noise_name, kind = source.noise, source.noise_kind
        noise: list[Plane] = []
        if noise_name is None:
            kind, found = _own_noise(beside)
            noise = [Plane(each, f"{name}[{each.name}]") for each in found]
            if not noise and sibling:
                noise_name, kind = str(sibling), "weight"
        if noise_name is not None and kind is not None:
            noise = [
                stack.enter_context(open_plane(noise_name, NOISE_EXTENSIONS[kind], for_pixels))
            ]
            if noise[0].hdu.name in IMAGE_EXTENSIONS and split_extension(noise_name)[0] == path:
                raise InputError(f'"{name}" is listed as its own {kind} map. Name the extension.')
        coverage, flags = (
            Plane(beside[n], f"{name}[{n}]") if n in beside else None for n in ("WHT", "DQ")
        )
        for plane in (*noise, coverage, flags):
            if plane and plane.shape != image.shape:
                raise InputError(
                    f'"{plane.name}" is {plane.shape[1]} x {plane.shape[0]} pixels but its image '
                    f'"{name}" is {image.shape[1]} x {image.shape[0]}. List the map that belongs to it.'
                )
        own_unit = (
            header.unit_factor(str(noise[0].hdu.header.get("BUNIT", "")), grid)
            if kind == "error"
            else None
        )
        gain = source.gain / factor if source.gain else None
        if gain is None and kind in (None, "weight"):
            gain = header.read_gain(keywords)
        exposures = beside["HDRTAB"].data if "HDRTAB" in beside else None
        instrument = keywords.text("INSTRUME").upper()
        is_jwst = instrument in ("NIRCAM", "MIRI", "NIRISS")
        description = Description(
            grid,
            header.read_filter(keywords),
            "JWST" if is_jwst else keywords.text("TELESCOP").upper(),
            instrument,
            keywords.text("TARGPROP", "TARGNAME", "OBJECT"),
            header.read_mjd(keywords),
            header.read_rolls(keywords, exposures),
            keywords.number("PIXFRAC", "DRIZPIXF", "D001PIXF"),
            factor,
            kind,
            [path, *([split_extension(noise_name)[0]] if noise_name else [])],
            1 / gain if gain else 0.0,
        )
        yield Mosaic(
            description, image, noise, (own_unit or factor) if noise else 1.0, coverage, flags
        )


def describe(source: Source) -> Description:
    with open_mosaic(source, for_pixels=False) as mosaic:
        return mosaic.description


def _companions(hdus: fits.HDUList, image: Any) -> dict[str, Any]:
    """The other extensions that belong with this image, by name."""
    others = (hdu for hdu in hdus if hdu is not image and hdu.ver == image.ver)
    return {hdu.name: hdu for hdu in others if is_image(hdu) or hdu.name == "HDRTAB"}


def _own_noise(beside: dict[str, Any]) -> tuple[str | None, list[Any]]:
    for kind, names in NOISE_EXTENSIONS.items():
        if found := [beside[name] for name in names if name in beside]:
            return kind, found[:1]
        if kind == "variance" and set(VARIANCE_PARTS[:2]) <= set(beside):
            return kind, [beside[name] for name in VARIANCE_PARTS if name in beside]
    return None, []
