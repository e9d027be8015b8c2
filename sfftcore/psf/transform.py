"""Moves a PSF stamp to pixels of another size, orientation or parity."""

import numpy as np
import scipy.fft
from scipy import ndimage

from sfftcore.image import Array

SPLINE_ORDER = 5  # As for the images: it keeps 99.8% of the contrast at half the Nyquist frequency.
TAPER = 0.35  # Cycles per pixel. A steeper edge would ring further along the axes.
MAX_RADIUS = 127  # Pixels; wings past this are left to the photometric scale.


def detector_axes(position_angle_deg: float, scale_arcsec: float) -> Array:
    """d(east, north) / d(x, y) of a detector whose y axis is at this angle east of north."""
    angle = np.radians(position_angle_deg)
    sin, cos = np.sin(angle), np.cos(angle)
    return scale_arcsec * np.array([[-cos, sin], [sin, cos]])


def pixel_size(axes: Array) -> float:
    return float(np.sqrt(abs(np.linalg.det(axes))))


def subsamples(ratio: float) -> int:
    """Samples on a side to average in an output pixel that spans `ratio` input pixels."""
    return max(1, int(ratio + 0.51))


def integrate_pixels(stamp: Array, ratio: float, recorded: bool = True) -> Array:
    """The stamp averaged over boxes `ratio` pixels wide, still on its own pixels.

    A `recorded` stamp holds the response of its own pixels, which the box's replaces.
    """
    if ratio <= (1.01 if recorded else 0):
        return stamp
    margin = int(ratio) + 2
    padded = np.pad(stamp, margin)
    frequencies = np.fft.fftfreq(padded.shape[0]), np.fft.rfftfreq(padded.shape[1])
    response = np.outer(*(np.sinc(f * ratio) / np.sinc(f * recorded) for f in frequencies))
    blurred = np.fft.irfft2(np.fft.rfft2(padded) * response, padded.shape)
    return blurred[margin:-margin, margin:-margin]


def unaliased(stamp: Array, axes: Array, new_axes: Array) -> Array:
    """The stamp without the detail that larger pixels, with `new_axes`, would fold back.

    How that detail falls on the pixels depends on a source's place among them, and it averages
    out. Left in, it would make the PSF of a source in the middle of a pixel, which is the sharpest.
    """
    matrix = np.linalg.solve(axes, new_axes)
    if pixel_size(matrix) < 1.2:
        return stamp
    size = scipy.fft.next_fast_len(max(stamp.shape) + int(8 * pixel_size(matrix)), real=True)
    along = np.meshgrid(np.fft.rfftfreq(size), np.fft.fftfreq(size))
    # A half at the Nyquist frequency, where the detail from its two sides adds up.
    within = np.clip((0.5 - abs(np.tensordot(matrix.T, along, 1))) / TAPER + 0.5, 0, 1)
    spectrum = scipy.fft.rfft2(stamp, (size, size)) * (np.sin(np.pi / 2 * within) ** 2).prod(axis=0)
    return scipy.fft.irfft2(spectrum, (size, size))[: stamp.shape[0], : stamp.shape[1]]


def regrid(stamp: Array, axes: Array, new_axes: Array, average: bool = False) -> Array:
    """A square, odd-sized, unit-sum stamp on pixels with `new_axes`.

    The centre is (N - 1) / 2 on both sides, never the brightest pixel. With `average`, larger
    pixels average over their area exactly as a resampled image's do.
    """
    matrix = np.linalg.solve(axes, new_axes)
    half = (np.array(stamp.shape[::-1]) - 1) / 2
    radius = min(int(half.max() / pixel_size(matrix) + 0.01), MAX_RADIUS)
    count = subsamples(pixel_size(matrix)) if average else 1
    side = 2 * radius + 1
    offsets = (np.arange(side * count) + 0.5) / count - 0.5 - radius
    x, y = np.tensordot(matrix, np.meshgrid(offsets, offsets), 1) + half[:, None, None]
    values = ndimage.map_coordinates(stamp, [y, x], order=SPLINE_ORDER, mode="nearest")
    values[(abs(x - half[0]) > half[0] + 0.5) | (abs(y - half[1]) > half[1] + 0.5)] = 0
    values = values.reshape(side, count, side, count).sum(axis=(1, 3))
    return values / values.sum()
