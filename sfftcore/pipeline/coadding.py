"""The coadd of whole mosaics, a block at a time."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sfftcore import stats
from sfftcore.backend import Backend
from sfftcore.difference import stack
from sfftcore.image import Array, Box, Canvas, Framed
from sfftcore.match.fitted import MosaicKernel
from sfftcore.options import DecorrelationOptions, Settings

PLANES = ("SCI", "ERR", "EPOCHS")
BLOCK_CELLS = 12  # Every epoch's block is in memory at once, so these are smaller than others.
OVERLAP = 64  # Pixels past a block that its filters and weights can feel.


def coadd(
    canvas: Canvas,
    epochs: Sequence[Framed],
    kernels: Sequence[MosaicKernel | None],
    settings: Settings,
    backend: Backend,
) -> tuple[Array, float | None]:
    """Fills the canvas. Returns the PSF where the most epochs meet, and the sky's sigma.

    Each of the `kernels` matches the first epoch to its own.
    """
    options, frame = DecorrelationOptions.of(settings["decorrelation"]), Box.of(canvas.shape)
    best, measures = (-1.0, 0.0), []
    # Blocks start on a cell's edge and reach whole cells further, so they agree where they meet.
    for box in frame.blocks(BLOCK_CELLS * options.cell):
        wide = box.grow(options.cell * -(-OVERLAP // options.cell)) & frame
        parts = [
            stack.Epoch(epoch.frame(wide), partial(_kernels_in, kernel, wide) if kernel else None)
            for epoch, kernel in zip(epochs, kernels, strict=True)
        ]
        result, own = stack.coadd(parts, options, backend), box.within(wide)
        for name, values in zip(PLANES, (result.image, result.error, result.epochs), strict=True):
            canvas.write(name, values[own], box)
        errors = stats.sample(result.error[own])
        measures.append((float(np.median(errors)) if errors.size else 0, errors.size))
        if (rank := (float(result.epochs.max()), -box.distance_to(frame))) > best:
            best, psf = rank, result.psf
    return psf, stats.weighted_median(measures, default=0.0) or None


def _kernels_in(kernel: MosaicKernel, box: Box, x: Array, y: Array) -> Array:
    return kernel.at(np.add(x, box.x0), np.add(y, box.y0))
