"""Corrects a PSF by the image's stars: its width, its rings, its wings and its change with place."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from sfftcore import stats
from sfftcore.image import Array, Box, Sectioned, Shape, add_stamp
from sfftcore.psf import measure
from sfftcore.psf.modes import COUNT, Modes, combine
from sfftcore.psf.stars import MIN_STARS, MODEL_ERROR, Star, blur_trend
from sfftcore.psfmap import PsfMap, mesh_points

STEPS = 4
SHARPEST = -0.3  # No telescope beats its model by more. A lone source that does is a cosmic ray.
PIXELS_IN_FWHM = 5  # The radius to which the stack corrects each pixel.
CLIP_SIGMA = 4
COLOUR_ERROR = 0.005  # Of the flux: a transient's spectrum is not the stars'.
SPIKES_IN_FWHM = (6, 16, 40)  # Edges of the two rings in which the spikes' strength is measured.
SPIKE_STARS = 12
SPIKE_PRIOR = 0.4  # How far the outer spikes may be from the model's, relative to the inner ones.
SHARE_PRIOR = 0.4  # Likewise a roll's share at a star, from its share of the whole mosaic.


@dataclass(frozen=True)
class Refined:
    psfs: PsfMap
    kept: float  # The light on the stamp, over what the starting PSF's held.
    error: float  # Of a fitted flux, as a share of it.


def refine(
    psfs: PsfMap, modes: Modes, stars: list[Star], prior: float, shape: Shape
) -> Refined | None:
    """None if what was taken for a lone star cannot be one. `prior` is as for `modes.combine`."""
    radius, amounts = len(stars[0].profile) // 2, np.zeros(COUNT)
    starts = np.array([measure.core(psfs.at(star.x, star.y), 2 * radius) for star in stars])
    size = scipy.fft.next_fast_len(6 * radius, real=True)
    shapes, transfers = modes.on(size), scipy.fft.rfft2(starts.astype(np.float32), (size, size))
    distance, inside = measure.radii(stars[0].profile.shape), slice(radius, 3 * radius + 1)
    for _ in range(STEPS):
        gains = np.exp(-np.tensordot(amounts, shapes, 1)) * np.array(
            [np.ones_like(shapes[0]), *-shapes]
        )
        evidence, residuals = [], []
        for star, transfer in zip(stars, transfers, strict=True):
            if not residuals or len(psfs.stamps) > 1:
                columns = scipy.fft.irfft2(transfer * gains.astype(np.float32), (size, size))[
                    :, inside, inside
                ]
            noise = np.where(distance < modes.fwhm, star.variance, star.smooth_variance)
            normal, side, residual = _evidence(
                star.profile, noise + (MODEL_ERROR * columns[0]) ** 2, columns
            )
            evidence.append((normal, side))
            residuals.append(residual)
        amounts, covariance = combine(evidence, amounts, prior)
    if len(stars) < MIN_STARS and amounts.sum() < SHARPEST:
        return None
    stamps, weight_map, error = (
        modes.applied(psfs.stamps, amounts),
        psfs.weights,
        covariance.sum() ** 0.5,
    )
    if len(stars) >= MIN_STARS:
        patch = _stacked(np.array(residuals), stars, columns[0], modes.fwhm)
        for stamp in stamps[stamps.sum(axis=(1, 2)) > 0.5]:  # The others are changes, of zero sum.
            add_stamp(stamp, patch, Box.around(len(stamp) // 2, len(stamp) // 2, radius))
    mean = np.tensordot(weight_map.mean(axis=(1, 2)), stamps, 1)
    trend = blur_trend(stars)
    if trend[1:].any():
        x, y = np.array([(star.x, star.y) for star in stars]).T
        at_stars, everywhere = (
            trend[1] * a + trend[2] * b for a, b in ((x, y), mesh_points(shape))
        )
        blur = np.clip(everywhere, at_stars.min(), at_stars.max()) - at_stars.mean()
        step = 0.01
        change = (modes.applied(mean, step * np.eye(COUNT)[0]) - mean) / step
        stamps = np.concatenate([stamps, [change]])
        weight_map = np.concatenate(
            [np.broadcast_to(weight_map, (len(weight_map), *blur.shape)), [blur]]
        )
    scatter = np.std([star.blur - trend @ (1, star.x, star.y) for star in stars])
    error = float(np.sqrt(error**2 + scatter**2 / len(stars) + COLOUR_ERROR**2))
    return Refined(PsfMap(stamps / mean.sum(), weight_map), float(mean.sum()), error)


def _evidence(profile: Array, variance: Array, columns: Array) -> tuple[Array, Array, Array]:
    """A star's normal equations for the modes, with its flux and sky left free; and its residual."""
    known = np.isfinite(profile)
    root = variance[known] ** -0.5
    free = np.column_stack([columns[0][known], np.ones(known.sum())]) * root[:, None]
    wanted = np.column_stack([*columns[1:, known], profile[known]]) * root[:, None]
    fitted = np.linalg.solve(free.T @ free, free.T @ wanted)
    left, (flux, sky) = wanted - free @ fitted, fitted[:, -1]
    products = left.T @ left
    return (
        products[:-1, :-1] * flux**2,
        products[:-1, -1] * flux,
        (profile - sky) / flux - columns[0],
    )


def _stacked(residuals: Array, stars: list[Star], psf: Array, fwhm: float) -> Array:
    """What the stars' residuals share, without the part of it that would change a flux."""
    # No star counts for more than its PSF's difference from its neighbours' allows.
    noise = np.array([star.variance for star in stars])[:, None, None]
    weights = np.isfinite(residuals) / (noise + (MODEL_ERROR * psf) ** 2)
    usual = stats.cell_quantile(residuals.transpose(1, 2, 0), 0.5)
    weights *= (residuals - usual) ** 2 * weights < CLIP_SIGMA**2
    total = weights.sum(axis=0) + 1e-9 / noise.max()
    stack = (weights * np.nan_to_num(residuals)).sum(axis=0) / total
    # Ring by ring, keep the share of the stack that is not noise.
    ring, variance = (
        measure.radii(stack.shape).round().astype(int),
        (weights**2 * noise).sum(axis=0) / total**2,
    )
    power, floor = (np.bincount(ring.ravel(), values.ravel()) for values in (stack**2, variance))
    window = np.clip(3 * (1 - ring / (PIXELS_IN_FWHM * fwhm)), 0, 1)
    stack *= np.clip(1 - 2 * floor / np.maximum(power, 1e-300), 0, 1)[ring] * window
    return stack - window * stack.sum() / window.sum()


def _spikes(stamps: Array, radius: int) -> Array:
    """The stamps less their mean in each ring: what no sky or halo can mimic."""
    stamps = np.array([measure.core(stamp, radius) for stamp in stamps])
    ring = measure.radii(stamps.shape[1:]).round().astype(int)
    means = [
        np.bincount(ring.ravel(), stamp.ravel()) / np.bincount(ring.ravel()) for stamp in stamps
    ]
    return stamps - np.array(means)[:, ring]


def _fit_spikes(templates: Array, star: Star, image: Sectioned, use: Array) -> tuple[Array, Array]:
    """The normal equations for the templates' amounts, in units of the star's flux."""
    radius = templates.shape[-1] // 2
    stamp = image.read(Box.around(star.x, star.y, radius))[0] / star.flux
    use = use & np.isfinite(stamp)
    if use.sum() < 100:
        return np.zeros((len(templates),) * 2), np.zeros(len(templates))
    values, design = stamp[use] - np.median(stamp[use]), templates[:, use]
    noise = stats.width(values) ** 2
    clear = values**2 < CLIP_SIGMA**2 * (noise + (design**2).max(axis=0))  # Not a neighbour.
    design = design[:, clear] - design[:, clear].mean(axis=1, keepdims=True)
    weighted = design / (noise + (design**2).max(axis=0)) / 4  # Four pixels share their noise.
    return weighted @ design.T, weighted @ values[clear]


def outer_wings(psfs: PsfMap, fwhm: float, stars: list[Star], image: Sectioned) -> Array:
    """A factor for each pixel of the stamp, from how far the stars' spikes reach."""
    near, middle, far = (edge * fwhm for edge in SPIKES_IN_FWHM)
    radius = int(min(far, psfs.stamps.shape[-1] // 2))
    distance, strength, error = measure.radii((2 * radius + 1,) * 2), [], []
    brightest = sorted(stars, key=lambda star: -star.flux)[:SPIKE_STARS]
    templates = [_spikes(psfs.at(star.x, star.y)[None], radius) for star in brightest]
    for low, high in ((near, middle), (middle, radius)):
        ring = (distance > low) & (distance <= high)
        fits = [
            _fit_spikes(t, star, image, ring) for t, star in zip(templates, brightest, strict=True)
        ]
        power, side = (sum(fit[n].item() for fit in fits) for n in (0, 1))
        strength.append(side / (power or np.inf))
        error.append((power or 1e-12) ** -0.5)
    factor = 1.0
    if strength[0] > max(0.5, 3 * error[0]):  # Or the roll is wrong, and the spikes are elsewhere.
        trust = 1 / (1 + (error[1] / strength[0] / SPIKE_PRIOR) ** 2)
        factor += trust * (min(max(strength[1] / strength[0], 0), 2) - 1)
    outside = np.clip((measure.radii(psfs.stamps.shape[1:]) - middle) / fwhm + 0.5, 0, 1)
    return 1 + (factor - 1) * outside


def roll_shares(
    psfs: PsfMap, fwhm: float, stars: list[Star], image: Sectioned, shape: Shape
) -> PsfMap:
    """For rolls whose places are unknown: the shares that the nearest stars' spikes show."""
    radius, usual = int(SPIKES_IN_FWHM[1] * fwhm), psfs.weights[:, 0, 0]
    templates, distance = _spikes(psfs.stamps, radius), measure.radii((2 * radius + 1,) * 2)
    (x, y), prior = mesh_points(shape), np.eye(len(usual)) / SHARE_PRIOR**2
    total, pull = np.zeros((len(usual), *x.shape)), np.zeros(x.shape)
    for star in stars:
        normal, side = _fit_spikes(templates, star, image, distance > 3 * fwhm)
        shares = np.maximum(np.linalg.solve(normal + prior, side + prior @ usual), 0.01)
        trust = 1 - np.trace(np.linalg.solve(normal + prior, prior)) / len(usual)
        weight = trust**2 * (np.hypot(x - star.x, y - star.y) + radius) ** -4 + 1e-300
        total, pull = total + np.multiply.outer(shares / shares.sum(), weight), pull + weight
    return PsfMap(psfs.stamps, total / pull)
