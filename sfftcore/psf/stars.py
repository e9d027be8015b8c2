"""Finds an image's stars, and corrects a PSF's core with their stack."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from sfftcore import stats
from sfftcore.image import Array, Box, Sectioned, add_stamp
from sfftcore.psf import measure

MIN_STARS = 3  # Fewer cannot be told from compact galaxies.
PEAK_SIGMA = 15
MIN_RADIUS = 0.9  # Half-light radii of stars: in pixels, and over the FWHM of a known PSF.
MIN_RADIUS_IN_FWHM, MAX_RADIUS_IN_FWHM = 0.4, 1.1
RADIUS_RATIO = 1.4  # Over the most compact sources' radius, the largest that a star can have.
MAX_TRIED = 150
RADIUS_IN_FWHM = 5
HALO_IN_CORES, HALO_RINGS, HALO_STARS = 4, 8, 5
HALO_PRIOR = 0.03  # Of the flux: how wrong a model's halo is expected to be.
MODEL_ERROR = 0.05  # Of each pixel, so that the fit follows the whole core and not the peak alone.
# Blur is an added variance, in units of the variance of the starting PSF's core.
BLUR_RANGE = (-0.35, 1.2)
LOCUS_WIDTH = 0.12  # Stars agree in blur to this; galaxies scatter over far more.
MAX_MISFIT = 0.15  # Root of the residual's share of the stamp's power.


@dataclass(frozen=True)
class Star:
    blur: float
    profile: Array  # Centred, over the starting PSF's normalisation within the stamp.
    variance: float  # Of a pixel of `profile`.
    x: float
    y: float
    flux: float


def from_catalog(psf: Array | None, image: Sectioned, catalog: Array) -> tuple[Array | None, int]:
    """As `refine`, on the most compact of the catalogue's bright sources."""
    bright = catalog[catalog["peak"] > PEAK_SIGMA]
    # Cosmic rays and hot pixels are smaller than any star, and must not set the stars' size.
    least = MIN_RADIUS if psf is None else MIN_RADIUS_IN_FWHM * measure.fwhm(psf)
    bright = bright[bright["radius"] > least]
    if len(bright) < MIN_STARS:
        return psf, 0
    smallest = np.sort(bright["radius"])[MIN_STARS - 1]
    largest = RADIUS_RATIO * smallest
    if psf is not None:
        largest = max(largest, MAX_RADIUS_IN_FWHM * measure.fwhm(psf))
    compact = bright[bright["radius"] < largest]
    start = moffat(1.45 * smallest) if psf is None else psf
    refined, count = refine(start, image, compact["x"], compact["y"])
    return refined if count else psf, count


def refine(psf: Array, image: Sectioned, x: Array, y: Array) -> tuple[Array, int]:
    """`psf` with its core taken from the stars among these sources, and how many there were.

    The sources come brightest first. With too few stars, `psf` is returned as it is.
    """
    width = measure.fwhm(psf)
    radius = int(np.ceil(RADIUS_IN_FWHM * width))
    start = measure.core(psf, radius)
    fits = (_fit(start, width, image, *place) for place in zip(x[:MAX_TRIED], y, strict=False))
    stars = _locus([star for star in fits if star])
    if not stars:
        return psf, 0
    blur = float(np.median([star.blur for star in stars]))
    smooth = _changed(psf, blur * (width / measure.FWHM_PER_SIGMA) ** 2)
    expected = measure.core(smooth, radius)
    # No star counts for more than its PSF's difference from its neighbours' allows.
    noise = np.array([star.variance for star in stars])[:, None, None]
    weights = 1 / (noise + (MODEL_ERROR * expected) ** 2)
    profiles = np.array([star.profile for star in stars])
    weights *= (profiles - np.median(profiles, axis=0)) ** 2 * weights < 4**2
    total = np.maximum(weights.sum(axis=0), 1e-30)
    residual = (weights * (profiles - expected)).sum(axis=0) / total
    scatter = (weights**2 * noise).sum(axis=0) / total**2
    # Ring by ring, keep the share of the residual that is not noise.
    ring = measure.radii(expected.shape).round().astype(int)
    power, floor = (np.bincount(ring.ravel(), values.ravel()) for values in (residual**2, scatter))
    keep = np.clip(1 - 2 * floor / np.maximum(power, 1e-300), 0, 1)[ring]
    residual *= keep * np.clip(3 * (1 - ring / radius), 0, 1)
    add_stamp(smooth, residual, Box.around(len(psf) // 2, len(psf) // 2, radius))
    smooth += _halo(smooth, image, stars, radius)
    return smooth / smooth.sum(), len(stars)


def _halo(psf: Array, image: Sectioned, stars: list[Star], core_radius: int) -> Array:
    """The round, scattered light that the stars have beyond `psf`'s.

    It is too faint to matter in any pixel, but holds some percent of the flux.
    """
    radius = min(HALO_IN_CORES * core_radius, len(psf) // 2)
    if radius < 2 * core_radius:
        return np.zeros(psf.shape)
    edges = np.geomspace(0.9 * core_radius, radius, HALO_RINGS + 1)
    ring, expected = (
        np.digitize(measure.radii((2 * radius + 1,) * 2), edges),
        measure.core(psf, radius),
    )
    distance = measure.radii(expected.shape).round().astype(int)
    spikes = ndimage.maximum(expected, distance, np.arange(distance.max() + 1))[distance]
    profiles = []
    for star in sorted(stars, key=lambda star: -star.flux)[: max(HALO_STARS, len(stars) // 3)]:
        stamp = image.read(Box.around(star.x, star.y, radius))[0] / star.flux
        excess = ndimage.uniform_filter(np.nan_to_num(stamp - expected), 3)
        # Means, since spikes hold much of a ring's light. What outshines any spike is a neighbour.
        neighbours = excess > 4 * stats.width(excess) + 2 * spikes
        clear = np.isfinite(stamp) & ~ndimage.maximum_filter(neighbours, core_radius)
        rings = [(stamp - expected)[clear & (ring == n + 1)] for n in range(HALO_RINGS)]
        if all(values.size for values in rings):
            levels = np.array([values.mean() for values in rings])
            profiles.append(levels - levels[-1])  # The outermost ring is the star's sky.
    middles = np.sqrt(edges[1:] * edges[:-1])
    halos = [np.interp(measure.radii(psf.shape), middles, levels) for levels in profiles]
    if len(halos) < MIN_STARS:
        return np.zeros(psf.shape)
    # Neighbours and sky errors differ from star to star; only what the stars agree on is the PSF's.
    error = stats.width(np.array([halo.sum() for halo in halos])) / np.sqrt(len(halos))
    return np.median(halos, axis=0) / (1 + (error / HALO_PRIOR) ** 2)


def moffat(fwhm: float) -> Array:
    """A starting PSF for a telescope that has no model."""
    radius = measure.radii((2 * int(8 * fwhm) + 1,) * 2)
    profile = (1 + (2 ** (1 / 3) - 1) * (2 * radius / fwhm) ** 2) ** -3
    return profile / profile.sum()


def _changed(stamp: Array, variance: float, dx: float = 0, dy: float = 0) -> Array:
    """The stamp moved, and blurred by a Gaussian, or sharpened where `variance` is negative."""
    ky = 2 * np.pi * np.fft.fftfreq(stamp.shape[0])[:, None]
    kx = 2 * np.pi * np.fft.rfftfreq(stamp.shape[1])
    exponent = -0.5 * variance * (kx**2 + ky**2)
    # Sharpening saturates, so that it cannot raise the modes past the diffraction limit.
    gain = np.exp(exponent) if variance >= 0 else 2 - np.exp(-exponent)
    return np.fft.irfft2(
        np.fft.rfft2(stamp) * gain * np.exp(-1j * (kx * dx + ky * dy)), stamp.shape
    )


def _fit(start: Array, width: float, image: Sectioned, x: float, y: float) -> Star | None:
    radius = len(start) // 2
    stamp, error = image.read(Box.around(x, y, radius))
    if not (np.isfinite(stamp).all() and np.isfinite(error).all()):
        return None
    distance = measure.radii(stamp.shape)
    inner = distance <= 0.7 * radius
    guess = stamp[inner].sum() / start[inner].sum()
    if not guess > 0:
        return None
    stamp, error = stamp / guess, error / guess
    sigma = np.hypot(error, MODEL_ERROR * np.maximum(start, 0.05 * start.max()))
    unit = (width / measure.FWHM_PER_SIGMA) ** 2

    def model(p: Array) -> Array:
        return p[0] * _changed(start, p[1] * unit, p[2], p[3]) + p[4] * start.max()

    first = [1, 0.1, x - round(x), y - round(y), 0]
    p = least_squares(lambda p: ((stamp - model(p)) / sigma).ravel(), first, max_nfev=15).x
    misfit = np.sqrt(((stamp - model(p)) ** 2).sum() / (stamp**2).sum())
    if not (BLUR_RANGE[0] < p[1] < BLUR_RANGE[1] and misfit < MAX_MISFIT and p[0] > 0):
        return None
    profile = _changed(stamp, 0, -p[2], -p[3])
    fitted = _changed(start, p[1] * unit)
    profile -= np.median((profile - p[0] * fitted)[distance > 0.9 * radius])
    flux = profile[inner].sum() / fitted[inner].sum()
    variance = float(np.median(error) / flux) ** 2
    return Star(p[1], profile / flux, variance, round(x) + p[2], round(y) + p[3], flux * guess)


def _locus(fits: list[Star]) -> list[Star]:
    """The sharpest group that agrees in blur. Nothing real is sharper than a star."""
    fits = sorted(fits, key=lambda star: star.blur)
    blur = np.array([star.blur for star in fits])
    # One artefact, or a few among many, may be sharper still.
    for first in range(min(len(fits), 2 + len(fits) // 10)):
        group = (blur >= blur[first]) & (blur <= blur[first] + LOCUS_WIDTH)
        if group.sum() >= MIN_STARS:
            near = abs(blur - np.median(blur[group])) <= LOCUS_WIDTH
            return [star for star, keep in zip(fits, near, strict=True) if keep]
    return []
