"""How much a source looks like a blurred PSF, whatever its width."""

import numpy as np

from sfftcore import backend, stats
from sfftcore.fourier import ring_means
from sfftcore.image import Array
from sfftcore.psf.modes import SMOOTH, Modes
from sfftcore.psf.pointfit import normal_equations
from sfftcore.psf.stampfit import NOISE_FLOOR, StampFit

RARE = 0.01  # The chance of a perfect-looking artefact, or of a change on the sky that is no point.


def likeness(
    fit: StampFit, significance: Array, modes: Modes, allowed: float, galaxies: bool
) -> Array:
    """The chance that each source is a blurred PSF. It is a half where its misfit is twice the `allowed`.

    The misfit holds its elongation and what else its fit leaves, and its envelope if there are `galaxies`.
    """
    elongation, envelope = _elongation_and_envelope(fit, modes)
    # Noise alone gives a width an error of 1 / significance. Any more is a third of what the fit leaves.
    left = 3 * np.sqrt(((fit.blur_error / fit.stretch) ** 2 - significance**-2.0).clip(0))
    misfit = np.linalg.norm([left, elongation / fit.stretch, envelope * galaxies], axis=0)
    return (1 - RARE) * (fit.flux > 0) / (1 + (misfit / allowed / 2) ** 4)


def _elongation_and_envelope(fit: StampFit, modes: Modes) -> tuple[Array, Array]:
    """Each source's elongation, and the share of its flux in an envelope, both beyond their errors.

    Both look the same from opposite sides. A neighbour, a nebula and the noise do not, so the odd part
    of the residuals gives the errors. An envelope then cannot hide as its own noise.
    """
    size = fit.model.shape[-2]
    power = abs(fit.model) ** 2
    odd = (fit.residual * np.exp(-1j * np.angle(fit.model))).imag
    noise = 2 * ring_means(odd**2, backend.cpu()) / size**2
    usual = np.average(noise, (1, 2), power * (fit.weight > 0), keepdims=True)
    weight = (fit.weight > 0) / (np.maximum(noise, NOISE_FLOOR * usual) + stats.TINY)

    # The flux and the blur are free beside the two elongations and the inner halo.
    terms = np.array([np.ones(power.shape[1:]), *-modes.on(size)[[0, SMOOTH, SMOOTH + 1, 1]]])
    normal, side = normal_equations(terms, power * weight, fit.model.conj() * weight * fit.residual)
    covariance = np.linalg.pinv(normal, hermitian=True)
    amounts = (covariance @ side[..., None])[..., 0].T
    excess = amounts**2 - np.diagonal(covariance, axis1=1, axis2=2).T
    elongation = np.sqrt(excess[2:4].sum(axis=0).clip(0))
    envelope = np.sqrt(excess[4].clip(0)) * (amounts[4] > 0)
    return elongation, envelope
