"""A simulated mosaic with Poisson noise, and its FITS file."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from sfftcore.grid import Grid
from sfftcore.image import Array
from sfftcore.io.files import atomic
from sfftcore.simulate.scene import Camera, Object

CENTER = (53.16, -27.78)
SKY_MJY_SR = 0.2


def grid_of(camera: Camera, center: tuple[float, float] = CENTER) -> Grid:
    grid = Grid.centered(*center, camera.axes, camera.shape)
    grid.wcs.wcs.crpix = np.array(camera.pixel(0, 0)) + 1
    return grid


def sky_position(source: Object, center: tuple[float, float] = CENTER) -> tuple[float, float]:
    ra, dec = grid_of(Camera((1, 1), 1.0), center).sky(
        np.array(-source.east), np.array(source.north)
    )
    return float(ra), float(dec)


def observe(
    signal_njy: Array, camera: Camera, sky_sigma: float | Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """Image and error in MJy/sr, less the sky, whose photons give a scatter of `sky_sigma`."""
    signal = np.maximum(signal_njy / grid_of(camera).njy_per_unit + SKY_MJY_SR, 0)
    gain = SKY_MJY_SR / np.square(sky_sigma)
    image = random.poisson(signal * gain) / gain - SKY_MJY_SR
    return image.astype(np.float32), np.sqrt(signal / gain).astype(np.float32)


def write_mosaic(
    path: Path, image: Array, error: Array, grid: Grid, exposures: Any = None, **keywords: Any
) -> None:
    """Laid out as an `i2d` file is. The table of `exposures` becomes its `HDRTAB`."""
    first = fits.PrimaryHDU()
    first.header.update({"TELESCOP": "JWST", "INSTRUME": "NIRCAM", **keywords})
    header = grid.wcs.to_header(relax=True)
    header["BUNIT"] = "MJy/sr"
    planes = [fits.ImageHDU(image, header, name="SCI"), fits.ImageHDU(error, name="ERR")]
    if exposures is not None:
        planes.append(fits.BinTableHDU(exposures, name="HDRTAB"))
    with atomic(path) as partial:
        fits.HDUList([first, *planes]).writeto(partial)


def stripe_pattern(shape: tuple[int, int], amplifiers: int, random: np.random.Generator) -> Array:
    """1/f noise of unit rms: along whole rows, along each amplifier's rows, and a little by column."""

    def flicker(length: int) -> Array:
        spectrum = np.fft.rfft(random.normal(size=length)) / np.sqrt(
            np.maximum(np.arange(length // 2 + 1), 1)
        )
        values = np.fft.irfft(spectrum, length)
        return (values - values.mean()) / values.std()

    own = np.array([flicker(shape[0]) for _ in range(amplifiers)]).T
    pattern = (
        flicker(shape[0])[:, None] + 0.4 * own[:, np.arange(shape[1]) * amplifiers // shape[1]]
    )
    pattern += 0.3 * random.normal(size=shape[1])
    return pattern / pattern.std()


def wisp_pattern(shape: tuple[int, int]) -> Array:
    """A curved streak of stray light that peaks at 1."""
    y, x = np.indices(shape) / np.array(shape)[:, None, None]
    return np.exp(-(((y - 0.15 - 0.9 * x**2) / 0.05) ** 2) / 2 - ((x - 0.5) / 0.25) ** 2 / 2)
