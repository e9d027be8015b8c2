"""The normal equations of pixels that each have a weight of their own.

`normal.py` needs one weight for all pixels, which gives its matrix the Toeplitz form. Around a bright
source the noise falls a hundredfold within a few pixels, so here the matrix is formed term by term.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfftcore.backend import Backend, DeviceArray
from sfftcore.image import Array

CONVOLVED_CHUNK, SUMMED_CHUNK = 256, 4096  # Pixels that are worked on together.
RIDGE = 1e-5  # Of the diagonal. It is above float32's rounding, so the matrix stays positive.


@dataclass(frozen=True)
class Equations:
    """matrix c = vector, for the coefficients c of the least chi-squared."""

    matrix: DeviceArray  # [term, term]
    vector: DeviceArray  # [term]


def convolved_at(image: Array, x: Array, y: Array, shapes: Array, backend: Backend) -> DeviceArray:
    """The image convolved with each of the `shapes`, at some pixels only, as [shape, pixel].

    Parameters
    ----------
    image : [y, x]
        It is taken to be zero past its edges.
    x, y : [pixel]
        Whole numbers.
    shapes : [shape, y, x]
        Square stamps of odd side. The work grows with the pixels on which any of them is not zero.
    """
    xp, reach = backend.xp, shapes.shape[-1] // 2
    padded = np.pad(image, reach)
    width = padded.shape[1]
    rows, columns = np.nonzero(shapes.any(axis=0))
    steps = xp.asarray((reach - rows) * width + (reach - columns))
    centres = xp.asarray((y + reach) * width + (x + reach))
    values = xp.asarray(shapes[:, rows, columns], np.float32)
    pixels = xp.asarray(padded.ravel(), np.float32)

    def on_chunk(start: int) -> DeviceArray:
        return values @ pixels.take(steps[:, None] + centres[start : start + CONVOLVED_CHUNK])

    return xp.concatenate(list(backend.map(on_chunk, range(0, len(x), CONVOLVED_CHUNK))), axis=1)


def weighted_equations(
    terms: Sequence[DeviceArray], data: Array, sigma: Array, backend: Backend
) -> Equations:
    """The equations that minimise  sum over pixels of ((data - sum_t c_t term_t) / sigma)^2.

    Parameters
    ----------
    terms : arrays of [term, pixel], in float32
        They are numbered through, in this order.
    data, sigma : [pixel]
    """
    xp = backend.xp
    blocks = [*terms, xp.asarray(data[None], np.float32)]
    weights = xp.asarray(1 / sigma, np.float32)

    def on_chunk(start: int) -> DeviceArray:
        pixels = slice(start, start + SUMMED_CHUNK)
        rows = xp.concatenate([block[:, pixels] for block in blocks])
        rows *= weights[pixels]
        return rows @ rows.T

    count = sum(len(block) for block in blocks)
    products = xp.zeros((count, count))
    for part in backend.map(on_chunk, range(0, len(data), SUMMED_CHUNK)):
        products += part
    matrix = products[:-1, :-1]
    return Equations(matrix + xp.diag(RIDGE * xp.diag(matrix)), products[:-1, -1].copy())
