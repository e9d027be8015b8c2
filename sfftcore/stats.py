"""Robust statistics of images."""

from collections.abc import Sequence

import numpy as np

from sfftcore import sliding
from sfftcore.image import Array, Box, cut

IQR_PER_SIGMA = 1.349
LANCZOS = 6  # Lobes of the interpolating kernel.
# Noise below this share of its stated error is none: the images are noiseless, or one and the same.
NOISELESS = 0.1
MAX_SAMPLE = 200_000  # Pins a width to 0.3%.


def sample(values: Array) -> Array:
    """The finite values, thinned evenly when there are very many."""
    # Twice, so that a large image is never searched whole. The odd step avoids its columns.
    values = values.ravel()[:: values.size // (4 * MAX_SAMPLE) | 1]
    values = values[np.isfinite(values)]
    return values[:: values.size // MAX_SAMPLE + 1]


def width(values: Array) -> float:
    """Sigma from the interquartile range; NaN without values."""
    values = sample(values)
    if values.size < 2:
        return float("nan")
    low, high = np.percentile(values, [25, 75])
    return float(high - low) / IQR_PER_SIGMA


def binned(image: Array, factor: int, fill: float = np.nan) -> Array:
    """The image as [row, column, pixel] cells of `factor` pixels on a side, padded with `fill`."""
    rows, columns = (-(-n // factor) for n in image.shape)
    padded = np.full((rows * factor, columns * factor), fill, image.dtype)
    padded[: image.shape[0], : image.shape[1]] = image
    return padded.reshape(rows, factor, columns, factor).swapaxes(1, 2).reshape(rows, columns, -1)


def cell_quantile(cells: Array, quantile: float) -> Array:
    """A quantile along the last axis that skips NaN; much faster than `np.nanquantile`."""
    ordered = np.sort(cells, axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    index = np.maximum(np.rint(quantile * (count - 1)).astype(int), 0)
    return np.take_along_axis(ordered, index, axis=-1)[..., 0]


def enlarged(
    cells: Array, factor: int, shape: tuple[int, ...], start: tuple[int, int] = (0, 0)
) -> Array:
    """Values at the centres of `binned` cells, interpolated linearly to every pixel from `start`."""
    result = cells.astype(np.float32)
    for axis in (1, 0):
        pixels = start[axis] + np.arange(shape[axis])
        position = np.clip((pixels + 0.5) / factor - 0.5, 0, cells.shape[axis] - 1)
        low = position.astype(int)
        high = np.minimum(low + 1, cells.shape[axis] - 1)
        share = np.expand_dims((position - low).astype(np.float32), 1 - axis)
        result = result.take(low, axis) * (1 - share) + result.take(high, axis) * share
    return result


def sky_error(image: Array, error: Array, side: int = 32) -> Array:
    """The error map without compact sources' own noise, as medians in cells of `side` pixels."""
    errors = np.where(np.isfinite(image) & (error > 0), error, np.nan).astype(np.float32)
    cells = cell_quantile(binned(errors, side), 0.5)
    known = np.isfinite(cells)
    if known.all():
        return enlarged(cells, side, image.shape)
    # Only cells with data are averaged, so that an edge keeps its own depth.
    share = np.maximum(enlarged(known, side, image.shape), 1e-6)
    smooth = enlarged(np.where(known, cells, 0), side, image.shape) / share
    return np.where(smooth > 0, smooth, np.float32(np.inf))


def patched(image: Array) -> Array:
    """The image with each NaN that has neighbours taken from them, the nearest counting most."""
    y, x = np.nonzero(np.isnan(image))
    if not len(x):
        return image
    near = stamps(image, x, y, 1, np.nan).reshape(-1, 9) if len(x) < image.size // 8 else None
    result, weights = image.copy(), np.array([1, 4, 1, 4, 0, 4, 1, 4, 1], np.float32)
    if near is None:  # A wide gap, of which only the rim can be filled.
        rim = sliding.maximum(np.isfinite(image), 3)[y, x]
        y, x = y[rim], x[rim]
        near = stamps(image, x, y, 1, np.nan).reshape(-1, 9)
    with np.errstate(invalid="ignore"):
        result[y, x] = np.nan_to_num(near) @ weights / (np.isfinite(near) @ weights)
    return result


def stamps(image: Array, x: Array, y: Array, radius: int, fill: float = 0) -> Array:
    """[stamp, y, x] around these whole pixels of the image."""
    padded, side = np.pad(image, radius, constant_values=fill), 2 * radius + 1
    return np.lib.stride_tricks.sliding_window_view(padded, (side, side))[y, x]


def autocovariance(image: Array, use: Array, reach: int) -> Array:
    """Covariance of the pixels in `use` at lags up to `reach`, zero lag in the middle."""
    import scipy.fft  # Here, because most jobs that need this module need no FFT.

    size = [scipy.fft.next_fast_len(max(n, reach + 1) + reach, real=True) for n in image.shape]
    lags = np.arange(-reach, reach + 1)

    def correlate(values: Array) -> Array:
        power = np.abs(scipy.fft.rfft2(values.astype(np.float32), size)) ** 2
        return scipy.fft.irfft2(power, size)[np.ix_(lags, lags)].astype(float)

    mean = image[use].mean() if use.any() else 0.0
    return correlate(np.where(use, image - mean, 0)) / np.maximum(correlate(use), 1)


def weighted_median(values_and_weights: Sequence[tuple[float, float]], default: float) -> float:
    """The weighted median of the positive values, or `default` if there is none."""
    usable = sorted(item for item in values_and_weights if item[0] > 0 and item[1] > 0)
    if not usable:
        return default
    cumulative = np.cumsum([weight for _, weight in usable])
    return usable[int(np.searchsorted(cumulative, cumulative[-1] / 2))][0]


def _lanczos(places: Array) -> Array:
    """The weights that interpolate at these offsets from the middle of a small stamp."""
    distance = np.subtract.outer(places, np.arange(-LANCZOS - 1, LANCZOS + 2))
    values = np.sinc(distance) * np.sinc(distance / LANCZOS) * (np.abs(distance) < LANCZOS)
    return values / values.sum(axis=1, keepdims=True)


_FINE = np.linspace(-1, 1, 81)
_FINE_WEIGHTS = _lanczos(_FINE)


def subpixel_peak(image: Array, x: int, y: int) -> tuple[float, float, float]:
    """The offset in x and y, and the value, of the extremum within a pixel of this one."""
    stamp = np.nan_to_num(cut(image, Box.around(x, y, LANCZOS + 1)).astype(float))
    fine = _FINE_WEIGHTS @ stamp @ _FINE_WEIGHTS.T
    row, column = divmod(int((fine * np.sign(image[y, x])).argmax()), len(fine))
    return float(_FINE[column]), float(_FINE[row]), float(fine[row, column])
