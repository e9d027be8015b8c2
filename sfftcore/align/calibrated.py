"""A mosaic less its sky, with errors that match its noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sfftcore import sliding
from sfftcore.align import sky
from sfftcore.align.overview import Overview
from sfftcore.image import Array, Box, Sectioned, Shape
from sfftcore.observation import Description

# A narrower dip in the weight is rejected pixels; a wider one is the dither pattern.
DIP_PIXELS = 7
BRIGHT_SIGMA = 10  # Pixels above this show how the variance grows with the signal.


class Observed(Sectioned, Protocol):
    """A user's image, as `io.mosaic` opens it."""

    @property
    def description(self) -> Description: ...

    @property
    def context(self) -> Array | None: ...

    @property
    def source_noise(self) -> Callable[[Box, Array], Array] | None: ...

    def weight(self, box: Box) -> Array | None: ...


@dataclass(frozen=True)
class Calibrated:
    mosaic: Observed
    overview: Overview
    removed: Array  # The sky in each mesh cell.

    @property
    def shape(self) -> Shape:
        return self.mosaic.shape

    def read(self, box: Box) -> tuple[Array, Array]:
        (image, error), overview = self.mosaic.read(box), self.overview
        if self.mosaic.description.noise_kind:
            error = error * np.float32(overview.error_scale)
        else:
            error = error * np.maximum(sky.evaluate(overview.scatter, box), overview.scatter.min())
        if self.mosaic.source_noise:
            signal = np.maximum(image - sky.evaluate(overview.level, box), 0)
            added = self.mosaic.source_noise(box, signal) / np.float32(overview.correlated_area)
            error = np.sqrt(error**2 + added)
        return image - sky.evaluate(self.removed, box), error.astype(np.float32)

    def lost(self, box: Box, image: Array, error: Array) -> Array:
        """The share of its neighbours' exposure that each pixel lacks, by its weight or its error."""
        weight = self.mosaic.weight(box)
        if weight is not None:
            weight = np.nan_to_num(weight)
            return 1 - weight / np.maximum(
                sliding.minimum(sliding.maximum(weight, DIP_PIXELS), DIP_PIXELS), 1e-30
            )
        known = np.isfinite(error)
        sigma = np.median(error[known][::7])
        signal = np.nan_to_num(image - np.median(image[known][::7])).clip(0) / sigma
        variance = np.where(known, error / sigma, 1) ** 2
        bright = signal > BRIGHT_SIGMA
        slope = max(np.median((variance[bright] - 1) / signal[bright]), 0) if bright.any() else 0
        own = variance - slope * signal
        return (own - sliding.maximum(sliding.minimum(own, DIP_PIXELS), DIP_PIXELS)) / variance
