"""What a run found, against what is known to be there. The tests and `make validate` share it."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from common import ABELL, DATA, EPOCHS, THREADS, pair_folder, run_workflow, sfft_survey
from scipy import ndimage
from scipy.spatial import KDTree

from sfftcore import sources, stats
from sfftcore.grid import magnitude, tangent_plane
from sfftcore.image import Array
from sfftcore.io.files import read_json
from sfftcore.simulate import dithers
from sfftcore.simulate.observe import CENTER
from sfftcore.simulate.scene import Object
from sfftcore.simulate.skies import SKIES, Sky

FOUND_ARCSEC, FALSE_ARCSEC = 0.06, 0.2
BLOTCH_BOX = 32
# So bright a change fills boxes with its own wings this far out.
GLARE_NJY, GLARE_ARCSEC = 5000, 2.0
AT_2022ACEW, P1 = (289.7, 615.5), (278, 640)  # Abell 2744's supernova, and a star that has moved.
CANDIDATES = "results/main/candidates.ecsv"


@dataclass(frozen=True)
class Found:
    """For each true change, the passed candidate at its place; NaN where there is none."""

    true: Array
    flux: Array
    error: Array
    false: int

    @classmethod
    def among(cls, candidates: Table, changes: list[Object]) -> "Found":
        passed = candidates[candidates["passed"]]
        true = np.array([(each.east, each.north, each.flux_njy) for each in changes])
        apart = abs(_places(passed, *CENTER)[:, None] - (true[:, 0] + 1j * true[:, 1]))
        flux, error = np.full((2, len(true)), np.nan)
        # A candidate stands for its nearest change only, so that one cannot pass for a blend's two.
        for row, distances in zip(passed[::-1], apart[::-1], strict=True):
            if distances.min() < FOUND_ARCSEC:
                flux[distances.argmin()], error[distances.argmin()] = row["flux"], row["flux_err"]
        return cls(true[:, 2], flux, error, int((apart > FALSE_ARCSEC).all(axis=1).sum()))

    @property
    def passed(self) -> int:
        return int(np.isfinite(self.flux).sum())

    @property
    def bias(self) -> float:
        return float(np.nanmedian(self.flux / self.true)) - 1 if self.passed else np.nan

    @property
    def pull(self) -> float:
        """The rms of the flux errors over `flux_err`, without the common bias."""
        pulls = (self.flux - (1 + self.bias) * self.true) / self.error
        return float(np.sqrt(np.nanmean(pulls**2))) if self.passed > 1 else np.nan


def _places(table: Table, ra: float, dec: float) -> Array:
    east, north = tangent_plane(np.array(table["ra"]), np.array(table["dec"]), ra, dec)
    return east + 1j * north


def blotches(snr: Array) -> float:
    """The scatter of the boxes' medians, over the scatter inside them."""
    boxes = stats.binned(snr, BLOTCH_BOX).reshape(-1, BLOTCH_BOX**2)
    boxes = boxes[np.isfinite(boxes).mean(axis=1) > 0.5]
    medians = np.nanmedian(boxes, axis=1, keepdims=True)
    return float(medians.std() / stats.robust_sigma(boxes - medians))


def published_regions() -> dict[str, Array]:
    """Those in which the paper's SNR map is judged, without its border of 30 pixels."""
    inner = np.pad(np.ones((840, 840), bool), 30)
    skies = zip(EPOCHS, (0.00528, 0.00501), strict=True)
    level = np.minimum(*(fits.getdata(ABELL / f"{epoch}_f200w.fits") / sky for epoch, sky in skies))
    return {
        "background": inner & (fits.getdata(ABELL / "published_mask.fits") == 0),
        "above 10": inner & (level > 10),
        "above 100": inner & (level > 100),
    }


def abell_galaxies() -> Array:
    """[galaxy, x or y]: the eight brightest cores of the Abell 2744 pair, away from the star P1."""
    image = np.nan_to_num(fits.getdata(ABELL / f"{EPOCHS[0]}_f200w.fits").astype(float))
    detail = ndimage.gaussian_filter(image, 1) - ndimage.gaussian_filter(image, 4)
    peaks = np.column_stack(sources.peaks(detail, 0.05, 7))
    inside = ((peaks >= 13) & (peaks < len(image) - 13)).all(axis=1)
    return peaks[inside & (np.linalg.norm(peaks - P1, axis=1) > 30)][:8]


def abell_region(path: Path, galaxy: Array) -> Path:
    """Writes a region file that keeps the galaxy at this x and y out of the kernel's fit."""
    ra, dec = WCS(fits.getheader(ABELL / f"{EPOCHS[0]}_f200w.fits")).all_pix2world(*galaxy, 0)
    path.write_text(f'icrs\ncircle({ra:.8f},{dec:.8f},0.62")\n')
    return path


def abell_leftovers(snr: Array, galaxies: Array | None = None) -> tuple[float, float]:
    """The rms of an SNR map 4 to 13 pixels from these galaxies, and within 4; by default from all eight.

    The map is smoothed to a point source's size, and scaled to its own robust sigma. So noise gives 1.
    """
    filled = np.nan_to_num(snr.astype(float))
    points = ndimage.gaussian_filter(filled, 1.2) - ndimage.gaussian_filter(filled, 12)
    points /= stats.robust_sigma(points[np.isfinite(snr)])
    pixels = np.indices(snr.shape)[::-1].reshape(2, -1).T
    distance = KDTree(abell_galaxies() if galaxies is None else galaxies).query(pixels)[0]
    kept = np.isfinite(snr.ravel()) & (np.linalg.norm(pixels - AT_2022ACEW, axis=1) > 7)
    rings = points.ravel()[kept & (distance > 4) & (distance < 13)]
    cores = points.ravel()[kept & (distance <= 4)]
    return float(np.sqrt(np.mean(rings**2))), float(np.sqrt(np.mean(cores**2)))


def write_sky(folder: Path, kind: str, seed: int) -> Sky:
    random = np.random.default_rng(seed)
    sky = SKIES[kind](random)
    if not (folder / "epochs.tsv").exists():
        rows = [("epoch", "image", "psf"), *dithers.write_sky(folder, sky, random)]
        (folder / "epochs.tsv").write_text("".join("{}\t{}\t{}\n".format(*row) for row in rows))
    return sky


def judge_sky(folder: Path, kind: str, seed: int) -> tuple[Sky, Found, dict[str, Any]]:
    """Simulates this kind of sky, runs it with default settings, and measures the result."""
    sky = write_sky(folder, kind, seed)
    run_workflow(folder, {"epochs": "epochs.tsv"}, CANDIDATES)
    found = Found.among(Table.read(folder / CANDIDATES), sky.changes)
    quality = read_json(pair_folder(folder) / "quality.json")
    snr = fits.getdata(pair_folder(folder) / "difference.fits", "SNR")
    east, north = dithers.VISITS[0].mosaic.place(*np.indices(snr.shape)[::-1])
    for change in (each for each in sky.changes if abs(each.flux_njy) > GLARE_NJY):
        snr[np.hypot(east - change.east, north - change.north) < GLARE_ARCSEC] = np.nan
    figures = {
        "verdict": quality["verdict"],
        "changes": len(sky.changes),
        "passed": found.passed,
        "false": found.false,
        "bias": found.bias,
        "pull": found.pull,
        "blotches": blotches(snr),
        "depth": quality["depth_5sigma"],
        "depth_lost": float(magnitude(5 * dithers.least_error(sky))) - quality["depth_5sigma"],
    }
    return sky, found, figures


def zwicky_in_an_aperture() -> float:
    """The AB magnitude of all four images in F814W, from the two raw exposures and no PSF."""
    rates, (radius, held) = [], (20, 0.947)  # STScI's encircled energy at these 0.79 arcseconds.
    for name, middle in (("iebc16ubq", 257.9 + 251.3j), ("iebc17enq", 254.6 + 249.4j)):
        with fits.open(DATA / f"zwicky/{name}_flc.fits") as hdus:
            header, rate = hdus["SCI"].header, hdus["SCI"].data / hdus[0].header["EXPTIME"]
            spoilt = (
                hdus["DQ"].data & (4 | 32 | 4096) > 0
            )  # Dead, unstable, or hit by a cosmic ray.
        rate = np.where(spoilt, ndimage.median_filter(rate, 3), rate)
        y, x = np.indices(rate.shape)
        distance = abs(x + 1j * y - middle)
        sky = np.median(rate[(distance > 3 * radius) & (distance < 5 * radius)])
        rates.append((rate - sky)[distance < radius].sum())
    density = (rates[0] - rates[1]) / held * header["PHOTFLAM"] * header["PHOTPLAM"] ** 2
    return float(-2.5 * np.log10(density) - 2.408)


def judge_zwicky(folder: Path) -> Table:
    """SN Zwicky's published images, with `found_mag` and `found_err` from its files alone."""
    if not (folder / "survey.yaml").exists():
        sfft_survey("init", folder, *sorted((DATA / "zwicky").glob("*.fits")))
    sfft_survey("run", folder / "survey.yaml", "--cores", THREADS)
    published = Table.read(DATA / "zwicky/published.csv")
    published["filter"] = [name.removeprefix("UV") for name in published["filter"]]
    published["found_mag"] = published["found_err"] = np.nan
    for band in set(published["filter"]):
        (path,) = folder.glob(f"results/*/{band}/pairs/*/candidates.ecsv")
        rows, table = np.flatnonzero(published["filter"] == band), Table.read(path)
        passed = table[table["passed"]]
        theirs, ours = (_places(t, *published["ra", "dec"][0]) for t in (published[rows], passed))
        # The authors' astrometry is their own, so the four are moved together to where they fit best.
        moves = [one - other for one, other in product(ours, theirs) if abs(one - other) < 1]
        misses = (abs(ours[:, None] - theirs - move) for move in moves)
        apart = min(misses, key=lambda each: each.min(0).clip(0, FOUND_ARCSEC).sum(), default=[])
        for row, distances in zip(rows, np.transpose(apart), strict=False):
            if distances.min() < FOUND_ARCSEC:
                match = passed[distances.argmin()]
                published["found_mag"][row] = match["mag"]
                published["found_err"][row] = 1.086 * match["flux_err"] / abs(match["flux"])
    return published
