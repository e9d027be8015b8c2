"""A pair's constant sources, and the systematic variance that imperfect matching leaves on them.

On the map of point-source fluxes,

    variance = 2 (fraction x core)^2 + (shift x gradient)^2
               + sum over sources of flux^2 (kernel + (wings x profile)^2)

`core` is the constant light's fine structure and `gradient` its slope. The first term counts twice: a
mismatch has the source's own shape and that of a point, in equal parts. `cores.py` measures `fraction`
and `shift`. `kernel` is the variance that the fit states for itself. `profile` is that of a star's rings
and spikes, and `wings` is how much of it a source's own surroundings still show.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from sfftcore import sliding, sources, stats
from sfftcore.detect import cores
from sfftcore.detect.score import Score
from sfftcore.image import Array, Box, add_stamp, cut
from sfftcore.kernel.fitted import Fit
from sfftcore.psf import measure
from sfftcore.psf.pointfit import PointFitter, painted, points_at

# `height` is the reference's light over its surroundings, and `flux` that of the point source with
# as much fine structure as both epochs show. `change` is the difference at the peak.
CONSTANT = np.dtype(
    [(name, float) for name in ("x", "y", "height", "flux", "noise", "change", "fraction", "shift")]
    + [("shared", float), ("left", bool)]
)
SOURCE_SIGMA, MAX_SOURCES = 10, 1500
# Detectors' zero points differ in steps, of which a smooth scale leaves this share of its own spread.
SCALE_STEPS = 0.5
# On real NIRCam mosaics a star leaves rings with a sigma of this share of its flux at one FWHM, which
# falls as the cube of the radius; and it leaves this share of its diffraction spikes.
RINGS, SPIKES = 0.15, 0.5
CORE_RINGS = 0.04  # Towards the core, the rings level off at this share.
WING_RANGE = 0.01, 4  # Of a source's own wings over those.
OWN_WINGS = 40  # So many of the brightest have theirs measured. Fainter ones follow the last half.
# The inner radii of the rings in which their size is measured.
ZONES_IN_FWHM = 2, 4.5, 7, 10, 14, 25
LONE_PEAK = 3  # Times the highest value that it leaves in its zone.
SCATTER_IN_FWHM = 12  # The side of the box in which the map's own scatter is measured.


def core(image: Array, fwhm: float) -> Array:
    """The local rms of an image's fine structure, as [y, x] in the image's unit.

    Smooth light is matched by any kernel, so only this structure can leave a residual.
    """
    fine = image - sliding.gaussian(image, 0.3 * fwhm, truncate=3)
    return np.sqrt(sliding.gaussian(fine**2, 0.6 * fwhm, truncate=3))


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


def residual_variance(
    score: Score, fit: Fit, expected: float, psf_radius: int
) -> tuple[Array, Array]:
    """The variance map, and the `CONSTANT` sources that it was fitted on.

    Parameters
    ----------
    score
        The filtered reference and difference, and the latter's noise.
    fit
        The kernel, with what is known of its errors.
    expected
        A fraction that is known beforehand, such as that of another bandpass.
    psf_radius
        The half-width of the smaller of the epochs' PSF stamps, in pixels.
    """
    flux, error, fitter = score.flux, score.error, score.templates.fitter
    fwhm = fitter.fwhm
    constant = score.reference + np.minimum(flux, 0)  # The fainter of the two epochs.
    structure = core(constant, fwhm) / np.float32(core(fitter.response, fwhm).max())
    height = score.reference - sliding.mean(score.reference, 2 * int(4 * fwhm) + 1)
    x, y = sources.peaks(height / error, SOURCE_SIGMA, int(2 * fwhm))
    x, y = x[:MAX_SOURCES], y[:MAX_SOURCES]
    found = np.zeros(len(x), CONSTANT)
    found["x"], found["y"] = x, y
    found["height"], found["flux"], found["change"] = height[y, x], structure[y, x], flux[y, x]

    of_kernel = _kernel_variance(found, fit, flux.shape)
    found["noise"] = np.sqrt(error[y, x] ** 2 + of_kernel[y, x])
    of_default_cores = (cores.PARAMETERS.star_error * structure) ** 2
    of_wings = _wings(found, flux, error**2 + of_kernel + of_default_cores, fitter, psf_radius)
    # Knots in a star's spikes are no sources.
    found = found[found["height"] > SOURCE_SIGMA * found["noise"]]
    if not len(found):
        return of_kernel + of_wings + of_default_cores, found

    cores.fit_cores(found, height + np.minimum(flux, 0), flux, fitter, expected)
    found["fraction"] = np.hypot(found["fraction"], SCALE_STEPS * _scale_spread(found, fit))
    step = int(2 * fwhm)
    mesh = np.mgrid[: flux.shape[0] : step, : flux.shape[1] : step] + (step - 1) / 2
    nearest = KDTree(np.column_stack([found["y"], found["x"]])).query(mesh.transpose(1, 2, 0))[1]
    fraction = stats.enlarged(found["fraction"][nearest], step, flux.shape)
    shift = stats.enlarged(found["shift"][nearest], step, flux.shape)
    # On blank sky the structure is the images' own noise, which leaves no residual.
    power = np.maximum(structure**2 - 3 * error**2, 0)
    of_shifts = (shift * np.hypot(*np.gradient(constant))) ** 2
    return of_kernel + mismatch_variance(fraction, power) + of_shifts + of_wings, found


def mismatch_variance(fraction: Array, squared_core: Array) -> Array:
    """The first term of the equation at the top."""
    return 2 * fraction**2 * squared_core


def _kernel_variance(found: Array, fit: Fit, shape: tuple[int, ...]) -> Array:
    """The map of what the kernel's own errors leave around these sources."""
    variance = np.zeros(shape, np.float32)
    if fit.flux_variance is not None:
        for source in found:
            box = Box.around(source["x"], source["y"], len(fit.flux_variance) // 2)
            add_stamp(variance, source["flux"] ** 2 * fit.flux_variance, box)
    return variance


def _scale_spread(found: Array, fit: Fit) -> float:
    """The rms by which the kernel's sum differs among these sources, as a share of it."""
    scales = fit.kernel.at(found["x"], found["y"]).sum(axis=(1, 2))
    return float(scales.std() / scales.mean())


def _wings(found: Array, flux: Array, known: Array, fitter: PointFitter, psf_radius: int) -> Array:
    """The variance of the sources' rings and spikes, at the sizes that their residuals show.

    The brightest come first, and their wings are added to the `noise` of those that lie in them.
    """
    variance = np.zeros(flux.shape, np.float32)
    profile, zones = _profile_and_zones(fitter, psf_radius)
    radii = reach_of(profile, np.median(stats.sample(known)) / (found["flux"] * WING_RANGE[1]) ** 2)
    measured: list[Array] = []
    for n in np.argsort(-found["flux"]):
        source, radius = found[n], int(radii[n])
        source["noise"] = np.sqrt(
            source["noise"] ** 2 + variance[int(source["y"]), int(source["x"])]
        )
        if radius < 2 * fitter.fwhm or source["height"] < SOURCE_SIGMA * source["noise"]:
            continue
        box, zone = Box.around(source["x"], source["y"], radius), measure.core(zones, radius)
        usual = source["flux"] ** 2 * measure.core(profile, radius)
        if len(measured) < OWN_WINGS:
            other = cut(known, box, np.nan) + cut(variance, box)
            residual = _without_lone_points(cut(flux, box), zone, fitter)
            measured.append(sizes := _zone_sizes(residual, usual, other, zone))
        else:
            sizes = np.median(measured[OWN_WINGS // 2 :], axis=0)
        add_stamp(variance, usual * sizes[zone.clip(0)], box)
    return variance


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
    rings = measure.core(rings, radius) * (distance - 0.5).clip(0, 1)  # The core has its own terms.
    zones = np.digitize(distance, ZONES_IN_FWHM) - 1
    outside_stamp = in_known_radii > 1
    return rings + spikes, zones + outside_stamp


def _without_lone_points(residual: Array, zone: Array, fitter: PointFitter) -> Array:
    """A stamp of the map of fluxes, less each point source that stands far above the rest of its `zone`.

    A mismatch leaves many speckles. One peak may be a change, which must not raise its own error. It has
    rings of its own on this map, which reach into the other zones, so it is subtracted and not masked.
    """
    for k in np.unique(zone):
        height = abs(residual)
        is_peak = height == sliding.maximum(height, 3)
        y, x = np.divmod([np.argmax(height * is_peak * (zone == k))], len(zone))
        point = points_at(residual, x, y)
        left = painted(residual.copy(), point, fitter.on_map, -1)
        if abs(point["flux"]) > LONE_PEAK * abs(left[zone == k]).max():
            residual = left
    return residual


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


def excess_scatter(significance: Array, fwhm: float) -> Array:
    """The factor, from 1 up, by which a map without its sources scatters more than its errors say.

    It takes in whatever the model has no term for, such as wisps or a star past the frame's edge.
    """
    step = max(int(fwhm), 1)
    squares, side = (
        significance[::step, ::step] ** 2,
        2 * int(SCATTER_IN_FWHM * fwhm / step / 2) + 1,
    )
    share = np.maximum(ndimage.uniform_filter(np.float32(np.isfinite(squares)), side), 0.1)
    factor, squares = np.ones(squares.shape, np.float32), np.nan_to_num(squares)
    for _ in range(3):
        clipped = ndimage.uniform_filter(np.minimum(squares, 16 * factor), side) / share
        factor = np.maximum(clipped - 0.5, 1)  # Plain noise gives 1 +- 0.17.
    return stats.enlarged(np.sqrt(factor), step, significance.shape)
