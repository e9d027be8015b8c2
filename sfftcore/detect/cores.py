"""How well the cores of constant sources cancel, as the sources that are like each one show it.

A source takes its `fraction` and `shift` from others, and never from itself, so its own change cannot hide.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sfftcore import sources, stats
from sfftcore.image import Array
from sfftcore.psf.pointfit import PointFitter

STARLIKE = 0.9  # The sharpness, or `flux` over `height`, from which a source may be a star.


@dataclass(frozen=True)
class Parameters:
    # Before the pair is seen: the fraction, and the shift in pixels, of a star. Flat fields are good to
    # about this. Galaxies do not move and feel less of the PSF's finest detail, so theirs is lower.
    star_error: float = 0.003
    prior_dex: float = 0.6
    # Of a mismatch: the part that has the shape of neither a point nor the source.
    speckle: float = 0.3

    # Of the stars and of the galaxies: those whose core has changed, by `least_change` of it or more.
    # Stars that change together are calibration, while a point on a galaxy has a shape that no error has.
    variable_stars: float = 0.05
    variable_galaxies: float = 0.3
    least_change: float = 0.15
    psf_error: float = 0.03  # Of a change: by this its shape departs from the PSF's.
    outliers: float = 0.01  # The share that is neither, such as a star beside a supernova.

    # How alike two sources are: a Gaussian's sigma in each property, and a weight added at any distance.
    distance_pixels: tuple[float, float] = 200, 0.2
    flux_dex: tuple[float, float] = 0.5, 0.1
    sharpness: tuple[float, float] = 0.15, 0.2

    own_change: float = 0.02  # Of a star's flux. No star gives the common change better than this.


PARAMETERS = Parameters()
TRIALS = np.logspace(-3.9, -0.3, 25)
# The residual is read at a source's peak, and then at four points around it. These sums of the five give
# its even part (the peak, and the ring's mean) and its odd part (the two slopes).
DIRECTIONS = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
EVEN = np.array([[4, 0, 0, 0, 0], [0, 1, 1, 1, 1]]) / 4
ODD = DIRECTIONS / 2


def fit_cores(
    found: Array,
    beside_change: Array,
    light: Array,
    flux: Array,
    fitter: PointFitter,
    expected: float,
) -> None:
    """Fills in the `fraction`, `shift` and `shared` of the `CONSTANT` sources in `found`.

    The even part of a source's residual measures `fraction`, and the odd part `shift`. For each trial
    value t, a part is Gaussian with the covariance

        noise + t^2 x (the source's own pattern)

    or else the source has varied or is an outlier, and has a wider one. The log likelihoods of the sources
    that are like it, and a log-normal prior, give a source's posterior over t. It takes the mean log t.

    Parameters
    ----------
    beside_change : [source]
        Whether a change lies next to the core. It looks like a mismatch, so that source informs no other.
    light, flux : [y, x]
        Maps of point-source fluxes: of the constant light over its surroundings, and of the difference.
    expected
        A fraction that is known beforehand, such as that of another bandpass.
    """
    step = max(round(1.2 * fitter.fwhm), 2)
    source, residual = _read(found, light, flux, step)
    # The map's noise is correlated as a point source's response is.
    (dx, dy), middle = step * DIRECTIONS, len(fitter.response) // 2
    noise = fitter.response[middle + np.subtract.outer(dy, dy), middle + np.subtract.outer(dx, dx)]
    point = EVEN @ noise[0]
    snr = np.maximum(found["flux"] / found["noise"], 1)
    peak, change = np.maximum(source[:, 0], 1), residual[:, 0]
    sharpness = (snr / peak).clip(0, 1)
    stars = sharpness > STARLIKE
    star_error = np.hypot(PARAMETERS.star_error, fitter.aliasing)
    prior = np.hypot(star_error * sharpness.clip(0.5) ** 2, expected)
    likeness = _likeness(found, sharpness)
    likeness[beside_change] = 0
    variable = np.where(stars, PARAMETERS.variable_stars, PARAMETERS.variable_galaxies)

    mismatch = (
        _along(source @ EVEN.T) + _along(np.outer(snr, point)) + _round(PARAMETERS.speckle * snr)
    )
    size_of_change = np.hypot(change, PARAMETERS.least_change * snr)
    if_variable = _along(np.outer(size_of_change, point)) + _round(PARAMETERS.psf_error * change)
    support = _support(residual @ EVEN.T, EVEN @ noise @ EVEN.T, mismatch, if_variable, variable)
    found["fraction"] = _posterior_mean(support @ likeness, prior)

    # A shift of t pixels changes a core by about the fraction t, so it takes the same prior.
    slope = np.gradient(fitter.response, axis=1)[middle, middle - step] * peak
    slopes = residual @ ODD.T
    if_moved = _round(abs(slopes).max(axis=1))
    support = _support(slopes, ODD @ noise @ ODD.T, _round(slope), if_moved, variable)
    found["shift"] = _posterior_mean(support @ likeness, prior)

    # What alike stars have in common is calibration. On a galaxy it may be a nucleus, and tells less.
    weights = stars / (peak**-2 + PARAMETERS.own_change**2)
    found["shared"] = stars * _shared((change / peak).clip(-0.5, 0.5), weights[:, None] * likeness)


def _read(found: Array, light: Array, flux: Array, step: int) -> tuple[Array, Array]:
    """[source, point] of both maps, in each source's sigmas, about its peak between the pixels."""
    offsets = sources.tops(stats.stamps(light, found["x"], found["y"], 1), True) - 1
    centres = np.array([found["x"], found["y"]]) + offsets
    x, y = (centres[:, :, None] + step * DIRECTIONS[:, None]).reshape(2, -1)
    source, residual = (stats.interpolated(each, x, y).reshape(-1, 5) for each in (light, flux))
    return source / found["noise"][:, None], residual / found["noise"][:, None]


def _along(vectors: Array) -> Array:
    """[source, 2, 2]: the covariance of each vector times a unit Gaussian."""
    return vectors[:, :, None] * vectors[:, None]


def _round(sigmas: Array) -> Array:
    """[source, 2, 2]: the covariance of two independent values of this sigma."""
    return np.multiply.outer(sigmas**2, np.eye(2))


def _support(
    values: Array, noise: Array, mismatch: Array, if_variable: Array, variable: Array
) -> Array:
    """[trial, source]: the log likelihood of each source's two `values`. It is `variable` by this chance."""
    constant = noise + TRIALS[:, None, None, None] ** 2 * mismatch
    if_outlier = _round(abs(values).max(axis=1))
    explanations = [
        np.log(1 - variable - PARAMETERS.outliers) + _log_density(values, constant),
        np.log(variable) + _log_density(values, constant + if_variable),
        np.log(PARAMETERS.outliers) + _log_density(values, constant + if_outlier),
    ]
    return special.logsumexp(explanations, axis=0)


def _log_density(values: Array, covariance: Array) -> Array:
    """Of pairs of `values` under Gaussians with these 2 x 2 covariances, up to a constant."""
    u, v = values.T
    a, b, c = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    determinant = a * c - b**2
    return -((c * u**2 - 2 * b * u * v + a * v**2) / determinant + np.log(determinant)) / 2


def _posterior_mean(support: Array, prior: Array) -> Array:
    """[source]: the geometric mean of the trials, from their log likelihoods as [trial, source]."""
    log_prior = -((np.log10(TRIALS[:, None] / prior) / PARAMETERS.prior_dex) ** 2) / 2
    return np.exp(np.log(TRIALS) @ special.softmax(support + log_prior, axis=0))


def _likeness(found: Array, sharpness: Array) -> Array:
    """[informant, target]: how much one source says of another's errors; nothing of its own."""

    def closeness(width_and_floor: tuple[float, float], *values: Array) -> Array:
        width, floor = width_and_floor
        scaled = np.array(values, np.float32) / np.float32(width)
        return np.exp(-sum(np.subtract.outer(each, each) ** 2 for each in scaled) / 2) + floor

    weights = closeness(PARAMETERS.distance_pixels, found["x"], found["y"])
    weights *= closeness(PARAMETERS.flux_dex, np.log10(np.maximum(found["flux"], found["noise"])))
    weights *= closeness(PARAMETERS.sharpness, sharpness)
    np.fill_diagonal(weights, 0)
    weights[abs(found["change"]) > found["height"] / 2] = 0  # These are not constant.
    return weights


def _shared(change: Array, weights: Array) -> Array:
    """The size of the part of each source's fractional `change` that the others surely have too.

    `weights` is [informant, target]. The others' mean change loses twice its error, which follows from their
    weights and from their own scatter.
    """
    total = weights.sum(axis=0) + PARAMETERS.own_change**-2
    common = change @ weights / total
    scatter = ((change[:, None] - common) ** 2 * weights**2).sum(axis=0) / total**2
    surely = abs(common) - 2 * np.sqrt(np.maximum(scatter, 1 / total))
    return (common * change > 0) * np.minimum(surely, abs(change)).clip(0)
