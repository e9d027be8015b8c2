"""How much a source looks like a blurred PSF, whatever its width."""

import numpy as np

from sfftcore import backend, stats
from sfftcore.fourier import ring_means
from sfftcore.image import Array
from sfftcore.psf.modes import BLUR, ELONGATIONS, INNER_HALO, Modes
from sfftcore.psf.pointfit import normal_equations
from sfftcore.psf.stampfit import StampFit

PERFECT_ARTEFACT = 0.01  # The chance that what has just the PSF's shape is no source.


def likeness(
    fit: StampFit, significance: Array, modes: Modes, allowed: float, galaxies: bool
) -> Array:
    """The chance that each source is a blurred PSF.

        likeness = (1 - PERFECT_ARTEFACT) / (1 + (misfit / (2 allowed))^4)
        misfit^2 = residual^2 + elongation^2 + envelope^2

    All are shares of the source's flux, beyond what noise gives.

    Parameters
    ----------
    fit, significance
        Of the sources' cores, each with a blur of its own.
    allowed
        The misfit that a true point may have, since the PSF is not known exactly.
    galaxies
        Whether there may be any. If not, an envelope is the PSF's halo and no misfit.
    """
    elongation, envelope = _elongation_and_envelope(fit, modes)
    # Noise alone gives a width an error of 1 / significance. A fractional residual r adds r / 3.
    width_error = fit.blur_error / fit.stretch
    residual = 3 * np.sqrt((width_error**2 - significance**-2.0).clip(0))
    misfit = np.linalg.norm([residual, elongation / fit.stretch, envelope * galaxies], axis=0)
    return (1 - PERFECT_ARTEFACT) * (fit.flux > 0) / (1 + (misfit / allowed / 2) ** 4)


def _elongation_and_envelope(fit: StampFit, modes: Modes) -> tuple[Array, Array]:
    """Each source's elongation, and the share of its flux in an envelope, both beyond their errors.

    Both look the same from opposite sides. A neighbour, a nebula and the noise do not, so the odd part
    of the residuals gives the errors. An envelope then cannot hide as its own noise.
    """
    size, fitted = fit.model.shape[-2], fit.weight > 0
    power = abs(fit.model) ** 2
    odd = (fit.residual * np.exp(-1j * np.angle(fit.model))).imag
    noise = 2 * ring_means(odd**2, backend.cpu()) / size**2
    weight = fitted / (noise + stats.TINY)

    # The flux and the blur are free beside the three shapes that are asked for.
    shapes = -modes.on(size)[[BLUR, *ELONGATIONS, INNER_HALO]]
    terms = np.array([np.ones((size, size // 2 + 1)), *shapes])
    normal, side = normal_equations(terms, power * weight, fit.model.conj() * weight * fit.residual)
    covariance = np.linalg.pinv(normal, hermitian=True)
    amounts = (covariance @ side[..., None])[..., 0].T
    variances = np.diagonal(covariance, axis1=1, axis2=2).T
    _, _, along_axes, along_diagonals, halo = amounts**2 - variances
    elongation = np.sqrt((along_axes + along_diagonals).clip(0))
    envelope = np.sqrt(halo.clip(0)) * (amounts[-1] > 0)
    return elongation, envelope
