"""Our own FITS files: image planes that are written and read by section, and a JSON record."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from sfftcore import __version__
from sfftcore.errors import InputError
from sfftcore.image import Array, Box, Details, Frame, Shape
from sfftcore.io.cards import observation_cards
from sfftcore.io.files import PathLike, atomic, plain
from sfftcore.io.fitsfile import FITS_BLOCK, Plane, open_fits
from sfftcore.psfmap import PsfMap
from sfftcore.records import EpochRecord
from sfftcore.tiles import TileReader

if TYPE_CHECKING:
    from sfftcore.grid import Grid

FORMAT = 3
Record = dict[str, Any]
UNITS = {"SCI": "MJy/sr", "ERR": "MJy/sr", "BACKGROUND": "MJy/sr", "FLUX_ERR": "nJy"}
TYPES = {"DQ": ">i2", "EPOCHS": ">i2", "MASK": "u1", "LOST": "u1"}
BITPIX = {">f4": -32, ">i2": 16, "u1": 8}
SPARE_CARDS = 24  # For what only the finished record knows. A long label takes several.


def primary() -> fits.PrimaryHDU:
    hdu = fits.PrimaryHDU()
    hdu.header["CREATOR"] = f"sfft-survey {__version__}"
    hdu.header["SFFTFMT"] = FORMAT, "format version; provenance is in RECORD"
    return hdu


def record_hdu(record: Record) -> fits.BinTableHDU:
    lines = json.dumps(plain(record), indent=1).splitlines()
    column = fits.Column("json", f"{max(map(len, lines))}A", array=lines)
    return fits.BinTableHDU.from_columns([column], name="RECORD")


def grid_header(grid: "Grid") -> fits.Header:
    header = grid.wcs.to_header(relax=True)
    # The grid's own date would be stale on every other epoch.
    for key in list(header):
        if key.startswith(("DATE", "MJD", "OBSGEO", "TIMESYS", "XPOSURE", "TELAPSE", "VELOSYS")):
            del header[key]
    return header


def grid_as_list(grid: "Grid") -> list[Any]:
    """The grid as plain values, for a rule's parameters."""
    return [grid_header(grid).tostring().rstrip(), *grid.shape]


def grid_from(values: Sequence[Any]) -> "Grid":
    from astropy.wcs import WCS

    from sfftcore.grid import Grid

    header, rows, columns = values
    return Grid(WCS(fits.Header.fromstring(header)), (rows, columns))


def append_record(path: PathLike, record: Record) -> None:
    """Gives a file that `jwst` wrote our format version and provenance."""
    with fits.open(path, mode="update") as hdus:
        hdus[0].header["SFFTFMT"] = FORMAT
        if "RECORD" in hdus:
            del hdus["RECORD"]
        hdus.append(record_hdu(record))


class Writer:
    """Writes several planes by section, in any order, without holding one in memory.

    astropy streams only one plane, from its first row on. Its other way is a memory map, with
    which a full disk kills the process instead of raising an error.
    """

    def __init__(
        self, descriptor: int, shape: Shape, planes: Sequence[str], grid: "Grid | None"
    ) -> None:
        self._descriptor, self.shape = descriptor, shape
        self.record: Record = {}
        self.small: dict[str, Array] = {}  # Stamps and tables, which are written last.
        self._starts = {}
        self._headers: dict[int, fits.Header] = {}
        self.end = self._put_header(primary().header, 0)
        if grid is not None:
            cards_of_grid = grid_header(grid)
            cards_of_grid["PIXSCALE"] = grid.pixel_arcsec, "arcsec, at the centre"
        for name in planes:
            kind = TYPES.get(name, ">f4")
            cards = [("XTENSION", "IMAGE"), ("BITPIX", BITPIX[kind]), ("NAXIS", 2)]
            cards += [("NAXIS1", shape[1]), ("NAXIS2", shape[0]), ("PCOUNT", 0), ("GCOUNT", 1)]
            header = fits.Header([*cards, ("EXTNAME", name)])
            if name in UNITS:
                header["BUNIT"] = UNITS[name]
            if grid is not None:
                header.update(cards_of_grid)
            self._starts[name] = start = self._put_header(header, self.end)
            size = shape[0] * shape[1] * np.dtype(kind).itemsize
            self.end = start + -(-size // FITS_BLOCK) * FITS_BLOCK
        os.ftruncate(descriptor, self.end)

    def add_psfs(self, psfs: PsfMap) -> None:
        """`PSF` is the one at the frame's centre; a PSF that varies has its map beside it."""
        central = psfs.at((self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2)
        self.small["PSF"] = central / central.sum()
        if len(psfs.stamps) > 1:
            self.small.update(PSF_STAMPS=psfs.stamps, PSF_WEIGHTS=psfs.weights)

    def _put_header(self, header: fits.Header, offset: int) -> int:
        self._headers[offset] = header
        return self._put(
            fits.Header([*header.cards, *[()] * SPARE_CARDS]).tostring().encode(), offset
        )

    def finish_headers(self) -> None:
        """Puts the record's filter and dates in the place of the spare cards."""
        cards = observation_cards(self.record).tostring(endcard=False, padding=False).encode()
        assert len(cards) <= SPARE_CARDS * fits.Card.length
        for offset, header in self._headers.items():
            self._put(cards, offset + len(header.tostring(endcard=False, padding=False)))

    def _put(self, data: bytes, offset: int) -> int:
        view = memoryview(data)
        while view:  # A nearly full disk takes only part of a write before it reports the error.
            written = os.pwrite(self._descriptor, view, offset)
            view, offset = view[written:], offset + written
        return offset

    def _offset(self, name: str, y: int, x: int) -> int:
        return (
            self._starts[name] + (y * self.shape[1] + x) * np.dtype(TYPES.get(name, ">f4")).itemsize
        )

    def write(self, name: str, values: Array, box: Box | None = None) -> None:
        box = box or Box.of(self.shape)
        assert values.shape == box.shape
        stored = values.astype(TYPES.get(name, ">f4"))
        start, step = self._offset(name, box.y0, box.x0), self.shape[1] * stored.itemsize
        for n, row in enumerate([stored] if box.shape[1] == self.shape[1] else stored):
            self._put(row.tobytes(), start + n * step)

    def plane(self, name: str, box: Box) -> Array:
        """Float pixels that have been written already."""
        offsets = (self._offset(name, y, box.x0) for y in range(box.y0, box.y1))
        data = b"".join(os.pread(self._descriptor, 4 * box.shape[1], offset) for offset in offsets)
        return np.frombuffer(data, ">f4").reshape(box.shape).astype(np.float32)


@contextmanager
def create(
    path: PathLike, shape: Shape, planes: Sequence[str], grid: "Grid | None" = None
) -> Iterator[Writer]:
    """A new file, which appears only when the block has filled it."""
    with atomic(path) as unfinished:
        with unfinished.open("wb+") as file:
            writer = Writer(file.fileno(), shape, planes, grid)
            yield writer
            writer.finish_headers()
        hdus = [
            fits.BinTableHDU(values, name=name)
            if values.dtype.names
            else fits.ImageHDU(values.astype("f4"), name=name)
            for name, values in writer.small.items()
        ]
        with fits.open(unfinished, mode="append", memmap=False) as appended:
            for hdu in (*hdus, record_hdu(writer.record)):
                appended.append(hdu)


def save(
    path: PathLike,
    planes: Mapping[str, Array],
    record: Record,
    small: Mapping[str, Array] | None = None,
) -> None:
    """A tile's intermediate file, whose planes are all in memory."""
    rows, columns = next(iter(planes.values())).shape
    with create(path, (rows, columns), list(planes)) as writer:
        for name, values in planes.items():
            writer.write(name, values)
        writer.record = record
        writer.small.update(small or {})


class Product:
    """One of our files, open for reading."""

    def __init__(self, hdus: fits.HDUList, path: PathLike) -> None:
        self.hdus, self.name = hdus, Path(path).name
        version = hdus[0].header.get("SFFTFMT")
        if version is None:
            raise InputError(f'"{path}" was not written by sfft-survey.')
        if version > FORMAT:
            raise InputError(
                f'"{path}" has format {version}, newer than {FORMAT}. Upgrade sfft-survey.'
            )

    @cached_property
    def record(self) -> Record:
        return json.loads("".join(self.hdus["RECORD"].data["json"]))

    @cached_property
    def grid(self) -> "Grid":
        from sfftcore.io.wcscards import read_grid  # astropy.wcs is slow to import.

        return read_grid(self.hdus, self.hdus[1], self.name)

    @property
    def shape(self) -> Shape:
        return self.hdus[1].shape

    def plane(self, name: str, box: Box | None = None) -> Array:
        plane = Plane(self.hdus[name], self.name)
        return plane.read(box, 0, np.int16) if name in TYPES else plane.read(box)

    def table(self, name: str) -> Array:
        rows = self.hdus[name].data
        values = np.asarray(rows)
        kinds = [
            (n, "?" if rows[n].dtype == bool else values.dtype[n].newbyteorder("="))
            for n in rows.names
        ]
        table = np.zeros(len(rows), kinds)
        for column in rows.names:
            table[column] = rows[column] if rows[column].dtype == bool else values[column]
        return table

    def small(self) -> dict[str, Array]:
        """The stamps and tables, by name."""
        others = [
            hdu
            for hdu in self.hdus[1:]
            if hdu.name not in ("SCI", "BACKGROUND", "ERR", "SCORE", "FLUX_ERR", "DQ", "RECORD")
        ]
        return {h.name: self.plane(h.name) if h.is_image else self.table(h.name) for h in others}

    @cached_property
    def psf(self) -> Array:
        psf = self.plane("PSF").astype(float)
        return psf / psf.sum()

    def read(self, box: Box) -> tuple[Array, Array]:
        return self.plane("SCI", box), self.plane("ERR", box)

    def frame(self, box: Box | None = None) -> Frame:
        box, record = box or Box.of(self.shape), self.record
        details = Details(
            self.psfs.moved(box.x0, box.y0),
            self.plane("LOST", box) if "LOST" in self.hdus else None,
            EpochRecord.of(record),
        )
        header = self.hdus[1].header
        pixel = header.get("PIXSCALE") or self.grid.pixel_arcsec
        return Frame(*self.read(box), self.psf, pixel, details)

    @cached_property
    def psfs(self) -> PsfMap:
        if "PSF_STAMPS" not in self.hdus:
            return PsfMap.constant(self.psf)
        return PsfMap(
            *(self.hdus[name].data.astype(float) for name in ("PSF_STAMPS", "PSF_WEIGHTS"))
        )

    @property
    def njy_per_flux(self) -> float:
        """The PSF has unit sum over its stamp, so a fit to it finds only the flux that it holds."""
        return self.grid.njy_per_unit / self.record["psf_enclosed"]


@contextmanager
def open_product(path: PathLike) -> Iterator[Product]:
    with open_fits(path) as hdus:
        yield Product(hdus, path)


def read_record(path: PathLike) -> Record:
    with open_product(path) as product:
        return product.record


def tile_reader(paths: Sequence[str]) -> TileReader:
    """Reads from each tile's file."""

    def read(name: str, tile: int, box: Box) -> Array:
        with open_product(paths[tile]) as product:
            return product.plane(name, box)

    return read
