"""`make validate`: the science figures of docs/validation.md, for both presets side by side."""

import argparse
import tempfile
from pathlib import Path

import fields
import numpy as np
import sep
from common import (
    ABELL,
    AS_GIVEN,
    CPU,
    EPOCHS,
    abell_pair,
    aligned_pair,
    print_table,
    read_image,
    require_data,
    settings_for,
    three_widths,
)
from scipy import ndimage

from sfftcore import pipeline, sources, stats
from sfftcore.detect import verdict as quality
from sfftcore.detect.census import measure_sources
from sfftcore.detect.hosts import find_hosts
from sfftcore.difference import stack
from sfftcore.grid import magnitude
from sfftcore.image import Frame, Pair
from sfftcore.io import alardlupton
from sfftcore.io.mosaic import Source, describe
from sfftcore.match import crossvalidate
from sfftcore.options import DecorrelationOptions
from sfftcore.psf import measure
from sfftcore.simulate.observe import grid_of
from sfftcore.studies import injection, methods

PRESETS = ("paper", "best")
SEED = 1000  # The constants were tuned on seeds below 10.
AT_2022ACEW, G2, P1 = (3.5295458, -30.3648780), (282, 626), (278, 640)


def abell_grid():
    return describe(Source(str(ABELL / f"{EPOCHS[0]}_f200w.fits"))).grid


def side_by_side(title, columns):
    print_table(
        title,
        ["measure", *columns],
        [
            [key, *(column[key] for column in columns.values())]
            for key in next(iter(columns.values()))
        ],
    )


def passed_near(result, x, y, radius):
    peaks = result.detection.peaks
    return peaks[(peaks["flags"] == b"") & (np.hypot(peaks["x"] - x, peaks["y"] - y) < radius)]


def published(folder):
    pair, mask = (
        abell_pair(folder / "given", **AS_GIVEN),
        read_image(ABELL / "published_mask.fits") > 0,
    )
    result = pipeline.subtract_pair(
        pair, settings_for("paper", noise={"method": "montecarlo"}), CPU, mask
    )
    snr = result.image / result.error
    ours, theirs = (
        quality.pair_regions(each + 0 * snr, pair, mask)
        for each in (snr, read_image(ABELL / "published_snr.fits"))
    )
    rows = [
        [
            name,
            f"{stats.width(ours[name]):.2f}",
            f"{stats.width(theirs[name]):.2f}",
            f"{np.corrcoef(ours[name], theirs[name])[0, 1]:.3f}",
        ]
        for name in ours
    ]
    print_table(
        "The published SNR map", ["region", "our width", "published width", "correlation"], rows
    )


def real(folder):
    pair, grid, columns = abell_pair(folder / "abell"), abell_grid(), {}
    (folder / "bare.tsv").write_text(
        "epoch\timage\n" + "".join(f"{e}\t{ABELL}/{e}_f200w.fits\n" for e in EPOCHS)
    )
    bare = aligned_pair(folder / "bare", {"epochs": str(folder / "bare.tsv")}, "F200W", EPOCHS)
    x, y = (float(v) for v in grid.pixels(*AT_2022ACEW))
    from_star = np.hypot(*(np.indices(pair.shape) - np.array(P1[::-1])[:, None, None]))
    for preset in PRESETS:
        result = pipeline.subtract_pair(pair, settings_for(preset), CPU)
        snr, scale = result.image / result.error, grid.njy_per_unit
        without = pipeline.subtract_pair(bare, settings_for(preset), CPU)

        def found(x, y, result=result, scale=scale):
            near = passed_near(result, x, y, 2.5)
            text = "{:.1f} sigma, {:.2f} AB, {:.3f} arcsec off"
            offset = np.hypot(near["x"] - x, near["y"] - y) * grid.pixel_arcsec
            return (
                text.format(near["snr"][0], magnitude(near["flux"][0] * scale), offset[0])
                if len(near)
                else "not passed"
            )

        columns[preset] = {
            "SNR widths": three_widths(snr, pair, result.mask),
            "SNR widths with no psf and no error column": three_widths(
                without.image / without.error, bare, without.mask
            ),
            "peak SNR of AT 2022acew": f"{snr[613:619, 287:293].max():.1f}",
            "width of SCORE outside the mask": f"{stats.width(result.detection.score[~result.mask]):.2f}",
            "AT 2022acew": found(x, y),
            "G2": found(*G2),
            "passed within 10 pixels of P1": len(passed_near(result, *P1, 10)),
            "rms SNR within 7 pixels of P1": f"{np.sqrt(np.mean(snr[from_star < 7] ** 2)):.1f}",
            "5-sigma depth (AB)": f"{magnitude(5 * result.detection.facts['sky_flux_error'] * scale):.2f}",
            "candidates passed, of all": f"{len(passed_near(result, 0, 0, np.inf))} of {len(result.detection.peaks)}",
        }
    side_by_side("The Abell 2744 pair", columns)


def bias(figures):
    return f"{figures['bias']:+.1%} +- {figures['bias_error']:.1%}"


def injected(folder):
    cases = {"Abell 2744": (abell_pair(folder / "abell"), abell_grid().njy_per_unit, (11, 300), 6)}
    for band, sizes in (("F115W", (11, 300)), ("F444W", (5, 150))):
        cases[f"UDS {band}"] = fields.uds_pair(folder / band, band, SEED), 37.607, sizes, 3
    for name, (pair, scale, sizes, rounds) in cases.items():
        columns = {}
        for preset in PRESETS:
            settings = settings_for(preset, *sizes)
            clean = pipeline.subtract_pair(pair, settings, CPU)
            sky_error = clean.detection.facts["sky_flux_error"]
            trials = injection.run(pair, settings, rounds, sky_error, SEED, CPU)
            summary, nuclei = injection.summarize(trials, scale), trials[trials["host"] > 0]
            in_sigmas = trials[trials["host"] == 0]
            in_sigmas["true_flux"] /= in_sigmas["flux_err"]
            columns[preset] = {
                "SNR widths": three_widths(clean.image / clean.error, pair, clean.mask),
                "sources on the sky, on nuclei": f"{summary['sky']['trials']}, {len(nuclei)}",
                "stated depth, half recovered (AB)": f"{magnitude(5 * sky_error * scale):.2f}, {summary['half_recovered_mag']:.2f}",
                "half recovered, less the local depth (mag)": f"{2.5 * np.log10(5 / injection.half_recovered(in_sigmas)):+.2f}",
                "flux bias on the sky": bias(summary["sky"]),
                "flux bias on nuclei": bias(summary["nuclei"]),
                "width of (measured - true) / error: sky, nuclei": f"{summary['sky']['pull_sigma']:.2f}, {summary['nuclei']['pull_sigma']:.2f}",
            }
            # Whatever their significance, and below the mask's one magnitude.
            modest = nuclei[nuclei["true_flux"] < 0.4 * nuclei["host"]]
            for low, high in ((20, 24.5), (24.5, 26), (26, 29)):
                chosen = modest[
                    (magnitude(modest["host"] * scale) >= low)
                    & (magnitude(modest["host"] * scale) < high)
                ]
                kept = (
                    f"{np.median(chosen['flux'] / chosen['true_flux']):.2f} ({len(chosen)})"
                    if len(chosen)
                    else "no trial"
                )
                columns[preset][
                    f"flux kept at 0.1 to 0.4 of a core of {low} to {high} AB (trials)"
                ] = kept
        side_by_side(f"Injections: {name}", columns)


def simulated(folder, count=4):
    columns, camera = {}, fields.CEERS_CAMERA
    truths = [fields.write_ceers(folder / f"ceers{n}", SEED + n) for n in range(count)]
    variants = {"paper": {"psf": {"source": "model"}}, "best": {}}
    for preset, changes in variants.items():
        false, pixels, trials, discs = 0, 0, [], []
        for n, (stars, true_psf) in enumerate(truths):
            place = folder / f"ceers{n}"
            pair = aligned_pair(
                place / preset,
                {"epochs": str(place / "epochs.tsv"), **changes},
                "F200W",
                fields.EPOCHS,
            )
            clean, random = (
                pipeline.subtract_pair(pair, settings_for(preset), CPU),
                np.random.default_rng([SEED, n]),
            )
            false, pixels = false + len(passed_near(clean, 0, 0, np.inf)), pixels + pair.valid.sum()
            sky_error = clean.detection.facts["sky_flux_error"]
            chosen = injection.choose(pair, injection.host_cores(pair), sky_error, random)
            faint = (chosen["host"] == 0) & (np.arange(len(chosen)) % 2 == 0)
            chosen["true_flux"][faint] = random.uniform(7.3, 8, faint.sum()) * sky_error
            changed = Pair(pair.reference, injection.inject(pair.science, chosen, random, true_psf))
            measured = injection.recover(
                chosen, pipeline.subtract_pair(changed, settings_for(preset), CPU).detection
            )
            for column in ("flux", "flux_err"):
                measured[column] /= measure.enclosed_fraction(pair.science.psf)
            trials.append(measured)
            discs += held_out_discs(pair, stars, clean, preset) if n < 2 else []
        every = np.concatenate(trials)
        at_seven = abs(every["true_flux"] / every["flux_err"] - 7) < 0.3
        sky, nuclei = (
            injection.figures(every[every["host"] == 0]),
            injection.figures(every[every["host"] > 0]),
        )
        columns[preset] = {
            "false candidates passed, per million pixels": f"{false / pixels * 1e6:.1f}",
            "7-sigma transients passed": f"{every['recovered'][at_seven].mean():.1%} of {at_seven.sum()}",
            "flux bias on the sky": bias(sky),
            "flux bias on nuclei": bias(nuclei),
            "width of (measured - true) / error: sky, nuclei": f"{sky['pull_sigma']:.2f}, {nuclei['pull_sigma']:.2f}",
            "rms SNR within 7 pixels of a star: as run, held out": "{:.1f}, {:.1f}".format(
                *np.median(discs, axis=0)
            ),
        }
    side_by_side(
        f"Simulations with CEERS PSFs as the truth, {grid_of(camera).shape[0]} pixels on a side",
        columns,
    )


def held_out_discs(pair, stars, as_run, preset):
    """For every other star: its residual as run, and when it has no say in any kernel."""
    y, x = np.indices(pair.shape)
    distances = [
        np.hypot(x - px, y - py)
        for px, py in (fields.CEERS_CAMERA.pixel(s.east, s.north) for s in stars[::2])
    ]
    mask = as_run.mask & (np.min(distances, axis=0) > 40)
    without = pipeline.subtract_pair(
        pair, settings_for(preset, kernel={"star_kernels": False}), CPU, mask
    )
    return [
        [np.sqrt(np.nanmean((r.image / r.error)[d < 7] ** 2)) for r in (as_run, without)]
        for d in distances
    ]


def strength(folder):
    pair, settings, sweep = abell_pair(folder / "abell"), settings_for("best"), {}
    choose = crossvalidate.CrossValidation.choose

    def with_sweep(validation, penalty, first):
        chosen, curve = choose(validation, penalty, first)
        sweep.update(
            {
                step: validation.loss(penalty(chosen * 10 ** (step / 8)))
                for step in range(-16, 17, 2)
            }
        )
        return chosen, curve

    crossvalidate.CrossValidation.choose = with_sweep
    one = pipeline.subtract_pair(pair, settings, CPU)
    crossvalidate.CrossValidation.choose = choose
    other = pipeline.subtract_pair(
        Pair(
            *(Frame(f.image * 1000, f.error * 1000, f.psf) for f in (pair.reference, pair.science))
        ),
        settings,
        CPU,
    )
    rows = [
        [
            "chosen strength, and with the images times 1000",
            f"{one.fit.regularization:.2g}, {other.fit.regularization:.2g}",
        ],
        [
            "largest change of SNR under that scaling",
            f"{np.nanmax(abs(one.image / one.error - other.image / other.error)):.1g}",
        ],
        [
            "held-out residual over the least of 17 strengths in four decades",
            f"{sweep[0] / min(sweep.values()):.4f}",
        ],
    ]
    print_table("Automatic regularization", ["measure", "best"], rows)


def coadds(folder):
    pair, settings = abell_pair(folder / "abell"), settings_for("best")
    frames, fit = [pair.reference, pair.science], pipeline.match_pair(pair, settings, CPU)[1]
    epochs = [stack.Epoch(frames[0], None), stack.Epoch(frames[1], fit.kernel.at)]
    ours = stack.coadd(epochs, DecorrelationOptions.of(settings["decorrelation"]), CPU)
    weights, mean = stack.weighted_mean(frames)
    mean_error = np.sqrt(
        sum(np.nan_to_num(w * f.error) ** 2 for w, f in zip(weights, frames, strict=True))
    )
    mean_psf = sum(
        np.median(w) * measure.core(f.psf, 100) for w, f in zip(weights, frames, strict=True)
    )
    images = {
        EPOCHS[0]: frames[0],
        EPOCHS[1]: frames[1],
        "our coadd": Frame(ours.image, ours.error, ours.psf),
        "weighted mean": Frame(mean, mean_error, mean_psf),
    }
    sky = find_hosts(Pair(images["our coadd"], images["our coadd"])).sky
    catalog = measure_sources(mean, mean_error)
    x, y = catalog[np.argsort(-catalog[:, 2])[:40], :2].T

    def noise(frame):
        """The scatter of a point source's fitted flux on the sky, less what both epochs share."""
        psf = measure.core(frame.psf, 12)
        fitted = ndimage.correlate(np.nan_to_num(frame.image), psf) / (psf**2).sum()
        return stats.width((fitted - ndimage.gaussian_filter(fitted, 2))[sky])

    def fluxes(frame):
        return sep.sum_circle(sources.native(frame.image), x, y, 15.0)[0]

    def star_fwhm(frame):
        return measure.fwhm(frame.image[639 - 12 : 639 + 13, 279 - 12 : 279 + 13].astype(float))

    deeper = min(map(noise, frames))
    rows = [
        [
            name,
            f"{2.5 * np.log10(deeper / noise(f)):+.2f}",
            len(measure_sources(f.image, f.error)),
            f"{measure.fwhm(f.psf):.2f}",
            f"{star_fwhm(f):.2f}",
            f"{np.median(fluxes(f) / fluxes(images['weighted mean'])):.3f}",
        ]
        for name, f in images.items()
    ]
    print_table(
        "The Abell 2744 coadd",
        ["image", "gain (mag)", "sep sources", "FWHM of PSF", "FWHM of P1", "flux over the mean's"],
        rows,
    )
    print(
        f"\nThe two epochs' noise predicts a gain of {1.25 * np.log10(sum((deeper / noise(f)) ** 2 for f in frames)):.2f} mag."
    )


def comparison(folder):
    pair, base = (
        abell_pair(folder / "given", **AS_GIVEN),
        {"kernel": {"half_width": 11, "knot_spacing": 300}},
    )
    for key, trials in (
        ("method", methods.compare(pair, base, alardlupton.subtract, CPU)),
        ("lambda", methods.sweep(pair, base, CPU)),
    ):
        rows = [
            [t.figures[key], *(f"{v:.2f}" for v in t.figures.get("snr_sigma", {}).values())]
            for t in trials
        ]
        print_table(f"SNR widths by {key}", [key, *quality.REGIONS], rows)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (published, real, injected, simulated, strength, coadds, comparison)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}")
    require_data()
    with tempfile.TemporaryDirectory() as scratch:
        for part in parser.parse_args().parts:
            parts[part](Path(scratch))
