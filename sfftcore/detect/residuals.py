"""A pair's constant sources, and the systematic variance that imperfect matching leaves on them.

On the map of point-source fluxes,

    variance = 2 (fraction x core)^2 + (shift x gradient)^2 + sum over sources of (wings x flux x profile)^2

`core` is the constant light's fine structure and `gradient` its slope. The first term counts twice: a
mismatch has the source's own shape and that of a point, in equal parts. Each source takes `fraction`
and `shift` from the others that are like it in position, brightness and sharpness, and never from
itself, so that its own change cannot hide. It takes `wings` from its own surroundings.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from sfftcore import sliding, sources, stats
from sfftcore.image import Array, Box, add_stamp, cut
from sfftcore.psf import measure
from sfftcore.psf.pointfit import PointFitter

# `height` is the reference's light over its surroundings, and `flux` that of the point source with
# as much fine structure as both epochs show. `change` is the difference at the peak.
CONSTANT = np.dtype(
    [(name, float) for name in ("x", "y", "height", "flux", "noise", "change", "fraction", "shift")]
    + [("shared", float), ("left", bool)]
)
DEBUG = {}
SOURCE_SIGMA, MAX_SOURCES = 10, 1500
# Before the pair is seen: the fraction, and the shift in pixels, of a star in a good NIRCam mosaic.
# Galaxies do not move and feel less of the PSF's finest detail, so theirs falls with their sharpness.
STAR_ERROR, PRIOR_DEX = 0.04, 0.4
TRIALS = np.logspace(-2.7, -0.3, 17)[:, None]
# Of the stars and of the galaxies: those whose core has changed, by this share of it or more. Stars
# that change together are calibration, while a point on a galaxy has a shape that no error has.
VARIABLE_SHARES, LEAST_CHANGE = (0.05, 0.3), 0.15
SPECKLE = 0.3  # Of a mismatch: the part that has the shape of neither a point nor the source.
STARLIKE = 0.9  # The sharpness, or `flux` over `height`, from which a source may be a star.
ALIKE = 200, 0.5, 0.15  # In pixels, dex of flux and sharpness.
# On real NIRCam mosaics a star leaves rings with a sigma of this share of its flux at one FWHM, which
# falls as the cube of the radius; and it leaves this share of its diffraction spikes.
RINGS, SPIKES = 0.15, 0.5
WING_RANGE = 0.1, 4  # Of a source's own wings over those.
OWN_WINGS = 40  # So many of the brightest have theirs measured. Fainter ones follow the last half.
ZONES_IN_FWHM = 2, 5, 12, 25  # The inner radii of the rings in which their size is measured.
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
    rings = RINGS / (distance**3 + RINGS / 0.04)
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
    reference: Array,
    flux: Array,
    error: Array,
    fitter: PointFitter,
    expected: float,
    of_kernel: Array | None,
) -> tuple[Array, Array]:
    """The variance map, and the `CONSTANT` sources that it was fitted on.

    `reference` and `flux` are the filtered reference and difference, and `error` is the latter's
    noise. `expected` is a fraction that is known beforehand, such as that of another bandpass.
    """
    fwhm, constant = fitter.fwhm, reference + np.minimum(flux, 0)  # The fainter of the two epochs.
    structure = core(constant, fwhm) / np.float32(core(fitter.response, fwhm).max())
    gradient = np.hypot(*np.gradient(constant))
    height = reference - sliding.mean(reference, 2 * int(4 * fwhm) + 1)
    x, y = (
        each[:MAX_SOURCES] for each in sources.peaks(height / error, SOURCE_SIGMA, int(2 * fwhm))
    )
    found = np.zeros(len(x), CONSTANT)
    found["x"], found["y"] = x, y
    for name, values in {
        "height": height,
        "flux": structure,
        "noise": error,
        "change": flux,
    }.items():
        found[name] = values[y, x]
    from_kernel = np.zeros(flux.shape, np.float32)
    if of_kernel is not None:
        for source in found:
            box = Box.around(source["x"], source["y"], len(of_kernel) // 2)
            add_stamp(from_kernel, source["flux"] ** 2 * of_kernel, box)
    known = error**2 + from_kernel + (STAR_ERROR * structure) ** 2
    wings = from_kernel + _wings(found, flux, known, fitter)
    DEBUG.update(locals())
    # The others are knots in spikes.
    found = found[found["height"] > SOURCE_SIGMA * found["noise"]]
    if not len(found):
        return wings + (STAR_ERROR * structure) ** 2, found
    _fit_cores(found, height + np.minimum(flux, 0), flux, fitter, expected)
    step = int(2 * fwhm)
    mesh = np.mgrid[: flux.shape[0] : step, : flux.shape[1] : step] + (step - 1) / 2
    nearest = KDTree(np.column_stack([found["y"], found["x"]])).query(mesh.transpose(1, 2, 0))[1]
    fraction, shift = (
        stats.enlarged(found[k][nearest], step, flux.shape) for k in ("fraction", "shift")
    )
    # On blank sky the structure is the images' own noise, which leaves no residual.
    power = np.maximum(structure**2 - 3 * error**2, 0)
    DEBUG.update(locals())
    return 2 * fraction**2 * power + (shift * gradient) ** 2 + wings, found


def _fit_cores(
    found: Array, light: Array, flux: Array, fitter: PointFitter, expected: float
) -> None:
    """Fills in each source's `fraction`, `shift` and `shared`.

    The residual is read at five points: the source's peak, and four at 1.2 FWHM around it. Its even
    part (the peak, and the ring's mean) measures `fraction`, and its odd part (the two slopes)
    measures `shift`. For each trial value t, a part is Gaussian with the covariance

        noise + t^2 x (the source's own pattern)

    or else the source has varied, and has a wider one. The log likelihoods of the sources that are
    like it, and a log-normal prior, give a source's posterior over t. It takes that posterior's mean.
    """
    step = max(round(1.2 * fitter.fwhm), 2)
    dx, dy = step * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    x, y, middle = found["x"].astype(int), found["y"].astype(int), len(fitter.response) // 2
    source, residual = (
        stats.stamps(image, x, y, step)[:, step + dy, step + dx] / found["noise"][:, None]
        for image in (light, flux)
    )
    # The map's noise is correlated as a point source's response is.
    noise = fitter.response[middle + np.subtract.outer(dy, dy), middle + np.subtract.outer(dx, dx)]
    even = np.array([[4, 0, 0, 0, 0], [0, 1, 1, 1, 1]]) / 4
    odd = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) / 2
    snr = np.maximum(found["flux"] / found["noise"], 1)
    point, shape = np.outer(snr, even @ noise[0]), source @ even.T
    slope = np.gradient(fitter.response, axis=1)[middle, middle - step] * shape[:, 0]

    def outer(vectors: Array) -> Array:
        return vectors[:, :, None] * vectors[:, None]

    def white(sizes: Array) -> Array:
        return np.multiply.outer(sizes**2, np.eye(2))

    sharpness = (snr / np.maximum(shape[:, 0], 1)).clip(0, 1)
    prior = np.hypot(np.hypot(STAR_ERROR, fitter.aliasing) * sharpness.clip(0.5) ** 2, expected)
    weights, variable = (
        _likeness(found, sharpness),
        np.where(sharpness > STARLIKE, *VARIABLE_SHARES),
    )
    for name, sums, per_unit, if_variable in (
        (
            "fraction",
            even,
            outer(shape) + outer(point) + white(SPECKLE * snr),
            outer(np.outer(np.hypot(residual[:, 0], LEAST_CHANGE * snr), even @ noise[0])),
        ),
        ("shift", odd, white(slope), white(abs(residual @ odd.T).max(axis=1))),
    ):
        values = residual @ sums.T
        covariance = sums @ noise @ sums.T + TRIALS[..., None, None] ** 2 * per_unit
        support = np.logaddexp(
            np.log(1 - variable) + _log_density(values, covariance),
            np.log(variable) + _log_density(values, covariance + if_variable),
        )
        support = support @ weights - (np.log10(TRIALS / prior) / PRIOR_DEX) ** 2 / 2
        posterior = np.exp(support - support.max(axis=0))
        found[name] = np.exp(np.log(TRIALS[:, 0]) @ posterior / posterior.sum(axis=0))
    # What alike stars have in common is calibration. On a galaxy it may be a nucleus, and tells less.
    stars = (sharpness > STARLIKE) / (shape[:, 0] ** -2 + found["fraction"] ** 2)
    change = (residual[:, 0] / np.maximum(shape[:, 0], 1)).clip(-0.5, 0.5)
    total = stars @ weights + STAR_ERROR**-2
    common = (stars * change) @ weights / total
    found["shared"] = np.where(
        common * change > 0,
        np.minimum(abs(common) - 2 / np.sqrt(total), abs(change)).clip(0) * (stars > 0),
        0,
    )


def _likeness(found: Array, sharpness: Array) -> Array:
    """[source, source]: how much one source tells of another's errors; nothing of its own."""

    def closeness(values: Array, width: float) -> Array:
        values = (values / width).astype(np.float32)
        return np.exp(-(np.subtract.outer(values, values) ** 2) / 2)

    near = closeness(found["x"], ALIKE[0]) * closeness(found["y"], ALIKE[0])
    dex = np.log10(np.maximum(found["flux"], found["noise"]))
    weights = (near + 0.2) * (closeness(dex, ALIKE[1]) + 0.1) * closeness(sharpness, ALIKE[2])
    np.fill_diagonal(weights, 0)
    weights[abs(found["change"]) > found["height"] / 2] = 0  # These are not constant.
    return weights


def _log_density(values: Array, covariance: Array) -> Array:
    """Of pairs of `values` under Gaussians with these 2 x 2 covariances, up to a constant."""
    (u, v), (a, b, c) = values.T, (covariance[..., i, j] for i, j in ((0, 0), (0, 1), (1, 1)))
    determinant = a * c - b**2
    return -((c * u**2 - 2 * b * u * v + a * v**2) / determinant + np.log(determinant)) / 2


def _wings(found: Array, flux: Array, known: Array, fitter: PointFitter) -> Array:
    """The variance of the sources' rings and spikes, at the sizes that their residuals show.

    The brightest come first, and their wings are added to the `noise` of those that lie in them.
    """
    variance, (rings, spikes) = np.zeros(flux.shape, np.float32), wing_profiles(fitter)
    distance = measure.radii(rings.shape) / fitter.fwhm
    profile = rings * (distance - 0.5).clip(0, 1) + spikes  # The core has its own terms.
    zones = np.digitize(distance, ZONES_IN_FWHM) - 1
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
            measured.append(sizes := _zone_sizes(cut(flux, box), usual, other, zone))
        else:
            sizes = np.median(measured[OWN_WINGS // 2 :], axis=0)
        add_stamp(variance, usual * sizes[zone.clip(0)], box)
    return variance


def _zone_sizes(residual: Array, usual: Array, other: Array, zone: Array) -> Array:
    """In each zone around a source, its wings' variance over the `usual` one, beside any `other`."""
    # Each pixel gives the size at which its square would be a Gaussian's upper quartile.
    needed, sizes = residual**2 / 1.32 - other, np.ones(len(ZONES_IN_FWHM))
    for k in range(zone.max() + 1):
        if (tells := (zone == k) & (usual * WING_RANGE[1] ** 2 > other)).any():
            own = usual[tells]
            weights = own**2 / (1 + (own / own.mean() / 4) ** 2)
            size = stats.weighted_quantile(needed[tells] / own, weights, 0.75)
            # What exceeds the usual wings only far from the source is a neighbour's light.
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
