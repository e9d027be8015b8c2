"""The variance that a source's rings and spikes leave on the map of point-source fluxes.

    variance = (flux x wings x profile)^2

`profile` is what a star usually leaves. `wings` is how much of that a source's own surroundings still
show, and is measured in each of a few zones around it.
"""

import numpy as np
from scipy import ndimage

from sfftcore import sliding, stats
from sfftcore.image import Array, Box, add_stamp, cut
from sfftcore.psf import measure
from sfftcore.psf.pointfit import SOURCES, PointFitter, painted, points_at

SOURCE_SIGMA = 10  # The least height of a constant source.
# On real NIRCam mosaics a star leaves rings with a sigma of this share of its flux at one FWHM, which
# falls as the cube of the radius; and it leaves this share of its diffraction spikes.
RINGS, SPIKES = 0.15, 0.5
CORE_IN_FWHM = 0.5  # Within this radius the core's own terms hold, and no ring.
CORE_RINGS = 0.04  # Towards the core, the rings level off at this share.
WING_RANGE = 0.01, 4  # Of a source's own wings over those.
OWN_WINGS = 40  # So many of the brightest have theirs measured. Fainter ones follow the last half.
# The inner radii of the rings in which their size is measured.
ZONES_IN_FWHM = 2, 4.5, 7, 10, 14, 25
LONE_PEAK = 3  # Times the highest value that it leaves in its zone.


def wing_profiles(fitter: PointFitter) -> tuple[Array, Array]:
    """The variance around a point source of unit flux: of its rings, and of its spikes."""
    distance, psf = measure.radii(fitter.psf.shape) / fitter.fwhm, fitter.psf
    rings = RINGS / (distance**3 + RINGS / CORE_RINGS)
    spikes = sliding.gaussian(
        (SPIKES * psf / (psf**2).sum() * (distance > 4)) ** 2, fitter.fwhm / 2
    )
    return (rings**2).astype(np.float32), spikes.astype(np.float32)


def reach_of(profile: Array, levels: Array) -> Array:
    """The radii beyond which a profile of variance stays below each of these levels."""
    radius = np.maximum.outer(*[abs(np.arange(len(profile)) - len(profile) // 2)] * 2)
    highest = np.zeros(len(profile) // 2 + 1)
    np.maximum.at(highest, radius, profile)
    return np.searchsorted(-np.maximum.accumulate(highest[::-1])[::-1], -levels).clip(
        1, len(highest) - 1
    )


def measure_wings(
    found: Array, flux: Array, known: Array, fitter: PointFitter, psf_radius: int
) -> tuple[Array, Array]:
    """The variance map of these sources' wings, and each source's `noise` with the wings that it lies in.

    `flux` is the difference's map of fluxes, and `known` its variance from all else. The brightest sources
    come first.
    """
    variance, noise = np.zeros(flux.shape, np.float32), found["noise"].copy()
    profile, zones = _profile_and_zones(fitter, psf_radius)
    radii = reach_of(profile, np.median(stats.sample(known)) / (found["flux"] * WING_RANGE[1]) ** 2)
    measured: list[Array] = []
    for n in np.argsort(-found["flux"]):
        source, radius = found[n], int(radii[n])
        noise[n] = np.sqrt(noise[n] ** 2 + variance[int(source["y"]), int(source["x"])])
        if radius < 2 * fitter.fwhm or source["height"] < SOURCE_SIGMA * noise[n]:
            continue
        box, zone = Box.around(source["x"], source["y"], radius), measure.core(zones, radius)
        usual = source["flux"] ** 2 * measure.core(profile, radius)
        if len(measured) < OWN_WINGS:
            other = cut(known, box, np.nan) + cut(variance, box)
            measured.append(sizes := _zone_sizes(cut(flux, box), usual, other, zone))
        else:
            sizes = np.median(measured[OWN_WINGS // 2 :], axis=0)
        add_stamp(variance, usual * sizes[zone.clip(0)], box)
    return variance, noise


def _profile_and_zones(fitter: PointFitter, psf_radius: int) -> tuple[Array, Array]:
    """Stamps of the usual variance of a unit source's wings, and of the zone that each pixel lies in.

    Spikes go on where the PSF's stamp ends. Their light falls as the square of the distance, and their
    variance as its fourth power. So out to at least twice `psf_radius`, at an offset r from the source,

        spikes(r) = spikes(r / enlargement) / enlargement^4

    where `enlargement` is the least of 1, 2, 4, ... that brings r onto the stamp. Cross-convolution does not
    match the spikes outside the stamp, so its edge also begins a new zone.
    """
    rings, spikes = wing_profiles(fitter)
    radius = max(len(rings) // 2, 2 * psf_radius)
    offsets = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    distance = np.hypot(*offsets) / fitter.fwhm
    # The matched filter blurs the stamp's edge by about one FWHM.
    known_radius = max(psf_radius - fitter.fwhm, 1)
    in_known_radii = abs(offsets).max(axis=0) / known_radius
    enlargement = 2 ** np.ceil(np.log2(in_known_radii.clip(1)))
    on_stamp = offsets / enlargement + len(spikes) // 2
    spikes = ndimage.map_coordinates(spikes, on_stamp, order=1) / enlargement**4
    rings = measure.core(rings, radius) * (distance - CORE_IN_FWHM).clip(0, 1)
    zones = np.digitize(distance, ZONES_IN_FWHM) - 1
    outside_stamp = in_known_radii > 1
    return rings + spikes, zones + outside_stamp


def _zone_sizes(residual: Array, usual: Array, other: Array, zone: Array) -> Array:
    """In each zone around a source, its wings' variance over the `usual` one, beside any `other`."""
    # Each pixel gives the size at which its square would be a Gaussian's upper quartile.
    needed = residual**2 / 1.32 - other
    sizes = np.ones(len(ZONES_IN_FWHM) + 1)  # The edge of the PSF's stamp adds a zone.
    for k in range(zone.max() + 1):
        if (tells := (zone == k) & (usual * WING_RANGE[1] ** 2 > other)).any():
            own = usual[tells]
            weights = own**2 / (1 + (own / own.mean() / 4) ** 2)
            size = stats.weighted_quantile(needed[tells] / own, weights, 0.75)
            # What exceeds the usual wings only far from the source is a neighbour's light. So an outer
            # zone is held to the larger of 1 and the size of the zone inside it.
            sizes[k:] = min(size, max(sizes[k], 1)) if k else size
    return sizes.clip(*np.square(WING_RANGE))


def lone_points(found: Array, flux: Array, fitter: PointFitter) -> Array:
    """The `SOURCES` on and around the brightest of these, which stand far above the rest of their zone.

    A mismatch leaves many speckles, while a change leaves nothing once its own point source is taken off.
    """
    radius = int(ZONES_IN_FWHM[-1] * fitter.fwhm)
    zones = np.digitize(measure.radii((2 * radius + 1,) * 2) / fitter.fwhm, ZONES_IN_FWHM)
    residual, points = flux.copy(), np.zeros(0, SOURCES)
    for source in found[np.argsort(-found["flux"])[:OWN_WINGS]]:
        box = Box.around(source["x"], source["y"], radius)
        for k in range(len(ZONES_IN_FWHM)):
            stamp, in_zone = cut(residual, box), zones == k
            point = _highest_point(stamp, in_zone)
            left = painted(stamp.copy(), point, fitter.on_map, -1)
            if abs(point["flux"]) > LONE_PEAK * abs(left[in_zone]).max():
                point["x"] += box.x0
                point["y"] += box.y0
                painted(residual, point, fitter.on_map, -1)
                points = np.concatenate([points, point])
    return points


def _highest_point(flux: Array, allowed: Array) -> Array:
    """One row of `SOURCES`: the highest peak of either sign among the `allowed` pixels."""
    height = abs(flux)
    is_peak = height == sliding.maximum(height, 3)
    y, x = np.unravel_index([np.argmax(height * (is_peak & allowed))], flux.shape)
    return points_at(flux, x, y)
