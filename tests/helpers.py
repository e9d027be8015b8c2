"""Small simulated pairs and surveys, and ways to run them."""

import os
import runpy
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table

from sfftcore import backend, stats
from sfftcore.detect import reliability
from sfftcore.detect.reliability import LIKELY
from sfftcore.errors import InputError
from sfftcore.image import Frame, Guidance, Pair
from sfftcore.io.product import open_product
from sfftcore.photometry.forced import fit_at
from sfftcore.pipeline import chain
from sfftcore.psf import measure
from sfftcore.psf.pointfit import SOURCES, PointFitter
from sfftcore.runner.layout import Layout
from sfftcore.simulate.mirror import Ripples, hexagon_psf
from sfftcore.simulate.observe import grid_of, observe, write_mosaic
from sfftcore.simulate.scene import Camera, Object, Painter, random_objects
from sfftcore.survey.load import load_file
from sfftcore.survey.settings import in_memory, merged

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("SFFT_DATA", ROOT.parent / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real JWST data is not here")

# Shifts every seed. A statistical test must hold on any value.
SEED = int(os.environ.get("SFFT_TEST_SEED", "0"))
CPU = backend.cpu()
PIXEL, SKY_SIGMA = 0.031, 0.005
CAMERA = Camera((240, 256), PIXEL)
NJY = grid_of(CAMERA).njy_per_unit
QUICK = {
    "noise": {"method": "exact"},
    "kernel": {"half_width": 4, "knot_spacing": 128},
    "device": "cpu",
}
TRANSIENT = Object(0.62, -0.87, 80.0)


def rng(seed=0):
    return np.random.default_rng([SEED, *np.ravel(seed)])


@cache
def optics(angle, defocus=0.0, pixel=PIXEL, wavelength=2.0, drift_nm=0, radius=40):
    drift = Ripples(drift_nm, 1 + SEED) if drift_nm else None
    psf = hexagon_psf(wavelength, pixel, angle, radius, defocus_waves=defocus, drift=drift)
    return psf / psf.sum()  # So fluxes here are those within the stamp.


def galaxies(seed=0, count=45, stars=0, side=7.4):
    """Constant sources, none of them near TRANSIENT."""
    objects = random_objects(rng(seed), side, count, stars)
    objects = [
        replace(o, flux_njy=min(o.flux_njy, 4000), size_arcsec=min(o.size_arcsec, 0.16))
        for o in objects
    ]
    return [
        o for o in objects if np.hypot(o.east - TRANSIENT.east, o.north - TRANSIENT.north) > 0.8
    ]


def expose(
    objects,
    roll,
    seed,
    camera=CAMERA,
    sigma=SKY_SIGMA,
    wavelength=2.0,
    defocus=0.0,
    blur=0.0,
    drift_nm=0,
    true_radius=40,
):
    angle = roll - camera.angle_deg
    true_psf = optics(angle, defocus, camera.pixel_arcsec, wavelength, drift_nm, true_radius)
    light = Painter(camera, true_psf, blur).paint(objects)
    psf = Painter(camera, optics(angle, 0.0, camera.pixel_arcsec, wavelength)).listed_psf(40)
    return Frame(
        *observe(light, camera, sigma, rng(seed)),
        psf / psf.sum(),
        camera.pixel_arcsec,
    )


def simulated_pair(objects=None, new=(TRANSIENT,), seed=0, **options):
    objects = galaxies() if objects is None else objects
    return Pair(
        expose(objects, 0, seed + 1, **options), expose([*objects, *new], 37, seed + 2, **options)
    )


def subtract(pair, mask=None, device=CPU, **settings):
    return chain.subtract_pair(
        pair, in_memory(merged(QUICK, settings)), device, Guidance(mask=mask)
    )


def forced(result, x, y):
    """Fluxes and their errors at fixed pixels, in nJy."""
    error, record = result.planes["FLUX_ERR"], result.record
    flux = np.nan_to_num(result.planes["SCORE"] * error)
    stamps = result.small["PSF"], result.small["RESPONSE"]
    fitter = PointFitter(*stamps, record.psf_scatter, record.psf_aliasing, record.psf_blur_error)
    wanted = np.zeros(len(x), SOURCES)
    wanted["x"], wanted["y"], wanted["flux"] = x, y, stats.interpolated(flux, x, y)
    wanted["flux_err"] = stats.error_at(error, x, y)
    found = fit_at(fitter, flux, error, wanted, wanted[:0])
    return found["flux"] * NJY, found["flux_err"] * NJY


def pixels(sources, camera=CAMERA):
    return camera.pixel(*np.array([(each.east, each.north) for each in sources]).T)


def flux_of(result, source=TRANSIENT, camera=CAMERA):
    return np.concatenate(forced(result, *pixels([source], camera)))


def judged(result):
    """The peaks as a table, with the `reliability` and the `flags` that a pair's own table gives."""
    peaks, record = result.small["PEAKS"], result.record
    searched = reliability.Searched(
        record.pixels, measure.fwhm(result.small["PSF"]), record.tail_sigma
    )
    vetoes = np.zeros(len(peaks), int)
    found = reliability.assess(peaks, peaks["snr"], 0, vetoes, searched, in_memory({}).detect)
    table = Table(peaks)
    table["reliability"], table["flags"] = found.reliability, found.flags
    return table


def passed(result):
    """Those that are likelier real than not. By design, a noise peak below that passes now and then."""
    table = judged(result)
    return table[(table["flags"] == 0) & (table["reliability"] >= LIKELY)]


def lattice(step, reach=3.0, seed=0):
    """East and north of places that are a little shaken, so that they have every pixel phase."""
    places = np.mgrid[-reach : reach + 0.01 : step, -reach : reach + 0.01 : step].reshape(2, -1).T
    return places + rng(seed).uniform(0, 0.1, places.shape)


class Survey:
    """A folder with mosaics, an epoch list and settings."""

    def __init__(self, folder):
        self.folder, self.rows = Path(folder), []
        self.settings, self.results = self.folder / "survey.yaml", self.folder / "results"
        self.folder.mkdir(parents=True, exist_ok=True)

    def add(self, epoch, frame, camera=CAMERA, band="F200W", keywords=(), **columns):
        stem = f"{columns.get('field', 'main')}_{epoch}_{band}"
        cards = {"FILTER": band, "EXPMID": 60000.0 + 30 * len(self.rows), **dict(keywords)}
        write_mosaic(
            self.folder / f"{stem}.fits", frame.image, frame.error, grid_of(camera), **cards
        )
        fits.writeto(self.folder / f"{stem}_psf.fits", frame.psf, overwrite=True)
        self.rows.append(
            {"epoch": epoch, "image": f"{stem}.fits", "psf": f"{stem}_psf.fits", **columns}
        )
        return self.folder / f"{stem}.fits"

    def add_pair(self, pair):
        return self.add("01", pair.reference), self.add("02", pair.science)

    def write(self, **settings):
        names = list(dict.fromkeys(name for row in self.rows for name in row))
        lines = [names, *([str(row.get(name, "")) for name in names] for row in self.rows)]
        (self.folder / "epochs.tsv").write_text("".join("\t".join(line) + "\n" for line in lines))
        self.settings.write_text(
            yaml.safe_dump(merged({"epochs": "epochs.tsv", **QUICK}, settings))
        )
        return self.settings

    def run(self, *options, check=True, **settings):
        return command("run", self.write(**settings), "--cores", "2", *options, check=check)

    def pair_file(self, name, pair="01__02", band="F200W"):
        return self.results / "main" / band / "pairs" / pair / name

    def aligned(self, **settings):
        return align_in_process(self.write(**settings))


def command(*arguments, check=True, program=("-m", "sfftcore.cli"), **options):
    result = subprocess.run(
        [sys.executable, *program, *map(str, arguments)], capture_output=True, text=True, **options
    )
    result.text = result.stdout + result.stderr
    assert not check or result.returncode == 0, result.text[-4000:]
    return result


class Named(dict):
    __getattr__ = dict.__getitem__


class Files(list):
    def __init__(self, files, **named):
        super().__init__(files)
        self.get = named.get


def run_script(rule, wildcards, output, inputs, stamps=(), **params):
    """One job in this process, which saves a test Snakemake's start-up."""
    log = Path(output).with_suffix(".log")
    log.parent.mkdir(parents=True, exist_ok=True)
    params["receipt"] = {"results": str(log.parent), "digests": {}, "given": stamps}
    snakemake = SimpleNamespace(
        rule=rule,
        input=inputs,
        output=[output],
        params=Named(params),
        wildcards=wildcards,
        threads=1,
        resources={},
        log=[str(log)],
    )
    try:
        runpy.run_path(str(ROOT / f"scripts/{rule}.py"), {"snakemake": snakemake})
    except SystemExit:
        raise InputError(log.read_text()) from None


def align_in_process(settings):
    """The frames and records of the first series, from the rules' scripts without Snakemake."""
    layout = Layout(load_file(settings))
    series = next(iter(layout.plan.series.values()))
    names, frames, records = {"field": series.field}, [], []
    files = layout.image_files(names)
    anchor = layout.path(f"{series.field}/anchor.json")
    first, catalog = layout.plan.fields[series.field].anchor, layout.settings.align.catalog
    params = {"settings": layout.settings.model_dump(), "mjd": first.metadata.mjd}
    inputs = Files(files, catalog=catalog and [catalog])
    run_script("anchor", names, anchor, inputs, parts=layout.sources(names), stamps=files, **params)
    for epoch in sorted(series.entries, key=lambda epoch: series.entries[epoch] is not first):
        names = {"field": series.field, "filter": series.filter, "epoch": epoch}
        output, files = layout.aligned(names, epoch), layout.entry_files(names)
        params = {key: getattr(layout, key)(names) for key in ("parts", "grid")}
        inputs = Named(files=files, anchor=layout.anchor(names), template=layout.template(names))
        run_script(
            "align",
            names,
            output,
            inputs,
            **params,
            settings=layout.settings.model_dump(),
            stamps=files,
        )
    for epoch in series.entries:
        with open_product(layout.aligned(names, epoch)) as product:
            frames.append(product.frame())
            records.append(product.record)
    return Pair(*frames[:2]), records
