"""A pair's figures of merit, its verdict and its table of candidates."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from sfftcore.catalog import candidates
from sfftcore.detect import figures, verdict
from sfftcore.detect.products import Subtracted
from sfftcore.detect.stack import stack_of
from sfftcore.grid import magnitude
from sfftcore.image import Stored
from sfftcore.kernel.fitted import MosaicKernel
from sfftcore.settings import Settings

OF_TILE = "sources", "few_sources", "regularization", "iterations", "variables"


def judge(
    pair: Subtracted, mask: Stored, kernel: MosaicKernel, settings: Settings
) -> tuple[dict[str, Any], Table]:
    """What `quality.json` says, and the candidates."""
    measured, record, (_, main) = figures.of_mosaic(pair, mask), pair.record, kernel.richest()
    stack = stack_of(pair.difference)
    word, problems = verdict.judge(
        record, pair.epochs, measured["failed_share"], main.offset_pixels, stack, settings
    )
    warnings = verdict.remarks(record, pair.epochs, pair.difference.table("CONSTANT"))
    if sparse := sum(fit.few_sources for fit in kernel.fits):
        warnings.append(
            f"{sparse} of {len(kernel.fits)} tiles have too few sources to measure a full kernel, "
            "so bright sources there may leave residuals."
        )
    table = candidates.pair_table(replace(pair, bad=word == "bad"), settings.detect)
    return {
        "verdict": word,
        "passed": word != "bad",
        "problems": problems,
        "warnings": warnings,
        "candidates": len(table),
        "candidates_passed": int(table["passed"].sum()),
        "expected_false": candidates.expected_false(table),
        "depth_5sigma": float(magnitude(5 * (record.sky_flux_error or np.nan))),
        "psf_fwhm_arcsec": pair.fwhm * pair.difference.grid.pixel_arcsec,
        **vars(record),
        **measured,
        "residual_stack": stack and stack.figures,
        "objective": settings.kernel.objective,
        "regularization": main.regularization,
        "regularization_curve": main.curve,
        "half_width": main.kernel.model.half_width,
        "offset_pixels": main.offset_pixels,
        "tiles": [
            {"box": vars(tile.box), "fitted": fit.regularization is not None}
            | {k: getattr(fit, k) for k in OF_TILE}
            for tile, fit in zip(kernel.tiling.tiles, kernel.fits, strict=True)
        ],
        "epochs": {"reference": vars(pair.epochs[0]), "science": vars(pair.epochs[1])},
    }, table
