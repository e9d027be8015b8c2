"""From a tile's difference to its noise model, its score, its candidates and their features."""

from dataclasses import dataclass, replace

import numpy as np

from sfftcore import stats
from sfftcore.backend import Backend
from sfftcore.detect import reliability, repeats, residuals, verdict
from sfftcore.detect.features import Scored, features, uncancelled
from sfftcore.detect.scale import point_scale
from sfftcore.detect.score import Score, score
from sfftcore.detect.search import Found, distances, search
from sfftcore.detect.transientpsf import epoch_prior, from_transients
from sfftcore.difference.background import fit_background
from sfftcore.difference.decorrelate import Subtraction
from sfftcore.flags import Flag
from sfftcore.image import DQ, Array, Pair
from sfftcore.kernel.fitmask import data_quality
from sfftcore.noise import NoiseModel, darkest, measure_noise, with_photons
from sfftcore.psf import measure
from sfftcore.psf.pointfit import painted
from sfftcore.psf.prior import own_blur
from sfftcore.records import DifferenceRecord
from sfftcore.settings import Settings

COLOUR_ERROR = 0.2  # Of a source's flux, between two filters that one would use for each other.
DEFECTS = Flag.SHARP | Flag.REJECTED | Flag.DITHER_PATTERN
# Of the pixels: the tail that shows whether the score is Gaussian. It is 3.3 sigma out.
TAIL = 0.0005


@dataclass(frozen=True)
class Detection:
    scored: Scored
    background: Array  # What has come off `scored.image`.
    features: Array  # Of `scored.sources`.
    record: DifferenceRecord


def detect(
    subtraction: Subtraction,
    image: Array,
    background: Array,
    stated: Array,
    settings: Settings,
    backend: Backend,
) -> Detection:
    """The noise model, the score, the candidates and the failed regions of one tile.

    `image` is the difference less its `background`, and `stated` is the error that the inputs' maps
    give it. All three are [y, x] in MJy/sr.
    """
    pair, quality = subtraction.pair, data_quality(subtraction.pair, subtraction.fit)
    noise, error, sky = _noise(pair, image, stated, settings.noise.calibrate)
    scatter = max(own_blur(pair.aliasing), pair.science.record.psf_scatter)
    filtered = score(subtraction, image, error, noise, scatter, backend)
    colour = COLOUR_ERROR * pair.two_filters
    psf_radius = min(len(pair.reference.psf), len(pair.science.psf)) // 2

    def candidates(filtered: Score, image: Array) -> tuple[Scored, Found]:
        fitter = filtered.templates.fitter
        variance, constant = residuals.residual_variance(
            filtered, subtraction.fit, colour, psf_radius
        )
        flux_error = np.sqrt(filtered.error**2 + variance)
        saturated = quality & DQ.SATURATED > 0
        found = search(filtered.flux, flux_error, saturated, fitter, settings.detect.threshold)
        planes = image, error, filtered.flux, flux_error, quality
        dithers = _dithers(pair, found.sources, fitter.fwhm)
        return Scored(pair, *planes, filtered.templates, found.sources, constant, dithers), found

    prior = epoch_prior(subtraction, filtered.templates.fitter)
    covariance = prior.covariance
    filtered = filtered.knowing(covariance, prior.scatter)
    scored, found = candidates(filtered, image)

    # The transients are known now. They correct the background and the PSF, and are searched for again.
    if settings.background.enabled and len(found.sources):
        taken = _taken_by_background(scored, settings.background.box, backend)
        image, background = image + taken, background - taken
        filtered = filtered.plus_smooth(taken)
    if settings.psf.refine and (psf := from_transients(scored, image + background, prior)):
        covariance = psf.covariance
        filtered = filtered.for_psf(psf.amounts, backend).knowing(covariance, psf.scatter)
    if len(found.sources):
        scored, found = candidates(filtered, image)

    fitter, sigma = filtered.templates.fitter, np.sqrt(scored.flux_error**2 + found.sidelobes)
    excess = residuals.excess_scatter(found.residual / sigma, fitter.fwhm)
    sources = found.sources.copy()
    for name in ("flux_err", "x_err", "y_err"):
        sources[name] *= stats.at(excess, sources["x"], sources["y"], 1)
    scored = replace(scored, flux_error=scored.flux_error * excess, sources=sources)
    table = features(scored, sources["x"], sources["y"])

    flags = reliability.own_flags(table)
    # A defect is in one epoch only, and says nothing of the subtraction.
    defect = (flags & DEFECTS > 0) & (flags & Flag.DIPOLE == 0)
    constant = scored.constant
    constant = constant[~(distances(constant, sources[defect]) < fitter.fwhm).any(axis=1)]
    left = painted(found.residual, sources[(flags > 0) & ~defect], fitter.on_map)
    constant["left"] = verdict.not_cancelled(
        constant,
        filtered.reference,
        left,
        np.sqrt(filtered.error**2 + found.sidelobes),
        fitter.fwhm,
        settings.quality.max_source_excess,
        float(np.hypot(2 * pair.aliasing, 2 * colour)),
    )
    table["uncancelled"] = uncancelled(constant, sources["x"], sources["y"], fitter.fwhm)
    failed, regions = verdict.failed_regions(constant, left / sigma)
    quality[failed] |= DQ.BAD_REGION
    scale = subtraction.fit.scale
    # The third largest, since one or two stars may simply be variable.
    shared = np.sort(np.pad(constant["shared"], 3))[-3]
    # Either epoch may be to blame for a scale that is not 1, unless it was never expected to be.
    errors = (
        covariance.sum() ** 0.5,
        pair.science.record.psf_wing_error,
        (not pair.nominal_scale) * (scale - 1) / 2,
    )
    plain = stats.sample((found.residual / sigma)[sky & (sigma * excess < 1.1 * filtered.error)])
    tails = np.quantile(plain, [TAIL, 1 - TAIL]) if plain.size > 10 / TAIL else np.zeros(1)
    record = DifferenceRecord(
        pixels=int(pair.valid.sum()),
        sky_flux_error=float(np.median(stats.sample(filtered.error[sky]))),
        sky_error=float(np.median(stats.sample(error[sky]))),
        score_sigma=stats.robust_sigma((filtered.flux / filtered.error)[sky]),
        tail_sigma=max(float(abs(tails).min()) / 3.29, 1),
        white_snr_sigma=noise.scale if len(noise.correlation) > 1 else None,
        photometric_scale=scale,
        point_scale=point_scale(subtraction.fit, filtered, constant),
        mismatch_fraction=float(np.median(constant["fraction"])) if len(constant) else None,
        mismatch_pixels=float(np.median(constant["shift"])) if len(constant) else None,
        shared_change=shared,
        psf_scatter=fitter.scatter,
        psf_blur_error=fitter.blur_error,
        psf_aliasing=fitter.aliasing,
        flux_sys_fraction=float(np.linalg.norm([*errors, (not pair.two_filters) * shared / 2])),
        sources=len(constant),
        sources_left=int(constant["left"].sum()),
        dithers=[scored.dithers[sign].tolist() for sign in (1, -1)],
        regions=regions,
    )
    return Detection(replace(scored, constant=constant), background, table, record)


def _noise(
    pair: Pair, image: Array, stated: Array, calibrate: bool
) -> tuple[NoiseModel, Array, Array]:
    """The noise model, the error map under it, and the sky that it was measured on."""
    light, sky = darkest(pair)
    noise = measure_noise(image, stated, sky, measure.fwhm(pair.science.psf))
    if not calibrate:
        return replace(noise, correlation=noise.correlation * noise.scale**2), stated, sky
    # Errors that confusion has raised are scaled down, and their photon term with them.
    if noise.scale < 0.8 or not (
        pair.reference.record.source_noise and pair.science.record.source_noise
    ):
        noise = with_photons(noise, image, stated, light, sky)
    return noise, noise.error(stated, light), sky


def _taken_by_background(scored: Scored, box: int, backend: Backend) -> Array:
    """The light of the sources' halos that the first fit of the background took for sky."""
    fitter = scored.templates.fitter
    left = painted(scored.image.copy(), scored.sources, fitter.on_image, -1)
    return -fit_background(left, scored.error, box, fitter.fwhm, backend)


def _dithers(pair: Pair, sources: Array, fwhm: float) -> dict[int, Array]:
    """Each epoch's, from its header or else from the offsets at which its peaks recur."""
    offsets = {
        sign: frame.record.dithers
        or repeats.shown_offsets(sources[sign * sources["flux"] > 0], fwhm)
        for sign, frame in ((1, pair.science), (-1, pair.reference))
    }
    return {sign: np.reshape(each, (-1, 2)) for sign, each in offsets.items()}
