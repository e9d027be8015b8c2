"""A field's finished files, as the search across pairs and the light curves see them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sfftcore import sliding, stats
from sfftcore.detect.features import Scored
from sfftcore.detect.score import Templates
from sfftcore.image import BLOCK, Array, Box, Pair, Shape, Stored
from sfftcore.noise import NoiseModel
from sfftcore.psf.pointfit import SOURCES, PointFitter
from sfftcore.records import DifferenceRecord, EpochRecord


@dataclass(frozen=True)
class Subtracted:
    """One pair."""

    filter: str
    labels: tuple[str, str]  # Of the reference and the science epoch.
    difference: Stored
    reference: Stored
    science: Stored
    bad: bool = False

    @cached_property
    def record(self) -> DifferenceRecord:
        return DifferenceRecord.of(self.difference.record)

    @cached_property
    def epochs(self) -> tuple[EpochRecord, EpochRecord]:
        return EpochRecord.of(self.reference.record), EpochRecord.of(self.science.record)

    @cached_property
    def peaks(self) -> Array:
        return self.difference.table("PEAKS")

    @cached_property
    def fitter(self) -> PointFitter:
        response, record = self.difference.plane("RESPONSE").astype(float), self.record
        psf_errors = record.psf_scatter, record.psf_aliasing, record.psf_blur_error
        return PointFitter(self.difference.psf, response, *psf_errors)

    @property
    def fwhm(self) -> float:
        return self.fitter.fwhm

    def frames(self, box: Box) -> Pair:
        return Pair(self.reference.frame(box), self.science.frame(box))

    def fluxes(self, box: Box) -> tuple[Array, Array]:
        """The maps of point-source fluxes and of their errors, in nJy; NaN without data."""
        error = self.difference.plane("FLUX_ERR", box)
        return self.difference.plane("SCORE", box) * error, error

    def sources(self, box: Box, unit: float = 1) -> Array:
        """The `SOURCES` in the box, in its pixels and in units of so many nJy."""
        found = self.peaks[box.holds(self.peaks["x"], self.peaks["y"])]
        found = found[list(SOURCES.names or ())].astype(SOURCES)
        for name in ("flux", "flux_err", "shape"):
            found[name] /= unit
        return box.inside(found)

    def scored(self, box: Box) -> Scored:
        """This part of the pair, as it was in memory when it was searched."""
        plane, unit = self.difference.plane, self.science.njy_per_flux
        flux, error = (each / np.float32(unit) for each in self.fluxes(box))
        pixels = np.array([plane(f"PIXEL_{role}") for role in ("SCIENCE", "REFERENCE")])
        return Scored(
            self.frames(box),
            plane("SCI", box),
            plane("ERR", box),
            np.nan_to_num(stats.patched(flux)),
            error,
            plane("DQ", box) | np.isnan(error),
            Templates(self.fitter, pixels, NoiseModel(1, plane("NOISE").astype(float))),
            self.sources(box, unit),
            box.inside(self.difference.table("CONSTANT")),
            {
                sign: np.reshape(each, (-1, 2))
                for sign, each in zip((1, -1), self.record.dithers, strict=True)
            },
        )

    def science_shares(self, box: Box) -> tuple[Array, Array]:
        """The science epoch's share of the variance: of a point source's flux, and of blank sky."""
        variances = []
        for epoch, scale in (self.reference, self.record.photometric_scale), (self.science, 1):
            error = scale * epoch.plane("ERR", box) / (self.epochs[1].sky_sigma or 1)
            sky = stats.sky_error(error, error, stats.DEPTH_CELL).clip(max=1e6) ** 2
            local = sliding.mean(np.where(np.isfinite(error), error**2, sky), 3)
            variances.append(np.array([local / np.float32((epoch.psf**2).sum()), sky]))
        point, sky = variances[1] / sum(variances)
        # Confusion can raise one epoch's errors. Neither has more variance than the difference shows.
        measured = (self.record.white_snr_sigma or 1) ** 2
        science, reference = np.minimum(point, measured), np.minimum(1 - point, measured)
        return science / (science + reference), sky


@dataclass(frozen=True)
class Series:
    """One filter of a field."""

    name: str
    epochs: dict[str, Stored]  # Earliest first.
    pairs: list[Subtracted]
    # [x, y or flux; source] of its coadd's catalogue.
    cores: Array = field(default_factory=lambda: np.zeros((3, 0)))

    @cached_property
    def records(self) -> list[EpochRecord]:
        return [EpochRecord.of(each.record) for each in self.epochs.values()]


def visits(filters: Sequence[Series]) -> list[Array]:
    """For each filter, the visit of each epoch. Neighbouring labels with no filter in common are one."""
    dates: dict[str, float | None] = {}
    for each in sorted(filters, key=lambda each: -len(each.epochs)):
        for label, record in zip(each.epochs, each.records, strict=True):
            dates.setdefault(label, record.mjd)
    order = list(dates) if None in dates.values() else sorted(dates, key=lambda k: dates[k] or 0)
    numbers: dict[str, int] = {}
    visit, taken = 0, set[str]()
    for label in order:
        own = {each.name for each in filters if label in each.epochs}
        if own & taken:
            visit, taken = visit + 1, set()
        numbers[label], taken = visit, taken | own
    return [np.array([numbers[label] for label in each.epochs]) for each in filters]


def by_block(
    shape: Shape, x: Array, y: Array, margin: int
) -> Iterator[tuple[Array, Box, Array, Array]]:
    """For each block that holds some of the positions: their indices, a box around them, and their x
    and y in that box."""
    for block in Box.of(shape).blocks(BLOCK):
        if len(own := np.flatnonzero(block.holds(x, y))):
            ends = y[own].min(), y[own].max() + 2, x[own].min(), x[own].max() + 2
            box = Box(*(int(end) for end in ends)).grow(margin)
            yield own, box, x[own] - box.x0, y[own] - box.y0
