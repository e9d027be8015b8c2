"""A pair's constant sources, and the systematic variance that imperfect matching leaves on them.

On the map of point-source fluxes,

    variance = 2 (fraction x core)^2 + (shift x gradient)^2
               + sum over sources of flux^2 (kernel + (wings x profile)^2)

`core` is the constant light's fine structure and `gradient` its slope. The first term counts twice: a
mismatch has the source's own shape and that of a point, in equal parts. `cores.py` measures `fraction`
and `shift`. `kernel` is the variance that the fit states for itself. `wings.py` measures the last term,
which is that of a source's rings and spikes.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from sfftcore import sliding, sources, stats
from sfftcore.detect import cores, wings
from sfftcore.detect.score import Score
from sfftcore.detect.search import distances
from sfftcore.image import Array, Box, add_stamp
from sfftcore.kernel.fitted import Fit
from sfftcore.psf.pointfit import painted

# `height` is the reference's light over its surroundings, and `flux` that of the point source with
# as much fine structure as both epochs show. `change` is the difference at the peak.
CONSTANT = np.dtype(
    [(name, float) for name in ("x", "y", "height", "flux", "noise", "change", "fraction", "shift")]
    + [("shared", float), ("left", bool)]
)
MAX_SOURCES = 1500
# Detectors' zero points differ in steps, of which a smooth scale leaves this share of its own spread.
SCALE_STEPS = 0.5
SCATTER_IN_FWHM = 12  # The side of the box in which the map's own scatter is measured.


def core(image: Array, fwhm: float) -> Array:
    """The local rms of an image's fine structure, as [y, x] in the image's unit.

    Smooth light is matched by any kernel, so only this structure can leave a residual.
    """
    fine = image - sliding.gaussian(image, 0.3 * fwhm, truncate=3)
    return np.sqrt(sliding.gaussian(fine**2, 0.6 * fwhm, truncate=3))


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
    x, y = sources.peaks(height / error, wings.SOURCE_SIGMA, int(2 * fwhm))
    x, y = x[:MAX_SOURCES], y[:MAX_SOURCES]
    peaks = np.zeros(len(x), CONSTANT)
    peaks["x"], peaks["y"] = x, y
    peaks["height"], peaks["flux"], peaks["change"] = height[y, x], structure[y, x], flux[y, x]

    of_kernel = _kernel_variance(peaks, fit, flux.shape)
    peaks["noise"] = np.sqrt(error[y, x] ** 2 + of_kernel[y, x])
    of_default_cores = (cores.PARAMETERS.star_error * structure) ** 2
    known = error**2 + of_kernel + of_default_cores
    found = peaks.copy()
    of_wings, found["noise"] = wings.measure_wings(peaks, flux, known, fitter, psf_radius)
    # Knots in a star's spikes are no sources.
    found = found[found["height"] > wings.SOURCE_SIGMA * found["noise"]]
    if not len(found):
        return of_kernel + of_wings + of_default_cores, found

    points = wings.lone_points(found, flux, fitter)
    offsets = distances(found, points) / fwhm
    beside_change = ((offsets > wings.CORE_IN_FWHM) & (offsets < wings.ZONES_IN_FWHM[1])).any(
        axis=1
    )
    cores.fit_cores(found, beside_change, height + np.minimum(flux, 0), flux, fitter, expected)
    found["fraction"] = np.hypot(found["fraction"], SCALE_STEPS * _scale_spread(found, fit))
    of_cores = _core_variance(found, constant, structure, error, fwhm)

    # A change has rings of its own on this map, which must not raise its own error. So the wings are
    # measured again without the changes. A point that the cores' errors explain is a mismatch, and stays.
    variance = stats.at(error**2 + of_kernel + of_cores, points["x"], points["y"], np.inf)
    changes = points[abs(points["flux"]) > wings.SOURCE_SIGMA * np.sqrt(variance)]
    if len(changes):
        unchanged = painted(flux.copy(), changes, fitter.on_map, -1)
        of_wings, _ = wings.measure_wings(peaks, unchanged, known, fitter, psf_radius)
    return of_kernel + of_cores + of_wings, found


def _core_variance(
    found: Array, constant: Array, structure: Array, error: Array, fwhm: float
) -> Array:
    """The first two terms of the equation at the top. Each pixel takes the nearest source's values."""
    step, shape = int(2 * fwhm), constant.shape
    mesh = np.mgrid[: shape[0] : step, : shape[1] : step] + (step - 1) / 2
    nearest = KDTree(np.column_stack([found["y"], found["x"]])).query(mesh.transpose(1, 2, 0))[1]
    fraction = stats.enlarged(found["fraction"][nearest], step, shape)
    shift = stats.enlarged(found["shift"][nearest], step, shape)
    # On blank sky the structure is the images' own noise, which leaves no residual.
    power = np.maximum(structure**2 - 3 * error**2, 0)
    return mismatch_variance(fraction, power) + (shift * np.hypot(*np.gradient(constant))) ** 2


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
