"""The terms of the kernel of `preset: best`: a wide part that is constant, and a compact one that varies.

A change of the mirror moves light far from the core, and does so alike all over the frame. Focus,
alignment and colour change the core, and differ from place to place. So the kernel is

    K(x, y) = identity + sum_t c_t wave_t(x, y) shape_t

Each shape lies on one ring around the centre, and takes its light from the central pixel. The scale is one
more shape: the central pixel alone. Each wave is a sum of the spatial basis functions, and the first is
flat. Rings beyond the half-width have only that one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.linalg

from sfftcore.backend import DeviceArray
from sfftcore.fourier import transfer
from sfftcore.image import Array
from sfftcore.kernel.parameters import PARAMETERS
from sfftcore.kernel.scene import Scene
from sfftcore.sfft.basis import Basis
from sfftcore.sfft.kernel import Kernel, Model
from sfftcore.sfft.weighted import convolved_at


@dataclass(frozen=True)
class Waves:
    """Orthogonal patterns over the frame, from the flat one to the finest that a basis has."""

    basis: Basis
    coefficients: Array  # [basis function, wave], at each wave's default size.
    variances: Array  # [wave]: its mean square over the frame.

    @classmethod
    def of(cls, basis: Basis) -> "Waves":
        mean_products = basis.gram(basis) / np.prod(basis.shape)
        squared_slopes, coefficients = scipy.linalg.eigh(basis.stiffness(), mean_products)
        coefficients[:, 0] = basis.one
        frequencies = np.sqrt(squared_slopes[1:] / squared_slopes[1:2])  # Over the broadest wave's.
        of_varying = PARAMETERS.varying_sigma**2 * frequencies**-PARAMETERS.spatial_power
        variances = np.r_[1, of_varying]
        return cls(basis, coefficients * np.sqrt(variances), variances)

    def at(self, x: Array, y: Array) -> Array:
        """[wave, pixel], at whole pixels."""
        (iy, ix), basis = self.basis.terms, self.basis
        functions = basis.y.pixels[:, iy][y] * basis.x.pixels[:, ix][x]
        return (self.coefficients.T @ functions.T).astype(np.float32)


@dataclass(frozen=True)
class Ring:
    """The terms of one ring."""

    shapes: Array  # [shape, y, x], at each shape's default size.
    waves: Waves
    shape_index: Array  # [term]
    wave_index: Array  # [term]
    groups: Array  # [term]: the prior that it shares with others.

    def __len__(self) -> int:
        return len(self.shape_index)

    @property
    def squares(self) -> Array:
        """[term]: the sum of squares of its stamp, as a mean over the frame."""
        of_shapes = (self.shapes**2).sum(axis=(1, 2))
        return of_shapes[self.shape_index] * self.waves.variances[self.wave_index]

    def on_pixels(self, scene: Scene, x: Array, y: Array) -> DeviceArray:
        """[term, pixel]: what each term adds to the reference. A wave hardly changes across a shape."""
        xp = scene.backend.xp
        of_shapes = convolved_at(scene.reference, x, y, self.shapes, scene.backend)
        terms = of_shapes[xp.asarray(self.shape_index)]
        terms *= xp.asarray(self.waves.at(x, y))[xp.asarray(self.wave_index)]
        return terms

    def noise_products(self, scene: Scene, x: Array, y: Array, weights: Array) -> Array:
        """[term]: the expected sum over pixels of `weights` x the term x the reference's noise."""
        of_shapes = np.tensordot(self.shapes, scene.reference_noise.astype(np.float32), 2)
        of_waves = self.waves.at(x, y) @ weights
        return of_shapes[self.shape_index] * of_waves[self.wave_index]

    def stamps(self, coefficients: Array) -> Array:
        """[basis function, y, x]: the sum of the terms with these coefficients."""
        amounts = np.zeros((len(self.waves.variances), len(self.shapes)))
        amounts[self.wave_index, self.shape_index] = coefficients
        return np.tensordot(self.waves.coefficients, np.tensordot(amounts, self.shapes, 1), 1)


@dataclass(frozen=True)
class Terms:
    """They are numbered through the `rings`: the scale first, and then from the centre outwards."""

    model: Model
    rings: list[Ring]

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def groups(self) -> Array:
        return np.concatenate([ring.groups for ring in self.rings])

    def kernel(self, coefficients: Array) -> tuple[Kernel, Array]:
        """The kernel within the model's half-width, and the constant stamp of all that lies beyond."""
        model, rings = self.model, self.rings
        of_rings = np.split(coefficients, np.cumsum([len(ring) for ring in rings[:-1]]))
        scale, *others = (ring.stamps(part) for ring, part in zip(rings, of_rings, strict=True))
        reach = scale.shape[-1] // 2
        inner = slice(reach - model.half_width, reach + model.half_width + 1)
        kernel, wings = Kernel.identity(model), np.zeros(scale.shape[1:])
        if model.scale:
            kernel.extra[: model.scale_terms] = scale[:, reach, reach]
        else:
            kernel.pixels[:] += scale[:, inner, inner]
        for ring, stamps in zip(rings[1:], others, strict=True):
            is_compact = ring.waves.basis is model.basis
            if is_compact:
                kernel.pixels[:] += stamps[:, inner, inner]
            else:
                wings += stamps[0]
        return kernel, wings

    def mean_variance(self, variances: Array) -> float:
        """The mean of the groups' prior `variances`, each weighted by its terms' default squares."""
        squares = np.concatenate([ring.squares for ring in self.rings])
        return float(np.average(variances[self.groups], weights=squares))

    def flux_variance(self, covariance: Array, scene: Scene, x: Array, y: Array) -> Array:
        """A stamp: the variance of a flux at each offset from a constant point source of unit flux.

        It follows from the `covariance` of the terms' coefficients, as a mean over the pixels `x`, `y`.
        """
        backend, xp = scene.backend, scene.backend.xp
        responses, waves = [], []
        for ring in self.rings:
            responses.append(flux_responses(ring.shapes, scene)[xp.asarray(ring.shape_index)])
            waves.append(ring.waves.at(x[::16], y[::16])[ring.wave_index])
        values, of_terms = np.concatenate(waves), xp.concatenate(responses)
        mean_covariance = covariance * (values @ values.T) / values.shape[1]
        variance = ((xp.asarray(mean_covariance, np.float32) @ of_terms) * of_terms).sum(axis=0)
        return backend.to_host(variance).reshape(scene.point.shape).clip(0)


def flux_responses(shapes: Array, scene: Scene, power: int = 1) -> DeviceArray:
    """[shape, flat stamp]: the flux that each shape puts at each offset from a point of unit flux.

    With a `power` of 2, the shapes are variances of independent pixels, and the result is a variance too.
    """
    backend, side = scene.backend, len(scene.point)
    # The response is compact, so a few pixels of padding keep what wraps around negligible.
    size = 2 * scipy.fft.next_fast_len(scene.reach + 4, real=True)
    of_point = backend.xp.abs(transfer(scene.point, size, backend)) ** 2
    response = backend.fft.irfft2(of_point.astype(np.complex64), (size, size))
    spectra = backend.fft.rfft2(backend.xp.asarray(shapes), (size, size))
    spectra *= backend.fft.rfft2(response**power)
    return backend.fft.irfft2(spectra, (size, size))[:, :side, :side].reshape(-1, side**2)
