"""The demo survey: a deep field in two filters at three epochs, a nearby galaxy, and the truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from sfftcore.errors import InputError
from sfftcore.io.files import write_text
from sfftcore.simulate import dithers, skies
from sfftcore.simulate.mirror import hexagon_psf
from sfftcore.simulate.observe import grid_of, observe, sky_position, write_mosaic
from sfftcore.simulate.scene import Camera, Object, Painter, random_objects

SIDE_ARCSEC = 14.88
# filter: wavelength in microns, arcseconds per pixel, sky sigma in MJy/sr, and relative flux.
BANDS = {"F200W": (2.0, 0.031, 0.005, 1.0), "F444W": (4.4, 0.063, 0.0025, 1.3)}
# label: MJD, the telescope's roll, the grid's angle, its offset, and the error of its WCS.
EPOCHS = {
    "2024-01-10": (60319.3, 10.0, 0.0, (0.0, 0.0), (0.0, 0.0)),
    "2024-03-02": (60371.6, 47.0, 12.0, (0.4, -0.3), (0.05, -0.03)),
    "2024-07-19": (60510.1, 205.0, -25.0, (-0.5, 0.2), (-0.04, 0.08)),
}
HOSTS = [
    Object(-3.1, 2.9, 6000, 0.45, 0.7, 0.6, 0.06),
    Object(3.8, -3.3, 9000, 0.55, 0.5, 2.0, 0.05),
]
# name: the source at unit flux, and its nJy in each epoch.
TRANSIENTS = {
    "hostless": (Object(4.2, 3.6, 1), (0, 40, 15)),
    "in a disc": (Object(-2.7, 3.2, 1), (0, 25, 60)),
    "on a nucleus": (Object(3.8, -3.3, 1), (0, 120, 60)),
    "fading": (Object(-4.4, -3.9, 1), (35, 12, 0)),
    "faint": (Object(0.6, -5.7, 1), (0, 0, 7)),
}
GALAXY_FIELD, GALAXY_CENTER = "spiral", (54.2, -26.9)
SETTINGS = "# A simulated survey; truth.ecsv lists its transients.\nepochs: epochs.tsv\n"


def write_demo(folder: Path, seed: int = 1) -> Path:
    """Writes the survey unless it is there already, and returns its settings file."""
    settings = folder / "survey.yaml"
    if settings.exists() and (folder / "truth.ecsv").exists():
        return settings
    if settings.exists() or (
        (folder / "epochs.tsv").exists() and not (folder / "truth.ecsv").exists()
    ):
        raise InputError(f'"{folder}" holds a survey that is not the demo. Choose another folder.')
    print(f"Simulating a deep field and a nearby galaxy in {folder}")
    random = np.random.default_rng(seed)
    objects = HOSTS + random_objects(random, 1.3 * SIDE_ARCSEC, galaxies=85, stars=7)
    rows = ["epoch\tfilter\timage\tpsf\tfield"]
    for band, (wavelength, pixel, sigma, color) in BANDS.items():
        for n, (epoch, (mjd, roll, angle, offset, wcs_error)) in enumerate(EPOCHS.items()):
            camera = Camera((round(SIDE_ARCSEC / pixel),) * 2, pixel, angle, *offset)
            changing = [replace(source, flux_njy=curve[n]) for source, curve in TRANSIENTS.values()]
            present = [replace(each, flux_njy=each.flux_njy * color) for each in objects + changing]
            true_psf = hexagon_psf(wavelength, pixel, roll - angle, defocus_waves=0.04 * (n + 1))
            image, error = observe(
                Painter(camera, true_psf, blur=0.25).paint(present), camera, sigma, random
            )
            believed = replace(
                camera, center_east=offset[0] + wcs_error[0], center_north=offset[1] + wcs_error[1]
            )
            stem = f"data/{epoch}_{band.lower()}"
            keywords = {"FILTER": band, "EXPMID": mjd, "PA_APER": roll}
            write_mosaic(
                folder / f"{stem}.fits",
                image + 0.01 * (n + 1),
                error,
                grid_of(believed),
                **keywords,
            )
            # The listed PSF is slightly wrong: in focus, one degree off, and the same everywhere.
            listed = Painter(camera, hexagon_psf(wavelength, pixel, roll - angle + 1)).listed_psf()
            fits.writeto(folder / f"{stem}_psf.fits", listed.astype(np.float32), overwrite=True)
            rows.append(f"{epoch}\t{band}\t{stem}.fits\t{stem}_psf.fits\tmain")
    galaxy = skies.nearby(random)
    galaxy = replace(galaxy, changes=galaxy.changes[::5])
    for epoch, *paths in dithers.write_sky(
        folder / "data" / GALAXY_FIELD, galaxy, random, GALAXY_CENTER
    ):
        names = (str(path.relative_to(folder)) for path in paths)
        rows.append("\t".join([epoch, galaxy.band, *names, GALAXY_FIELD]))
    _truth(galaxy).write(folder / "truth.ecsv", overwrite=True)
    write_text(folder / "epochs.tsv", "\n".join(rows) + "\n")
    write_text(settings, SETTINGS)
    return settings


def _truth(galaxy: skies.Sky) -> Table:
    rows = []
    for name, (source, curve) in TRANSIENTS.items():
        for band, (*_, color) in BANDS.items():
            for (epoch, (mjd, *_)), flux in zip(EPOCHS.items(), curve, strict=True):
                rows.append((name, *sky_position(source), band, epoch, mjd, flux * color, "main"))
    for n, source in enumerate(galaxy.changes, 1):
        place = sky_position(source, GALAXY_CENTER)
        for visit, njy in zip(dithers.VISITS, (0, source.flux_njy), strict=True):
            when = galaxy.band, visit.label, visit.mjd
            rows.append((f"nova {n}", *place, *when, round(njy, 2), GALAXY_FIELD))
    names = ("name", "ra", "dec", "filter", "epoch", "mjd", "flux", "field")
    return Table(rows=rows, names=names, units={"ra": "deg", "dec": "deg", "flux": "nJy"})
