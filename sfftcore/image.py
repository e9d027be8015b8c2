"""The types that every stage shares. Arrays are [y, x] and coordinates are 0-based."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntFlag
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sfftcore.psfmap import PsfMap
from sfftcore.records import AS_LISTED as AS_LISTED
from sfftcore.records import EpochRecord

Array = np.ndarray
Shape = tuple[int, int]

BLOCK = 1024  # A mosaic is worked through in squares of this side, which bounds a job's memory.
MIN_SIDE = 16  # A smaller frame cannot hold a kernel and a source.
TYPICAL_OF = 200_000  # So many pixels give a frame's median.
SHORT_WAVE_PIXEL = 0.031  # Arcseconds, in NIRCam.


class DQ(IntFlag):
    """The bits of a difference's DQ extension."""

    NO_DATA = 1
    NEAR_MISSING = 2
    SATURATED = 4
    FEW_SOURCES = 8
    STAR_KERNEL = 16
    BAD_REGION = 32
    REJECTED = 64


@dataclass(frozen=True)
class Box:
    """Rows y0 to y1 and columns x0 to x1, the ends excluded."""

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Box":
        return cls(0, shape[0], 0, shape[1])

    @classmethod
    def around(cls, x: float, y: float, radius: int) -> "Box":
        row, column = round(y), round(x)
        return cls(row, row + 1, column, column + 1).grow(radius)

    @property
    def shape(self) -> Shape:
        return max(self.y1 - self.y0, 0), max(self.x1 - self.x0, 0)

    @property
    def empty(self) -> bool:
        return 0 in self.shape

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def grow(self, margin: int) -> "Box":
        return Box(self.y0 - margin, self.y1 + margin, self.x0 - margin, self.x1 + margin)

    def __and__(self, other: "Box") -> "Box":
        y0, x0 = max(self.y0, other.y0), max(self.x0, other.x0)
        return Box(y0, max(y0, min(self.y1, other.y1)), x0, max(x0, min(self.x1, other.x1)))

    def relative_to(self, outer: "Box") -> "Box":
        return Box(self.y0 - outer.y0, self.y1 - outer.y0, self.x0 - outer.x0, self.x1 - outer.x0)

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """This box as an index into an array that covers `outer`."""
        return self.relative_to(outer).slices

    def distance_to(self, other: "Box") -> float:
        """From middle to middle."""
        along_y = self.y0 + self.y1 - other.y0 - other.y1
        return float(np.hypot(along_y, self.x0 + self.x1 - other.x0 - other.x1)) / 2

    def holds(self, x: Array, y: Array) -> Array:
        inside_x = (x >= self.x0 - 0.5) & (x < self.x1 - 0.5)
        return inside_x & (y >= self.y0 - 0.5) & (y < self.y1 - 0.5)

    def inside(self, table: Array, sign: int = 1) -> Array:
        """A copy of a table with its `x` and `y` in this box's pixels; or back, if `sign` is -1."""
        moved = table.copy()
        for name in table.dtype.names or ():
            if name[-2:].lstrip("_") in ("x", "y") and not name.startswith("motion"):
                moved[name] -= sign * (self.x0 if name.endswith("x") else self.y0)
        return moved

    def blocks(self, side: int) -> Iterator["Box"]:
        for y in range(self.y0, self.y1, side):
            for x in range(self.x0, self.x1, side):
                yield Box(y, y + side, x, x + side) & self


def cut(image: Array, box: Box, fill: float = 0.0) -> Array:
    """A copy of the pixels in `box`, with `fill` where it leaves the image."""
    result = np.full(box.shape, fill, image.dtype)
    inside = box & Box.of(image.shape)
    if not inside.empty:
        result[inside.within(box)] = image[inside.slices]
    return result


def add_stamp(image: Array, stamp: Array, box: Box) -> None:
    """Add in place the part of `stamp`, which covers `box`, that falls on the image."""
    inside = box & Box.of(image.shape)
    if not inside.empty:
        image[inside.slices] += stamp[inside.within(box)]


class Sectioned(Protocol):
    """An image with errors that is read a box at a time; NaN where there is no data."""

    @property
    def shape(self) -> Shape: ...

    def read(self, box: Box) -> tuple[Array, Array]: ...


class Framed(Protocol):
    def frame(self, box: Box) -> "Frame": ...


class Stored(Sectioned, Framed, Protocol):
    """One of our files, as the pipeline sees it: named planes and tables, and a record."""

    @property
    def grid(self) -> Any: ...

    @property
    def record(self) -> dict[str, Any]: ...

    @property
    def psf(self) -> Array: ...

    @property
    def psfs(self) -> PsfMap: ...

    @property
    def njy_per_flux(self) -> float: ...

    def plane(self, name: str, box: Box | None = None) -> Array: ...

    def table(self, name: str) -> Array: ...


class Canvas(Protocol):
    """Named planes that are written a box at a time, from any thread."""

    shape: Shape

    def write(self, name: str, values: Array, box: Box) -> None: ...

    def plane(self, name: str, box: Box) -> Array: ...


class Planes(dict[str, Array]):
    """A `Canvas` in memory."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def write(self, name: str, values: Array, box: Box) -> None:
        if name not in self:
            self.setdefault(name, np.zeros(self.shape, values.dtype))
        self[name][box.slices] = values

    def plane(self, name: str, box: Box) -> Array:
        return self[name][box.slices]


@dataclass(frozen=True)
class Details:
    """What alignment has learnt of an epoch, beyond what plain arrays can say."""

    psfs: PsfMap | None = None
    lost: Array | None = None  # The percentage of its exposure that each pixel lacks.
    record: EpochRecord = field(default_factory=EpochRecord)


@dataclass(frozen=True)
class Frame:
    """One epoch on a pixel grid that it shares with the others.

    Parameters
    ----------
    image : ndarray
        The pixels as [y, x], NaN where there is no data.
    error : ndarray or float
        Their 1-sigma errors.
    psf : ndarray
        On the same pixels, of any sum. Its centre is the middle of its array.
    pixel_arcsec : float, optional
        The side of a pixel, from which the kernel's `auto` sizes follow. The default is
        NIRCam's short-wave pixel.
    details : Details, optional
        What the workflow's alignment has learnt of the epoch. Leave it out.
    """

    image: Array
    error: Array
    psf: Array
    pixel_arcsec: float = SHORT_WAVE_PIXEL
    details: Details = Details()

    @cached_property
    def psfs(self) -> PsfMap:
        """The PSF at each place."""
        varies = self.details.psfs and len(self.details.psfs.stamps) > 1
        return self.details.psfs if self.details.psfs and varies else PsfMap.constant(self.psf)

    @property
    def shape(self) -> Shape:
        return self.image.shape[0], self.image.shape[1]

    @property
    def record(self) -> EpochRecord:
        return self.details.record

    def read(self, box: Box) -> tuple[Array, Array]:
        return cut(self.image, box, np.nan), cut(self.error, box, np.nan)

    def frame(self, box: Box) -> "Frame":
        lost = None if self.details.lost is None else cut(self.details.lost, box)
        details = replace(self.details, psfs=self.psfs.moved(box.x0, box.y0), lost=lost)
        return Frame(*self.read(box), self.psf, self.pixel_arcsec, details)

    @cached_property
    def valid(self) -> Array:
        return np.isfinite(self.image) & np.isfinite(self.error) & (self.error > 0)

    @cached_property
    def sky_sigma(self) -> float:
        """The typical error; 1 for a frame without data, where its value has no effect."""
        errors = self.error[self.valid]
        return float(np.median(errors[:: errors.size // TYPICAL_OF + 1])) if errors.size else 1.0

    @cached_property
    def level(self) -> np.float32:
        """The typical pixel. A sky that was left in the image moves it, and must move nothing else."""
        values = self.image[self.valid]
        return np.median(values[:: values.size // TYPICAL_OF + 1]) if values.size else np.float32(0)

    @property
    def levelled(self) -> Array:
        return self.image - self.level


@dataclass(frozen=True)
class Pair:
    reference: Frame
    science: Frame

    @property
    def shape(self) -> Shape:
        return self.science.shape

    @cached_property
    def valid(self) -> Array:
        return self.reference.valid & self.science.valid

    @property
    def constant_light(self) -> Array:
        """What both epochs hold, over their levels: the scene without its transients."""
        return np.minimum(self.reference.levelled, self.science.levelled)

    def offset(self, scale: float) -> float:
        """What the epochs' levels add to science - `scale` x reference."""
        return float(self.science.level) - scale * float(self.reference.level)

    @property
    def aliasing(self) -> float:
        """That of the worse sampled epoch."""
        return max(frame.record.psf_aliasing for frame in (self.reference, self.science))

    @property
    def two_filters(self) -> bool:
        return len({self.reference.record.bandpass, self.science.record.bandpass} - {""}) > 1

    @property
    def nominal_scale(self) -> bool:
        """Whether there is no reason to expect the same fluxes in both epochs."""
        frames = self.reference, self.science
        return self.two_filters or any(frame.record.nominal_calibration for frame in frames)

    @property
    def sky_sigma(self) -> float:
        """The sky noise of the difference."""
        return float(np.hypot(self.reference.sky_sigma, self.science.sky_sigma))


@dataclass(frozen=True)
class Guidance:
    """The user's own say in the fit of one frame, in that frame's pixels."""

    box: Box | None = None  # Where the frame lies on the grid, to which listed knots refer.
    mask: Array | None = None  # In place of the automatic one.
    excluded: Array | None = None
    targets: Sequence[tuple[float, float]] = ()
    penalty_weights: Array | None = None


UNGUIDED = Guidance()
