"""What the fit of a pair found: for one tile, and for a whole mosaic."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sfftcore.image import Array
from sfftcore.kernel.crossconvolve import Filters
from sfftcore.psf import measure
from sfftcore.sfft.kernel import Kernel
from sfftcore.tiles import Tile, Tiling


@dataclass(frozen=True)
class StarKernel:
    """A zero-sum kernel for the light within `radius` of one star. Only formats 1 and 2 hold any."""

    x: int
    y: int
    radius: int
    pixels: Array


@dataclass(frozen=True)
class Fit:
    kernel: Kernel
    filters: Filters
    sources: int
    few_sources: bool
    regularization: float | None = None
    iterations: int = 0
    curve: list[tuple[float, float]] = field(default_factory=list)  # Strength, held-out variance.
    variables: int = 0
    wings: Array | None = None  # The kernel beyond its half-width: one stamp for the whole frame.
    # A stamp: the variance that the kernel's own errors give a flux near a constant point of unit flux.
    flux_variance: Array | None = None
    scale: float = 1  # The kernel's median sum on the fit mask,
    offset_pixels: float = 0  # and how far it moves the reference there.
    stars: list[StarKernel] = field(default_factory=list)

    def with_wings(self, compact: Array) -> Array:
        """The stamp of the whole kernel, from a stamp of its `compact` part."""
        if self.wings is None:
            return compact
        reach = max(len(compact), len(self.wings)) // 2
        return measure.core(compact, reach) + measure.core(self.wings, reach)


@dataclass(frozen=True)
class MosaicKernel:
    """One fit for each tile, blended where tiles overlap."""

    tiling: Tiling
    fits: list[Fit]

    def richest(self) -> tuple[Tile, Fit]:
        """The tile with the most sources, and its fit."""
        return max(zip(self.tiling.tiles, self.fits, strict=True), key=lambda each: each[1].sources)

    def at(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The matching kernel at pixels x, y of the grid, as [..., kernel y, kernel x]."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        side = self.fits[0].kernel.model.side
        kernels = np.zeros((*x.shape, side, side))
        for tile, fit in zip(self.tiling.tiles, self.fits, strict=True):
            weight = tile.weight(x, y)
            near = weight > 0
            if near.any():
                values = fit.kernel.at(x[near] - tile.box.x0, y[near] - tile.box.y0)
                kernels[near] += weight[near][:, None, None] * values
        return kernels
