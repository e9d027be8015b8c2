"""Corrects a PSF by the image's stars: its width, its halo, its rings and its change with place."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy import ndimage

from sfftcore import fourier, stats
from sfftcore.image import Array, Box, Sectioned, add_stamp
from sfftcore.psf import measure
from sfftcore.psf.modes import COUNT, WIDENINGS, WITH_RIPPLES, Modes, combine, frequencies
from sfftcore.psf.starmodes import StarFit, model_variance
from sfftcore.psf.stars import FAR_BLUR, MIN_STARS, Star, blur_trend
from sfftcore.psfmap import PsfMap, mesh_points

ROUNDS = (3, 1, 1)  # Of each star's own fit, before each step of the modes that they share.
STAMP_IN_FWHM = 8  # The radius of a star's stamp.
MAX_STARS = 40  # The brightest. More would add time, and little else.
# All stars have the same speckles, so their misfit does not average out. Counted as more stars than
# this, it would pass for a halo.
INDEPENDENT = 2
SHARPEST = -0.35  # No telescope beats its model by more. A lone source that does is a cosmic ray.
PIXELS_IN_FWHM = 5  # The radius to which the stack corrects each pixel.
CLIP_SIGMA = 4
# Removes the finest detail, which in an undersampled image depends on a star's place in its pixel.
UNALIASED = np.array([1, -6, 15, 44, 15, -6, 1]) / 64
COLOUR_ERROR = 0.005  # Of the flux: a transient's spectrum is not the stars'.
AS_LISTED = (0.1, 3.0)  # As in `WIDENINGS`: a user's PSF is right, unless the stars refute it.


@dataclass(frozen=True)
class Refined:
    psfs: PsfMap
    kept: float  # The light on the stamp, over what the starting PSF's held.
    error: float  # Of a fitted flux, as a share of it.


def refine(
    psfs: PsfMap, modes: Modes, stars: list[Star], image: Sectioned, prior: float, listed: bool
) -> Refined | None:
    """None if what was taken for a lone star cannot be one. `prior` is as for `modes.combine`."""
    trend = blur_trend(stars)
    x, y = np.array([(star.x, star.y) for star in stars]).T
    along = trend[1] * x + trend[2] * y
    brightest = np.argsort([-star.flux for star in stars], kind="stable")[:MAX_STARS]
    chosen, blurs = [stars[n] for n in brightest], (along - along.mean())[brightest]
    if (usual := trend[0] + along.mean()) > FAR_BLUR:
        psfs, listed = replace(psfs, stamps=modes.smeared(psfs.stamps, usual)), False
        modes = Modes(psfs.at(0, 0))
    widenings = (AS_LISTED, *WIDENINGS) if listed else WIDENINGS
    amounts, covariance, fits, psf = _fit_modes(psfs, modes, chosen, blurs, image, prior, widenings)
    if len(stars) < MIN_STARS and amounts @ modes.losses < SHARPEST:
        return None
    stamps, weights = modes.applied(psfs.stamps, amounts), psfs.weights
    if len(stars) >= MIN_STARS:
        patch = _stacked(fits, psf, modes.fwhm)
        for stamp in stamps[stamps.sum(axis=(1, 2)) > 0.5]:  # The others are changes, of zero sum.
            add_stamp(stamp, patch, Box.around(len(stamp) // 2, len(stamp) // 2, len(patch) // 2))
        stamps /= 1 + patch.sum()  # That is light which the stars' fitted fluxes missed.
    mean = np.tensordot(weights.mean(axis=(1, 2)), stamps, 1)
    if trend[1:].any():
        everywhere = np.tensordot(trend[1:], mesh_points(image.shape), 1)
        blur, step = np.clip(everywhere, along.min(), along.max()) - along.mean(), 0.01
        change = (modes.applied(mean, step * np.eye(COUNT)[0]) - mean) / step
        stamps = np.concatenate([stamps, [change]])
        weights = np.concatenate([np.broadcast_to(weights, (len(weights), *blur.shape)), [blur]])
    scatter = np.std([star.blur for star in stars] - along)
    variance = modes.losses @ covariance @ modes.losses
    error = float(np.sqrt(variance + scatter**2 / len(stars) + COLOUR_ERROR**2))
    return Refined(PsfMap(stamps / mean.sum(), weights), float(mean.sum()), error)


def _fit_modes(
    psfs: PsfMap,
    modes: Modes,
    stars: list[Star],
    blurs: Array,
    image: Sectioned,
    prior: float,
    widenings: tuple[tuple[float, float], ...],
) -> tuple[Array, Array, list[StarFit], Array]:
    """The modes' amounts and covariance, each star's fit, and the PSF on a star's stamp."""
    radius = int(np.ceil(STAMP_IN_FWHM * modes.fwhm))
    size, margin = scipy.fft.next_fast_len(5 * radius, real=True), radius // 2
    starts = np.array([measure.core(psfs.at(star.x, star.y), radius + margin) for star in stars])
    transfers = scipy.fft.rfft2(_unaliased(starts).astype(np.float32), (size, size))
    (kx, ky), shapes = frequencies(size), modes.on(size, WITH_RIPPLES)
    slopes = np.array(np.broadcast_arrays(1, -1j * kx, -1j * ky, *-shapes), np.complex64)
    fits = [_begin(star, image, radius, modes.fwhm) for star in stars]
    amounts, inside = np.zeros(WITH_RIPPLES), slice(margin, margin + 2 * radius + 1)
    for rounds in ROUNDS:
        evidence = []
        for fit, transfer, blur in zip(fits, transfers, blurs, strict=True):
            state = np.r_[fit.offset, amounts + blur * np.eye(len(amounts))[0]].astype(np.float32)
            spectra = transfer * np.exp(np.tensordot(state, slopes[1:], 1)) * slopes
            columns = scipy.fft.irfft2(spectra, (size, size))[:, inside, inside]
            evidence.append(fit.step(columns, rounds))
        amounts, covariance = combine(evidence, amounts, prior, widenings, INDEPENDENT)
    return amounts, covariance, fits, measure.core(modes.applied(starts[0], amounts), radius)


def _begin(star: Star, image: Sectioned, radius: int, fwhm: float) -> StarFit:
    wide, error = np.array(image.read(Box.around(star.x, star.y, 2 * radius))) / star.flux
    known = np.isfinite(wide)
    outer = known & (measure.radii(wide.shape) > 1.7 * radius)
    near = measure.core(wide, radius + len(UNALIASED) // 2) - np.median(
        wide[outer if outer.any() else known]
    )
    stamp = measure.core(
        np.where(np.isfinite(near), _unaliased(stats.patched(near)), np.nan), radius
    )
    offset = np.array([star.x - round(star.x), star.y - round(star.y)])
    return StarFit(stamp, offset, float(np.median(error[known])), fwhm)


def _unaliased(stamps: Array) -> Array:
    return ndimage.convolve1d(ndimage.convolve1d(stamps, UNALIASED, -1), UNALIASED, -2)


def _stacked(fits: list[StarFit], psf: Array, fwhm: float) -> Array:
    """What the stars' residuals share."""
    residuals = np.array(
        [fourier.shifted(np.where(f.trust > 0.1, f.residual, 0), *-f.offset) for f in fits]
    )
    # No star counts for more than its PSF's difference from its neighbours' allows.
    noise = np.array([fit.noise**2 for fit in fits])[:, None, None]
    weights = np.array([fit.trust for fit in fits]) / (noise + model_variance(psf))
    usual = stats.cell_quantile(residuals.transpose(1, 2, 0), 0.5)
    weights *= (residuals - usual) ** 2 * weights < CLIP_SIGMA**2
    total = weights.sum(axis=0) + 1e-9 / noise.max()
    stack = (weights * residuals).sum(axis=0) / total
    # Ring by ring, keep the share of the stack that is not noise.
    ring = measure.radii(stack.shape).round().astype(int)
    variance = (weights**2 * noise).sum(axis=0) / total**2
    power, floor = (np.bincount(ring.ravel(), values.ravel()) for values in (stack**2, variance))
    window = np.clip(3 * (1 - ring / (PIXELS_IN_FWHM * fwhm)), 0, 1)
    return stack * np.clip(1 - 2 * floor / np.maximum(power, 1e-300), 0, 1)[ring] * window
