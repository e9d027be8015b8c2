"""Box and Gaussian filters over the last two axes, with the results of `scipy.ndimage`'s.

SciPy filters one line at a time. These work on whole strips, which is 3 to 25 times as fast on a
tile. Edges are mirrored, and every size is odd.
"""

import numpy as np

from sfftcore.image import Array

STRIP = 32  # Lines that are filtered together, and so stay in the cache.


def maximum(image: Array, size: int) -> Array:
    """Of each box of `size` pixels on a side. For a mask, this grows it."""
    return _extreme(image, size, np.fmax)


def minimum(image: Array, size: int) -> Array:
    return _extreme(image, size, np.fmin)


def mean(image: Array, size: int) -> Array:
    """Of an image without NaN, which would spread over its strip."""
    return _smoothed(image, np.ones(size))


def gaussian(image: Array, sigma: float, truncate: float = 4) -> Array:
    """As `mean`, with weights out to `truncate` sigmas."""
    radius = int(truncate * sigma + 0.5)
    return _smoothed(image, np.exp(-((np.arange(-radius, radius + 1) / sigma) ** 2) / 2))


def _padded(image: Array, size: int) -> Array:
    if size % 2 == 0:
        raise ValueError(f"A filter of {size} pixels has no middle.")
    return np.pad(image, [(0, 0)] * (image.ndim - 2) + [(size // 2,) * 2] * 2, "symmetric")


def _extreme(image: Array, size: int, of_two: np.ufunc) -> Array:
    # Each step nearly doubles the run of pixels that a value stands for.
    steps = np.diff(np.minimum(2 ** np.arange((size - 1).bit_length() + 1), size)).tolist()
    padded, result, lines = _padded(image, size), np.empty_like(image), max(STRIP, 4 * size)
    for start in range(0, image.shape[-2], lines):
        strip = padded[..., start : start + lines + size - 1, :]
        for step in steps:
            strip = of_two(strip[..., step:, :], strip[..., :-step, :])
        for step in steps:
            strip = of_two(strip[..., step:], strip[..., :-step])
        result[..., start : start + lines, :] = strip
    return result


def _smoothed(image: Array, weights: Array) -> Array:
    """A strip's filter is a product with a banded matrix."""
    extra, (rows, columns) = len(weights) - 1, image.shape[-2:]
    padded, result = _padded(image, len(weights)), np.empty_like(image)
    band, half = np.zeros((STRIP, STRIP + extra), image.dtype), np.empty_like(padded[..., :rows, :])
    lines = np.arange(STRIP)[:, None]
    band[lines, lines + np.arange(len(weights))] = weights / weights.sum()
    for start in range(0, rows, STRIP):
        n = min(STRIP, rows - start)
        strip = padded[..., start : start + n + extra, :]
        half[..., start : start + n, :] = band[:n, : n + extra] @ strip
    for start in range(0, columns, STRIP):
        n = min(STRIP, columns - start)
        strip = half[..., start : start + n + extra]
        result[..., start : start + n] = strip @ band[:n, : n + extra].T
    return result
