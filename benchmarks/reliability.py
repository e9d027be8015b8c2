"""Fits the weights of `reliability` on simulated surveys, and checks them on what the fit never saw.

Each field is drizzled from exposures with one kind of defect, and goes through the whole workflow.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from astropy.table import Table
from common import DATA, THREADS, print_table, run_parts, run_workflow
from scipy import optimize, special

from sfftcore.catalog.candidates import listed
from sfftcore.detect import reliability
from sfftcore.detect.products import Subtracted
from sfftcore.flags import Flag
from sfftcore.image import Array
from sfftcore.io.product import open_product
from sfftcore.simulate import dithers, skies
from sfftcore.simulate.defects import DEFECTS
from sfftcore.simulate.observe import sky_position
from sfftcore.survey.settings import in_memory

KINDS = DEFECTS | {
    name: skies.SKIES[name] for name in ("crowded", "nearby", "nuclei", "shifted", "slipped")
}
LEFT_OUT = "trails", "stray_light", "misplaced", "bad_columns", "nearby", "shifted"
FITTED = [name for name in KINDS if name not in LEFT_OUT]
FIT_SEEDS, CHECK_SEEDS = range(10), range(100, 103)
EDGES = 0, 0.1, 0.3, 0.6, 0.8, 0.95, 0.99, 1.001
# In the fit, a field without a defect counts as so many: most of a survey's sky has none.
FIELD_WEIGHTS = {"plain": 30.0, "crowded": 0.3}
MATCH_ARCSEC = 0.08

# Truth says that a candidate is false, and not why. So each explanation starts from weights that
# follow from the meaning of its features, and a prior of this relative width keeps that meaning.
PRIOR_WIDTH = 0.1
START: reliability.Weights = {
    Flag.MARGINAL: {"one": -1, "noise": 1, "hole": 1},
    Flag.SHARP: {"one": -3, "defect": 0.5, "blur": 40, "alone": -0.7, "confirmed": -1},
    Flag.REJECTED: {"one": -7, "lost": 5, "defect": 0.2, "misfit": 4, "blur": 6, "confirmed": -1},
    Flag.DITHER_PATTERN: {"one": -4.5, "repeats": 1.2, "confirmed": -1},
    Flag.BROAD: {"one": -2, "broad": 0.5, "blur": 8, "strength": -2},
    Flag.NOISY: {"one": -7, "misfit": 8, "blur": 8, "uncancelled": 6},
    Flag.DIPOLE: {"one": -8, "dipole": 18},
    Flag.MOVING: {"one": -8, "partner": 2.5},
    Flag.STREAK: {"one": -8, "streak": 14},
    Flag.ECHO: {"one": 6, "sidelobe": 4},
    Flag.BRIGHT_STAR: {"one": 2, "systematic": 2, "strength": -4, "blur": 25},
    Flag.DIP: {"one": -10, "hole": 3},
    Flag.EDGE: {"one": -6, "edge": 30, "missing": 25, "strength": -1.5},
    Flag.SATURATED: {"one": -8, "saturated": 16},
}
# The rate of noise peaks is known, and a saturated source is flagged even where it is real.
FIXED = {(Flag.MARGINAL, "noise"), (Flag.SATURATED, "one"), (Flag.SATURATED, "saturated")}
# These would take up the false peaks that have no explanation, at the cost of faint real ones.
FIXED |= {(Flag.MARGINAL, "one"), (Flag.BROAD, "one"), (Flag.DITHER_PATTERN, "one")}


@dataclass(frozen=True)
class Labelled:
    """One pair's peaks."""

    kind: str
    peaks: Array
    vetoes: Array
    real: Array
    searched: reliability.Searched

    @property
    def measures(self) -> dict[str, Array]:
        return reliability.evidence(self.peaks, self.peaks["snr"] / self.searched.tail_sigma, 0)

    @property
    def counts_in_fit(self) -> Array:
        """A real source that is saturated, or is cut by the frame's edge, should be flagged all the same."""
        cut = self.real & (self.peaks["edge"] > 0.3)
        return (self.vetoes == 0) & (self.peaks["saturated"] < 0.3) & ~cut

    @property
    def judged(self) -> reliability.Assessment:
        settings = in_memory({}).detect
        snr = self.peaks["snr"]
        return reliability.assess(self.peaks, snr, 0, self.vetoes, self.searched, settings)


def simulate(folder: Path, kind: str, seed: int) -> None:
    if (folder / "truth.ecsv").exists():
        return
    random = np.random.default_rng([seed, *kind.encode()])
    sky = KINDS[kind](random)
    dithers.write_sky(folder, sky, random)
    rows = [sky_position(each) for each in sky.changes]
    Table(rows=rows, names=("ra", "dec")).write(folder / "truth.ecsv")


def simulated(folder: Path, kinds: list[str], seeds: range) -> list[Labelled]:
    """Half of the fields list a PSF that is slightly wrong, and the others list none."""
    fields = {f"{kind}-{seed}": (kind, seed) for kind, seed in product(kinds, seeds)}
    with ProcessPoolExecutor(THREADS) as pool:
        folders = [folder / "data" / name for name in fields]
        list(pool.map(simulate, folders, *zip(*fields.values(), strict=True)))
    rows = ["field\tepoch\timage\tpsf"]
    for name, (_, seed) in fields.items():
        for psf in sorted((folder / "data" / name).glob("*_psf.fits")):
            image = str(psf).replace("_psf", "")
            rows.append(f"{name}\t{psf.name[:10]}\t{image}\t{psf if seed % 2 else ''}")
    (folder / "epochs.tsv").write_text("\n".join(rows) + "\n")
    run_workflow(folder, {"epochs": "epochs.tsv"}, "--until", "assemble")
    found = []
    for name, (kind, _) in fields.items():
        truth = Table.read(folder / "data" / name / "truth.ecsv")
        found += labelled(kind, folder / "results" / name, truth, MATCH_ARCSEC)
    return found


def labelled(kind: str, field: Path, truth: Table, radius_arcsec: float) -> list[Labelled]:
    """The strongest peak near each true position is real, and all others are false."""
    found = []
    for path in sorted(field.glob("*/pairs/*/difference.fits")):
        with open_product(path) as difference:
            pair = Subtracted("", ("", ""), difference, difference, difference)
            (peaks, vetoes), grid = listed(pair), difference.grid
            real = np.zeros(len(peaks), bool)
            for x, y in zip(*grid.pixels(truth["ra"], truth["dec"]), strict=True):
                apart = np.hypot(peaks["x"] - x, peaks["y"] - y) * grid.pixel_arcsec
                real[np.flatnonzero(apart < radius_arcsec)[:1]] = True
            searched = reliability.Searched(pair.record.pixels, pair.fwhm, pair.record.tail_sigma)
            found.append(Labelled(kind, peaks, vetoes, real, searched))
    return found


def fitted(pairs: list[Labelled]) -> reliability.Weights:
    """The weights of the least cross-entropy. The company depends on them, so it is iterated."""
    keys = [(flag, name) for flag, term in START.items() for name in term]
    start = np.array([START[flag][name] for flag, name in keys], float)
    width = np.array([1e-3 if key in FIXED else PRIOR_WIDTH for key in keys]) * abs(start)
    width += [0.5 * (name == "one" and (flag, name) not in FIXED) for flag, name in keys]
    used = np.concatenate([each.counts_in_fit for each in pairs])
    real, measures = (
        np.concatenate([each.real for each in pairs])[used],
        [p.measures for p in pairs],
    )
    columns = np.array([np.concatenate([each[name] for each in measures]) for _, name in keys])
    counts = np.concatenate([np.full(len(p.real), FIELD_WEIGHTS.get(p.kind, 1)) for p in pairs])[
        used
    ]
    terms = np.array([[flag == own for own, _ in keys] for flag in START], float)

    def weights_of(values: Array) -> reliability.Weights:
        named = dict(zip(keys, values.tolist(), strict=True))
        return {flag: {name: named[flag, name] for name in term} for flag, term in START.items()}

    def loss(steps: Array, company: Array) -> tuple[float, Array]:
        odds = terms * (start + width * steps) @ columns[:, used] + company
        against = special.logsumexp(odds, axis=0)
        entropy = np.logaddexp(0, np.where(real, against, -against)) @ counts
        slopes = special.softmax(odds, axis=0) * (special.expit(against) - ~real) * counts
        gradient = (terms.T @ slopes * columns[:, used]).sum(axis=1)
        return entropy + steps @ steps / 2, gradient * width + steps

    steps = np.zeros(len(keys))
    for _ in range(4):
        weights = weights_of(start + width * steps)
        company = np.hstack(
            [
                reliability.company(m, p.searched, weights)
                for m, p in zip(measures, pairs, strict=True)
            ]
        )
        best = optimize.minimize(loss, steps, (company[:, used],), jac=True)
        steps = best.x
    print(f"{real.sum()} real and {(~real).sum()} false candidates; the loss is {best.fun:.1f}")
    return weights_of(np.array([float(f"{each:.2g}") for each in start + width * steps]))


def print_calibration(title: str, pairs: list[Labelled]) -> None:
    judged = [each.judged for each in pairs]
    chance, flags = (np.concatenate([vars(j)[k] for j in judged]) for k in ("reliability", "flags"))
    real = np.concatenate([each.real for each in pairs])
    kinds = np.concatenate([[each.kind] * len(each.real) for each in pairs])
    bins = np.where(flags & Flag.SATURATED, -1, np.digitize(chance, EDGES) - 1)
    rows = [
        (
            f"{EDGES[n]} to {min(EDGES[n + 1], 1)}",
            own.sum(),
            f"{chance[own].mean():.3f}",
            f"{real[own].mean():.3f}",
        )
        for n in range(len(EDGES) - 1)
        if (own := bins == n).any()
    ]
    print_table(title, ["reliability", "candidates", "its mean", "share that is real"], rows)
    rows = []
    for kind in (*dict.fromkeys(kinds), "all"):
        own = (kinds == kind) | (kind == "all")
        passed = own & (flags == 0)
        counts = (f"{(passed & each).sum()} of {(own & each).sum()}" for each in (real, ~real))
        rows.append((kind, *counts, f"{(1 - chance[passed]).sum():.1f}"))
    print_table("Passed", ["kind", "real", "false", "expected false"], rows)


def print_ablation(pairs: list[Labelled]) -> None:
    """What passes when one explanation is left out."""
    rows, real = [], np.concatenate([each.real for each in pairs])
    for flag in (None, *list(reliability.WEIGHTS)[1:]):
        with patch.dict(reliability.WEIGHTS, {flag: {"one": -99}} if flag else {}):
            passed = np.concatenate([each.judged.flags == 0 for each in pairs])
        rows.append(
            (flag.text if flag else "nothing", (passed & real).sum(), (passed & ~real).sum())
        )
    print_table("Without one explanation", ["left out", "real passed", "false passed"], rows)


def fit(folder, options):
    """New weights, to be copied to detect/reliability.py."""
    for flag, term in fitted(simulated(folder / "fit", FITTED, FIT_SEEDS)).items():
        print(f"    Flag.{flag.name}: {term},")


def check(folder, options):
    """The shipped weights on other seeds, and on the kinds that no fit has seen."""
    pairs = simulated(folder / "check", list(KINDS), CHECK_SEEDS)
    print_calibration("Other seeds", [each for each in pairs if each.kind in FITTED])
    print_calibration("Other kinds", [each for each in pairs if each.kind in LEFT_OUT])
    print_ablation(pairs)


def nulls(folder, options):
    """And on the real pairs, in which only the lensed star of `bulge` is known to change."""
    pairs, lensed = [], Table(rows=[(273.870714, -25.285251)], names=("ra", "dec"))
    for name in "bulge", "decam", "irac":
        run_workflow(folder / name, {"epochs": str(DATA / name / "epochs.tsv")})
        pairs += labelled(name, folder / name / "results/main", lensed[: int(name == "bulge")], 1)
    print_calibration("Real pairs", pairs)


if __name__ == "__main__":
    run_parts(argparse.ArgumentParser(description=__doc__), [check, nulls], [fit])
