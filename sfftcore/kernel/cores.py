"""The sources that both epochs show. Each has one vote on the scale, however bright it is."""

from dataclasses import dataclass

import numpy as np

from sfftcore import sources, stats
from sfftcore.image import Array
from sfftcore.kernel.parameters import PARAMETERS

AGREEING_SOURCES = 3  # So many can show that a calibration is wrong, or that a peak is a speckle.
RATIO_SIGMA = 70  # A source of this significance gives its ratio of fluxes to 2%.
BRIGHTEST = 100  # Only so many sources' spikes and speckles are considered.


@dataclass(frozen=True)
class Cores:
    """The brightest come first."""

    positions: Array  # [source, x or y]
    heights: Array  # [source]: in the fainter epoch, in sigmas.
    ratios: Array  # [source]: of the science's height to the reference's.
    fwhm: float

    @classmethod
    def of(cls, reference: Array, science: Array, usable: Array, fwhm: float) -> "Cores":
        """From two maps of point sources' significance. Knots in a brighter source's spikes are left out."""
        positions = peak_positions(
            np.minimum(reference, science), PARAMETERS.core_sigma, int(1.5 * fwhm)
        )
        old = stats.at(reference, *positions.T)
        new = stats.at(science, *positions.T)
        heights = np.minimum(old, new)
        peaks = cls(positions, heights, new / old, fwhm)
        is_knot = heights < peaks.spikes(*positions.T).max(axis=0, initial=0)
        kept = ~is_knot & stats.at(usable, *positions.T)
        return cls(positions[kept], heights[kept], peaks.ratios[kept], fwhm)

    def spikes(self, x: Array, y: Array) -> Array:
        """[source, pixel]: the most light that a point of each source's height would put at `x`, `y`.

        Spikes fall the most slowly:  height / (1 + radius^2 / fwhm^2)
        """
        source_x, source_y = self.positions[:BRIGHTEST].T[:, :, None]
        squared_radius = (x - source_x) ** 2 + (y - source_y) ** 2
        return self.heights[:BRIGHTEST, None] / (1 + squared_radius / self.fwhm**2)

    def typical_ratio(self, nominal: bool) -> float:
        """Of science to reference: 1 if that lies between the ratios' quartiles, else the nearer one.

        If the calibration is only `nominal`, one source is enough to overrule it.
        """
        if len(self.ratios) < (1 if nominal else AGREEING_SOURCES):
            return 1.0
        weights = 1 / (1 + (RATIO_SIGMA / self.heights) ** 2)
        low, high = (stats.weighted_quantile(self.ratios, weights, q) for q in (0.25, 0.75))
        return float(np.clip(1, low, high))


def peak_positions(image: Array, threshold: float, radius: int) -> Array:
    """[peak, x or y] between the pixels, the highest first. The arguments are `sources.peaks`'s."""
    x, y = sources.peaks(image, threshold, radius)
    offsets = sources.tops(stats.stamps(image, x, y, 1), True) - 1
    return np.column_stack([x, y]) + offsets.T
