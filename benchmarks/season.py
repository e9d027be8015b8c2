"""A small survey in several filters and epochs, and its field's tables against the truth."""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from common import print_columns, run_workflow

from sfftcore.grid import tangent_plane
from sfftcore.simulate.mirror import hexagon_psf
from sfftcore.simulate.observe import CENTER, grid_of, observe, sky_position, write_mosaic
from sfftcore.simulate.scene import Camera, Object, Painter

SIDE_ARCSEC, FOUND_ARCSEC = 13.0, 0.06
ROOM_ARCSEC, STAR_ROOM_ARCSEC, BRIGHT_NJY = 0.3, 0.75, 1000
# filter: arcseconds per pixel, sky sigma in MJy/sr, and the detector.
BANDS = {
    "F200W": (0.031, 0.005, "NRCB1"),
    "F150W": (0.031, 0.007, "NRCB1"),
    "F356W": (0.063, 0.002, "NRCBLONG"),
}
# The telescope's roll, the grid's angle, the error of its WCS in arcseconds, and the defocus.
VISITS = {
    "a": (10, 0, 0, 0.02),
    "b": (47, 3, 0.04 - 0.03j, 0.05),
    "c": (205, -4, -0.03 + 0.06j, 0.03),
    "d": (290, 2, 0.02 + 0.02j, 0.06),
}
CURVE = np.array([0, 1, 0.5, 0.2])
FAINT_SIGMA = 4
# kind: how many, and the nJy of the change at its peak.
CHANGES = {"faint": (40, None), "hostless": (10, 60), "nuclear": (6, 100), "in a disc": (6, 60)}
VARIABLE_STARS = {400: 0.4, 600: 0.4, 3000: 0.04, 5000: 0.04}  # nJy, and the share that they gain.
STARS, GALAXIES = 20, 50
TABLES = "results/main/"


@dataclass(frozen=True)
class Truth:
    constant: list[Object]
    hosts: list[Object]  # Of the changes, and the variable stars.
    changes: dict[str, list[Object]]


def populate(random):
    """Each source has a circle of its own, so that it is judged alone. Bright stars need more."""
    taken = []

    def place(flux=0):
        room = STAR_ROOM_ARCSEC if flux > BRIGHT_NJY else ROOM_ARCSEC
        while True:
            trial = complex(*random.uniform(-0.44, 0.44, 2)) * SIDE_ARCSEC
            if all(abs(trial - other) > room + its for other, its in taken):
                taken.append((trial, room))
                return trial.real, trial.imag

    def galaxy(at, flux):
        size, ratio = 0.05 * (flux / 20) ** 0.15, random.uniform(0.5, 1)
        return Object(*at, flux, size, ratio, random.uniform(0, np.pi), random.uniform(0, 0.15))

    variable = [Object(*place(flux), flux) for flux in VARIABLE_STARS]
    constant = [Object(*place(flux), flux) for flux in np.geomspace(10_000, 100, STARS)]
    constant += [galaxy(place(), 30 * 200 ** random.uniform()) for _ in range(GALAXIES)]
    changes = {
        kind: [Object(*place(), flux) for _ in range(count)]
        for kind, (count, flux) in CHANGES.items()
    }
    hosts = [galaxy((o.east, o.north), 1000) for o in changes["nuclear"]]
    hosts += [galaxy((o.east + 0.1, o.north - 0.08), 1000) for o in changes["in a disc"]]
    changes["star"] = [
        replace(o, flux_njy=VARIABLE_STARS[o.flux_njy] * o.flux_njy) for o in variable
    ]
    return Truth(constant, hosts + variable, changes)


def write(folder, bands, epochs, seed=0):
    """The mosaics, their list, a catalogue of the hosts, and the hostless changes as targets."""
    random = np.random.default_rng(seed)
    truth, rows = populate(random), ["epoch\timage\tpsf"]
    if (folder / "epochs.tsv").exists():
        return truth
    folder.mkdir(parents=True, exist_ok=True)
    for band in bands:
        pixel, sigma, detector = BANDS[band]
        for n, epoch in enumerate(epochs):
            roll, angle, slip, defocus = VISITS[epoch]
            camera = Camera((round(SIDE_ARCSEC / pixel),) * 2, pixel, angle)
            microns = int(band[1:4]) / 100
            psf = hexagon_psf(microns, pixel, roll - angle, defocus_waves=defocus)
            painter = Painter(camera, psf, blur=0.2)
            sharpness = (painter.stamp(Object(0, 0, 1), 0, 0, 48) ** 2).sum()
            error = sigma * grid_of(camera).njy_per_unit * np.sqrt(2 / sharpness)
            present = [
                replace(o, flux_njy=o.flux_njy * CURVE[n] if o.flux_njy else FAINT_SIGMA * error)
                for kind, own in truth.changes.items()
                for o in own
                if kind != "faint" or n == 1
            ]
            light = painter.paint(truth.constant + truth.hosts + present)
            grid = grid_of(replace(camera, center_east=slip.real, center_north=slip.imag))
            cards = {"FILTER": band, "EXPMID": 60000 + 30 * n, "DETECTOR": detector}
            stem = f"{epoch}_{band}"
            write_mosaic(
                folder / f"{stem}.fits", *observe(light, camera, sigma, random), grid, **cards
            )
            # The listed PSF is slightly wrong: in focus, one degree off, and the same everywhere.
            listed = Painter(camera, hexagon_psf(microns, pixel, roll - angle + 1)).listed_psf()
            fits.writeto(folder / f"{stem}_psf.fits", listed.astype("f4"), overwrite=True)
            rows.append(f"{epoch}\t{stem}.fits\t{stem}_psf.fits")
    for name, objects in ("redshifts", truth.hosts), ("targets", truth.changes["hostless"]):
        table = Table(rows=list(map(sky_position, objects)), names=("ra", "dec"))
        table["name"] = [f"{name[0]}{n}" for n in range(len(table))]
        table.write(folder / f"{name}.csv", overwrite=True)
    (folder / "epochs.tsv").write_text("\n".join(rows) + "\n")
    return truth


def run(folder, bands, epochs, pairs, seed=0):
    truth = write(folder, bands, epochs, seed)
    files = {"epochs": "epochs.tsv", "targets": "targets.csv", "catalogs": "redshifts.csv"}
    run_workflow(folder, {**files, "pairs": pairs}, TABLES + "candidates.ecsv")
    return truth


def offsets(table, objects):
    """[object, row]: arcseconds east + i north."""
    east, north = tangent_plane(np.array(table["ra"]), np.array(table["dec"]), *CENTER)
    return east + 1j * north - np.array([[o.east + 1j * o.north] for o in objects])


def at(table, objects, radius=FOUND_ARCSEC):
    """The row nearest to each of the objects that has one."""
    apart = abs(offsets(table, objects))
    return table[apart.argmin(axis=1)[apart.min(axis=1) < radius]]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def of_candidates(folder, truth):
    table = Table.read(folder / TABLES / "candidates.ecsv")
    passed = table[table["passed"]]
    rows = {kind: at(passed, objects) for kind, objects in truth.changes.items()}
    every = [o for own in truth.changes.values() for o in own]
    misses = offsets(rows["hostless"], truth.changes["hostless"])
    misses = abs(misses).min(axis=0) / BANDS["F200W"][0]
    hosted = np.r_[rows["nuclear"].as_array(), rows["in a disc"].as_array()]
    return {
        **{f"passed: {kind}": len(rows[kind]) / len(truth.changes[kind]) for kind in rows},
        "faint, in no single pair": int((rows["faint"]["detections"] == 0).sum()),
        "false": int((abs(offsets(passed, every)).min(axis=0) > FOUND_ARCSEC).sum()),
        "expected false": table.meta["expected_false"],
        "position error, pixels": rms(misses) / 2**0.5,
        "position pull": rms(misses / np.hypot(*(rows["hostless"][k] for k in ("x_err", "y_err")))),
        "called nuclear: nuclear": float(rows["nuclear"]["nuclear"].mean()),
        "called nuclear: in a disc": float(rows["in a disc"]["nuclear"].mean()),
        "with their host's row": float(
            np.mean(hosted["redshifts_name"] == [f"r{n}" for n in range(len(hosted))])
        ),
        "hostless with a row": int((rows["hostless"]["redshifts_match"] != "none").sum()),
    }


def of_photometry(folder, truth):
    table = Table.read(folder / TABLES / "photometry.ecsv")
    rows = table[(table["kind"] == "target") & ~table["in_baseline"]]
    shares = CURVE[[list(VISITS).index(epoch) for epoch in rows["epoch"]]]
    flux, peak = np.array(rows["flux"]), CHANGES["hostless"][1]
    scale = flux @ shares / (shares @ shares) / peak
    return {
        "flux over the truth": scale,
        **{f"curve at {s}": flux[shares == s].mean() / peak for s in np.unique(shares)[::-1]},
        "flux pull": rms((flux - scale * peak * shares) / np.array(rows["fluxerr"])),
    }


def of_variability(folder, truth):
    table = Table.read(folder / TABLES / "variability.ecsv")
    bands = table.group_by("filter").groups

    def rows(objects):
        return vstack([at(band, objects) for band in bands])

    snr = {
        "below 1000 nJy": rows([o for o in truth.constant if o.flux_njy < BRIGHT_NJY])["snr"],
        "brighter galaxies": rows([o for o in truth.constant[STARS:] if o.flux_njy > BRIGHT_NJY])[
            "snr"
        ],
        "brighter stars": rows([o for o in truth.constant[:STARS] if o.flux_njy > BRIGHT_NJY])[
            "snr"
        ],
    }
    stars = rows(truth.changes["star"])
    true = np.tile([o.flux_njy for o in truth.changes["star"]], len(bands))
    return {
        "constant sources listed": sum(map(len, snr.values())) / len(bands) / len(truth.constant),
        **{f"rms snr, {kind}": rms(values) for kind, values in snr.items()},
        "constant, called variable": int(rows(truth.constant)["variable"].sum()),
        "variable stars found": float(stars["variable"].mean()),
        "their change over the truth": float(np.mean(abs(stars["change"]) / true)),
    }


def measure(folder, bands, epochs, pairs, seed=0):
    truth = run(folder, bands, epochs, pairs, seed)
    return {
        k: v
        for of in (of_candidates, of_photometry, of_variability)
        for k, v in of(folder, truth).items()
    }


SURVEYS = {"first": (list(BANDS), "abc", "first"), "coadd": (["F200W"], "abcd", "coadd")}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("surveys", nargs="*", default=list(SURVEYS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    results = {
        name: measure(options.folder.resolve() / name, *SURVEYS[name], options.seed)
        for name in options.surveys
    }
    print_columns(
        "A season", {n: {k: round(v, 3) for k, v in r.items()} for n, r in results.items()}
    )
