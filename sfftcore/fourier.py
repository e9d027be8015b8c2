"""Convolution with a centred stamp, and its transfer function on any grid."""

import numpy as np
from scipy.fft import irfft2, next_fast_len, rfft2

from sfftcore.backend import Backend, DeviceArray
from sfftcore.image import Array


def wrap(stamp: Array, shape: tuple[int, int]) -> Array:
    """An odd-sized stamp with its centre at [0, 0], folded where it is larger than `shape`."""
    y, x = ((np.arange(n) - n // 2) % size for n, size in zip(stamp.shape, shape, strict=True))
    folded = np.bincount((y[:, None] * shape[1] + x).ravel(), stamp.ravel(), shape[0] * shape[1])
    return folded.reshape(shape)


def transfer(stamp: Array, size: int, backend: Backend) -> DeviceArray:
    """The stamp's Fourier transform at the frequencies of a real FFT of `size` on a side."""
    spectrum = backend.fft.rfft2(backend.xp.asarray(wrap(stamp, (size, size))))
    return spectrum.astype(np.complex64)


def transfers(stamps: Array, size: int, backend: Backend) -> DeviceArray:
    """As `transfer`, for a stack of small stamps."""
    offsets = np.arange(stamps.shape[-1]) - stamps.shape[-1] // 2
    waves = np.exp(-2j * np.pi / size * np.outer(np.arange(size), offsets))
    waves = backend.xp.asarray(waves, np.complex64)
    return waves @ (backend.xp.asarray(stamps, np.complex64) @ waves[: size // 2 + 1].T)


def stamp_of(spectrum: DeviceArray, backend: Backend) -> Array:
    """The odd-sized, centred stamp that has this transfer function."""
    size = spectrum.shape[0]
    image = np.fft.fftshift(backend.to_host(backend.fft.irfft2(spectrum, (size, size))))
    return image[1 - size % 2 :, 1 - size % 2 :].astype(float)


def convolve(image: DeviceArray, stamp: Array, backend: Backend, pad: int = 0) -> DeviceArray:
    """`image` convolved with an odd-sized `stamp`, out to `pad` pixels past its edges."""
    xp, fft = backend.xp, backend.fft
    if stamp.shape == (1, 1):
        return xp.pad(image * float(stamp[0, 0]), pad)
    # Zero padding: a star at one edge must not leak into the other.
    size = [
        next_fast_len(n + pad + max(pad, side // 2), real=True)
        for n, side in zip(image.shape, stamp.shape, strict=True)
    ]
    spectrum = fft.rfft2(image, size)
    spectrum *= fft.rfft2(xp.asarray(wrap(stamp, (size[0], size[1])), image.dtype))
    result = xp.roll(fft.irfft2(spectrum, size), pad, axis=(0, 1))
    return result[: image.shape[0] + 2 * pad, : image.shape[1] + 2 * pad]


def shifted(stamp: Array, dx: float, dy: float) -> Array:
    """The stamp moved by a fraction of a pixel, by Fourier interpolation."""
    phase = np.add.outer(np.fft.fftfreq(stamp.shape[0]) * dy, np.fft.rfftfreq(stamp.shape[1]) * dx)
    return np.fft.irfft2(np.fft.rfft2(stamp) * np.exp(-2j * np.pi * phase), stamp.shape)


def half_plane_sum(values: DeviceArray) -> DeviceArray:
    """The mean over all frequencies, given those of an even-sized real FFT."""
    total = (
        2 * values.sum(axis=(-2, -1)) - values[..., 0].sum(axis=-1) - values[..., -1].sum(axis=-1)
    )
    return (total / values.shape[-2] ** 2)[..., None, None]


class Movable:
    """Stamps that are `shifted` many times, and so keep their transforms."""

    def __init__(self, stamps: Array) -> None:
        self.side, self.size = stamps.shape[-1], next_fast_len(stamps.shape[-1], real=True)
        self.spectra = rfft2(stamps.astype(np.float32), (self.size,) * 2)

    def moved(self, dx: float, dy: float, amounts: Array | None = None) -> Array:
        """The one stamp, or the sum of these `amounts` of several."""
        spectrum = (
            self.spectra if amounts is None else np.tensordot(np.float32(amounts), self.spectra, 1)
        )
        along_x, along_y = (
            np.exp(-2j * np.pi * d * f(self.size)).astype(np.complex64)
            for d, f in ((dx, np.fft.rfftfreq), (dy, np.fft.fftfreq))
        )
        image = irfft2(spectrum * along_x * along_y[:, None], (self.size,) * 2)
        return image[: self.side, : self.side]
