"""Holds fitted fluxes against a plain aperture on the aligned images, which needs no kernel."""

import numpy as np

from sfftcore import stats
from sfftcore.fourier import Movable
from sfftcore.image import Array, Pair
from sfftcore.psf import measure
from sfftcore.records import DifferenceRecord

BRIGHT_SIGMA = 20  # An aperture is too noisy to check a fainter flux.
APERTURE_IN_FWHM, SKY_IN_FWHM = 3, 7
HOST_ERROR = 0.03  # Of the constant light in an aperture: what two unmatched PSFs leave of it.


def aperture_light(image: Array, sources: Array, fwhm: float) -> tuple[Array, Array]:
    """The light in each source's aperture over the sky around it, and the error of that."""
    stamps = stats.stamps(image, sources["x"], sources["y"], int(SKY_IN_FWHM * fwhm), np.nan)
    distance = measure.radii(stamps.shape[1:]) / fwhm
    inside, around = (
        distance < APERTURE_IN_FWHM,
        (distance > APERTURE_IN_FWHM + 1) & (distance < SKY_IN_FWHM),
    )
    level = stats.cell_quantile(stamps[:, around], 0.5)
    sigma = stats.cell_quantile(abs(stamps[:, around] - level[:, None]), 0.5) / stats.MEDIAN_SIZE
    # Drizzled pixels are correlated, which about doubles the noise of a sum.
    noise = 2 * sigma * np.sqrt(inside.sum())
    return np.nansum(stamps[:, inside] - level[:, None], axis=1), noise


def _scatter_around(image: Array, sources: Array, fwhm: float) -> Array:
    """The error of each source's aperture, from a ring of like ones around it.

    A neighbour's spikes turn between the epochs, and one that crosses the source crosses this ring too.
    So the light swings around the ring, and its error is the amplitude over the root of two.
    """
    lights = []
    for offset in 2 * APERTURE_IN_FWHM * fwhm * np.exp(2j * np.pi * np.arange(12) / 12):
        beside = sources.copy()
        beside["x"] += offset.real
        beside["y"] += offset.imag
        lights.append(aperture_light(image, beside, fwhm)[0])
    return np.max(np.abs(lights), axis=0) / np.sqrt(2)


def systematic_errors(
    pair: Pair, psf: Array, sources: Array, count: int, record: DifferenceRecord
) -> Array:
    """`flux_sys` of the first `count` of the `sources`, which the others lie around.

    It is the pair's usual share of each flux, or more if an aperture on science - scale x reference
    disagrees by more, beyond twice the aperture's own error.
    """
    own, fwhm = (
        sources[:count],
        max(measure.fwhm(each.psf) for each in (pair.reference, pair.science)),
    )
    errors = abs(record.flux_sys_fraction * own["flux"])
    if not (bright := abs(own["flux"]) > BRIGHT_SIGMA * own["flux_err"]).any():
        return errors
    left = pair.science.image - np.float32(record.photometric_scale) * pair.reference.image
    stamp = Movable(measure.core(psf, int(2 * SKY_IN_FWHM * fwhm))[None])
    for source in sources:
        stamp.add_to(left, source["x"], source["y"], -source["flux"][None])
    excess, noise = aperture_light(left, own[bright], fwhm)
    noise = np.fmax(noise, _scatter_around(left, own[bright], fwhm))
    host = aperture_light(pair.constant_light, own[bright], fwhm)[0]
    # A drift of the mirror moves more of a host's light out of the aperture. The kernel knows how much.
    moved = record.photometric_scale - (record.point_scale or record.photometric_scale)
    host_error = np.hypot(HOST_ERROR, moved) * host
    unexplained = np.fmax(excess**2 - 4 * (noise**2 + host_error**2), 0)
    held = psf[measure.radii(psf.shape) < APERTURE_IN_FWHM * fwhm].sum()
    errors[bright] = np.maximum(errors[bright], np.sqrt(unexplained) / held)
    return errors
