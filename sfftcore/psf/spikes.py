"""What the stars' diffraction spikes tell: how far the wings reach, and which roll covers a place.

No sky, halo or host can mimic a spike, so these hold where a sum of the wings' light would not.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from sfftcore.image import Array, Box, Sectioned, Shape
from sfftcore.psf import measure
from sfftcore.psf.stars import Star
from sfftcore.psfmap import PsfMap, mesh_points

EDGES_IN_FWHM = np.r_[4, np.geomspace(10, 40, 11)]  # Of the rings in which spikes are measured.
MAX_STARS, FAINTEST = 40, 0.15  # For the wings: how many, and their flux over the brightest's.
SPIKE_ERROR = 0.25  # How far a real spike may be from the model's in a ring, as a share of it.
# Before the stars are seen: that the wings end, in an image of unknown origin and in one from an
# observatory's own pipeline; and that the roll is wrong.
END_ODDS, CALIBRATED_END_ODDS, WRONG_ROLL = 0.5, 0.02, 0.05
SHARE_IN_FWHM = (2, 14)  # The ring that tells rolls apart.
SHARE_PRIOR = 0.4  # How far a roll's share at a star may be from its share of the whole mosaic.


def _detail(stamp: Array, fwhm: float) -> Array:
    known, width = np.isfinite(stamp), 2 * int(1.5 * fwhm) + 1
    values = np.where(known, stamp, 0).astype(np.float32)
    share = ndimage.uniform_filter(known.astype(np.float32), width)
    return np.where(known, values - ndimage.uniform_filter(values, width) / (share + 1e-6), 0)


def _template(psf: Array, radius: int, fwhm: float) -> Array:
    """The PSF's detail, less what is round."""
    detail = _detail(measure.core(psf, radius), fwhm)
    ring = (2 * measure.radii(detail.shape)).round().astype(int)
    means = np.bincount(ring.ravel(), detail.ravel()) / np.maximum(np.bincount(ring.ravel()), 1)
    return (detail - means[ring]).astype(np.float32)


def _observed(star: Star, image: Sectioned, radius: int, fwhm: float) -> tuple[Array, Array, float]:
    """A star's detail over its flux, where it is known, and its variance."""
    stamp, error = np.array(image.read(Box.around(star.x, star.y, radius))) / np.float32(star.flux)
    known = np.isfinite(stamp)
    return _detail(stamp, fwhm), known, float(np.median(error[known][::7])) ** 2


def _weights(residual: Array, spikes: Array, variance: float, fwhm: float) -> Array:
    """Low on neighbours. Drizzling makes about two pixels share their noise."""
    local = ndimage.uniform_filter(residual**2, 2 * int(fwhm) + 1)
    return 1 / (np.maximum(local, variance) + (SPIKE_ERROR * spikes) ** 2) / 2


def checked_wings(
    psfs: PsfMap,
    enclosed: float,
    fwhm: float,
    stars: list[Star],
    image: Sectioned,
    calibrated: bool,
) -> tuple[PsfMap, float, float]:
    """A model with its wings as far as they reach; its `enclosed` share; and the flux's error.

    A telescope's wings have no end, but those of a simulated image end with its stamp. Each ring
    counts by the chance that they reach it, so where no star tells, the error allows for both.
    """
    edges, end = EDGES_IN_FWHM * fwhm, CALIBRATED_END_ODDS if calibrated else END_ODDS
    edges = edges[edges <= psfs.stamps.shape[-1] // 2]
    if len(edges) < 3:
        return psfs, enclosed, (1 - enclosed) * end**0.5
    # Row n: spikes in the first n rings. With none, the roll is wrong and they tell nothing.
    count = len(edges) - 1
    present = np.tri(count + 1, count, -1)
    odds = np.r_[WRONG_ROLL, np.full(count - 1, end / (count - 1)), 1 - end - WRONG_ROLL]
    if stars:
        strength, noise = _strengths(psfs, fwhm, stars, image, edges)
        variance = noise + (SPIKE_ERROR * np.maximum(present, 0.5)) ** 2
        misfit = ((strength - present) ** 2 / variance + np.log(variance)).sum(axis=1)
        odds *= np.exp((misfit.min() - misfit) / 2)
    reach = (1 - np.cumsum(odds[1:-1]) / odds.sum()).clip(0, 1)
    doubt = np.sqrt(reach * (1 - reach))
    mean = np.tensordot(psfs.weights.mean(axis=(1, 2)), psfs.stamps, 1)
    distance, knots = measure.radii(mean.shape), [edges[1] - fwhm, *edges[1:-1]]
    factor, unsure = (
        np.interp(distance, knots, [1, *reach]),
        np.interp(distance, knots, [0, *doubt]),
    )
    held = float((mean * factor).sum())
    total = enclosed * held + (1 - enclosed) * reach[-1]
    error = abs(enclosed * (mean * unsure).sum() + (1 - enclosed) * doubt[-1]) / total
    return replace(psfs, stamps=psfs.stamps * factor / held), enclosed * held / total, error


def _strengths(
    psfs: PsfMap, fwhm: float, stars: list[Star], image: Sectioned, edges: Array
) -> tuple[Array, Array]:
    """The stars' spikes over the model's in each ring, and the variance of that."""
    radius, count = int(edges[-1]), len(edges) - 1
    ring = np.digitize(measure.radii((2 * radius + 1,) * 2), edges)
    stars = sorted(stars, key=lambda star: -star.flux)[:MAX_STARS]
    stars = [star for star in stars if star.flux > FAINTEST * stars[0].flux]
    templates = np.array([_template(stamp, radius, fwhm) for stamp in psfs.stamps])
    spikes = [np.tensordot(psfs.weights_at(star.x, star.y), templates, 1) for star in stars]
    seen, strength = [_observed(star, image, radius, fwhm) for star in stars], np.full(count, 0.5)
    for _ in range(3):
        power, side = np.full(count, 1e-9), np.zeros(count)
        factor = np.r_[1, strength.clip(0, 1.5), 0].astype(np.float32)[ring]
        for (detail, known, variance), own in zip(seen, spikes, strict=True):
            weighted = known * own * _weights(detail - factor * own, own, variance, fwhm)
            power += np.bincount(ring.ravel(), (weighted * own).ravel())[1 : count + 1]
            side += np.bincount(ring.ravel(), (weighted * detail).ravel())[1 : count + 1]
        strength = side / power
    return strength, 1 / power


def roll_shares(
    psfs: PsfMap, fwhm: float, stars: list[Star], image: Sectioned, shape: Shape
) -> PsfMap:
    """For rolls whose places are unknown: the shares that the nearest stars' spikes show."""
    radius, usual = int(SHARE_IN_FWHM[1] * fwhm), psfs.weights[:, 0, 0]
    templates = np.array([_template(stamp, radius, fwhm) for stamp in psfs.stamps])
    outside = measure.radii(templates.shape[1:]) > SHARE_IN_FWHM[0] * fwhm
    (x, y), prior = mesh_points(shape), np.eye(len(usual)) / SHARE_PRIOR**2
    total, pull = np.zeros((len(usual), *x.shape)), np.zeros(x.shape)
    for star in stars:
        (detail, known, variance), shares = _observed(star, image, radius, fwhm), usual
        for _ in range(2):
            left = detail - np.tensordot(shares, templates, 1)
            weight = known * outside * _weights(left, abs(templates).max(axis=0), variance, fwhm)
            normal = np.tensordot(templates * weight, templates, ((1, 2), (1, 2)))
            side = np.tensordot(templates * weight, detail, 2)
            shares = np.maximum(np.linalg.solve(normal + prior, side + prior @ usual), 0.01)
        trust = 1 - np.trace(np.linalg.solve(normal + prior, prior)) / len(usual)
        weight = trust**2 * (np.hypot(x - star.x, y - star.y) + radius) ** -4 + 1e-300
        total, pull = total + np.multiply.outer(shares / shares.sum(), weight), pull + weight
    return PsfMap(psfs.stamps, total / pull)
