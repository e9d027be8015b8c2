"""An epoch's images onto their field's grid: sky, astrometry, PSF, resampling and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfftcore import stats
from sfftcore.align import astrometry, registration, sky
from sfftcore.align.calibrated import Calibrated, Observed
from sfftcore.align.overview import look_over
from sfftcore.align.resample import Resampler
from sfftcore.backend import Backend
from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.image import Array, Box, Canvas
from sfftcore.observation import Description
from sfftcore.psf import build, coverage, estimation, measure
from sfftcore.psfmap import MESH, PsfMap
from sfftcore.records import EpochRecord
from sfftcore.settings import Settings

PLANES = ("SCI", "ERR", "BACKGROUND", "LOST")
SKY_STEP = 4  # The sky is smooth, so it is looked up at one pixel in this many.
SAMPLED_BLOCKS = 4  # Interpolation changes the scatter alike everywhere, so a few blocks tell how.


@dataclass(frozen=True)
class Part:
    """One image of an epoch: a mosaic, or a chip."""

    mosaic: Observed
    metadata: Description  # With what the list says in place of the header.
    listed: build.Listed | None


@dataclass(frozen=True)
class Placed:
    calibrated: Calibrated
    resampler: Resampler
    psf: estimation.ImagePsf
    error_scale: float
    astrometry: dict[str, Any] | None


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
    depths = np.zeros((len(parts), *(-(-n // MESH) for n in grid.shape)))
    boxes = list(Box.of(grid.shape).blocks(MESH * max(placed[0].resampler.block // MESH, 1)))
    sigmas = list(backend.map(lambda box: _write(canvas, placed, box, depths), boxes, "resampling"))
    sigma = stats.typical(sigmas, default=0.0) or None
    metadata, first = parts[0].metadata, placed[0]
    if sigma is None:
        warnings.append(f'"{metadata.name}" has no usable pixel on the grid.')
    depths += 1e-9 * depths.max() + 1e-300
    psf = estimation.combined([each.psf for each in placed], depths / depths.sum(axis=0))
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
        astrometry=first.astrometry,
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
        psf_prior=psf.prior.covariance.tolist(),
        psf_sources=psf.stars.round(2).tolist(),
        psf_scatter=psf.scatter,
        psf_aliasing=psf.aliasing,
        drop_pixels=0 if metadata.on_detector else drop / grid.pixel_arcsec,
        dithers=coverage.dither_offsets(metadata, grid),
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
) -> Placed:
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
    # Position angles and footprints go with the WCS as the header states it, uncorrected.
    stated = replace(metadata, grid=resampler.source)
    psf = estimation.estimate_psf(
        calibrated, stated, part.listed, part.mosaic.context, overview.catalog, settings.psf
    )
    resampled = resampler.offset is None
    scale = _scatter_on_grid(resampler, backend) if resampled and not overview.confused else 1.0
    psf = psf.onto(resampler.source, grid, resampled)
    return Placed(calibrated, resampler, psf, scale, figures)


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


def _write(canvas: Canvas, parts: list[Placed], box: Box, depths: Array) -> tuple[float, float]:
    """Writes the parts' weighted mean in `box`. Returns its typical error, and its pixels."""
    layers, errors = [], []
    for part in parts:
        image, error, lost = part.resampler.resample(box, extra=part.calibrated.lost)
        removed = sky.at(part.calibrated.removed, part.resampler.places(box, 1 / SKY_STEP))
        layers.append([image, stats.enlarged(removed, SKY_STEP, box.shape), lost])
        errors.append(error * np.float32(part.error_scale))
    (image, removed, lost), error = layers[0], errors[0]
    if len(parts) > 1:
        # By the sky's noise, or a pixel that happens to be low would count for more.
        skies = np.array(
            [stats.sky_error(layer[0], e) for layer, e in zip(layers, errors, strict=True)]
        )
        weights = np.isfinite(errors) / np.square(skies, dtype=float)
        cells = np.array([stats.binned(weight, MESH, 0).mean(axis=-1) for weight in weights])
        row, column = box.y0 // MESH, box.x0 // MESH
        depths[:, row : row + cells.shape[1], column : column + cells.shape[2]] = cells
        weights /= np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        image, removed, lost = (np.nan_to_num(layers) * weights[:, None]).sum(axis=0)
        error = np.sqrt(((np.nan_to_num(errors) * weights) ** 2).sum(axis=0))
    known = np.isfinite(image)
    planes = (
        image,
        error,
        np.where(known, removed, np.nan),
        np.where(known, 100 * lost, 0).clip(0, 100),
    )
    for name, values in zip(PLANES, planes, strict=True):
        canvas.write(name, values, box)
    return (float(np.median(error[known][::5])), float(known.sum())) if known.any() else (0, 0)
