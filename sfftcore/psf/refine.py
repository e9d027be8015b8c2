"""The PSF's shape from sources that are probably points: its smooth modes, and then its pixels."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from sfftcore import backend, stats
from sfftcore.fourier import plane_weights, ring_means, shift_phases
from sfftcore.image import Array
from sfftcore.psf import measure
from sfftcore.psf.modes import BLUR, COUNT, HALOS, LOW, RIPPLES, SMOOTH, Modes, width_of
from sfftcore.psf.pointfit import OWN_HALO, moves, normal_equations
from sfftcore.psf.stampfit import CORE_IN_FWHM, ROUNDS, Spectra, fit_stamps

# An elongation's or a ripple's size over the PSF's error.
DETAIL_PRIOR = 0.5
OWN_BLUR = 0.01  # The sigma of one source's blur, from its colour. Half of it goes into a flux.


def prior_covariance(error: float) -> Array:
    """For a PSF whose fluxes are uncertain by `error`, with equal parts from its blur and its halos."""
    return np.eye(SMOOTH) * error**2 / SMOOTH


@dataclass(frozen=True)
class Points:
    """Sources that are probably points."""

    spectra: Spectra
    chances: Array  # That each is one.
    host_error: Array  # The share of each one's flux that a host may have added.
    scatter: float  # The sigma of a source's own blur.
    on_hosts: bool  # Whether any may still lie on a galaxy.


def update(points: Points, modes: Modes, prior: Array, amounts: Array) -> tuple[Array, Array]:
    """The amounts of the modes, from a start at these `amounts`, and the covariance of the smooth ones.

    The `prior` is that covariance beforehand. It has heavy tails, so that the sources can refute it.
    A source that is a point with the chance p has (1 - p) / p times the prior as a variance of its own,
    so that alone it moves the PSF the share p of the way.
    """
    sources = points.spectra
    odds_against = (1 / points.chances - 1).clip(0)
    shapes = np.concatenate([-modes.on(sources.size), moves(sources.size)])
    fit = None
    for _ in range(4):
        change = modes.transfer(amounts, sources.size)
        fit = fit_stamps(sources, change, modes, fit)
        matched = fit.model.conj() * fit.weight
        response = (matched * fit.model).real
        # Each source's normal matrix, and the right-hand side of its equations.
        normals, sides = normal_equations(shapes, response, matched * fit.residual)
        # The residuals lack the amounts so far and each source's own blur, so those go back.
        sides += normals[:, :, :COUNT] @ amounts + normals[:, :, BLUR] * fit.blur[:, None]
        normals, sides = _without_flux_and_position(normals, sides)

        # The modes are in units of the prior's PSF, in which a broader one's blur counts for more.
        stretch = np.exp(2 * width_of(amounts[BLUR]))
        common = _prior_of_all(prior, amounts, modes)

        # Each source's modes depart from the common ones with this covariance.
        departure = np.multiply.outer(odds_against, common)
        of_a_point = np.array([points.scatter * stretch, OWN_HALO, OWN_HALO])
        departure[:, range(SMOOTH), range(SMOOTH)] += (
            of_a_point**2 + points.host_error[:, None] ** 2
        )
        if points.on_hosts:
            host = _host_light(normals, sides, common, modes)
            departure[:, HALOS, HALOS] += host[:, None] ** 2 / len(HALOS)
        # Marginalising over that departure D turns the normal matrix N into (1 + N D)^-1 N.
        widening = np.eye(COUNT) + normals @ departure
        normals = np.linalg.solve(widening, normals)
        sides = np.linalg.solve(widening, sides[..., None])[..., 0]
        amounts, covariance = _combined(normals, sides, np.linalg.inv(common))

    to_flux = np.eye(SMOOTH, COUNT)
    to_flux[BLUR, SMOOTH:] = modes.losses[SMOOTH:]  # To a flux, the ripples are one more blur.
    to_flux[BLUR] /= stretch
    return amounts, to_flux @ covariance @ to_flux.T + prior_covariance(OWN_BLUR / 2)


def _prior_of_all(prior: Array, amounts: Array, modes: Modes) -> Array:
    """The covariance of every mode. A PSF whose smooth modes are far off is so in its details too."""
    error = np.hypot(np.sqrt(prior.sum()), amounts @ modes.losses / 2)
    elongation = DETAIL_PRIOR * error
    steps = DETAIL_PRIOR * np.where(LOW, np.sqrt(prior[-1, -1]), error * RIPPLES / 4)
    # Sampling and resampling change the Nyquist frequency by about half, and lower ones far less.
    sampling = (RIPPLES / modes.fwhm / np.pi) ** 6 / 2
    return block_diag(prior, np.eye(2) * elongation**2, np.diag(steps**2 + sampling**2))


def _without_flux_and_position(normals: Array, sides: Array) -> tuple[Array, Array]:
    """Each source's normal equations for the modes alone. The terms that follow those are free."""
    free = normals[:, :COUNT, COUNT:] @ np.linalg.pinv(normals[:, COUNT:, COUNT:], hermitian=True)
    sides = sides[:, :COUNT] - (free @ sides[:, COUNT:, None])[..., 0]
    return normals[:, :COUNT, :COUNT] - free @ normals[:, COUNT:, :COUNT], sides


def _host_light(normals: Array, sides: Array, prior: Array, modes: Modes) -> Array:
    """The share of each source's flux by which its halos exceed what the `prior` allows.

    That may be a host's light. As an error of its own, it keeps one source from giving the PSF such a
    halo, while many that agree still can.
    """
    losses = np.zeros(COUNT)
    losses[HALOS] = modes.losses[HALOS]
    # Under ten times the prior's sigmas, a bright source is fitted freely and a faint one shows nothing.
    covariance = np.linalg.inv(normals + np.linalg.inv(10**2 * prior))
    light = (covariance @ sides[..., None])[..., 0] @ losses
    return (light - np.sqrt(losses @ prior @ losses)).clip(0)


def _combined(normals: Array, sides: Array, precision: Array) -> tuple[Array, Array]:
    """The robust solution of the sources' normal equations under a prior, and its covariance.

    A source that disagrees with the rest loses weight, and so does the prior on a mode that they refute.
    """
    weights, prior_weights = np.ones(len(normals)), np.ones(COUNT)
    spreads = np.linalg.pinv(normals, stats.EPSILON, hermitian=True)
    for _ in range(2 * ROUNDS):
        held = precision * np.sqrt(np.outer(prior_weights, prior_weights))
        covariance = np.linalg.inv(np.tensordot(weights, normals, 1) + held)
        amounts = covariance @ (weights @ sides)
        residuals = sides - normals @ amounts
        misfit = np.einsum("ni,nij,nj->n", residuals, spreads, residuals) / COUNT
        weights = stats.robust_weight(np.sqrt(abs(misfit)))
        weights /= weights.max()  # A source can be an outlier only among others.
        deviations = amounts * np.sqrt(np.diag(precision))
        prior_weights[:SMOOTH] = stats.robust_weight(deviations[:SMOOTH])
    return amounts, covariance


def stacked_residuals(
    sources: Spectra, chances: Array, modes: Modes, amounts: Array, error: float
) -> Array:
    """What the sources' residuals share, as a stamp to add to the PSF: the Wiener estimate.

    Before the sources are seen, each frequency of the PSF may be off by a few times `error`. One star's
    neighbours would pass for the PSF, so the stamp fades in from one star to three.
    """
    size = sources.size
    fit = fit_stamps(sources, modes.transfer(amounts, size), modes)
    centred = fit.residual * shift_phases(-fit.offsets, size)
    prior = (3 * error) ** 2 * ring_means(abs(fit.model[0]) ** 2, backend.cpu())
    # The fit's weights are those of a sum over pixels.
    weight = fit.weight * plane_weights(size)[0] * chances[:, None, None]
    mean = prior * (weight * centred).sum(axis=0) / (1 + prior * weight.sum(axis=0))
    stamp = np.fft.fftshift(np.fft.irfft2(mean, (size, size)))
    outside = measure.radii(stamp.shape) / (CORE_IN_FWHM * modes.fwhm)
    stamp = (stamp - np.median(stamp[outside > 1])) * np.clip(3 * (1 - outside), 0, 1)
    return stamp * np.interp(chances.sum(), [1, 3], [0, 1])
