"""The point sources that may have changed. They are fitted with the kernel, and then dropped.

A pattern that the sources share costs the kernel one set of coefficients, and would cost a point here for
each source. A pattern that one source has costs one point here. The evidence picks the cheaper.
"""

from dataclasses import dataclass

import numpy as np

from sfftcore import sliding, stats
from sfftcore.fourier import shifted
from sfftcore.image import Array
from sfftcore.kernel.cores import AGREEING_SOURCES, BRIGHTEST, peak_positions
from sfftcore.kernel.parameters import PARAMETERS
from sfftcore.kernel.scene import Scene
from sfftcore.sfft.weighted import weighted_equations

RIDGE = 1e-4  # It keeps a point solvable that nearly coincides with another, or has no pixel.
MAX_MOVE = 0.5  # Pixels in one round, within which a move is linear.


@dataclass(frozen=True)
class Changes:
    """Only a point's core is a term of the fit.

    If halos were fitted, the model's PSF could stand in for the far wings of every bright star. So the
    halo of a change that an earlier round has accepted is subtracted first, scaled by its core.
    """

    positions: Array  # [point, x or y]
    terms: Array  # [point, pixel]: the core of the scene's `point` at each position.
    largest: Array  # [point]: the largest multiple of it to expect.
    # [pixel]: all cores and the accepted halos, at the heights that fit the residual so far.
    # The cores include those of shared peaks, which are the kernel's to fit and must not count as noise.
    cores: Array
    halos: Array


class ChangeFinder:
    """Proposes `Changes` on the pixels `x`, `y` of a scene: up to `max_new` cores, and as many peaks."""

    def __init__(self, scene: Scene, x: Array, y: Array, max_new: int) -> None:
        self.scene = scene
        self.x, self.y = x, y
        self.max_new = max_new
        self.pixel_numbers = np.full(scene.science.shape, -1, np.int32)
        self.pixel_numbers[y, x] = np.arange(len(x))
        self.fitted = sliding.maximum(self.pixel_numbers >= 0, 3)
        # A point has at most come or gone.
        self.largest = np.maximum(
            abs(scene.point_heights(scene.reference)), abs(scene.point_heights(scene.science))
        )

    def propose(self, residual: Array, earlier: Array, first_round: bool) -> Changes:
        """A point at each `earlier` change, on each bright core, and at each peak of the `residual`.

        `earlier` is [point, x or y], and `residual` is the image that the kernel so far has left.
        After the first round, a peak that the bright sources share gets none.
        """
        scene = self.scene
        height_map = scene.point_heights(residual)
        peaks = self._peaks(height_map)
        speckles = np.zeros((0, 2))
        # The first residual still has every speckle, and those could outvote a change that lies on one.
        if not first_round:
            is_shared = self._shared(peaks, height_map)
            speckles, peaks = peaks[is_shared], peaks[~is_shared]
            earlier = earlier[~self._shared(earlier, height_map)]
        positions = earlier = self._moved(earlier, residual)
        for more in scene.cores.positions, peaks:
            positions = np.r_[positions, self._new(more, positions)]
        return self._changes(positions, len(earlier), self._new(speckles, positions), residual)

    def _changes(
        self, positions: Array, accepted: int, speckles: Array, residual: Array
    ) -> Changes:
        """Those at the `positions`, of which an earlier round has `accepted` the first so many."""
        in_core = self.scene.in_core
        stamps = self._stamps(positions)
        cores = self._placed(stamps * in_core, positions)
        halos = self._placed(stamps[:accepted] * ~in_core, positions[:accepted])
        of_speckles = self._placed(self._stamps(speckles) * in_core, speckles)
        every_core = np.r_[cores, of_speckles]
        heights = self._heights(every_core, residual)
        largest = stats.at(self.largest, *positions.T) + PARAMETERS.core_sigma
        return Changes(positions, cores, largest, heights @ every_core, heights[:accepted] @ halos)

    def _peaks(self, height_map: Array) -> Array:
        """[peak, x or y]: those of either sign that lie in the fit."""
        significance = abs(height_map) / np.sqrt(self.scene.variance)
        peaks = peak_positions(significance, PARAMETERS.peak_sigma, int(self.scene.fwhm))
        return peaks[stats.at(self.fitted, *peaks.T)]

    def _shared(self, peaks: Array, height_map: Array) -> Array:
        """Which `peaks` recur at the same offset from other cores, in proportion to those cores' light.

        Such a peak is a speckle. If it had a point beside each core, the kernel would never learn it.
        A peak's owner is the core whose spikes are brightest there. Beside any other core,

            expected = (the peak's height) x (that core's light) / (the owner's light)

        A core has a vote if this is significant, and agrees if it shows over half of it.
        """
        scene, cores = self.scene, self.scene.cores.positions[:BRIGHTEST]
        if len(cores) < AGREEING_SOURCES:
            return np.zeros(len(peaks), bool)
        owners = scene.cores.spikes(*peaks.T).argmax(axis=0)
        offsets = peaks - cores[owners]
        light = stats.at(self.largest, *cores.T)
        expected = np.outer(light, stats.at(height_map, *peaks.T) / light[owners])  # [core, peak]

        x, y = (cores[:, None] + offsets).transpose(2, 0, 1)
        noise = np.sqrt(stats.at(scene.variance, x, y, np.inf))
        votes = abs(expected) > PARAMETERS.peak_sigma * noise
        shown = stats.at(height_map, x, y) * np.sign(expected)
        agreeing = (votes & (shown > abs(expected) / 2)).sum(axis=0)
        distances = np.linalg.norm(offsets, axis=1)
        in_wings = (distances > scene.fwhm / 2) & (distances <= scene.reach)
        return in_wings & (agreeing >= AGREEING_SOURCES) & (agreeing > votes.sum(axis=0) / 2)

    def _moved(self, positions: Array, residual: Array) -> Array:
        """The `positions` after one step towards the best fit. Those on a core stay there.

        Beside a nucleus the first guess is off by half a pixel, and the kernel would take up what such a
        point leaves. A point that is moved by d changes by  -d x (its slope).
        """
        stamps = self._stamps(positions)
        slope_y, slope_x = np.gradient(stamps, axis=(1, 2))
        shapes = stamps, -slope_x, -slope_y
        terms = [self._placed(each * self.scene.in_core, positions) for each in shapes]
        heights, *slopes = self._heights(np.concatenate(terms), residual).reshape(3, -1)
        on_core = (positions[:, None] == self.scene.cores.positions).all(axis=2).any(axis=1)
        moves = np.zeros(positions.shape, np.float32)
        moves[~on_core] = np.transpose(slopes)[~on_core] / heights[~on_core, None]
        return positions + moves.clip(-MAX_MOVE, MAX_MOVE)

    def _stamps(self, positions: Array) -> Array:
        """[point, y, x]: the scene's `point`, off its central pixel as each position is."""
        point = self.scene.point
        stamps = [shifted(point, *each) for each in positions - np.rint(positions)]
        return np.reshape(stamps, (-1, *point.shape))

    def _heights(self, terms: Array, residual: Array) -> Array:
        """The least-squares fit of these terms to the `residual` image."""
        backend, pixels = self.scene.backend, (self.y, self.x)
        xp, sigma = backend.xp, np.sqrt(self.scene.variance[pixels])
        equations = weighted_equations([xp.asarray(terms)], residual[pixels], sigma, backend)
        matrix = equations.matrix + xp.diag(RIDGE * (xp.diag(equations.matrix) + 1))
        return backend.to_host(xp.linalg.solve(matrix, equations.vector)).astype(np.float32)

    def _new(self, positions: Array, known: Array) -> Array:
        """The first of the `positions` that lie in the fit, and apart from those that are `known`."""
        positions = positions[stats.at(self.fitted, *positions.T)]
        distances = np.linalg.norm(positions[:, None] - known, axis=2)
        return positions[(distances > self.scene.fwhm / 2).all(axis=1)][: self.max_new]

    def _placed(self, stamps: Array, positions: Array) -> Array:
        """[stamp, pixel]: each stamp, around the pixel that is nearest to its position."""
        x, y = positions.T
        numbers = stats.stamps(self.pixel_numbers, x, y, self.scene.reach, -1)
        # One more column takes what falls on pixels outside the fit.
        terms = np.zeros((len(stamps), len(self.x) + 1), np.float32)
        for term, stamp, pixels in zip(terms, stamps, numbers, strict=True):
            term[pixels] = stamp
        return terms[:, :-1]
