"""The point sources of a difference, with what speaks against each."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sfftcore import stats
from sfftcore.detect import repeats
from sfftcore.detect.regions import rim_scatter
from sfftcore.detect.score import Score
from sfftcore.detect.search import CORE_ERROR, MAX_RING, Found, distances, ring_share
from sfftcore.detect.shape import Shape, ShapeTest
from sfftcore.image import DQ, Array, Box, Pair, cut, nearest_pixel
from sfftcore.psf import measure

FLAGS = {
    "edge": "within a few pixels of the edge or of missing data, or lost in the residuals along it",
    "saturated": "next to a hole in a very bright source",
    "bright_star": "small enough to be the residual of a nearby star",
    "dipole": "beside a peak of the other sign and a similar size, as from a shift",
    "sharp": "sharper than the PSF, as a hot pixel or a cosmic ray is",
    "broad": "broader than the PSF, as a snowball is",
    "streak": "one of three or more in a close row, as a trail, a spike or a seam leaves",
    "noisy": "in a patch of residuals, and not significant against their scatter",
    "echo": "small enough to be a ring or a spike of a brighter candidate",
    "dither_pattern": "repeated at the dithers' offsets, as a defect of the detector is",
    "rejected": "on pixels that lost half of their exposures, and no more like the PSF than a defect",
    "marginal": "too unreliable to pass, though nothing else speaks against it",
    "bad_region": "in a part of the pair that failed its quality checks",
    "bad_subtraction": "from a pair that failed its quality checks",
}
DEFECTS = {"sharp", "dither_pattern", "rejected"}
EVIDENCE = ("flux_sys", "x_err", "y_err", "chi2", "defect", "host_distance", "host_err")
PEAKS = np.dtype(
    [(name, float) for name in ("x", "y", "snr", "flux", "flux_err", "host_x", "host_y")]
    + [(name, float) for name in EVIDENCE]
    + [("flags", "S128")]
)
MARGIN_CHI2 = 8.0  # By which another template must beat the PSF.
DIPOLE_IN_FWHM, DIPOLE_SIGMA = 2, 3.5  # The reach of the other lobe, and its least significance.
STREAK_GAP_IN_FWHM, STREAK_WIDTH_IN_FWHM = 2.2, 0.3  # The search cuts a line into points so close.
HALO_SIGMA = 4  # A star's spikes and speckles reach this many times their usual size.
# On plain noise, the score's scatter in this ring is 1.0 +- 0.1, as is the root of a fit's chi2.
RING_IN_FWHM, NOISY_SCATTER = (1.5, 6), 1.3
GAP_PIXELS = 25  # More missing pixels near a source are an edge. Fewer matter only under its core.
NEAR_MISSING_REACH = 4
# A star that the edge cuts leaves several peaks, this far.
CUT_STAR_PEAKS, CUT_STAR_IN_FWHM = 2, 12


class Inspection:
    """The tests of each source that a search has `found`."""

    def __init__(
        self, pair: Pair, image: Array, score: Score, found: Found, quality: Array, threshold: float
    ) -> None:
        self.score, self.found, self.quality, self.threshold = score, found, quality, threshold
        self.sources, epochs = found.sources, (pair.science, pair.reference)
        test = ShapeTest(image, score, found, [each.details.drop_pixels for each in epochs])
        self.shapes = [test.of(n) for n in range(len(self.sources))]
        self.scatter = found.residual / np.sqrt(score.error**2 + found.echoes)
        self.rim = rim_scatter(self.scatter, score.fwhm)
        self.dithers = {
            sign: [complex(*each) for each in frame.details.dithers]
            or repeats.shown_offsets(
                self.sources[sign * self.sources["flux"] > 0], pair.valid.sum(), score.fwhm
            )
            for sign, frame in zip((1, -1), epochs, strict=True)
        }

    @cached_property
    def flags(self) -> list[set[str]]:
        flags = [self._own(*each) for each in zip(self.sources, self.shapes, strict=True)]
        spoilt = np.array([bool(each) for each in flags], bool)
        for n in np.flatnonzero(self.found.rounds):
            if self._is_echo(
                self.sources[n], self.sources[spoilt & (self.found.rounds < self.found.rounds[n])]
            ):
                flags[n].add("echo")
        cut_off = self.sources[np.array(["edge" in each for each in flags], bool)]
        for source, own in zip(self.sources, flags, strict=True):
            near = cut_off[distances(cut_off, source) < CUT_STAR_IN_FWHM * self.score.fwhm]
            if not own and (abs(near["flux"]) > abs(source["flux"])).sum() >= CUT_STAR_PEAKS:
                own.add("echo")
        return flags

    @property
    def clean(self) -> Array:
        return self.sources[[not each for each in self.flags]]

    @property
    def points(self) -> Array:
        """The clean sources that no defect fits nearly as well."""
        sure = [
            not flags and shape.sharp < -MARGIN_CHI2
            for flags, shape in zip(self.flags, self.shapes, strict=True)
        ]
        return self.sources[np.array(sure, bool)]

    @property
    def flagged(self) -> Array:
        return self.sources[[bool(each) for each in self.flags]]

    @property
    def defects(self) -> Array:
        """Sources that are in one epoch only, and so say nothing of the subtraction."""
        return self.sources[[bool(each & DEFECTS) and "dipole" not in each for each in self.flags]]

    def _own(self, source: np.void, shape: Shape) -> set[str]:
        x, y, size = source["x"], source["y"], abs(source["flux"])
        column, row = nearest_pixel(x, y, self.quality.shape)
        core = Box.around(x, y, int(self.score.fwhm / 2))
        bits = np.bitwise_or.reduce(cut(self.quality, core, DQ.NO_DATA), axis=None)
        around = cut(self.quality, core.grow(NEAR_MISSING_REACH), DQ.NO_DATA) & DQ.NO_DATA
        gap = (
            (around > 0).sum() > GAP_PIXELS
            or around[[0, -1]].all(1).any()
            or around[:, [0, -1]].all(0).any()
        )
        dithers = self.dithers[int(np.sign(source["flux"]))]
        partners = repeats.partners(
            source, dithers, self.score.flux, self.score.error, self.score.fwhm
        )
        scatter = max(self._scatter_around(x, y), shape.chi2 * (shape.chi2 > NOISY_SCATTER**2))
        rim = self.rim[row, column]
        tests = {
            "edge": bits & DQ.NO_DATA
            or (bits & DQ.NEAR_MISSING and gap)
            or (rim > NOISY_SCATTER and size < self.threshold * rim * source["error"]),
            "saturated": bits & DQ.SATURATED,
            "bright_star": size < HALO_SIGMA * self.score.halo[row, column],
            "dipole": self._is_dipole(source),
            "sharp": shape.sharp > MARGIN_CHI2,
            "broad": shape.broad > MARGIN_CHI2,
            "streak": self._in_streak(source),
            "noisy": scatter > NOISY_SCATTER and size < self.threshold * scatter * source["error"],
            # Two dithers give only one partner, and a neighbour could lie there by chance.
            "dither_pattern": partners > 1 or (partners == len(dithers) == 1 and shape.sharp > 0),
            "rejected": bits & DQ.REJECTED and shape.sharp > 0,
        }
        return {name for name, failed in tests.items() if failed}

    def _is_dipole(self, source: np.void) -> bool:
        reach, least = np.ceil(DIPOLE_IN_FWHM * self.score.fwhm), MAX_RING * abs(source["flux"])
        box, sign = Box.around(source["x"], source["y"], int(reach)), np.sign(source["flux"])
        left = -sign * cut(self.found.residual, box)
        lobes = -sign * self.sources["flux"][distances(self.sources, source) < reach + 1]
        unlisted = (left > least) & (left > DIPOLE_SIGMA * cut(self.score.error, box, np.inf))
        return bool((lobes > least).any() or unlisted.any())

    def _in_streak(self, source: np.void) -> bool:
        gap = STREAK_GAP_IN_FWHM * self.score.fwhm
        alike = abs(np.log(np.maximum(self.sources["flux"] / source["flux"], 1e-9))) < np.log(
            repeats.ALIKE
        )
        others = self.sources[alike & (distances(self.sources, source) < 2 * gap)]
        steps = others["x"] - source["x"] + 1j * (others["y"] - source["y"])
        for first in steps[(abs(steps) > 0) & (abs(steps) < gap)]:
            turned = steps * abs(first) / first
            row = turned.real[abs(turned.imag) < STREAK_WIDTH_IN_FWHM * self.score.fwhm]
            if ((row > -gap) & (row < abs(first) + gap)).sum() > 2:
                return True
        return False

    def _is_echo(self, source: np.void, spoilt: Array) -> bool:
        """Of the PSF's errors around a brighter source, or of the shape of a `spoilt` one."""
        size = abs(source["flux"])
        column, row = nearest_pixel(source["x"], source["y"], self.quality.shape)
        theirs = self.found.echoes[row, column] - (CORE_ERROR * size) ** 2
        rings = ring_share(self.score, distances(spoilt, source)) * abs(spoilt["flux"])
        return size**2 < self.threshold**2 * theirs or bool((size < 2 * rings).any())

    def _scatter_around(self, x: float, y: float) -> float:
        """A robust sigma about zero, so that a smooth residual counts as well as a speckled one."""
        inner, outer = (radius * self.score.fwhm for radius in RING_IN_FWHM)
        stamp = cut(self.scatter, Box.around(x, y, int(outer)), np.nan)
        radius = measure.radii(stamp.shape)
        ring = stamp[(radius > inner) & (radius < outer) & np.isfinite(stamp)]
        return 2 * float(np.median(abs(ring))) / stats.IQR_PER_SIGMA if ring.size else 1.0

    def table(
        self, host_of: Callable[[float, float], dict[str, float]], systematic: float
    ) -> Array:
        """`PEAKS`, the strongest first. Fluxes are in MJy/sr times pixels."""
        peaks, sources = np.zeros(len(self.sources), PEAKS), self.sources
        for name in ("x", "y", "x_err", "y_err"):
            peaks[name] = sources[name]
        peaks["snr"], peaks["flux_err"] = sources["flux"] / sources["error"], sources["error"]
        # Fitting the position too raises the flux by 1 / snr^2 on average.
        peaks["flux"] = sources["flux"] * (1 - peaks["snr"] ** -2)
        peaks["flux_sys"] = systematic * abs(peaks["flux"])
        for peak, shape, flags in zip(peaks, self.shapes, self.flags, strict=True):
            peak["chi2"], peak["defect"] = shape.chi2, shape.sharp
            if (
                self.quality[nearest_pixel(peak["x"], peak["y"], self.quality.shape)[::-1]]
                & DQ.BAD_REGION
            ):
                flags = flags | {"bad_region"}
            peak["flags"] = ",".join(name for name in FLAGS if name in flags)
            for name, value in host_of(peak["x"], peak["y"]).items():
                peak[name] = value
        return peaks[np.argsort(-abs(peaks["snr"]), kind="stable")]
