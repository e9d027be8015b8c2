"""`make bench`: us against the peers, each stage at three sizes, and the speed targets."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import scipy.fft
import stages
from common import (
    ABELL,
    AS_GIVEN,
    CPU,
    THREADS,
    abell_pair,
    fastest,
    print_table,
    read_image,
    require_data,
    run_workflow,
    settings_for,
    three_widths,
    tiled,
)
from mosaics import write_pair

from sfftcore import backend, pipeline, stats
from sfftcore.difference.decorrelate import Subtraction, decorrelate
from sfftcore.difference.noise import error_map
from sfftcore.image import Box, Frame, Pair
from sfftcore.match.crossconvolve import Filters, convolved_pair, fill_missing
from sfftcore.match.fit import MAX_GAIN_SQUARED, fit_kernel
from sfftcore.match.fitted import Fit
from sfftcore.options import DecorrelationOptions, NoiseOptions
from sfftcore.runner.job import peak_megabytes
from sfftcore.sfft import normal, penalty, solver
from sfftcore.sfft.kernel import Model

DECORRELATION = DecorrelationOptions.of(settings_for("paper")["decorrelation"])
EXACT = NoiseOptions("exact", 0, False)


def peers(folder: Path, python: str) -> None:
    pair = abell_pair(folder / "abell", **AS_GIVEN)
    # sfft wraps around the frame and we pad it, so the mask keeps a kernel's reach off the edges.
    mask = np.pad(read_image(ABELL / "published_mask.fits")[11:-11, 11:-11] > 0, 11)
    reference, science = convolved_pair(pair, True, CPU)
    plain = dict(zip(("reference", "science"), fill_missing(pair), strict=True))
    np.savez(
        folder / "inputs.npz",
        convolved_reference=reference,
        convolved_science=science,
        mask=mask,
        **plain,
    )
    changes = {"form": "polynomial", "scale": {"form": "entangled"}}
    options = pipeline.kernel_options(settings_for("paper", kernel=changes)["kernel"], pair)
    model = Model.of(options, pair.shape)
    excess = (options.tolerance * pair.sky_sigma) ** 2 * mask.sum() / MAX_GAIN_SQUARED
    stop = solver.Stop(excess, options.max_iterations)  # As the workflow stops.

    def ours():
        # As in sfft, the background is fitted to the masked images' zeros as well.
        sky = normal.sky_terms(model, np.zeros(pair.shape), ~mask, CPU)
        system = normal.with_sky(
            *normal.normal_equations(model, reference, science, mask, CPU), sky
        )
        kernel, _ = solver.solve(*system, penalty.tikhonov(model, 0, False), stop, CPU)
        return kernel, science - kernel.apply(reference, CPU) - kernel.background()

    seconds, (kernel, raw) = fastest(ours, 5)
    subtraction = Subtraction(pair, Fit(kernel, Filters.of(pair, True), 0, False), DECORRELATION)
    error = error_map(subtraction, EXACT, 0, CPU)

    def snr(image):
        return (
            decorrelate(
                np.pad(image.astype(np.float32), subtraction.cells(DECORRELATION.margin).pad),
                subtraction,
                CPU,
            )
            / error
        )

    rows = [
        [
            "sfft-survey, polynomial",
            f"{seconds:.2f}",
            "1",
            peak_megabytes(),
            three_widths(snr(raw), pair, mask),
        ]
    ]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), str(THREADS))
    for name in ("sfft", "ois", "properimage", "ffts"):
        command = [python, Path(__file__).with_name("peers.py"), folder, str(THREADS), name]
        run = subprocess.run(
            command, capture_output=True, text=True, env={**os.environ, **threads}, cwd=folder
        )
        if run.returncode:
            rows.append(
                [name, f"does not run: {run.stderr.strip().splitlines()[-1][:110]}", "", "", ""]
            )
            continue
        result, image = json.loads(run.stdout.splitlines()[-1]), np.load(folder / f"{name}.npy")
        if name == "ffts":
            print_table(
                "One float32 FFT, one thread",
                ["library", "ns per pixel"],
                [(k, f"{v:.1f}") for k, v in result["seconds"].items()],
            )
            continue
        if name == "sfft":
            inner = np.s_[80:-80, 80:-80]
            apart = (
                abs(image - raw)[inner].max() / stats.width(raw),
                np.nanmax(abs(snr(image) - snr(raw))[inner]),
            )
            print(
                "\nLargest difference from sfft, 80 pixels in: {:.1g} sigma; {:.1g} after decorrelation.".format(
                    *apart
                )
            )
        scaled = (
            snr(image)
            if name == "sfft"
            else image / np.hypot(pair.reference.error, pair.science.error)
        )
        if name == "properimage":  # Its difference is in its own units.
            scaled /= stats.width(scaled[~mask])
        rows.append(
            [
                name,
                f"{result['seconds']:.1f}",
                f"{result['seconds'] / seconds:.0f}",
                result["megabytes"],
                three_widths(scaled, pair, mask),
            ]
        )
    print_table(
        "The Abell 2744 pair", ["program", "seconds", "over ours", "peak MB", "SNR widths"], rows
    )


def enlarged(folder: Path, side: int) -> tuple[Pair, np.ndarray]:
    pair, box = abell_pair(folder / "abell", **AS_GIVEN), Box(0, side, 0, side)
    frames = (
        Frame(tiled(f.image, box), tiled(f.error, box), f.psf)
        for f in (pair.reference, pair.science)
    )
    return Pair(*frames), tiled(read_image(ABELL / "published_mask.fits") > 0, box)


def solve_and_subtract(folder: Path, device: str) -> tuple[float, int, int]:
    pair, mask = enlarged(folder, 2048)
    on = backend.select(device, THREADS)
    convolved, options = (
        convolved_pair(pair, True, on),
        pipeline.kernel_options(settings_for("paper")["kernel"], pair),
    )

    def work():
        fit = fit_kernel(pair, Filters.of(pair, True), convolved, mask, options, on)
        return fit, convolved[1] - on.to_host(
            fit.kernel.apply(on.xp.asarray(convolved[0]), on)
        ) - fit.kernel.background()

    seconds, (fit, _) = fastest(work, 2)
    return seconds, peak_megabytes(), fit.iterations


def targets(folder: Path, _: str) -> None:
    rows = []
    for device in ("cpu", "gpu"):
        label = f"solve and subtract, 2048 x 2048, B-spline, {device.upper()}"
        if backend.select("auto").name != device == "gpu":
            rows.append([label, "skipped: there is no GPU"])
            continue
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # For its own peak memory.
            rows.append(
                [
                    label,
                    "{:.1f} s, {} MB, {} iterations".format(
                        *fresh.submit(solve_and_subtract, folder, device).result()
                    ),
                ]
            )

    pair, mask = enlarged(folder, 900)
    subtraction = Subtraction(
        pair, pipeline.match_pair(pair, settings_for("paper"), CPU, mask)[1], DECORRELATION
    )
    seconds, _ = fastest(
        lambda: error_map(subtraction, NoiseOptions("montecarlo", 1024, False), 0, CPU), 1
    )

    def floor(seed: int) -> None:
        scipy.fft.irfft2(
            scipy.fft.rfft2(np.random.default_rng(seed).standard_normal(pair.shape, np.float32))
        )

    least, _ = fastest(lambda: list(CPU.map(floor, range(2 * 1024))), 1)
    rows.append(
        [
            "1024 Monte Carlo samples, 900 x 900",
            f"{seconds:.1f} s, {seconds / least:.2f} times the draws and round trips ({least:.1f} s)",
        ]
    )

    lines = write_pair(folder / "dry", 900).read_text().splitlines()
    _, _, image, psf = lines[1].split("\t")
    lines = ["epoch\tfilter\timage\tpsf\tmjd"]
    for n in range(20):
        (folder / "dry" / f"{n}.fits").symlink_to(image)
        lines += [
            f"{n}\t{band}\t{n}.fits\t{psf}\t{60000 + n}"
            for band in ("F115W", "F150W", "F200W", "F277W", "F356W", "F444W")
        ]
    (folder / "dry/epochs.tsv").write_text("\n".join(lines))
    seconds = run_workflow(folder / "dry", {"epochs": "epochs.tsv", "pairs": "all"}, "--dry-run")
    rows.append(["dry run of 20 epochs x 6 filters, all 1,140 pairs", f"{seconds:.0f} s"])
    print_table("Single targets", ["work", "measured"], rows)


def sizes(folder: Path, _: str) -> None:
    runs = [
        stages.measure(folder, *each)
        for each in ((900, "paper"), (2048, "paper"), (6500, "paper"), (2048, "best"))
    ]
    stages.report(runs)
    small, large = runs[1:3]
    memory = max(large.peaks.values()) / max(small.peaks.values())
    print(
        f"\nTen times the pixels: {large.wall / small.wall:.1f} times the time, {memory:.2f} times the peak memory."
    )
    print(f"best over paper, exact noise: {runs[3].wall / small.wall:.1f} times the time.")


def huge(folder: Path, _: str) -> None:
    stages.report([stages.measure(folder, 12_000, "paper")])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, targets, sizes, huge)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["peers", "targets", "sizes"], help=f"of {', '.join(parts)}"
    )
    parser.add_argument("--peers", default=sys.executable, help="the Python that has the peers")
    arguments = parser.parse_args()
    require_data()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts:
            parts[name](Path(scratch), os.path.abspath(arguments.peers))
