"""An epoch's images on the field's grid, and their weighted mean, a block at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfftcore import stats
from sfftcore.align import outliers, sky
from sfftcore.align.calibrated import Calibrated
from sfftcore.align.resample import Resampler
from sfftcore.image import Array, Box, Canvas
from sfftcore.psfmap import MESH

PLANES = ("SCI", "ERR", "BACKGROUND", "LOST")
SKY_STEP = 4  # The sky is smooth, so it is looked up at one pixel in this many.


@dataclass(frozen=True)
class Layer:
    """One image of the epoch, and where it lies on the grid."""

    calibrated: Calibrated
    resampler: Resampler
    error_scale: float  # What resampling makes of its errors.
    catalog_pixels: Array  # [x or y, source]: its catalogue on the grid.

    def planes(self, box: Box) -> Array:
        """The `PLANES` in the box. `LOST` is a share here."""
        image, error, lost = self.resampler.resample(box, extra=self.calibrated.lost)
        removed = sky.at(self.calibrated.removed, self.resampler.places(box, 1 / SKY_STEP))
        removed = stats.enlarged(removed, SKY_STEP, box.shape)
        return np.array([image, error * np.float32(self.error_scale), removed, lost])


@dataclass(frozen=True)
class Block:
    """What was found in one box of the mean."""

    sky_error: float
    pixels: int
    depths: Array  # [layer, mesh row, mesh column]: each one's weight.
    outlier_pixels: int
    refuted: list[Array]  # For each layer, the rows of its catalogue that are outliers.


def gains_of(layers: Sequence[Layer]) -> Array:
    """How much higher a star peaks in each layer than in the others."""
    heights = [layer.calibrated.overview.catalog["height"] for layer in layers]
    return outliers.peak_gains([layer.catalog_pixels for layer in layers], heights)


def write_block(
    canvas: Canvas, layers: Sequence[Layer], gains: Array, box: Box, reject: bool
) -> Block:
    """Writes the layers' mean in `box`. With `reject`, each one's outliers are left out of it."""
    reject &= len(layers) > 1
    wide = box.grow(outliers.MARGIN * reject)
    planes = np.stack([layer.planes(wide) for layer in layers], axis=1)  # [plane, layer, y, x]
    rejected = np.zeros(planes.shape[1:], bool)
    if reject:
        rejected = outliers.find_outliers(planes[0], planes[1], gains)
    planes, rejected = planes[..., *box.within(wide)], rejected[:, *box.within(wide)]
    if len(layers) > 1:
        # By the sky's noise, or a pixel that happens to be low would count for more.
        skies = np.array([stats.sky_error(*each) for each in zip(*planes[:2], strict=True)])
        weights = np.isfinite(planes[1]) / np.square(skies, dtype=float)
        image, error, removed, lost = _mean(planes, weights, rejected)
    else:
        weights = np.ones(rejected.shape, np.float32)
        image, error, removed, lost = planes[:, 0]

    known = np.isfinite(image)
    percent_lost = np.where(known, 100 * lost, 0).clip(0, 100)
    written = image, error, np.where(known, removed, np.nan), percent_lost
    for name, values in zip(PLANES, written, strict=True):
        canvas.write(name, values, box)
    corner = [[box.x0], [box.y0]]
    return Block(
        float(np.median(error[known][::5])) if known.any() else 0,
        int(known.sum()),
        np.array([stats.binned(weight, MESH, 0).mean(axis=-1) for weight in weights]),
        int(rejected.any(axis=0).sum()),
        [
            np.flatnonzero(stats.at(mask, *(layer.catalog_pixels - corner)))
            for mask, layer in zip(rejected, layers, strict=True)
        ],
    )


def _mean(planes: Array, weights: Array, rejected: Array) -> tuple[Array, Array, Array, Array]:
    """The `PLANES` of the mean without the `rejected` pixels."""
    images, errors, removed, lost = np.nan_to_num(planes)
    of_all, of_kept = _shares(weights), _shares(weights * ~rejected)
    image = (images * of_kept).sum(axis=0)
    if rejected.any():
        # The frames may have skies of their own, so the mean keeps the level that all of them give.
        offsets = np.nan_to_num(
            stats.cell_quantile((planes[0] - image).reshape(len(images), -1), 0.5)
        )
        image += np.tensordot(offsets, of_all - of_kept, 1)
    error = np.sqrt(((errors * of_kept) ** 2).sum(axis=0))
    return (
        image,
        error,
        (removed * of_all).sum(axis=0),
        (np.where(rejected, 1, lost) * of_all).sum(axis=0),
    )


def _shares(weights: Array) -> Array:
    return weights / np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
