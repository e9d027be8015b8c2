"""Pairs that are made from real pixels or real PSFs."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from common import ABELL, DATA
from scipy import ndimage

from sfftcore.image import Array, Box
from sfftcore.io.product import create
from sfftcore.simulate import skies
from sfftcore.simulate.mirror import hexagon_psf
from sfftcore.simulate.observe import grid_of, observe, write_mosaic
from sfftcore.simulate.scene import Camera, Object, Painter, random_objects

EPOCHS = ("01", "02")
ROLL_DEG = 40
CEERS_CAMERA = Camera((1000, 1000), 0.03)
HOT_PIXELS = 40
CEERS_ERROR_NJY = 0.85  # Of a change on blank sky.
CROWD_SIDE = 480
# The CEERS PSFs stop at 2". STPSF's F444W stamp, scaled to F200W, puts this much light within that.
CEERS_ENCLOSED = 0.979


def turned(psf: Array, angle_deg: float) -> Array:
    result = ndimage.rotate(psf.astype(float), -angle_deg, reshape=False, order=5)
    return result / result.sum()


def uds_psf(band: str) -> Array:
    if band == "F444W":
        return turned(fits.getdata(DATA / "uds/f444w_psf_cube.fits").mean(axis=0), 0)
    fine = fits.getdata(DATA / f"ceers_psf/{band.lower()}_pointings12.fits").astype(float)
    places = np.mgrid[-48:49, -48:49] * 0.04 / 0.015 + len(fine) // 2
    return turned(ndimage.map_coordinates(ndimage.gaussian_filter(fine, 0.7), places), 0)


def write_uds(folder: Path, band: str, seed: int, sources: Array = np.zeros((0, 3))) -> Path:  # noqa: B008
    """Two epochs in the mosaic's own format: it, and it at another roll on another grid.

    Each gets fresh noise, since the mosaic's own is in both. `sources` are rows of x, y on the
    first grid and nJy, added to the second epoch.
    """
    folder.mkdir(parents=True, exist_ok=True)
    random, stem = np.random.default_rng(seed), DATA / f"uds/{band.lower()}"
    image, header = fits.getdata(f"{stem}_sci.fits", header=True)
    weight, psf = fits.getdata(f"{stem}_wht.fits"), uds_psf(band)

    def spectrum(stamp: Array) -> Array:
        padded = np.pad(stamp, [(0, n - len(stamp)) for n in image.shape])
        return np.fft.fft2(np.roll(padded, -(len(stamp) // 2), (0, 1)))

    old, new = spectrum(psf), spectrum(turned(psf, ROLL_DEG))
    rolled = np.fft.fft2(image) * (new * old.conj() + 1e-4) / (abs(old) ** 2 + 1e-4)
    for x, y, flux in sources:
        rolled += ndimage.fourier_shift(new, (y, x)) * flux / 10
    first = WCS(header)
    second = WCS(naxis=2)
    second.wcs.ctype, second.wcs.crpix = first.wcs.ctype, (500.3, 470.8)
    second.wcs.crval, second.wcs.cd = (
        first.wcs_pix2world([[500, 410]], 0)[0],
        Camera((1, 1), 0.04, ROLL_DEG).axes / 3600,
    )
    places = first.wcs_world2pix(*second.wcs_pix2world(*np.mgrid[:940, :1000][::-1], 0), 0)[::-1]
    epochs = [
        (image, weight, first),
        (
            ndimage.map_coordinates(np.fft.ifft2(rolled).real, places, order=5),
            ndimage.map_coordinates(weight, places, order=0),
            second,
        ),
    ]
    rows = ["epoch\timage\tpsf\tmjd"]
    for n, (pixels, weights, wcs) in enumerate(epochs):
        cards = wcs.to_header()
        cards.update({key: header[key] for key in ("BUNIT", "FILTER", "INSTRUME", "NDRIZIM")})
        noise = np.divide(
            2 * random.normal(size=pixels.shape),
            np.sqrt(weights),
            np.zeros(pixels.shape),
            where=weights > 0,
        )
        fits.writeto(
            folder / f"{EPOCHS[n]}_sci.fits.gz",
            np.float32((pixels + noise) * (weights > 0)),
            cards,
            overwrite=True,
        )
        fits.writeto(
            folder / f"{EPOCHS[n]}_wht.fits.gz", np.float32(weights / 4), cards, overwrite=True
        )
        rows.append(f"{EPOCHS[n]}\t{EPOCHS[n]}_sci.fits.gz\tpsf.fits\t{60000 + n}")
    # The second grid turns with the telescope, so the PSF looks the same on it.
    fits.writeto(folder / "psf.fits", psf, overwrite=True)
    (folder / "epochs.tsv").write_text("\n".join(rows) + "\n")
    return folder / "epochs.tsv"


def write_ceers(folder: Path, seed: int) -> tuple[list[Object], list[Object], list[Object]]:
    """Galaxies, stars and hot pixels through empirical PSFs, listed with no PSF at all.

    Returns the stars, and the second epoch's changes on blank sky and on nuclei.
    """
    random, camera = np.random.default_rng(seed), CEERS_CAMERA
    objects = random_objects(random, 30, galaxies=220, stars=10)
    places = np.mgrid[-14:15:2, -14:15:2].reshape(2, -1).T + random.uniform(-0.5, 0.5, (225, 2))
    blank = [
        Object(east, north, CEERS_ERROR_NJY * (7 if n % 2 else random.uniform(10, 60)))
        for n, (east, north) in enumerate(places)
        if all(np.hypot(east - o.east, north - o.north) > 0.4 + 3 * o.size_arcsec for o in objects)
    ]
    cores = [(o, o.flux_njy * o.core_share) for o in objects[:-10:2]]
    nuclear = [
        Object(o.east, o.north, core * random.uniform(0.3, 1)) for o, core in cores if core > 30
    ]
    for epoch, pointings, roll in zip(EPOCHS, ("12", "36"), (0, ROLL_DEG), strict=True):
        psf = turned(fits.getdata(DATA / f"ceers_psf/f200w_pointings{pointings}.fits"), roll)
        painter = Painter(camera, CEERS_ENCLOSED * psf, blur=0.2, pixel_response=False)
        light = painter.paint(objects + blank + nuclear if roll else objects)
        image, error = observe(light, camera, 0.005, random)
        hot = 0.005 * 10 ** random.uniform(1, 2.5, HOT_PIXELS)
        image[*random.integers(0, 1000, (2, HOT_PIXELS))] += hot
        cards = {"FILTER": "F200W", "PA_APER": roll, "EXPMID": 60000 + roll}
        write_mosaic(folder / f"{epoch}.fits", image, error, grid_of(camera), **cards)
    (folder / "epochs.tsv").write_text("epoch\timage\n01\t01.fits\n02\t02.fits\n")
    return objects[-10:], blank, nuclear


def write_repeated(folder: Path, side: int, crowded: bool = False) -> Path:
    """A pair of any size: Abell 2744 or a crowd of stars, repeated to fill the frame.

    The second epoch's grid is a fraction of a pixel off, so that it has to be resampled.
    """
    folder.mkdir(parents=True, exist_ok=True)
    random, rows = np.random.default_rng(0), ["epoch\tfilter\timage\tpsf"]
    for n, (epoch, stem) in enumerate(zip(EPOCHS, sorted(ABELL.glob("*_psf.fits")), strict=True)):
        if crowded:
            painter = Painter(Camera((CROWD_SIDE,) * 2, 0.031), hexagon_psf(2, 0.031, ROLL_DEG * n))
            light = painter.crowd(skies.crowded(np.random.default_rng(0)).crowd, margin=0)
            (image, error), psf = (
                observe(light, painter.camera, 0.005, random),
                painter.listed_psf(),
            )
        else:
            names = (str(stem).replace("_psf", end) for end in ("", "_noise", "_psf"))
            image, error, psf = (np.nan_to_num(fits.getdata(name)) for name in names)
        shift = n * np.array([0.4, 0.3])
        image = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), shift[::-1])).real
        grid = grid_of(Camera((side, side), 0.031))
        grid.wcs.wcs.crpix += shift
        with create(folder / f"{epoch}.fits", grid.shape, ["SCI", "ERR"], grid) as writer:
            for box in Box.of(grid.shape).blocks(2048):
                y, x = (np.arange(part.start, part.stop) % len(image) for part in box.slices)
                writer.write("SCI", image[np.ix_(y, x)], box)
                writer.write("ERR", error[np.ix_(y, x)], box)
        fits.writeto(folder / f"{epoch}_psf.fits", psf, overwrite=True)
        rows.append(f"{epoch}\tF200W\t{epoch}.fits\t{epoch}_psf.fits")
    (folder / "epochs.tsv").write_text("\n".join(rows) + "\n")
    return folder / "epochs.tsv"
