"""The paper's quadratic penalty on the kernel, summed over the frame's pixels as the data term is."""

from dataclasses import dataclass

import numpy as np

from sfftcore.image import Array
from sfftcore.sfft.kernel import Model

CENTER_SCATTER = 0.1  # One faint source pins the central pixels better than this.


@dataclass(frozen=True)
class Penalty:
    """x' P x - 2 x' pull, where the kernel block of P is `spatial` (Kronecker) `shape`."""

    spatial: Array  # [function, function]
    shape: Array  # [kernel pixel, kernel pixel]
    cross: Array  # [function, kernel pixel, extra term]
    extra: Array
    pull_pixels: Array
    pull_extra: Array


def laplacian(side: int, penalize_center: bool) -> Array:
    """The graph Laplacian of the kernel's pixels (equation 14), or without its central rows (15)."""
    path = np.eye(side, k=1) + np.eye(side, k=-1)
    adjacent = np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)
    matrix = np.diag(adjacent.sum(axis=1)) - adjacent
    if not penalize_center:
        matrix[matrix[:, side**2 // 2] != 0] = 0
    return matrix


def tikhonov(
    model: Model,
    strength: float,
    penalize_center: bool,
    weights: Array | None = None,
    variance: float = 0.0,
) -> Penalty:
    """The paper's 2 lambda sum_g w_g |L K(g)|^2 (equation 13), with g over every pixel.

    Without its central rows, L leaves five kernel shapes free, and a spline with no source under
    it could give them any size. With the sky's `variance`, a weak prior holds them.
    """
    operator = laplacian(model.side, penalize_center)
    shape = 2 * strength * operator.T @ operator
    center = model.side**2 // 2
    weights = None if weights is None else weights / weights.mean()
    spatial = model.basis.gram(model.basis, weights)
    cross = np.zeros((model.basis.size, model.side**2, model.extra_terms))
    extra, pull_extra = np.zeros((model.extra_terms,) * 2), np.zeros(model.extra_terms)
    # The kernel's delta function, of height `scale`, is penalised with the rest of it.
    if model.scale:
        n = model.scale_terms
        cross[..., :n] = model.basis.gram(model.scale, weights)[:, None] * shape[:, center, None]
        extra[:n, :n] = model.scale.gram(model.scale, weights) * shape[center, center]
        pull_extra[:n] = -extra[:n, :n] @ model.scale.one
    pull_pixels = -np.outer(spatial @ model.basis.one, shape[center])
    if strength > 0:
        free = np.flatnonzero(~operator.any(axis=1))
        shape[free, free] += variance / CENTER_SCATTER**2 / np.diag(spatial).mean()
    return Penalty(spatial, shape, cross, extra, pull_pixels, pull_extra)
