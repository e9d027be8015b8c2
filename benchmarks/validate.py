"""`make validate`: the science figures of docs/validation.md, from runs of the workflow.

With --keep, a study that is asked for again reruns only what the code's changes touch.
"""

import argparse

import fields
import numpy as np
import sep
import truth
from astropy.io import fits
from astropy.table import Table
from common import (
    ABELL,
    ABELL_LIST,
    AS_GIVEN,
    CPU,
    DATA,
    EPOCHS,
    aligned_pair,
    opened_pair,
    pair_folder,
    print_columns,
    print_table,
    run_parts,
    run_workflow,
)
from scipy import ndimage

import sfftcore
from sfftcore import sources, stats
from sfftcore.catalog.field import Field
from sfftcore.detect.products import Series
from sfftcore.grid import magnitude, tangent_plane
from sfftcore.image import UNGUIDED, Box, Frame
from sfftcore.io.files import read_json
from sfftcore.io.product import open_product
from sfftcore.photometry.forced import forced
from sfftcore.psf import measure
from sfftcore.simulate.skies import SKIES
from sfftcore.studies import injection
from sfftcore.studies.recovery import Round
from sfftcore.survey.settings import in_memory

AT_2022ACEW, G2, P1 = truth.AT_2022ACEW, (282, 626), truth.P1
ABELL_PAIR = f"results/main/F200W/pairs/{'__'.join(EPOCHS)}"
LENSED_STAR = 273.870714, -25.285251
UDS_BANDS = ("F115W", "F444W")
EXACT = {"noise": {"method": "exact"}}
PRESETS = {"paper": {"preset": "paper", **EXACT}, "best": {}}


def widths(figures):
    return " / ".join(f"{value or np.nan:.2f}" for value in figures["snr_sigma"].values())


def quality(folder):
    return read_json(pair_folder(folder) / "quality.json")


def plane(folder, name):
    return fits.getdata(pair_folder(folder) / "difference.fits", name)


def rms_around(snr, x, y):
    rows, columns = np.indices(snr.shape)
    return np.sqrt(np.nanmean(snr[np.hypot(columns - x, rows - y) < 7] ** 2))


def abell(folder, preset, *targets, **changes):
    folder = folder / f"abell-{preset}"
    run_workflow(folder, {**ABELL_LIST, **PRESETS[preset], **changes}, *targets)
    return folder


def aligned_abell(folder, preset):
    files = (f"results/main/F200W/aligned/{epoch}.fits" for epoch in EPOCHS)
    return aligned_pair(abell(folder, preset, *files))


def uds(folder, band, preset, options, target="quality.json", **changes):
    epochs = folder / f"uds-{band}-{options.seed}/epochs.tsv"
    if not epochs.exists():
        fields.write_uds(epochs.parent, band, options.seed)
    settings = {"epochs": str(epochs), "psf": {"refine": False}, **PRESETS[preset], **changes}
    run_workflow(epochs.parent / preset, settings, f"results/main/{band}/pairs/01__02/{target}")
    return epochs.parent / preset


def published(folder, _):
    """`preset: paper` against the authors' SNR map"""
    settings = {**AS_GIVEN, "mask": {"file": str(ABELL / "published_mask.fits")}}
    run_workflow(folder / "published", settings, f"{ABELL_PAIR}/difference.fits")
    ours, theirs = plane(folder / "published", "SNR"), fits.getdata(ABELL / "published_snr.fits")
    rows = []
    for name, region in truth.published_regions().items():
        values = [snr[region & np.isfinite(ours)] for snr in (ours, theirs)]
        rows.append(
            [
                name,
                *(f"{stats.robust_sigma(v):.2f}" for v in values),
                f"{np.corrcoef(values)[0, 1]:.3f}",
            ]
        )
    print_table("The published SNR map", ["region", "our width", "published", "correlation"], rows)


def bare_list(folder):
    """An epoch list of Abell 2744 with the images alone."""
    if not (bare := folder / "bare.tsv").exists():
        rows = [f"{epoch}\t{ABELL}/{epoch}_f200w.fits\n" for epoch in EPOCHS]
        bare.write_text("epoch\timage\n" + "".join(rows))
    return str(bare)


def real(folder, options):
    """the Abell 2744 pair and its known objects"""
    columns, bare = {}, bare_list(folder)
    for preset in options.presets:
        run = abell(folder, preset, truth.CANDIDATES)
        without = abell(folder / "bare", preset, f"{ABELL_PAIR}/quality.json", epochs=bare)
        table, snr = Table.read(run / truth.CANDIDATES), plane(run, "SNR")
        passed = table[table["passed"]]

        def near(x, y, radius=2.5, passed=passed):
            return passed[np.hypot(passed["x"] - x, passed["y"] - y) < radius]

        text = "{snr:.1f} sigma, {mag:.2f} AB, reliability {reliability:.2f}, at {x:.1f}, {y:.1f}"
        columns[preset] = {
            "verdict": quality(run)["verdict"],
            "SNR widths": widths(quality(run)),
            "the same with no psf and no error column": widths(quality(without)),
            "peak SNR of AT 2022acew": f"{snr[613:619, 287:293].max():.1f}",
            "width of SCORE on the sky": f"{quality(run)['score_sigma']:.2f}",
            **{
                name: text.format(**near(*at)[0]) if len(near(*at)) else "not passed"
                for name, at in (("AT 2022acew", AT_2022ACEW), ("G2", G2))
            },
            "passed within 10 pixels of P1": len(near(*P1, 10)),
            "rms SNR within 7 pixels of P1": f"{rms_around(snr, *P1):.1f}",
            "5-sigma depth (AB)": f"{quality(run)['depth_5sigma']:.2f}",
            "candidates passed, of all": f"{len(passed)} of {len(table)}",
        }
    print_columns("The Abell 2744 pair", columns)


def held_out(folder, options):
    """what Abell 2744's brightest galaxies leave, also when the kernel's fit has not seen them"""
    theirs = truth.abell_leftovers(fits.getdata(ABELL / "published_snr.fits"))
    columns = {"published": {"rings, cores": "{:.2f}, {:.2f}".format(*theirs)}}
    for preset in options.presets:
        run = abell(folder, preset, f"{ABELL_PAIR}/quality.json")
        without = abell(
            folder / "bare", preset, f"{ABELL_PAIR}/quality.json", epochs=bare_list(folder)
        )
        rings = []
        for n, galaxy in enumerate(truth.abell_galaxies()[:3]):
            mask = {"regions": str(truth.abell_region(folder / f"galaxy{n}.reg", galaxy))}
            unseen = abell(folder / f"out{n}", preset, f"{ABELL_PAIR}/difference.fits", mask=mask)
            rings.append(truth.abell_leftovers(plane(unseen, "SNR"), [galaxy])[0])
        columns[preset] = {
            "rings, cores": "{:.2f}, {:.2f}".format(*truth.abell_leftovers(plane(run, "SNR"))),
            "the same with no psf and no error column": "{:.2f}, {:.2f}".format(
                *truth.abell_leftovers(plane(without, "SNR"))
            ),
            "rings of the three brightest, each held out": ", ".join(f"{r:.1f}" for r in rings),
            "the stack's rings, cores": "{rings:.1f}, {cores:.1f}".format(
                **quality(run)["residual_stack"]
            ),
        }
    print_columns("Around the eight brightest galaxies of Abell 2744", columns)


def swapped(folder, options):
    """Abell 2744 with its epochs' roles exchanged, which should change nothing but signs"""
    for preset in options.presets:
        runs = (
            abell(folder, preset, truth.CANDIDATES),
            abell(folder / "swapped", preset, truth.CANDIDATES, pairs=[list(EPOCHS[::-1])]),
        )
        one, other = (Table.read(run / truth.CANDIDATES) for run in runs)
        listed = np.concatenate(
            [
                np.array(t["x", "y"][t["passed"]].as_array().tolist()).reshape(-1, 2)
                for t in (one, other)
            ]
        )
        places = [at for n, at in enumerate(listed) if (np.hypot(*(listed[:n] - at).T) > 2).all()]
        rows = []
        for x, y in places:
            found = [t[np.hypot(t["x"] - x, t["y"] - y) < 2][:1] for t in (one, other)]
            cells = [
                "{flux:.1f} +- {flux_err:.1f}, {reliability:.2f}".format(**t[0])
                if len(t)
                else "not listed"
                for t in found
            ]
            change = (
                -found[1]["flux"][0] / found[0]["flux"][0] - 1 if all(map(len, found)) else np.nan
            )
            rows.append([f"{x:.1f}, {y:.1f}", *cells, f"{change:+.1%}"])
        scores = np.array([plane(run, "SCORE").ravel() for run in runs])
        correlation = np.corrcoef(scores[:, np.isfinite(scores).all(axis=0)])[0, 1]
        print_table(
            f"Swapped epochs, `{preset}`: the SCORE maps correlate at {correlation:.3f}",
            [
                "passed in either: x, y",
                "nJy, reliability",
                "the same, swapped",
                "change of the flux",
            ],
            rows,
        )


def brightest_cores(pair, count):
    """x, y and nJy of Abell 2744's nuclei, as `injection.places` gives them but with any residual."""
    frames, fwhm = pair.frames(Box.of(pair.science.shape)), pair.fwhm
    image = np.minimum(frames.reference.image, frames.science.image)
    found = sources.extract(image, stats.sky_error(image, frames.science.error), 3)
    x, y, _ = sources.cores(image, found.objects, fwhm)
    psf, radius = frames.science.psf, injection.CORE_IN_FWHM * fwhm
    held = sep.sum_circle(sources.native(psf), [len(psf) // 2], [len(psf) // 2], radius)[0]
    flux = sep.sum_circle(sources.native(image), x, y, radius)[0] / held * pair.science.njy_per_flux
    usable = Box.of(image.shape).grow(-15).holds(x, y) & (np.hypot(x - P1[0], y - P1[1]) > 10)
    return np.array([x, y, flux])[:, np.argsort(-flux * usable)[:count]]


def nuclei(folder, options):
    """0.3 times the core, on the ten brightest nuclei of Abell 2744 at once"""
    columns = {}
    for preset in options.presets:
        with opened_pair(abell(folder, preset, f"{ABELL_PAIR}/difference.fits")) as pair:
            x, y, core = brightest_cores(pair, 10)
            epochs = dict(zip(pair.labels, (pair.reference, pair.science), strict=True))
            field, settings = (
                Field([Series(pair.filter, epochs, [pair])]),
                in_memory(PRESETS[preset]),
            )
            trial = Round(
                field, Box.of(pair.science.shape), settings, lambda _: UNGUIDED, options.seed, CPU
            )
            found = trial.recover(x, y, np.array([[0 * core, 0.3 * core]]))
            before = forced(pair, x, y)["flux"]
        kept = found.flux[0, 1] / (0.3 * core)
        gained = kept - before / (0.3 * core)
        columns[preset] = {
            "flux kept: median, least": f"{np.median(kept):.0%}, {kept.min():.0%}",
            "each, from the brightest": " ".join(f"{share:.2f}" for share in kept),
            "the same, less each nucleus's own residual": f"{np.median(gained):.0%}, {gained.min():.0%}",
            "passed": f"{found.passed.sum()} of {len(core)}",
        }
    print_columns("Changes on the ten brightest nuclei of Abell 2744, the star P1 aside", columns)


def bright(folder, options):
    """SNR widths in the UDS pairs, up to their brightest pixels"""
    columns = {
        preset: {band: widths(quality(uds(folder, band, preset, options))) for band in UDS_BANDS}
        for preset in options.presets
    }
    print_columns("SNR widths in the UDS: sky / above 10 / above 100 sigma", columns)


def flux_figures(sky, on_nuclei):
    both = [injection.figures(trials) for trials in (sky, on_nuclei)]
    return {
        "trials: sky, nuclei": f"{len(sky)}, {len(on_nuclei)}",
        "flux bias: sky, nuclei": ", ".join(
            "{bias:+.1%} +- {bias_error:.1%}".format(**f) for f in both
        ),
        "width of (measured - true) / error: sky, nuclei": ", ".join(
            f"{f['pull_sigma']:.2f}" for f in both
        ),
    }


def injection_figures(run):
    trials = Table.read(pair_folder(run) / "injection.ecsv").as_array()
    sky, on_nuclei = trials[trials["host_flux"] == 0], trials[trials["host_flux"] > 0]
    in_sigmas = sky.copy()
    in_sigmas["true_flux"] /= sky["flux_err"]
    stated = magnitude(injection.half_recovered(sky)) - quality(run)["depth_5sigma"]
    local = 2.5 * np.log10(5 / injection.half_recovered(in_sigmas))
    figures = flux_figures(sky, on_nuclei)
    figures["half recovered, less the stated and the local depth (mag)"] = (
        f"{stated:+.2f}, {local:+.2f}"
    )
    # Whatever their significance, and below the mask's one magnitude.
    modest = on_nuclei[on_nuclei["true_flux"] < 0.4 * on_nuclei["host_flux"]]
    kept, hosts = modest["flux"] / modest["true_flux"], magnitude(modest["host_flux"])
    for low, high in ((20, 24.5), (24.5, 26), (26, 29)):
        if len(chosen := kept[(hosts >= low) & (hosts < high)]):
            key = f"flux kept at 0.1 to 0.4 of a core of {low} to {high} AB (trials)"
            figures[key] = f"{np.median(chosen):.2f} ({len(chosen)})"
    return figures


def injected(folder, options):
    """point sources put into Abell 2744 and the UDS"""
    for name in ("Abell 2744", *UDS_BANDS):
        columns = {}
        for preset in options.presets:
            # The UDS pairs hold more sources in a round.
            evaluate = {
                "injection": True,
                "injection_rounds": max(options.rounds // (1 + (name in UDS_BANDS)), 1),
            }
            for target in ("quality.json", "injection.ecsv"):
                if name in UDS_BANDS:
                    run = uds(folder, name, preset, options, target, evaluate=evaluate)
                else:
                    run = abell(folder, preset, f"{ABELL_PAIR}/{target}", evaluate=evaluate)
            columns[preset] = injection_figures(run)
        print_columns(f"Injections: {name}", columns)


def forced_trials(run, changes, found):
    x, y = fields.CEERS_CAMERA.pixel(*np.array([(each.east, each.north) for each in changes]).T)
    with opened_pair(run) as pair:
        fluxes = forced(pair, x, y)
    columns = found.true, fluxes["flux"], fluxes["flux_err"], np.isfinite(found.flux)
    return np.rec.fromarrays(columns, names="true_flux,flux,flux_err,recovered")


def simulated(folder, options):
    """false candidates and fluxes, with CEERS PSFs as the truth and none listed"""
    places = [folder / f"ceers-{options.seed + n}" for n in range(options.fields)]
    truths = [fields.write_ceers(place, options.seed + n) for n, place in enumerate(places)]
    columns = {}
    for preset in options.presets:
        false, sky, on_nuclei, stars = 0, [], [], []
        for place, (constant, blank, nuclear) in zip(places, truths, strict=True):
            run, settings = place / preset, {"epochs": str(place / "epochs.tsv"), **PRESETS[preset]}
            run_workflow(run, settings, truth.CANDIDATES)
            found = truth.Found.among(Table.read(run / truth.CANDIDATES), blank + nuclear)
            trials, snr = forced_trials(run, blank + nuclear, found), plane(run, "SNR")
            false += found.false
            sky.append(trials[: len(blank)])
            on_nuclei.append(trials[len(blank) :])
            stars += [
                rms_around(snr, *fields.CEERS_CAMERA.pixel(s.east, s.north)) for s in constant
            ]
        sky = np.concatenate(sky)
        faint = sky[sky["true_flux"] == sky["true_flux"].min()]
        sigmas = np.median(faint["true_flux"] / faint["flux_err"])
        columns[preset] = {
            "false candidates passed, per million pixels": f"{false / len(places):.1f}",
            "faint changes passed": f"{faint['recovered'].mean():.1%} of {len(faint)}, at {sigmas:.1f} sigma",
            **flux_figures(sky, np.concatenate(on_nuclei)),
            "rms SNR within 7 pixels of a star": f"{np.median(stars):.1f}",
        }
    print_columns(f"{len(places)} simulated pairs of a million pixels", columns)


def skies(folder, options):
    """the simulator's hard skies, with default settings"""
    rows = []
    for kind in options.skies:
        figures = truth.judge_sky(folder / f"{kind}-{options.seed}", kind, options.seed)[2]
        figures["bias"] = f"{figures['bias']:+.1%}"
        rows.append([kind, *(f"{v:.2f}" if isinstance(v, float) else v for v in figures.values())])
    print_table("Hard skies", ["sky", *figures], rows)


def zwicky(folder, _):
    """SN Zwicky from its HST files alone, against its published magnitudes"""
    rows = [
        [
            row["filter"],
            row["image"],
            "{mag:.3f} +- {magerr:.3f}".format(**row),
            "{found_mag:.3f} +- {found_err:.3f}".format(**row),
        ]
        for row in truth.judge_zwicky(folder / "zwicky")
    ]
    print_table("SN Zwicky", ["filter", "image", "published (AB)", "ours"], rows)


def real_survey(folder, name, epochs=None):
    """Runs a data set with default settings, and prints its pairs. Returns its passed objects."""
    run_workflow(
        folder / name, {"epochs": str(epochs or DATA / name / "epochs.tsv")}, truth.CANDIDATES
    )
    rows = []
    for path in sorted((folder / name).glob("results/*/*/pairs/*/quality.json")):
        pair = read_json(path)
        cancelled = f"{pair['sources'] - pair['sources_left']} of {pair['sources']}"
        label = f"{pair['filter']} {pair['science']} - {pair['reference']}"
        rows.append(
            [
                label,
                pair["verdict"],
                widths(pair),
                f"{pair['photometric_scale']:.3f}",
                cancelled,
                pair["candidates_passed"],
            ]
        )
    table = Table.read(folder / name / truth.CANDIDATES)
    passed = table[table["passed"]]
    title = f"`{name}`: {len(passed)} of the field's {len(table)} objects pass, and {table.meta['expected_false']} false ones are expected"
    print_table(
        title, ["pair", "verdict", "SNR widths", "scale", "sources cancelled", "passed"], rows
    )
    if len(passed):
        text = "{name}|{x:.1f}, {y:.1f}|{joint_snr:.1f}|{reliability:.2f}|{detections}"
        rows = [text.format(**row).split("|") for row in passed]
        print_table("Passed", ["object", "x, y", "joint SNR", "reliability", "pairs"], rows)
    return passed


def lensed_star(folder, passed):
    """Its rows; its curve's rms about a cubic in time, over the fading; and about a quartic, over the errors.

    The cubic is the customary measure, but cannot follow the peak to within the errors.
    """
    apart = np.hypot(*tangent_plane(passed["ra"].data, passed["dec"].data, *LENSED_STAR))
    names = passed["name"][apart < 1.5]
    curve = sfftcore.read_light_curve(folder / "bulge/results/main/photometry.ecsv", names[0])
    days, flux = curve["time"].data - curve["time"].mean(), curve["flux"].data
    # The baseline's error is common to all points, so the cubic takes it up.
    error = np.sqrt(curve["fluxerr"].data ** 2 - curve["baseline_err"].data ** 2)
    cubic, quartic = (np.polyval(np.polyfit(days, flux, degree), days) for degree in (3, 4))
    scatter = np.sqrt(((flux - cubic) ** 2).sum() / (len(flux) - 4)) / np.ptp(cubic)
    pull = np.sqrt((((flux - quartic) / error) ** 2).sum() / (len(flux) - 5))
    return len(names), scatter, pull


def bulge(folder, _):
    """a microlensing event in a crowded field, from the ground"""
    rows, scatter, pull = lensed_star(folder, real_survey(folder, "bulge"))
    header = (
        "rows",
        "rms about a cubic in time, over the fading",
        "about a quartic, over the errors",
    )
    print_table("The lensed star", header, [(rows, f"{scatter:.1%}", f"{pull:.2f}")])
    shares = []
    for path in sorted((folder / "bulge").glob("results/*/*/pairs/*/difference.fits")):
        stars = np.sort(np.array(fits.getdata(path, "CONSTANT")), order="flux")[-100:-20]
        shares.append(stats.robust_sigma(stars["change"] / stars["flux"]))
    header = ["scatter of the change over the flux, in the median pair"]
    print_table("The 21st to the 100th brightest stars", header, [[f"{np.median(shares):.2%}"]])


def cloudy_list(folder):
    paths = [DATA / f"bulge/{name}.fits" for name in ("091", "028")]
    seconds = [fits.getval(path, "EXPTIME") for path in paths]
    rows = [
        f"{path.stem}\tI\t{path}\t{27.753 + 2.5 * np.log10(own / seconds[0]):.3f}\t1.9\n"
        for path, own in zip(paths, seconds, strict=True)
    ]
    if not (epochs := folder / "cloudy.tsv").exists():
        epochs.write_text("epoch\tfilter\timage\tzeropoint\tgain\n" + "".join(rows))
    return epochs


def cloudy(folder, _):
    """the frame of `bulge` that holds a third of the light that its nominal zero point says"""
    real_survey(folder, "cloudy", cloudy_list(folder))


def decam(folder, _):
    """three DECam epochs with TPV headers, in which no change is known"""
    real_survey(folder, "decam")


def irac(folder, _):
    """two Spitzer epochs in two filters, in which no change is known"""
    real_survey(folder, "irac")


def strength(folder, _):
    """that the automatic regularization does not depend on the images' unit"""
    pair = aligned_abell(folder, "best")
    one, other = (
        sfftcore.subtract(
            *(Frame(f.image * unit, f.error * unit, f.psf) for f in (pair.reference, pair.science)),
            **EXACT,
        )
        for unit in (1, 1000)
    )
    rows = [
        [
            "chosen strength",
            *(f"{each.kernel.fits[0].regularization:.2g}" for each in (one, other)),
        ],
        ["largest change of SNR", "", f"{np.nanmax(abs(one.snr - other.snr)):.1g}"],
    ]
    print_table("Automatic regularization", ["measure", "Abell 2744", "times 1000"], rows)


def coadds(folder, _):
    """the Abell 2744 coadd, against its epochs and their weighted mean"""
    run = abell(folder, "best", "results/main/F200W/catalog.ecsv")
    pair, catalog = aligned_pair(run), Table.read(run / "results/main/F200W/catalog.ecsv")
    frames = [pair.reference, pair.science]
    weights = [frame.sky_sigma**-2 for frame in frames]
    mean = np.average([frame.image for frame in frames], axis=0, weights=weights)
    mean_psf = np.average(
        [measure.core(frame.psf, 100) for frame in frames], axis=0, weights=weights
    )
    with open_product(run / "results/main/F200W/coadd.fits") as coadd:
        images = {
            name: (f.image, f.psf)
            for name, f in zip((*EPOCHS, "our coadd"), (*frames, coadd.frame()), strict=True)
        }
    images["weighted mean"] = mean, mean_psf
    smooth = ndimage.gaussian_filter(np.nan_to_num(mean), 2)
    sky = ~ndimage.maximum_filter(smooth > np.median(smooth) + 3 * stats.robust_sigma(smooth), 7)
    catalog.sort("flux", reverse=True)

    def noise(image, psf):
        """The scatter of a point source's fitted flux on the sky, less what both epochs share."""
        core = measure.core(psf, 12)
        fitted = ndimage.correlate(np.nan_to_num(image), core) / (core**2).sum()
        return stats.robust_sigma((fitted - ndimage.gaussian_filter(fitted, 2))[sky])

    def fluxes(image):
        return sep.sum_circle(sources.native(image), catalog["x"][:40], catalog["y"][:40], 15.0)[0]

    epochs = np.array([noise(frame.image, frame.psf) for frame in frames])
    rows = [
        [
            name,
            f"{2.5 * np.log10(epochs.min() / noise(image, psf)):+.2f}",
            f"{measure.fwhm(psf):.2f}, {measure.fwhm(image[627:652, 267:292].astype(float)):.2f}",
            f"{np.median(fluxes(image) / fluxes(mean)):.3f}",
        ]
        for name, (image, psf) in images.items()
    ]
    rows.append(
        [
            "from the epochs' noise",
            f"{1.25 * np.log10(((epochs.min() / epochs) ** 2).sum()):+.2f}",
            "",
            "",
        ]
    )
    print_table(
        "The Abell 2744 coadd",
        ["image", "gain (mag)", "FWHM of the PSF, of P1", "flux over the mean's"],
        rows,
    )


def comparison(folder, _):
    """the paper's comparison of methods, and its sweep of lambda"""
    settings = {**AS_GIVEN, "evaluate": {"comparison": True, "sweep": True}}
    for file, study, key in (("comparison", "methods", "method"), ("sweep", "sweep", "lambda")):
        run_workflow(folder / "given", settings, f"{ABELL_PAIR}/{file}.json")
        trials = read_json(folder / "given" / ABELL_PAIR / f"{file}.json")[study]
        rows = [[trial[key], trial.get("not_run") or widths(trial)] for trial in trials]
        print_table(f"SNR widths by {key}", [key, "sky / above 10 / above 100 sigma"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=list(PRESETS))
    parser.add_argument("--skies", nargs="+", choices=SKIES, default=list(SKIES))
    parser.add_argument(
        "--seed", type=int, default=1000, help="constants are tuned on seeds below 10"
    )
    parser.add_argument("--rounds", type=int, default=6, help="of injections")
    parser.add_argument("--fields", type=int, default=4, help="in `simulated`")
    on_abell = published, real, held_out, swapped, nuclei, strength, coadds, comparison
    others = zwicky, bulge, cloudy, decam, irac, bright, injected, simulated, skies
    run_parts(parser, (*on_abell, *others))
