"""Each stage's time and memory through the workflow, at several sizes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.fft
from common import EPOCHS, THREADS, fastest, peak_memory, print_table, run_workflow
from mosaics import write_pair

from sfftcore.io.files import read_json
from sfftcore.runner import resources
from sfftcore.survey.load import load_file

PAIR = f"results/main/F200W/pairs/{'__'.join(EPOCHS)}"
COST_OF = {"page": "summary"}


@dataclass(frozen=True)
class Run:
    label: str
    wall: float
    fft: float
    seconds: dict[str, float]
    peaks: dict[str, int]
    declared: dict[str, int]


def measure(folder: Path, side: int, preset: str) -> Run:
    folder = folder / f"{preset}-{side}"
    epochs = write_pair(folder, side)
    # Refinement would undo the shift that makes the science image be resampled.
    settings = {
        "epochs": str(epochs),
        "preset": preset,
        "noise": {"method": "exact"},
        "align": {"refine": False},
    }
    wall = run_workflow(folder, settings)
    frame = np.zeros((side, side), np.float32)
    fft, _ = fastest(lambda: scipy.fft.rfft2(frame, workers=THREADS))
    plan, peaks = load_file(folder / "survey.yaml"), peak_memory(folder / "results")
    series = plan.series["main", "F200W"]
    declared = {
        rule: resources.declared(plan, COST_OF.get(rule, rule), "main", series, 1)["mem_mb"]
        for rule in peaks
    }
    seconds = read_json(folder / PAIR / "quality.json")["seconds"]
    for path in folder.rglob("*.fits"):
        path.unlink()
    print(f"{side} {preset}: {wall:.0f} s", flush=True)
    return Run(f"{side} {preset}", wall, fft, seconds, peaks, declared)


def report(runs: list[Run]) -> None:
    labels = [run.label for run in runs]
    rows = [
        [stage, *(f"{run.seconds[stage]:.1f} ({run.seconds[stage] / run.fft:.0f})" for run in runs)]
        for stage in runs[0].seconds
    ]
    rows.append(["one FFT", *(f"{run.fft:.3f}" for run in runs)])
    rows.append(["whole workflow, wall clock", *(f"{run.wall:.0f}" for run in runs)])
    print_table("Seconds (and FFTs of the frame) in each stage", ["stage", *labels], rows)
    rules = [rule for rule in (*resources.COSTS, *COST_OF) if rule in runs[0].peaks]
    rows = [
        [rule, *(f"{run.peaks[rule]} ({run.declared[rule]})" for run in runs)] for rule in rules
    ]
    print_table("Peak (and declared) megabytes of each rule", ["rule", *labels], rows)
