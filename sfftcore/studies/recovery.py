"""Point sources go into a field's aligned images, and take the survey's own route to its final table.

Nothing of the survey's results is changed: the images are seen through a view that adds the
sources, and the new differences lie in a temporary folder.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from sfftcore import stats
from sfftcore.backend import Backend
from sfftcore.catalog.association import matched
from sfftcore.catalog.field import Field, find_objects
from sfftcore.detect.products import Series, Subtracted, visits
from sfftcore.fourier import shifted
from sfftcore.grid import Grid
from sfftcore.image import Array, Box, Frame, Guidance, Pair, Shape, Stored, add_stamp, cut
from sfftcore.io.product import create, open_product
from sfftcore.photometry import lightcurves
from sfftcore.pipeline import chain, joining
from sfftcore.psfmap import PsfMap
from sfftcore.settings import Settings
from sfftcore.tiles import Tiling

BRIGHT_SIGMA = 30  # Pixels above this show how the error map's variance grows with the signal.


@dataclass(frozen=True)
class Recovered:
    """What became of each source. Fluxes are [filter, visit, source] in nJy, over its faintest epochs."""

    found: Array  # Whether the field's table has an object there.
    passed: Array
    flags: Array  # These three are that object's.
    reliability: Array
    snr: Array
    flux: Array  # By forced photometry, whether or not it was found.
    flux_err: Array


@dataclass(frozen=True)
class Injected:
    """A box of an aligned epoch, with point sources of these nJy and their photon noise."""

    epoch: Stored
    box: Box
    x: Array
    y: Array
    fluxes_njy: Array
    seed: tuple[int, ...]

    @cached_property
    def grid(self) -> Grid:
        return self.epoch.grid.section(self.box)

    @property
    def shape(self) -> Shape:
        return self.box.shape

    @property
    def record(self) -> dict[str, Any]:
        return self.epoch.record

    @property
    def psf(self) -> Array:
        return self.epoch.psf

    @property
    def psfs(self) -> PsfMap:
        return self.epoch.psfs.moved(self.box.x0, self.box.y0)

    @property
    def njy_per_flux(self) -> float:
        return self.epoch.njy_per_flux

    def table(self, name: str) -> Array:
        return self.epoch.table(name)

    def plane(self, name: str, box: Box | None = None) -> Array:
        return self.read(box or Box.of(self.shape))[("SCI", "ERR").index(name)]

    def read(self, box: Box) -> tuple[Array, Array]:
        frame = self.frame(box)
        return frame.image, frame.error

    def frame(self, box: Box) -> Frame:
        frame = self.epoch.frame(box.relative_to(Box(-self.box.y0, 0, -self.box.x0, 0)))
        light, variance = np.zeros((2, *box.shape), np.float32)
        for around, stamp, own_variance in self._stamps:
            add_stamp(light, stamp, around.relative_to(box))
            add_stamp(variance, own_variance, around.relative_to(box))
        return replace(frame, image=frame.image + light, error=np.sqrt(frame.error**2 + variance))

    @cached_property
    def _stamps(self) -> list[tuple[Box, Array, Array]]:
        """Each source's box, its light in the PSF of its place with its noise, and its variance."""
        if not self.fluxes_njy.any():
            return []
        random, slope, stamps = np.random.default_rng(self.seed), self._variance_per_signal(), []
        areas = self.epoch.grid.relative_area(self.x + self.box.x0, self.y + self.box.y0)
        for x, y, flux in zip(self.x, self.y, self.fluxes_njy / areas, strict=True):
            if flux:
                psf = shifted(self.psfs.at(x, y), x - round(x), y - round(y))
                light = (flux / self.njy_per_flux * psf).astype(np.float32)
                variance = slope * light.clip(0)
                light += np.sqrt(variance) * random.standard_normal(light.shape, np.float32)
                stamps.append((Box.around(x, y, len(psf) // 2), light, variance))
        return stamps

    def _variance_per_signal(self) -> float:
        frame = self.epoch.frame(self.box)
        bright = frame.valid & (frame.levelled > BRIGHT_SIGMA * frame.sky_sigma)
        slopes = (frame.error[bright] ** 2 - frame.sky_sigma**2) / frame.levelled[bright]
        return max(float(np.median(slopes)), 0) if slopes.size else 0


@dataclass(frozen=True)
class Round:
    """One subtraction of a box of the field, with some sources in it."""

    field: Field
    box: Box
    settings: Settings
    guidance: Callable[[Subtracted], Guidance]
    seed: int
    backend: Backend

    def recover(self, x: Array, y: Array, fluxes_njy: Array) -> Recovered:
        """For sources at these pixels of the grid, with fluxes as [filter, visit, source]."""
        x, y = x - self.box.x0, y - self.box.y0
        points = np.column_stack([x, y])
        with self._subtracted(x, y, fluxes_njy) as field:
            objects, _ = find_objects(field, None, self.settings.detect, points)
            curves = field.curves(field.measure(x, y))
            own = matched(points, np.column_stack([objects["x"], objects["y"]]), field.fwhm.max())
        seen = np.where(np.isfinite(curves.flux), fluxes_njy, np.inf)
        faintest = np.isfinite(seen) & (seen == seen.min(axis=1, keepdims=True))
        flux, error, _, _ = lightcurves.over_baseline(curves, faintest)
        passed, flags, reliability, snr = (
            np.append(objects[name], missing)[own]
            for name, missing in (("passed", False), ("flags", 0), ("reliability", 0), ("snr", 0))
        )
        return Recovered(own >= 0, passed, flags, reliability, snr, flux, error)

    @contextmanager
    def _subtracted(self, x: Array, y: Array, fluxes_njy: Array) -> Iterator[Field]:
        with TemporaryDirectory() as folder, ExitStack() as files:
            filters, numbers = [], visits(self.field.filters)
            for n, series in enumerate(self.field.filters):
                own = dict(zip(series.epochs, fluxes_njy[n, numbers[n]], strict=True))
                epochs: dict[str, Stored] = {
                    label: Injected(epoch, self.box, x, y, own[label], (self.seed, n, k))
                    for k, (label, epoch) in enumerate(series.epochs.items())
                }
                pairs = []
                for k, pair in enumerate(series.pairs):
                    reference, science = epochs.get(pair.labels[0]), epochs[pair.labels[1]]
                    if reference is None:
                        mean = self._coadded(series, pair, own, x, y)
                        reference = Injected(
                            pair.reference, self.box, x, y, mean, (self.seed, n, k, 0)
                        )
                    path = Path(folder, f"{n}-{k}.fits")
                    guidance = self.guidance(pair)
                    subtract_into(path, reference, science, self.settings, guidance, self.backend)
                    images = files.enter_context(open_product(path)), reference, science
                    pairs.append(Subtracted(pair.filter, pair.labels, *images, pair.bad))
                filters.append(replace(series, epochs=epochs, pairs=pairs))
            yield Field(filters)

    def _coadded(
        self, series: Series, pair: Subtracted, fluxes: dict[str, Array], x: Array, y: Array
    ) -> Array:
        """The sources' fluxes in a coadded reference: their mean, by the epochs' weights there."""
        members = pair.epochs[0].epochs
        errors = (stats.sky_error(*series.epochs[each].read(self.box)) for each in members)
        weights = np.array([stats.at(each, x, y).astype(float) ** -2 for each in errors])
        return np.average([fluxes[each] for each in members], 0, weights + 1e-30)


def subtract_into(
    path: Path,
    reference: Stored,
    science: Stored,
    settings: Settings,
    guidance: Guidance,
    backend: Backend,
) -> None:
    """Writes a difference of one tile as the workflow does, but with the closed form for the noise."""
    noise = settings.noise.model_copy(update={"method": "exact"})
    settings, whole = settings.model_copy(update={"noise": noise}), Box.of(science.shape)
    pair = Pair(reference.frame(whole), science.frame(whole))
    result = chain.subtract_pair(pair, settings, backend, guidance)
    tiling, units = Tiling.whole(pair.shape), (science.njy_per_flux, science.grid)
    with create(path, pair.shape, joining.PLANES, science.grid) as out:
        joining.join_planes(out, tiling, lambda name, _, box: cut(result.planes[name], box), *units)
        out.small, record = joining.join_small(tiling, [result.small], [result.record], *units)
        out.record = vars(record) | {"psf_enclosed": science.record["psf_enclosed"]}
