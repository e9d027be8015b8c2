"""A mosaic onto its field's grid: sky, astrometry, PSF, resampling and noise."""

import logging
from typing import Any

import numpy as np

from sfftcore.align import astrometry, errormap, sky
from sfftcore.align.overview import Calibrated, Overview, look_over
from sfftcore.align.resample import Resampler
from sfftcore.backend import Backend
from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.image import Array, Box, Canvas, Sectioned
from sfftcore.observation import Description
from sfftcore.options import Settings
from sfftcore.psf import choose, measure, stars
from sfftcore.psf.transform import regrid

PLANES = ("SCI", "ERR")
NEGLIGIBLE_PIXELS = 0.06  # A smaller correction is not worth resampling an image for.
CORNER_SIGMAS = 5  # Nor is one within the fit's noise, which is doubled at a corner.

log = logging.getLogger(__name__)


def anchor(mosaic: Sectioned, grid: Grid, backend: Backend) -> astrometry.Stars:
    catalog = look_over(mosaic, sky.USUAL_BOX, True, backend).catalog
    return astrometry.Stars(*grid.sky(catalog["x"], catalog["y"]), catalog["peak"])


def align(
    canvas: Canvas,
    mosaic: Sectioned,
    about: Description,
    listed: choose.Listed | None,
    grid: Grid,
    anchored: astrometry.Stars | None,
    settings: Settings,
    backend: Backend,
) -> tuple[Array, dict[str, Any]]:
    """Fills the canvas. Returns the PSF on the grid, and what was found and done."""
    options, warnings = settings["align"], list[str]()
    use_stars = settings["psf"]["refine"] if listed else settings["psf"]["source"] != "model"
    overview = look_over(mosaic, options["sky_box"], use_stars or bool(anchored), backend)
    if not overview.has_data:
        raise InputError(
            f'"{about.name}" has no usable pixel: each is NaN or flagged, or has no positive '
            f"{about.noise_kind or 'value'}. Check the image and its noise map."
        )
    has_errors, own_grid, correction = about.noise_kind is not None, about.grid, None
    if anchored:
        own_grid, correction = _refined(about.grid, grid, overview, anchored, options, warnings)
    psf, origin = choose.starting_psf(listed, about)
    count = 0
    if use_stars:
        flat = Calibrated(mosaic, overview, True, has_errors)
        psf, count = stars.from_catalog(psf, flat, overview.catalog)
    if psf is None or not (count or listed or settings["psf"]["source"] != "stars"):
        raise InputError(
            f'"{about.name}" has fewer than {stars.MIN_STARS} clean stars to build a PSF from. '
            "Give one in the epoch list's psf column."
        )
    calibrated = Calibrated(mosaic, overview, options["subtract_sky"], has_errors)
    resampler = Resampler(calibrated, own_grid, grid)
    if resampler.offset is None:
        psf = regrid(psf, own_grid.axes, grid.axes, average=True)
    level = 0.0 if options["subtract_sky"] else float(np.median(overview.level))
    # Interpolation changes the scatter, so it is measured again on the grid's own pixels.
    measures, poisson = _write(canvas, resampler, backend), about.poisson / resampler.subsamples**2
    scale, sigma = errormap.calibrate(canvas, measures, poisson, level)
    if sigma is None:
        warnings.append(f'"{about.name}" has no usable pixel on the grid.')
    return psf, {
        "mjd": about.mjd,
        "rolls": about.rolls,
        "resampled": resampler.offset is None,
        "astrometry": correction,
        "sky_level": level,
        "sky_sigma": sigma,
        "noise": about.noise_kind or "sky",
        "noise_scale": scale * (overview.error_scale if has_errors else 1),
        "source_noise": about.noise_kind in ("error", "variance") or about.poisson > 0,
        "psf_source": " + ".join(filter(None, (origin, f"{count} stars" if count else ""))),
        "psf_fwhm_arcsec": measure.fwhm(psf) * grid.pixel_arcsec,
        "psf_enclosed": choose.enclosed(psf, listed, settings["psf"]["extrapolate"], warnings),
        "warnings": warnings,
    }


def _refined(
    own: Grid,
    grid: Grid,
    overview: Overview,
    anchored: astrometry.Stars,
    options: Settings,
    warnings: list[str],
) -> tuple[Grid, dict[str, float] | None]:
    correction = astrometry.refine(own, overview.catalog, anchored, options["max_offset_arcsec"])
    if correction is None:
        warnings.append(
            f"The WCS is used as it is: too few sources match the grid's image within "
            f"{options['max_offset_arcsec']:g} arcsec (align.max_offset_arcsec)."
        )
        return own, None
    facts = {key: value for key, value in vars(correction).items() if key != "grid"}
    log.info(
        'WCS moved by %.4f" and %.4f degrees from %d sources, which then agree to %.4f".',
        *(facts[key] for key in ("shift_arcsec", "rotation_deg", "matches", "scatter_arcsec")),
    )
    tolerance = max(NEGLIGIBLE_PIXELS, CORNER_SIGMAS * correction.error_arcsec / own.pixel_arcsec)
    on_grid = own.offset_to(grid, NEGLIGIBLE_PIXELS) is not None
    negligible = on_grid and own.offset_to(correction.grid, tolerance) == (0, 0)
    return own if negligible else correction.grid, facts


def _write(canvas: Canvas, resampler: Resampler, backend: Backend) -> list[errormap.Measure]:
    def resample(box: Box) -> errormap.Measure:
        image, error = resampler.read(box)
        canvas.write("SCI", image, box)
        canvas.write("ERR", error, box)
        return errormap.measure_block(image, error)

    return list(
        backend.map(resample, list(Box.of(canvas.shape).blocks(resampler.block)), "resampling")
    )
