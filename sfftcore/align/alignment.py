"""An epoch's images onto their field's grid: sky, astrometry, PSF, resampling and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sfftcore import stats
from sfftcore.align import astrometry, registration, sky
from sfftcore.align.calibrated import Calibrated, Observed
from sfftcore.align.overview import look_over
from sfftcore.align.resample import Resampler
from sfftcore.align.stacking import Block, Layer, gains_of, write_block
from sfftcore.backend import Backend
from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.image import Array, Box, Canvas
from sfftcore.observation import Description
from sfftcore.psf import build, coverage, estimation, measure
from sfftcore.psfmap import MESH, PsfMap
from sfftcore.records import EpochRecord
from sfftcore.settings import Settings

SAMPLED_BLOCKS = 4  # Interpolation changes the scatter alike everywhere, so a few blocks tell how.


@dataclass(frozen=True)
class Part:
    """One image of an epoch: a mosaic, or a chip."""

    mosaic: Observed
    metadata: Description  # With what the list says in place of the header.
    listed: build.Listed | None


def align(
    canvas: Canvas,
    parts: Sequence[Part],
    grid: Grid,
    anchor: astrometry.Stars | None,
    template: registration.Template | None,
    settings: Settings,
    backend: Backend,
) -> tuple[PsfMap, EpochRecord]:
    """Fills the canvas. Returns the PSF over the grid, and what was found and done."""
    warnings: list[str] = []
    placed = [_place(part, grid, anchor, template, settings, backend, warnings) for part in parts]
    layers = [layer for layer, _ in placed]
    boxes = list(Box.of(grid.shape).blocks(MESH * max(layers[0].resampler.block // MESH, 1)))
    reject = settings.align.reject_outliers
    write = partial(write_block, canvas, layers, gains_of(layers), reject=reject)
    blocks = list(backend.map(write, boxes, "resampling"))
    sigma = stats.typical([(each.sky_error, each.pixels) for each in blocks], default=0.0) or None
    metadata, (first, figures) = parts[0].metadata, placed[0]
    if sigma is None:
        warnings.append(f'"{metadata.name}" has no usable pixel on the grid.')
    refuted = map(np.concatenate, zip(*(each.refuted for each in blocks), strict=True))
    psfs = [_psf(*each, settings) for each in zip(parts, layers, refuted, strict=True)]
    psf = estimation.combined(psfs, _shares(blocks, boxes, grid))
    overview, dates = first.calibrated.overview, [part.metadata.mjd for part in parts]
    drop = (
        metadata.optics.detector_arcsec * (metadata.pixfrac or 1) if metadata.optics.camera else 0
    )
    absolute = metadata.noise_kind in ("error", "variance")
    return psf.psfs, EpochRecord(
        mjd=None if None in dates else float(np.mean(np.array(dates))),
        bandpass=metadata.filter,
        band=metadata.optics.sncosmo_band,
        channel=metadata.optics.channel,
        rolls=metadata.rolls,
        nominal_calibration=metadata.nominal_calibration,
        resampled=first.resampler.offset is None,
        astrometry=figures,
        blank_sky=bool(overview.plane.any()),
        sky_level=float(np.median(overview.level - first.calibrated.removed)),
        sky_sigma=sigma,
        noise=metadata.noise_kind or "sky",
        noise_scale=first.error_scale * (overview.error_scale if metadata.noise_kind else 1),
        noise_known=absolute or not overview.confused,
        source_noise=absolute or bool(parts[0].mosaic.source_noise),
        psf_source=psf.source,
        psf_stars=psf.star_count,
        psf_fwhm_arcsec=measure.fwhm(psf.psfs.stamps[0]) * grid.pixel_arcsec,
        psf_enclosed=psf.enclosed,
        psf_error=float(np.sqrt(psf.covariance.sum())),
        psf_wing_error=psf.wing_error,
        psf_covariance=psf.covariance.tolist(),
        psf_prior=psf.prior_covariance.tolist(),
        psf_sources=psf.star_weights.round(2).tolist(),
        psf_scatter=psf.scatter,
        psf_aliasing=psf.aliasing,
        drop_pixels=0 if metadata.on_detector else drop / grid.pixel_arcsec,
        dithers=coverage.dither_offsets(metadata, grid)
        or coverage.frame_offsets([each.resampler.source for each in layers], grid),
        outlier_pixels=sum(each.outlier_pixels for each in blocks),
        warnings=warnings + psf.warnings,
    )


def _place(
    part: Part,
    grid: Grid,
    anchor: astrometry.Stars | None,
    template: registration.Template | None,
    settings: Settings,
    backend: Backend,
    warnings: list[str],
) -> tuple[Layer, dict[str, Any] | None]:
    """The part without its sky and with its WCS corrected, and the figures of that correction."""
    options, metadata = settings.align, part.metadata
    beam = metadata.optics.beam_arcsec
    overview = look_over(
        part.mosaic,
        options.sky_box,
        True,
        backend,
        beam and beam / metadata.grid.pixel_arcsec,
        bool(metadata.noise_kind),
    )
    if not overview.has_data:
        raise InputError(
            f'"{metadata.name}" has no usable pixel: each is NaN or flagged, or has no positive '
            f"{metadata.noise_kind or 'value'}. Check the image and its noise map."
        )
    removed = overview.level if options.sky == "mesh" else overview.plane
    calibrated = Calibrated(part.mosaic, overview, removed * options.subtract_sky)
    resampler, figures = registration.register(
        calibrated, metadata, overview.catalog, grid, anchor, template, options, backend, warnings
    )
    measured = resampler.offset is None and not overview.confused
    scale = _scatter_on_grid(resampler, backend) if measured else 1.0
    on_grid = grid.pixels(*resampler.source.sky(overview.catalog["x"], overview.catalog["y"]))
    return Layer(calibrated, resampler, scale, np.nan_to_num(on_grid, nan=-1)), figures


def _psf(part: Part, layer: Layer, refuted: Array, settings: Settings) -> estimation.ImagePsf:
    """The part's PSF on the grid. The `refuted` rows of its catalogue have no say in it."""
    calibrated, resampler = layer.calibrated, layer.resampler
    catalog = np.delete(calibrated.overview.catalog, refuted)
    # Position angles and footprints go with the WCS as the header states it, uncorrected.
    stated = replace(part.metadata, grid=resampler.source)
    psf = estimation.estimate_psf(
        calibrated, stated, part.listed, part.mosaic.context, catalog, settings.psf
    )
    return psf.onto(resampler.source, resampler.target, resampler.offset is None)


def _shares(blocks: Sequence[Block], boxes: Sequence[Box], grid: Grid) -> Array:
    """[part, mesh row, mesh column]: each one's share of the weight."""
    depths = np.zeros((len(blocks[0].depths), *(-(-n // MESH) for n in grid.shape)))
    for block, box in zip(blocks, boxes, strict=True):
        (row, column), (rows, columns) = (box.y0 // MESH, box.x0 // MESH), block.depths.shape[1:]
        depths[:, row : row + rows, column : column + columns] = block.depths
    depths += 1e-9 * depths.max() + 1e-300
    return depths / depths.sum(axis=0)


def _scatter_on_grid(resampler: Resampler, backend: Backend) -> float:
    """The sky's scatter over the resampled errors."""
    area = resampler.target.bounds_of(resampler.source) & Box.of(resampler.shape)
    boxes = sorted(area.blocks(resampler.block // 2 + 64), key=area.distance_to)

    def work(box: Box) -> tuple[float, float]:
        image, error = resampler.read(box)
        if not np.isfinite(image).any():
            return 0, 0
        flat = sky.flatten(image, error)
        return flat.scatter_over(error), float(flat.sky.sum())

    for start in range(0, len(boxes), SAMPLED_BLOCKS):
        if scale := stats.typical(
            list(backend.map(work, boxes[start : start + SAMPLED_BLOCKS])), 0.0
        ):
            return scale
    return 1.0
