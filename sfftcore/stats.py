"""Robust statistics of images."""

from collections.abc import Sequence

import numpy as np

from sfftcore import sliding
from sfftcore.image import BLOCK, Array, Box

IQR_PER_SIGMA = 1.349
MEDIAN_SIZE = IQR_PER_SIGMA / 2  # The median absolute value of a unit Gaussian.
STUDENT = 4  # Degrees of freedom: outliers of 5 sigma keep a seventh of their weight.
LANCZOS = 4  # Lobes of the interpolating kernel.
# Noise below this share of its stated error is none: the images are noiseless, or one and the same.
NOISELESS = 0.1
DEPTH_CELL = 8  # A coadd's weights follow the depth on this scale, but not single pixels' noise.
EPSILON = 1e-9  # Of a sum's size: keeps a singular fit finite, and moves no other.
TINY = 1e-20  # Keeps the inverse of a noiseless image's power finite.
MAX_SAMPLE = 200_000  # Pins a width to 0.3%.


def sample(values: Array) -> Array:
    """The finite values, thinned evenly when there are very many."""
    # Twice, so that a large image is never searched whole. The odd step avoids its columns.
    values = values.ravel()[:: values.size // (4 * MAX_SAMPLE) | 1]
    values = values[np.isfinite(values)]
    return values[:: values.size // MAX_SAMPLE + 1]


def robust_sigma(values: Array) -> float:
    """Sigma from the interquartile range; NaN without values."""
    values = sample(values)
    if values.size < 2:
        return float("nan")
    low, high = np.percentile(values, [25, 75])
    return float(high - low) / IQR_PER_SIGMA


def robust_weight(deviation: Array) -> Array:
    """The weight, from 1 down to 0, of a measurement that is off by so many sigmas.

    Iterating least squares with it maximises the likelihood of Student's t. Every robust fit uses it.
    """
    return 1 / (1 + deviation**2 / STUDENT)


def weighted_quantile(values: Array, weights: Array, share: float = 0.5) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def busiest_box(x: Array, y: Array, shape: tuple[int, ...]) -> Box:
    """A block around the middle of these positions, which is enough to measure the noise on."""
    return Box.around(np.median(x), np.median(y), BLOCK // 2) & Box.of(shape)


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


def patched(image: Array, peaked: bool = True) -> Array:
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
        mean = np.nan_to_num(near) @ weights / (np.isfinite(near) @ weights)
    # With all eight neighbours, the value that leaves no mixed curvature keeps a star's peak.
    # It may be negative where they are not, so it is only for `peaked` images and not for errors.
    curved = near[:, 1::2].sum(axis=1) / 2 - near[:, [0, 2, 6, 8]].sum(axis=1) / 4
    result[y, x] = np.where(np.isfinite(curved) & peaked, curved, mean)
    return result


def stamps(image: Array, x: Array, y: Array, radius: int, fill: float = 0, step: int = 1) -> Array:
    """[stamp, y, x] around the pixels nearest to x, y, with `fill` past the image; of every `step`th."""
    lags = np.arange(-radius, radius + 1, step)
    rows, columns = (np.add.outer(np.rint(each).astype(int), lags) for each in (y, x))
    on_y, on_x = rows.clip(0, len(image) - 1), columns.clip(0, image.shape[1] - 1)
    result = image[on_y[:, :, None], on_x[:, None]]
    result[(on_y != rows)[:, :, None] | (on_x != columns)[:, None]] = fill
    return result


def at(image: Array, x: Array, y: Array, fill: float = 0) -> Array:
    """The image at the pixels nearest to these positions."""
    return stamps(image, np.ravel(x), np.ravel(y), 0, fill).reshape(np.shape(x))


def error_at(image: Array, x: Array, y: Array) -> Array:
    """A map of errors at these positions, linear between its pixels.

    A missing pixel takes the largest value within three pixels. In a wider hole the result is infinite.
    """
    around = stamps(image, x, y, 3, np.nan).astype(float)
    largest = np.fmax.reduce(around, axis=(1, 2), keepdims=True)
    filled = np.where(np.isnan(around), largest, around)
    distances = abs(np.arange(-3, 4) - (np.array([x, y]) - np.rint([x, y]))[..., None])
    along_x, along_y = (1 - distances).clip(0)
    values = np.einsum("ny,nyx,nx->n", along_y, filled, along_x)
    return np.where(np.isnan(values), np.inf, values)


def interpolated(image: Array, x: Array, y: Array) -> Array:
    """A well-sampled image between its pixels, by Lanczos's kernel. What it lacks counts as zero."""
    column, row = np.rint([x, y]).astype(int)

    def weights(offset: Array) -> Array:
        distance = np.arange(-LANCZOS, LANCZOS + 1) - offset[:, None]
        values = np.sinc(distance) * np.sinc(distance / LANCZOS) * (abs(distance) < LANCZOS)
        return values / values.sum(axis=1, keepdims=True)

    pixels = np.nan_to_num(stamps(image, column, row, LANCZOS))
    return np.einsum("ny,nyx,nx->n", weights(y - row), pixels, weights(x - column))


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


def typical(values_and_weights: Sequence[tuple[float, float]], default: float) -> float:
    """The weighted median of the positive values, or `default` if there is none."""
    usable = sorted(item for item in values_and_weights if item[0] > 0 and item[1] > 0)
    return weighted_quantile(*np.transpose(usable)) if usable else default
