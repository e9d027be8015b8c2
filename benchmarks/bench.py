"""`make bench`: the time and memory of whole runs, with default settings unless a row says so.

An FFT is one single-thread float64 scipy.fft.rfft2 of the frame, timed in the same run.
"""

import argparse
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import time
import timeit
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial, wraps
from pathlib import Path
from unittest.mock import patch

import common
import numpy as np
import scipy.fft
import yaml
from astropy.io import fits
from common import ABELL, CPU, DATA, THREADS, print_columns, print_table, run_workflow
from fields import write_repeated
from scipy import ndimage
from threadpoolctl import threadpool_limits

from sfftcore import backend, stats
from sfftcore.detect import joint as joint_search
from sfftcore.detect.products import Series, Subtracted
from sfftcore.difference.decorrelate import Subtraction
from sfftcore.image import UNGUIDED, Box, Frame
from sfftcore.io.files import read_json
from sfftcore.kernel.crossconvolve import convolved_pair, fill_missing
from sfftcore.kernel.fit import fit_kernel
from sfftcore.kernel.fitmask import fit_mask
from sfftcore.kernel.paper import MAX_GAIN_SQUARED
from sfftcore.kernel.sizes import kernel_options
from sfftcore.pipeline import detecting, subtracting
from sfftcore.pipeline.inmemory import Held
from sfftcore.runner.job import peak_megabytes
from sfftcore.sfft import normal, penalty, solver
from sfftcore.sfft.kernel import Model
from sfftcore.simulate.observe import grid_of
from sfftcore.simulate.scene import Camera
from sfftcore.survey.settings import in_memory

TESTS = Path(__file__).resolve().parents[1] / "tests"
JOINT_EPOCHS = 12, 24, 48, 100
BANDS = ("F115W", "F150W", "F200W", "F277W", "F356W", "F444W")
EXACT_PAPER = {"preset": "paper", "noise": {"method": "exact"}}


@dataclass(frozen=True)
class Run:
    seconds: float
    fft: float
    megabytes: int  # Of the largest job.

    def __str__(self):
        return f"{self.seconds:.0f} s, {self.seconds / self.fft:,.0f} FFTs, {self.megabytes} MB"


def fastest(work, repeats):
    return min(timeit.repeat(work, number=1, repeat=repeats))


def timed(folder, settings, side):
    """From the command to the report. Prints each stage's share."""
    shutil.rmtree(folder / "results", ignore_errors=True)
    seconds, frame = run_workflow(folder, settings), np.random.default_rng(0).random((side, side))
    fft = fastest(lambda: scipy.fft.rfft2(frame, workers=1), 9 if side < 4000 else 3)
    peaks = {}
    for log in (folder / "results/logs").rglob("*.log"):
        for megabytes in re.findall(r"Peak memory: (\d+)", log.read_text()):
            rule = log.name.split(".")[0]
            peaks[rule] = max(peaks.get(rule, 0), int(megabytes))
    stages = read_json(common.pair_folder(folder) / "quality.json")["seconds"]
    columns = {
        "seconds": {stage: f"{value:.1f}" for stage, value in stages.items()},
        "FFTs": {stage: f"{value / fft:.0f}" for stage, value in stages.items()},
        "peak MB": peaks,
    }
    print_columns(f"{folder.name}: {seconds:.0f} s in all, and {fft:.3f} s for an FFT", columns)
    return Run(seconds, fft, max(peaks.values()))


@cache
def repeated(folder, side, kind):
    folder = folder / f"{kind}-{side}"
    settings = {"epochs": str(write_repeated(folder, side, kind == "crowded"))}
    run = timed(folder, {**settings, **(EXACT_PAPER if kind == "paper" else {})}, side)
    for path in folder.rglob("*.fits"):
        path.unlink()
    return run


def pair(folder, options):
    """one pair, from the command to the report"""
    return f"{options.side} x {options.side} pair", repeated(folder, options.side, "deep")


def paper(folder, options):
    """the same with `preset: paper` and exact noise"""
    label = f"{options.side} x {options.side} pair, `preset: paper` and exact noise"
    return label, repeated(folder, options.side, "paper")


def abell(folder, _):
    """the paper's real pair"""
    return "Abell 2744", timed(folder / "abell", common.ABELL_LIST, 900)


def dry(folder, options):
    """a dry run of all pairs of many epochs in six filters"""
    folder, lines = folder / "dry", ["epoch\tfilter\timage\tpsf\tmjd"]
    write_repeated(folder, 900)
    for n in range(options.epochs):
        shutil.copy(folder / "01.fits", folder / f"epoch{n}.fits")
        lines += [f"{n}\t{band}\tepoch{n}.fits\t01_psf.fits\t{60000 + n}" for band in BANDS]
    (folder / "epochs.tsv").write_text("\n".join(lines))
    seconds = run_workflow(folder, {"epochs": "epochs.tsv", "pairs": "all"}, "--dry-run")
    pairs = len(BANDS) * options.epochs * (options.epochs - 1) // 2
    return f"dry run of {pairs:,} pairs", f"{seconds:.0f} s"


def scaling(folder, options, kind="deep"):
    """ten times the pixels of `pair`"""
    small, large = (repeated(folder, round(options.side * n**0.5), kind) for n in (1, 10))
    ratios = f"{large.seconds / small.seconds:.1f}, {large.megabytes / small.megabytes:.2f} times"
    return f"ten times the pixels of a {kind} field: time, peak memory", ratios


def crowded(folder, options):
    """ten times the pixels, in a crowded field"""
    return scaling(folder, options, "crowded")


def huge(folder, _):
    """a pair of 12,000 pixels on a side; only when named"""
    return "12,000 x 12,000 pair", repeated(folder, 12_000, "deep")


def noise_series(epochs):
    """One cell of the joint search: maps of pure noise, each epoch subtracted from the first."""
    shape, random = (joint_search.CELL,) * 2, np.random.default_rng(0)
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 20), 1)
    response, ones = ndimage.gaussian_filter(psf, 1), np.ones(shape, np.float32)
    frame, grid = Frame(0 * ones, ones, psf), grid_of(Camera(shape, 0.031))
    noise = ndimage.gaussian_filter(random.standard_normal((epochs, *shape), np.float32), (0, 1, 1))
    noise /= noise.std() * np.float32(2**0.5)
    images = {str(n): Held(frame, grid, {"mjd": 60000 + n, "sky_sigma": 1}) for n in range(epochs)}
    shared = {"FLUX_ERR": ones, "DQ": np.zeros(shape, int), "RESPONSE": response / response.max()}
    pairs = []
    for n in range(1, epochs):
        difference = Held(frame, grid, {}, {**shared, "SCORE": noise[n] - noise[0]})
        pairs.append(Subtracted("F200W", ("0", str(n)), difference, images["0"], images[str(n)]))
    return Series("F200W", images, pairs)


def joint(*_):
    """the joint search on one cell of 320 pixels, for 12 to 100 epochs"""
    seconds = []
    for epochs in JOINT_EPOCHS:
        search = partial(joint_search.search, [noise_series(epochs)], 5)
        with threadpool_limits(1):
            seconds.append(min(timeit.repeat(search, timer=time.process_time, number=1, repeat=3)))
    label = f"joint search of one cell, for {', '.join(map(str, JOINT_EPOCHS))} epochs"
    return label, ", ".join(f"{each:.2f}" for each in seconds) + " CPU s"


def cpu_seconds(folder, command, environment):
    """Of a whole run of `bulge`, with all of its jobs."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    settings = {"epochs": str(DATA / "bulge/epochs.tsv"), "device": "cpu"}
    (folder / "survey.yaml").write_text(yaml.safe_dump(settings))
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [*command, "run", "survey.yaml", "--cores", str(THREADS)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=folder, env=environment)
    if run.returncode:
        raise RuntimeError((run.stdout + run.stderr)[-3000:])
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def bulge(folder, options):
    """eleven small pairs of a real crowded field; with --beside, by another installation too"""
    ours = cpu_seconds(folder / "bulge", [sys.executable, "-m", "sfftcore.cli"], os.environ)
    text = f"{ours:.0f} CPU s"
    if options.beside:
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        theirs = cpu_seconds(
            folder / "bulge-beside", [os.path.abspath(options.beside)], environment
        )
        text += f", {ours / theirs:.2f} of the other's {theirs:.0f}"
    return "`bulge`, 11 pairs of 512 x 512", text


class Meter:
    """The CPU seconds of each stage, and those of them that went to operations on device arrays.

    The tests' stand-in for CuPy runs each such operation on the CPU, through a few functions that
    are timed here. Its copies to and from the device count as the host's.
    """

    def __init__(self, standin):
        self.on_device, self.stages = 0.0, {}
        self.backend = replace(standin.STRICT, batch_bytes=backend.CPU_BATCH_BYTES)
        checked = standin.checked
        standin.refuse_unless_hermitian = lambda *_: None  # The check costs two more FFTs.
        standin.checked = lambda name, function: checked(
            name, function if name in standin.UPLOADS else self.timed(function)
        )
        for name, method in list(vars(standin.Device).items()):
            if getattr(method, "__name__", "") == "operate":
                setattr(standin.Device, name, self.timed(method))

    def timed(self, function):
        @wraps(function)
        def call(*arguments, **keywords):
            start = time.thread_time()
            try:
                return function(*arguments, **keywords)
            finally:
                self.on_device += time.thread_time() - start

        return call

    @contextmanager
    def stage(self, name):
        start = np.array([time.process_time(), self.on_device])
        yield
        self.stages[name] = [time.process_time(), self.on_device] - start


def device(folder, options):
    """the share of a pair's CPU time, from its files to its candidates, that a GPU would take over"""
    sys.path.append(str(TESTS))
    import helpers
    import reproject  # noqa: F401  Its import would count as the resampling's time.
    import strict_device

    folder, meter, settings = folder / "device", Meter(strict_device), in_memory({})
    write_repeated(folder, options.side)
    (folder / "survey.yaml").write_text("epochs: epochs.tsv\n")
    with threadpool_limits(1), patch.object(backend, "select", return_value=meter.backend):
        with meter.stage("anchor, align"):
            frames, _ = helpers.align_in_process(folder / "survey.yaml")
        with meter.stage("cross_convolve"):
            convolved = convolved_pair(frames, True, meter.backend)
        with meter.stage("mask"):
            mask = fit_mask(frames, convolved, settings.mask, UNGUIDED)
        with meter.stage("solve"):
            fit = fit_kernel(frames, convolved, mask, settings.kernel, UNGUIDED, meter.backend)
        with meter.stage("subtract"):
            subtraction = Subtraction.of(frames, fit, settings)
            images = subtracting.subtract(subtraction, settings, meter.backend)
        with meter.stage("snr"):
            detecting.detect(subtraction, *images, settings, 0, meter.backend)
    stages = {**meter.stages, "all": sum(meter.stages.values())}
    rows = [[name, f"{total:.1f}", f"{own / total:.0%}"] for name, (total, own) in stages.items()]
    print_table("On the device", ["rule", "CPU seconds", "share on the device"], rows)
    return f"share of a {options.side} x {options.side} pair's CPU time on the device", rows[-1][-1]


@cache
def shared_problem(folder):
    """Writes the peers' inputs. Returns our seconds, and our difference, for a polynomial kernel."""
    aligned = [f"results/main/F200W/aligned/{epoch}.fits" for epoch in common.EPOCHS]
    run_workflow(folder, common.AS_GIVEN, *aligned)
    frames = common.aligned_pair(folder)
    # sfft wraps around the frame and we pad it, so the mask keeps a kernel's reach off the edges.
    mask = np.pad(fits.getdata(ABELL / "published_mask.fits")[11:-11, 11:-11] > 0, 11)
    reference, science = convolved_pair(frames, True, CPU)
    plain = dict(zip(("reference", "science"), fill_missing(frames), strict=True))
    convolved = {"convolved_reference": reference, "convolved_science": science}
    np.savez(folder / "inputs.npz", mask=mask, **convolved, **plain)
    kernel = {"form": "polynomial", "scale": {"form": "entangled"}, "half_width": 11}
    section = in_memory({"preset": "paper", "kernel": kernel}).kernel
    options = kernel_options(section, 0.031, 2.2, Box.of(frames.shape))
    model = Model.of(options, frames.shape)
    excess = (options.tolerance * frames.sky_sigma) ** 2 * mask.sum() / MAX_GAIN_SQUARED
    stop = solver.Stop(excess, options.max_iterations)  # As the workflow stops.

    def ours():
        # As in sfft, the background is fitted to the masked images' zeros as well.
        sky = normal.sky_terms(model, np.zeros(frames.shape), ~mask, CPU)
        equations = normal.normal_equations(model, reference, science, mask, CPU)
        system = normal.with_sky(*equations, sky)
        kernel, _ = solver.solve(*system, penalty.tikhonov(model, 0, False), stop, CPU)
        return science - kernel.apply(reference, CPU) - kernel.background()

    return fastest(ours, 5), peak_megabytes(), ours()


def default_problem(folder):
    """As `shared_problem`, for the default preset on the same images and mask.

    That is more work than the peers do: a wide B-spline kernel whose priors come from the data,
    and a difference that is decorrelated and has its background taken off.
    """
    frames, settings, inputs = (
        common.aligned_pair(folder),
        in_memory({}),
        np.load(folder / "inputs.npz"),
    )
    convolved, mask = (inputs["convolved_reference"], inputs["convolved_science"]), inputs["mask"]

    def ours():
        fit = fit_kernel(frames, convolved, mask, settings.kernel, UNGUIDED, CPU)
        subtracting.subtract(Subtraction.of(frames, fit, settings), settings, CPU)

    return fastest(ours, 3), peak_megabytes()


@cache
def run_peer(folder, python, name):
    """Its `seconds` and `megabytes`, or the `error` that stopped it."""
    shared_problem(folder)
    script = Path(__file__).resolve().with_name("peers.py")
    threads = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), str(THREADS))
    command = [os.path.abspath(python), script, folder, str(THREADS), name]
    run = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | threads, cwd=folder
    )
    if run.returncode:
        return {"error": run.stderr.strip().splitlines()[-1][:110]}
    return json.loads(run.stdout.splitlines()[-1])


def against(folder, options, name, problem=shared_problem):
    """Our time and memory against the peer's."""
    theirs = run_peer(folder / "peers", options.peers, name)
    if "error" in theirs:
        return f"does not run: {theirs['error']}"
    seconds, megabytes, *_ = problem(folder / "peers")
    return f"{theirs['seconds'] / seconds:.1f} times as fast: {seconds:.2f} against {theirs['seconds']:.1f} s, {megabytes} against {theirs['megabytes']} MB"


def sfft(folder, options):
    """the same polynomial problem, against `sfft` on the CPU"""
    text, ours = against(folder, options, "sfft"), shared_problem(folder / "peers")[2]
    if (path := folder / "peers/sfft.npy").exists():
        apart = abs(np.load(path) - ours)[80:-80, 80:-80].max() / stats.robust_sigma(ours)
        text += f"; {apart:.1g} sigma apart at most"
    return "the same polynomial problem against `sfft`", text


def default(folder, options):
    """the default preset's fit and decorrelated difference, against that run of `sfft`"""
    return "the default preset against `sfft`", against(folder, options, "sfft", default_problem)


def ois(folder, options):
    """that solve against the constant Gaussian kernel of `ois`; only when named"""
    return "against `ois`", against(folder, options, "ois")


def zogy(folder, options):
    """that solve against `properimage`; only when named"""
    return "against `properimage`", against(folder, options, "properimage")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", default=sys.executable, help="the Python that has the peers")
    parser.add_argument("--beside", metavar="COMMAND", help="another version's sfft-survey")
    parser.add_argument("--side", type=int, default=2048, help="of the pair, in pixels")
    parser.add_argument("--epochs", type=int, default=20, help="in the dry run")
    # The peers come first, while this process's peak memory is still their problem's alone.
    usual = sfft, default, pair, paper, abell, bulge, joint, device, dry, scaling, crowded
    rows = common.run_parts(parser, usual, (ois, zogy, huge))
    print_table("Summary", ["work", "measured"], rows)
