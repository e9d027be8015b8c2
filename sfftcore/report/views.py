"""The standard figures of a pair and of a coadd, from their files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sfftcore import stats
from sfftcore.backend import Backend
from sfftcore.detect.stack import stack_of
from sfftcore.difference.decorrelate import Subtraction
from sfftcore.image import BLOCK, DQ, Array, Box, Pair, Stored
from sfftcore.io.files import PathLike
from sfftcore.kernel.fitted import MosaicKernel
from sfftcore.report import figures
from sfftcore.settings import Settings
from sfftcore.sfft.kernel import Kernel, Model
from sfftcore.studies.diagnostics import steps

OVERVIEW_PIXELS = 500
VIEW_PIXELS = 2048  # Of the picture that the page zooms into: about 1 MB.
CLOSE_UP_RADIUS = 128
DIAGNOSED_RADIUS = 60  # Its sky gives the correlation of neighbouring pixels to about 0.02.


def _step(product: Stored, pixels: int = OVERVIEW_PIXELS) -> int:
    return -(-max(product.shape) // pixels)


def _shrunk(product: Stored, name: str, bit: int = 0, pixels: int = OVERVIEW_PIXELS) -> Array:
    """The plane, or whether it has this bit, averaged down to the size of an overview."""
    step = _step(product, pixels)
    result = np.zeros([-(-n // step) for n in product.shape], np.float32)
    for box in Box.of(result.shape).blocks(max(BLOCK // step, 1)):
        values = product.plane(name, Box(*(step * n for n in vars(box).values())))
        if bit:
            values = np.nan_to_num(values).astype(int) & bit > 0
        known = np.isfinite(values)
        total, count = (
            each.reshape(-1, step, each.shape[1]).sum(axis=1).reshape(*box.shape, step).sum(axis=2)
            for each in (np.where(known, values, np.float32(0)), known)
        )
        result[box.slices] = total / np.where(count > 0, count, np.nan)
    return result


def _best_covered(overview: Array, product: Stored, radius: int) -> Box:
    """A close-up near the centre, where the overview has data."""
    covered = np.isfinite(overview[::4, ::4])
    known = np.argwhere(covered) if covered.any() else np.zeros((1, 2))
    y, x = known[np.hypot(*(known - known.mean(axis=0)).T).argmin()] * 4 * _step(product)
    return Box.around(x, y, radius) & Box.of(product.shape)


def pair_overview(
    path: PathLike,
    files: Mapping[str, Stored],
    quality: Mapping[str, Any],
    candidates: Sequence[Mapping[str, Any]],
) -> Box:
    """From the reference, science, mask and difference. Returns a well-covered close-up."""
    planes = {"reference": "SCI", "science": "SCI", "mask": "MASK", "difference": "SNR"}
    images = {role: _shrunk(files[role], name) for role, name in planes.items()}
    snr = images["difference"]
    # Averaging narrows the SNR; this brings its sky back to the width of single pixels.
    snr *= np.nan_to_num(
        (quality["snr_sigma"]["background"] or 1) / (stats.robust_sigma(snr) or 1), nan=1
    )
    if quality.get("regions"):
        images["failed"] = _shrunk(files["difference"], "DQ", DQ.BAD_REGION)
    figures.overview(path, images, _step(files["difference"]), candidates)
    return _best_covered(snr, files["difference"], DIAGNOSED_RADIUS)


def pair_diagnostics(
    path: PathLike,
    files: Mapping[str, Stored],
    box: Box,
    quality: Mapping[str, Any],
    kernel: MosaicKernel,
    backend: Backend,
) -> None:
    pair = Pair(files["reference"].frame(box), files["science"].frame(box))
    local = kernel.at((box.x0 + box.x1) / 2, (box.y0 + box.y1) / 2)
    local[len(local) // 2, len(local) // 2] -= 1
    constant = Kernel(Model.constant(len(local) // 2, pair.shape), local[None], np.zeros(2))
    fit = replace(kernel.richest()[1], kernel=constant)
    subtraction = Subtraction.of(pair, fit, Settings.subset(quality["settings"]))
    found = steps(subtraction, backend) if pair.valid.any() else []
    stack = stack_of(files["difference"])
    figures.diagnostics(path, quality, kernel, found, stack, pair.science.pixel_arcsec)


def coadd_view(path: PathLike, coadd: Stored) -> None:
    """The coadd alone. Each pixel is a square of the grid's, counted from the grid's first."""
    figures.plain_image(path, _shrunk(coadd, "SCI", pixels=VIEW_PIXELS))


def coadd_figure(path: PathLike, first: Stored, coadd: Stored) -> None:
    whole = _shrunk(first, "SCI")
    box = _best_covered(whole, first, CLOSE_UP_RADIUS)
    before = {"whole field": whole, "close-up": first.plane("SCI", box)}
    names = f"epoch {first.record['epoch']}", f"coadd of {len(coadd.record['epochs'])}"
    titles = [
        f"{name}: sky {each.record['sky_sigma'] or np.nan:.2g} MJy/sr, "
        f'FWHM {each.record["psf_fwhm_arcsec"]:.3f}"'
        for name, each in zip(names, (first, coadd), strict=True)
    ]
    figures.coadd(path, before, [_shrunk(coadd, "SCI"), coadd.plane("SCI", box)], titles)
