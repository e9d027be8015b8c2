"""Tells an image's stars from its galaxies and its cosmic rays."""

from dataclasses import dataclass

import numpy as np

from sfftcore import stats
from sfftcore.image import Array, Box, Sectioned
from sfftcore.psf import measure
from sfftcore.psf.modes import Modes, frequencies
from sfftcore.psfmap import PsfMap

MIN_STARS = 3  # Fewer cannot be told from compact galaxies by agreeing with each other.
PEAK_SIGMA = 15  # A fainter source's width is too uncertain to call it a star.
MIN_RADIUS = 0.9  # Half-light radii of stars: in pixels, and over the FWHM of a known PSF.
MIN_RADIUS_IN_FWHM, MAX_RADIUS_IN_FWHM = 0.4, 1.1
RADIUS_RATIO = 1.4  # Over the most compact sources' radius, the largest that a star can have.
MAX_TRIED = 80
STAMP_IN_FWHM, FIT_IN_FWHM = 4, 2  # Radii: of what gives a star's sky, and of the fit of its core.
# A blur is the share of the flux that a fit of the starting PSF loses to it.
BLUR_RANGE = (-0.35, 0.45)
LOCUS_WIDTH = 0.05  # Stars agree in blur to this; galaxies scatter over far more.
# Compact galaxies agree by chance too, so a locus needs one more member for each of these sigmas
# by which it is blurrier than the PSF.
SIGMAS_PER_STAR = 4
FAR_BLUR = 0.1  # A PSF that is too sharp by more lacks a whole step, such as the drizzling.
BRIGHT_SIGMA = 200  # A source that peaks above this and is as sharp as a star is not a galaxy.
STAR_SCATTER = 0.01  # Of the blur, from the stars' colours and their places within a pixel.
LONE_BLUR, LONE_MISFIT = 0.05, 0.1  # Without a locus, what is no blurrier than the model is a star.
MAX_MISFIT = 0.15  # Root of the residual's share of the core's power.
MAX_MISSING = 0.1  # Of the light in the core.
TREND_STARS, TREND_SIGMA = 6, 3.5  # What a change of the blur across the field must rest on.
STEPS, SETTLED = 6, 0.003
CORRELATED = 1.5  # Drizzled noise on the scale of a core, over that of one pixel.


@dataclass(frozen=True)
class Star:
    x: float
    y: float
    flux: float
    blur: float
    misfit: float
    blur_error: float


def compact(catalog: Array, fwhm: float | None) -> Array:
    """The bright sources that are small enough to be stars, the brightest first."""
    bright = catalog[catalog["peak"] > PEAK_SIGMA]
    # Cosmic rays and hot pixels are smaller than any star, and must not set the stars' size.
    bright = bright[bright["radius"] > (MIN_RADIUS_IN_FWHM * fwhm if fwhm else MIN_RADIUS)]
    if not len(bright):
        return bright
    smallest = np.sort(bright["radius"])[:MIN_STARS][-1]
    largest = max(RADIUS_RATIO * smallest, MAX_RADIUS_IN_FWHM * (fwhm or 0))
    return bright[bright["radius"] < largest][:MAX_TRIED]


def moffat(catalog: Array) -> Array:
    """A starting PSF for a telescope without a model, from the most compact sources' size."""
    fwhm = 1.45 * np.sort(catalog["radius"])[:MIN_STARS].mean()
    radius = measure.radii((2 * int(12 * fwhm) + 1,) * 2)
    profile = (1 + (2 ** (1 / 3) - 1) * (2 * radius / fwhm) ** 2) ** -3
    return profile / profile.sum()


def measured(psfs: PsfMap, modes: Modes, image: Sectioned, sources: Array) -> list[Star]:
    """Those of the `sources` that are the PSF with some blur, the sharpest first."""
    fits = (_fit(psfs.at(x, y), modes, image, x, y) for x, y in sources[["x", "y"]].tolist())
    return sorted(filter(None, fits), key=lambda star: star.blur)


def locus(found: list[Star], prior: float) -> list[Star]:
    """The sharpest group that agrees in blur, if there is one. Nothing real is sharper than a star.

    `prior` is the flux error that the PSF is expected to have.
    """
    blur = np.array([star.blur for star in found])
    # One artefact, or a few among many, may be sharper still.
    for first in range(min(len(found), 2 + len(found) // 10)):
        near = (blur >= blur[first]) & (blur <= blur[first] + LOCUS_WIDTH)
        if near.sum() >= MIN_STARS:
            for _ in range(3):
                plane = blur_trend([found[n] for n in np.flatnonzero(near)])
                near = abs(blur - [plane @ (1, star.x, star.y) for star in found]) <= LOCUS_WIDTH
            needed = MIN_STARS + int(max(np.median(blur[near]), 0) / (SIGMAS_PER_STAR * prior))
            return [found[n] for n in np.flatnonzero(near)] if near.sum() >= needed else []
    return []


def lone(found: list[Star]) -> list[Star]:
    """Without a locus: what is no blurrier than a model, which they must have been `measured` with."""
    sharp = [star for star in found if star.blur < LONE_BLUR and star.misfit < LONE_MISFIT]
    return [star for star in sharp if star.blur <= sharp[0].blur + LOCUS_WIDTH]


def blur_trend(stars: list[Star]) -> Array:
    """The stars' blur as a plane in 1, x and y; flat, unless they clearly show a slope."""
    blur = np.array([star.blur for star in stars])
    root = 1 / np.hypot([star.blur_error for star in stars], STAR_SCATTER)
    flat = np.array([np.quantile(blur, 0.5, weights=root**2, method="inverted_cdf"), 0, 0])
    if len(stars) < TREND_STARS:
        return flat
    design = np.array([(1, star.x, star.y) for star in stars])
    plane = np.linalg.lstsq(design * root[:, None], blur * root)[0]
    left = (((blur - design @ plane) * root) ** 2).sum()
    gain = (((blur - np.average(blur, weights=root**2)) * root) ** 2).sum() - left
    return plane if gain > TREND_SIGMA**2 * max(left / (len(stars) - 3), 1) else flat


def _fit(psf: Array, modes: Modes, image: Sectioned, x: float, y: float) -> Star | None:
    radius = int(np.ceil(STAMP_IN_FWHM * modes.fwhm))
    stamp, error = image.read(Box.around(x, y, radius))
    start, distance = measure.core(psf, radius), measure.radii(stamp.shape)
    known, core = np.isfinite(stamp), distance <= FIT_IN_FWHM * modes.fwhm
    if start[core & ~known].sum() > MAX_MISSING * start[core].sum() or known.mean() < 0.6:
        return None
    use, outer = core & known, known & (distance > 0.7 * radius)
    stamp = stamp - np.median(stamp[outer])
    flux = stamp[use].sum() / start[use].sum()
    if not flux > 0:
        return None
    (kx, ky), blur = frequencies(len(stamp)), modes.on(len(stamp))[0]
    slopes = np.array(np.broadcast_arrays(1, -1j * kx, -1j * ky, -blur))
    shape, transfer = np.array([x - round(x), y - round(y), 0]), np.fft.rfft2(start)
    for _ in range(STEPS):
        spectrum = transfer * np.exp(np.tensordot(shape, slopes[1:], 1))
        columns = np.fft.irfft2(spectrum * slopes, stamp.shape)
        design = np.column_stack([*columns[:, use], np.ones(use.sum())])
        solution = np.linalg.lstsq(design, stamp[use])[0]
        if not (flux := solution[0]) > 0:
            return None
        shape += np.clip(solution[1:4] / flux, -0.3, 0.3)
        if abs(solution[1:4] / flux).max() < SETTLED:
            break
    misfit = float(np.linalg.norm(stamp[use] - design @ solution) / np.linalg.norm(stamp[use]))
    if not (BLUR_RANGE[0] < shape[2] < BLUR_RANGE[1] and misfit < MAX_MISFIT):
        return None
    noise = max(float(np.median(error[outer])), stats.width(stamp[outer]))
    blur_error = CORRELATED * noise * np.linalg.pinv(design.T @ design)[3, 3] ** 0.5 / flux
    return Star(round(x) + shape[0], round(y) + shape[1], flux, shape[2], misfit, blur_error)
