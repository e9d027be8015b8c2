"""The normal equations of the fit, kept as block-sparse Toeplitz lags and never formed."""

from dataclasses import dataclass, replace

import numpy as np

from sfftcore.backend import Backend, DeviceArray
from sfftcore.image import Array, Box
from sfftcore.sfft.basis import Basis
from sfftcore.sfft.correlate import Weighted, correlate
from sfftcore.sfft.kernel import Model


@dataclass(frozen=True)
class Matrix:
    """The data's part of the matrix A of equation 19, summed over pixels."""

    model: Model
    pairs: tuple[Array, Array]  # The functions (i, j) of each block that is not zero, row by row.
    lags: DeviceArray  # [block, lag y, lag x]: entry (u, v) of a block is at lag u - v.
    cross: DeviceArray  # [function, kernel pixel, extra term]
    extra: DeviceArray  # [extra term, extra term]


@dataclass(frozen=True)
class Vector:
    """The right-hand side b, with the sum of squares of the image that it came from."""

    pixels: DeviceArray  # [function, kernel pixel]
    extra: DeviceArray
    squares: float

    def __add__(self, other: "Vector") -> "Vector":
        pixels, extra = self.pixels + other.pixels, self.extra + other.extra
        return Vector(pixels, extra, self.squares + other.squares)


def normal_equations(
    model: Model, reference: Array, science: Array, weight: Array, backend: Backend
) -> tuple[Matrix, Vector]:
    """The system for the kernel's departure from the identity.

    Both images are multiplied by `weight`, which is zero outside the fit mask. The loss runs
    over the zero-padded plane, so nothing wraps around an edge. The FFTs are in float64 unless
    both images and weights are float32, which suits only a fit whose weights bound their range.
    """
    xp, w = backend.xp, model.half_width
    weight = np.asarray(
        weight, np.result_type(reference, weight) if weight.dtype != bool else float
    )
    reference, target = reference * weight, (science - reference) * weight
    extras = _extra_images(model, reference, weight)
    offsets = np.cumsum([0] + [extra.basis.size for extra in extras])
    near = model.basis.neighbours(2 * w)
    slots = np.cumsum(near).reshape(near.shape) - 1

    lags = xp.zeros((int(near.sum()), 4 * w + 1, 4 * w + 1))
    # One more column than the extra terms holds the right-hand side.
    sides = xp.zeros((model.basis.size, model.extra_terms + 1, model.side, model.side))
    left = Weighted(reference, model.basis)
    # A block's negative lags are its mirror block's positive ones, so half of them are enough.
    rights = [(left, Box(0, 2 * w + 1, -2 * w, 2 * w + 1))]
    rights += [(each, Box(-w, w + 1, -w, 3 * w + 1)) for each in (*extras, _unweighted(target))]
    for part in correlate(left, rights, backend):
        i, j = np.nonzero(near[np.ix_(part.left, part.rights[0])])
        slot = xp.asarray(slots[part.left[i], part.rights[0][j]])
        lags[slot, 2 * w :] += part.values[0][xp.asarray(i), xp.asarray(j)]
        for offset, terms, values in zip(offsets, part.rights[1:], part.values[1:], strict=True):
            index = xp.asarray(part.left[:, None]), xp.asarray(terms + offset)
            sides[index] += values[..., : model.side]
    lags[:, : 2 * w] = lags[xp.asarray(slots.T[near]), : 2 * w : -1, ::-1]

    sides = sides.reshape(model.basis.size, -1, model.side**2)
    extra = np.block([[a.basis.gram(b.basis, a.image * b.image) for b in extras] for a in extras])
    cross = xp.ascontiguousarray(sides[:, :-1].transpose(0, 2, 1))
    rows, columns = np.nonzero(near)
    matrix = Matrix(model, (rows, columns), lags, cross, xp.asarray(extra))
    return matrix, _vector(sides[:, -1].copy(), extras, target, backend)


def sky_terms(
    model: Model, difference: Array, sky: Array, backend: Backend
) -> tuple[DeviceArray, DeviceArray]:
    """What the `sky` pixels of science minus reference say of the background.

    On the fit mask alone the background would follow the sources' wings, and then be taken
    off the whole frame.
    """
    before = model.scale_terms, 0
    gram = model.background.gram(model.background, sky.astype(float))
    side = model.background.project(np.where(sky, difference, 0).astype(float))
    return backend.xp.asarray(np.pad(gram, before)), backend.xp.asarray(np.pad(side, before))


def with_sky(
    matrix: Matrix, vector: Vector, terms: tuple[DeviceArray, DeviceArray]
) -> tuple[Matrix, Vector]:
    gram, side = terms
    return replace(matrix, extra=matrix.extra + gram), replace(vector, extra=vector.extra + side)


def noise_pull(model: Model, covariance: Array, mask: Array, backend: Backend) -> Vector:
    """The term that makes the reference's noise pull the kernel to the identity, not to zero.

    Least squares smooths a noisy reference, which suits faint sources and fails the bright ones.
    `covariance` is that of the reference's noise, at the kernel's lags.
    """
    squares, xp = mask.astype(float), backend.xp
    extra = np.zeros(model.extra_terms)
    if model.scale:
        variance = covariance[model.half_width, model.half_width]
        extra[: model.scale_terms] = variance * model.scale.project(squares)
    pixels = np.outer(model.basis.project(squares), covariance.ravel())
    return Vector(xp.asarray(pixels), xp.asarray(extra), 0.0)


def _extra_images(model: Model, reference: Array, weight: Array) -> list[Weighted]:
    scale = [Weighted(reference, model.scale)] if model.scale else []
    return [*scale, Weighted(weight, model.background)]


def _unweighted(image: Array) -> Weighted:
    return Weighted(image, Basis.polynomial(0, (image.shape[0], image.shape[1])))


def _vector(pixels: DeviceArray, extras: list[Weighted], target: Array, backend: Backend) -> Vector:
    extra = np.concatenate([each.basis.project(each.image * target) for each in extras])
    return Vector(pixels, backend.xp.asarray(extra), float(np.square(target).sum(dtype=float)))
