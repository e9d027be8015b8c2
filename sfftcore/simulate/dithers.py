"""A sky's two epochs as drizzled mosaics, each of four dithered exposures."""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from sfftcore.image import SHORT_WAVE_PIXEL, Array
from sfftcore.simulate.mirror import OVERSAMPLING, Ripples, hexagon_psf
from sfftcore.simulate.observe import CENTER, SKY_MJY_SR, grid_of, observe, write_mosaic
from sfftcore.simulate.scene import Camera, Object, Painter
from sfftcore.simulate.skies import SIDE, Sky

# Pixels along the detector's x and y. In halves, so that one finely sampled image gives them all.
DITHERS = ((0.0, 0.0), (12.5, 5.5), (-6.5, 17.0), (4.0, -13.5))
REACH = 17
DETECTOR_SIDE = 480  # Covers the first mosaic at any roll.
EXPOSURE_SIGMA = 0.01  # MJy/sr on blank sky.
# What the pipeline's own rejection leaves: in the difference, 5 to 30 sigma as point sources.
HOT_SIGMAS, AFTERGLOW_NJY = (25, 150), (25, 80)
CLEAR_ARCSEC = 0.25  # A defect keeps this far from every change, so that each can be judged alone.


@dataclass(frozen=True)
class Visit:
    label: str
    mjd: float
    roll_deg: float
    defocus_waves: float
    sky_left: float  # MJy/sr that the survey's own sky subtraction has missed.
    mosaic: Camera


VISITS = (
    Visit("2024-01-10", 60319.3, 10, 0.02, 0.0, Camera((SIDE, SIDE), SHORT_WAVE_PIXEL)),
    Visit("2024-03-02", 60371.6, 47, 0.05, 0.01, Camera((384, 384), SHORT_WAVE_PIXEL, 12, 0.1)),
)
NJY = grid_of(VISITS[0].mosaic).njy_per_unit


def write_sky(
    folder: Path, sky: Sky, random: np.random.Generator, center: tuple[float, float] = CENTER
) -> list[tuple[str, Path, Path]]:
    """Writes both epochs about this right ascension and declination. Returns label, image, PSF."""
    files = []
    for epoch, visit in enumerate(VISITS):
        image, error = _mosaic(sky, epoch, random)
        east, north = sky.wcs_error if epoch else (0, 0)
        paths = [folder / f"{visit.label}_{sky.band.lower()}{end}.fits" for end in ("", "_psf")]
        exposures = Table(np.multiply(DITHERS, SHORT_WAVE_PIXEL), names=("XOFFSET", "YOFFSET"))
        exposures["PA_APER"], exposures["DETECTOR"] = float(visit.roll_deg), "NRCB1"
        keywords = {"FILTER": sky.band, "EXPMID": visit.mjd, "PIXFRAC": 1.0}
        keywords["PA_APER"] = float(visit.roll_deg)
        grid = grid_of(_moved(visit.mosaic, east, north), center)
        write_mosaic(
            paths[0], image, error, grid, exposures if sky.lists_dithers else None, **keywords
        )
        # The listed PSF is slightly wrong: in focus, without the drift, and one degree off.
        listed = _drizzled(_optics(sky, visit.roll_deg - visit.mosaic.angle_deg + 1))
        stamp = Painter(visit.mosaic, listed).listed_psf()
        fits.writeto(paths[1], stamp.astype(np.float32), overwrite=True)
        files.append((visit.label, paths[0], paths[1]))
    return files


def true_light(sky: Sky) -> Array:
    """The constant sources on the first mosaic's pixels, in MJy/sr and without noise."""
    visit = VISITS[0]
    psf = _drizzled(_optics(sky, visit.roll_deg, visit.defocus_waves))
    return _paint(sky, sky.objects, Painter(visit.mosaic, psf)) / NJY


def least_error(sky: Sky) -> float:
    """In nJy: what the exposures' photons allow for a change, at the frame's median brightness."""
    psf = Painter(VISITS[0].mosaic, _optics(sky, 0))
    places = [(0.0, 0.0), (0.5, 0.0), (0.0, 0.5), (0.5, 0.5)]
    sharpness = np.mean([(psf.stamp(Object(0, 0, 1), *at, 48) ** 2).sum() for at in places])
    variance = EXPOSURE_SIGMA**2 * (1 + np.median(true_light(sky)) / SKY_MJY_SR)
    return float(NJY * np.sqrt(len(VISITS) * variance / len(DITHERS) / sharpness))


def drizzle(camera: Camera, exposures: list[tuple[Camera, Array, Array]]) -> tuple[Array, Array]:
    """The mean and error of (detector, image, error) on pixels of the same size; NaN off them.

    A drop is a whole pixel with its sides along the mosaic's, as in drizzle's `turbo` kernel.
    """
    rows, columns = camera.shape
    weight, total, variance = np.zeros((3, rows * columns))
    for detector, image, error in exposures:
        x, y = camera.pixel(*detector.place(*np.indices(detector.shape)[::-1]))
        for column, row in product(*((np.floor(v), np.floor(v) + 1) for v in (x, y))):
            on = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
            on &= np.isfinite(image)
            share = ((1 - abs(x - column)) * (1 - abs(y - row)))[on]
            index = (row * columns + column)[on].astype(int)
            weight += np.bincount(index, share, weight.size)
            total += np.bincount(index, share * image[on], weight.size)
            variance += np.bincount(index, (share * error[on]) ** 2, weight.size)
    weight[weight < 0.5] = np.nan
    mean, sigma = np.array([total, np.sqrt(variance)]) / weight
    return mean.reshape(rows, columns), sigma.reshape(rows, columns)


def _mosaic(sky: Sky, epoch: int, random: np.random.Generator) -> tuple[Array, Array]:
    visit, exposures = VISITS[epoch], []
    middle = Camera((DETECTOR_SIDE,) * 2, SHORT_WAVE_PIXEL, visit.roll_deg)
    detectors = [_moved(middle, *-middle.axes @ step) for step in DITHERS]
    # Both visits drift, by half of the variance each.
    drift = Ripples(sky.drift_nm / np.sqrt(2), int(random.spawn(1)[0].integers(2**31)))
    psf = _optics(sky, 0, visit.defocus_waves, drift)
    wide = replace(middle, shape=(DETECTOR_SIDE + 2 * REACH,) * 2)
    scene, hot = _scene(sky, epoch, wide, psf), _spikes(sky, detectors, random)
    glowing = [
        Object(*middle.place(*at), random.uniform(*AFTERGLOW_NJY))
        for at in _clear_places(sky, sky.afterglows * epoch, detectors, random)
    ]
    afterglow = Painter(middle, psf).paint(glowing)
    for n, (detector, step) in enumerate(zip(detectors, DITHERS, strict=True)):
        x, y = (round(OVERSAMPLING * (REACH - along)) for along in step)
        light = scene[y::OVERSAMPLING, x::OVERSAMPLING][:DETECTOR_SIDE, :DETECTOR_SIDE]
        rays = _spikes(sky, [detector], random) if n == 0 else 0
        light = light + hot + rays + afterglow / np.sqrt(1 + n / 2)
        light = sky.defect(light, epoch, n)
        image, error = observe(np.nan_to_num(light), detector, EXPOSURE_SIGMA, random)
        exposures.append((detector, image + 0 * light, error))
    image, error = drizzle(visit.mosaic, exposures)
    places = visit.mosaic.place(*np.indices(visit.mosaic.shape)[::-1])
    for when, part, level in sky.steps:
        image += level * (when == epoch) * (part.depth(*places) > 0)
    return (image + visit.sky_left).astype(np.float32), error.astype(np.float32)


def _scene(sky: Sky, epoch: int, camera: Camera, psf: Array) -> Array:
    """nJy in a pixel at every half step."""
    objects = sky.objects + sky.changes * epoch + [each[epoch] for each in sky.moves]
    painter = Painter(camera, psf, samples=OVERSAMPLING)
    light = _paint(sky, objects, painter)
    if not (epoch and sky.shifted):
        return light
    part, east, north = sky.shifted
    painter.camera = _moved(camera, -east, -north)
    places = camera.place(*np.indices(light.shape)[::-1] / OVERSAMPLING)
    return np.where(part.depth(*places) > 0, _paint(sky, objects, painter), light)


def _paint(sky: Sky, objects: list[Object], painter: Painter) -> Array:
    return painter.paint(objects) + (painter.crowd(sky.crowd) if len(sky.crowd) else 0)


def _spikes(sky: Sky, detectors: list[Camera], random: np.random.Generator) -> Array:
    """nJy in single pixels of a detector that takes these places in turn."""
    light = np.zeros(detectors[0].shape)
    for x, y in _clear_places(sky, sky.hot_pixels, detectors, random):
        light[int(y), int(x)] = NJY * EXPOSURE_SIGMA * np.exp(random.uniform(*np.log(HOT_SIGMAS)))
    return light


def _clear_places(
    sky: Sky, tries: int, detectors: list[Camera], random: np.random.Generator
) -> list[Array]:
    """Those of some random x, y that never fall on a change."""
    changes = np.array([(each.east, each.north) for each in sky.changes])
    return [
        at
        for at in random.uniform(0, DETECTOR_SIDE, (tries, 2))
        if all(np.hypot(*(changes - each.place(*at)).T).min() > CLEAR_ARCSEC for each in detectors)
    ]


def _moved(camera: Camera, east: float, north: float) -> Camera:
    return replace(
        camera, center_east=camera.center_east + east, center_north=camera.center_north + north
    )


def _optics(
    sky: Sky, angle_deg: float, defocus_waves: float = 0.0, drift: Ripples | None = None
) -> Array:
    microns = int(sky.band[1:4]) / 100
    return hexagon_psf(
        microns, SHORT_WAVE_PIXEL, angle_deg, defocus_waves=defocus_waves, drift=drift
    )


def _drizzled(psf: Array) -> Array:
    """Widened by the drop, and by the mosaic's own pixel."""
    response = np.sinc(np.fft.fftfreq(len(psf), 1 / OVERSAMPLING)) ** 2
    return np.fft.ifft2(np.fft.fft2(psf) * np.outer(response, response)).real
