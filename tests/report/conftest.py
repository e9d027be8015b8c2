import csv
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from dithered import Visit
from helpers import Survey

from sfftcore.image import Frame
from sfftcore.simulate.observe import sky_position, write_mosaic

TARGETS = ['</script><img src=x onerror="window.broken=1">', "=1+1, or so"]
HOT = 2048  # The bit of jwst's DQ.


def only_each(images):
    return [np.where(chosen[:, None, None], images, np.nan) for chosen in np.eye(len(images)) > 0]


def add_visit(survey, visit, epoch, light, hot):
    """Writes the mosaic and its exposures, and returns their rows of `exposures.tsv`."""
    images, errors = visit.expose(light, int(epoch))
    mosaic = visit.drizzle(images).astype(np.float32)
    cover = visit.count - sum(np.isnan(visit.drizzle(alone)) for alone in only_each(images))
    error = np.sqrt(visit.drizzle(errors**2) / np.maximum(cover, 1)).astype(np.float32)
    survey.add(epoch, Frame(mosaic, error, visit.psf), visit.camera)
    for n, planes in enumerate(zip(images, errors, strict=True)):
        path, mjd = survey.folder / f"{epoch}_{n}_cal.fits", 59970 + 30 * int(epoch) + n / 100
        write_mosaic(path, *planes, visit.stated_grid(n), FILTER="F200W", EXPMID=mjd)
        fits.append(path, (HOT * hot[n]).astype(np.uint32), fits.Header({"EXTNAME": "DQ"}))
    return "".join(f"{epoch}\t{epoch}_{n}_cal.fits\n" for n in range(visit.count))


@pytest.fixture(scope="session")
def exposed(tmp_path_factory):
    """A finished survey of two mosaics with their exposures, a catalogue and two targets.

    Its `truth` has the place of one source for each flag of the check, and of a real one.
    """
    survey, visit = Survey(tmp_path_factory.mktemp("exposed")), Visit(count=3)
    real, ray, hot, asteroid = (visit.lattice([25])[n] for n in (6, 8, 16, 18))
    sky, spike = visit.sky(), np.zeros((visit.count, visit.side, visit.side))
    listed = "epoch\tfile\n" + add_visit(survey, visit, "01", sky, spike)
    spike[visit.pixel_of(hot, 1)] = hot.flux_njy
    light = sky + spike + visit.paint([real]) + visit.moving([asteroid], 2.5)
    light[2] += visit.count * visit.paint([ray])[2]
    listed += add_visit(survey, visit, "02", light, spike > 0)
    (survey.folder / "exposures.tsv").write_text(listed)
    blank = sky_position(replace(real, east=real.east + 0.8))
    for name, rows in (
        ("targets.csv", [("name", "ra", "dec"), *((name, *blank) for name in TARGETS)]),
        ("known.csv", [("id", "ra", "dec", "z"), ("SN 2023abc", *sky_position(real), 1.234)]),
    ):
        with (survey.folder / name).open("w") as file:
            csv.writer(file).writerows(rows)
    survey.run(exposures="exposures.tsv", targets="targets.csv", catalogs=["known.csv"])
    survey.truth = {"none": real, "single_exposure": ray, "flagged_pixels": hot, "moving": asteroid}
    survey.targets = TARGETS
    return survey
