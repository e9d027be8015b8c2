"""Matches the error plane of a mosaic that is being written to the scatter of its sky."""

import numpy as np

from sfftcore import stats
from sfftcore.align import sky
from sfftcore.image import BLOCK, Array, Box, Canvas

Measure = tuple[float, float, int]  # The scatter over the error, the typical error, the sky pixels.


def measure_block(image: Array, error: Array) -> Measure:
    if not np.isfinite(image).any():
        return 0, 0, 0
    flat = sky.flatten(image, error)
    return flat.scatter_over(error), float(np.median(stats.sample(error))), int(flat.sky.sum())


def calibrate(
    canvas: Canvas, blocks: list[Measure], poisson: float = 0, level: float = 0
) -> tuple[float, float | None]:
    """Scales ERR, and adds `poisson` of variance for each unit of SCI above the sky's `level`.

    Returns the factor, and the sky's sigma if there is any data.
    """
    scale = stats.weighted_median([(ratio, count) for ratio, _, count in blocks], default=1.0)
    for box in Box.of(canvas.shape).blocks(BLOCK):
        variance = (canvas.plane("ERR", box) * np.float64(scale)) ** 2
        if poisson:
            variance += poisson * np.maximum(canvas.plane("SCI", box) - level, 0)
        canvas.write("ERR", np.sqrt(variance), box)
    typical = stats.weighted_median([(error, count + 1) for _, error, count in blocks], default=0.0)
    return scale, scale * typical or None
