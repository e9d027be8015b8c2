"""Every term that a kernel could have, and the choice of those that a scene measures best."""

from dataclasses import dataclass

import numpy as np

from sfftcore import sliding, stats
from sfftcore.backend import Backend
from sfftcore.image import Array
from sfftcore.kernel.parameters import PARAMETERS
from sfftcore.kernel.scene import Scene
from sfftcore.kernel.terms import Ring, Terms, Waves, flux_responses
from sfftcore.psf import measure
from sfftcore.sfft.basis import Basis
from sfftcore.sfft.kernel import Model


@dataclass(frozen=True)
class RingBasis:
    """All the shapes of one ring, and all the waves that they may take."""

    variance: Array  # [y, x]: the default one of the ring's pixels, and 0 elsewhere.
    shapes: Array  # [shape, y, x]
    gains: Array  # [shape]: the chi-squared by which it would change the scene.
    waves: Waves


@dataclass(frozen=True)
class TermPool:
    """Ring n has two groups of terms, each with one prior: 2 n for the flat wave, 2 n + 1 for the rest."""

    model: Model
    bases: list[RingBasis]  # The scale first, and then the rings from the centre outwards.

    @classmethod
    def of(cls, scene: Scene, model: Model) -> "TermPool":
        scale = np.pad([[PARAMETERS.scale_sigma]], scene.reach).astype(np.float32)
        bases = [
            RingBasis(
                scale**2, scale[None], np.array([np.inf]), Waves.of(model.scale or model.basis)
            )
        ]
        varying, flat = Waves.of(model.basis), Waves.of(Basis.polynomial(0, model.basis.shape))
        autocorrelation, variance = _autocorrelation(scene), default_variance(scene)
        # Rings are numbered from the half-width, so that none straddles it.
        radius = measure.radii(variance.shape).clip(1) / (model.half_width + 0.5)
        numbers = np.ceil(np.log(radius) / np.log(PARAMETERS.ring_ratio))
        for number in np.unique(numbers[variance > 0]):
            on_ring = variance * (numbers == number)
            shapes, gains = _shapes(on_ring, autocorrelation, scene.backend)
            bases.append(RingBasis(on_ring, shapes, gains, varying if number <= 0 else flat))
        return cls(model, bases)

    @property
    def group_count(self) -> int:
        return 2 * len(self.bases)

    def best_terms(self, variances: Array, count: int) -> tuple[Terms, list[Array]]:
        """The scale's terms, and up to `count` others: those that would change the chi-squared most.

        `variances` are the groups' priors, as multiples of the default ones. Also returns, for each ring,
        which shapes have a term.
        """
        groups, gains = [], []  # For each ring: [wave], and [shape, wave].
        for n, ring in enumerate(self.bases):
            groups.append(2 * n + np.arange(len(ring.waves.variances)).clip(max=1))
            gains.append(np.outer(ring.gains, ring.waves.variances * variances[groups[-1]]))
        best = np.sort(np.concatenate([each.ravel() for each in gains[1:]]))[-count:]
        # Mirror images among the terms gain alike, but for rounding. A cut just above the weakest gain
        # drops them together. No term is worth fitting that gains less than 1.
        least_gain = max(1.001 * best[0], 1)
        rings, used = [], []
        for ring, of_waves, gain in zip(self.bases, groups, gains, strict=True):
            shapes, waves = np.nonzero(gain > least_gain)
            kept, shapes = np.unique(shapes, return_inverse=True)
            if len(kept):
                rings.append(Ring(ring.shapes[kept], ring.waves, shapes, waves, of_waves[waves]))
            used.append(gain[:, 0] > least_gain)
        return Terms(self.model, rings), used

    def flux_variance(self, used: list[Array], variances: Array, scene: Scene) -> Array:
        """As `Terms.flux_variance`, for the shapes that were not `used`: their flat waves' priors remain.

        That is the variance which the rings' pixels give, each on its own, less that of the used shapes.
        The central pixel is left out of both, because the fitted scale has taken up its error.
        """
        of_pixels, of_used = np.zeros(scene.point.shape), np.zeros(scene.point.size)
        for ring, kept, prior in list(zip(self.bases, used, variances[::2], strict=True))[1:]:
            of_pixels += prior * ring.variance
            if kept.any():
                shapes = ring.shapes[kept]
                shapes[:, scene.reach, scene.reach] = 0
                squares = (flux_responses(shapes, scene) ** 2).sum(axis=0)
                of_used += prior * scene.backend.to_host(squares)
        of_pixels[scene.reach, scene.reach] = 0
        of_rings = scene.backend.to_host(flux_responses(of_pixels[None], scene, power=2)[0])
        return (of_rings - of_used).reshape(scene.point.shape).clip(0)


def default_variance(scene: Scene) -> Array:
    """A stamp of the variance that each pixel of a kernel has by default, out to the scene's reach.

    variance = centre_sigma^2 / (1 + radius^2 / fwhm^2)^(radial_power / 2)
    """
    radius = measure.radii(scene.point.shape)
    profile = np.hypot(1, radius / scene.fwhm) ** -PARAMETERS.radial_power
    return PARAMETERS.centre_sigma**2 * profile * (radius <= scene.reach + 0.5)


def _autocorrelation(scene: Scene) -> Array:
    """Of the reference's sources, in sigmas: a stamp of sums over the frame, to twice the reach."""
    on_sources = (scene.structure > 0) & sliding.maximum(scene.usable, 5)
    sigma = np.sqrt(scene.variance.clip(max=PARAMETERS.max_core_variance))
    light = scene.reference * on_sources / sigma
    return stats.autocovariance(light, np.ones(light.shape, bool), 2 * scene.reach) * light.size


def _shapes(variance: Array, autocorrelation: Array, backend: Backend) -> tuple[Array, Array]:
    """A ring's shapes, as [shape, y, x], and the chi-squared by which each would change the scene.

    They are the eigenvectors of the scene's `autocorrelation` on the ring's pixels, in units of those
    pixels' `variance`. Each is even or odd about the centre, which halves the eigenproblem.
    """
    reach = len(variance) // 2
    half_ring = np.flatnonzero(variance.ravel()[: variance.size // 2])
    y, x = np.subtract(np.unravel_index(half_ring, variance.shape), reach)
    sigma = np.sqrt(variance.ravel()[half_ring])
    same_side = autocorrelation[2 * reach + y[:, None] - y, 2 * reach + x[:, None] - x]
    across = autocorrelation[2 * reach + y[:, None] + y, 2 * reach + x[:, None] + x]
    shapes, gains = np.zeros((2, len(half_ring), *variance.shape), np.float32), []
    for stamps, parity in zip(shapes, (1, -1), strict=True):
        products = backend.xp.asarray((same_side + parity * across) * np.outer(sigma, sigma))
        gain, vectors = map(backend.to_host, backend.xp.linalg.eigh(products))
        values = vectors.T * sigma / np.sqrt(2)
        stamps[:, reach + y, reach + x] = values
        stamps[:, reach - y, reach - x] = parity * values
        stamps[:, reach, reach] = -(1 + parity) * values.sum(axis=1)
        gains.append(gain)
    return shapes.reshape(-1, *variance.shape), np.concatenate(gains)
