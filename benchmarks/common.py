"""What the benchmarks and the validation share: the real pair, workflow runs and tables."""

import os
import re
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from sfftcore import backend
from sfftcore.detect import verdict as quality
from sfftcore.image import Array, Box, Pair
from sfftcore.io.fitsfile import open_plane
from sfftcore.io.product import open_product
from sfftcore.survey.settings import Settings, in_memory, merged

DATA = Path(os.environ.get("SFFT_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
ABELL = DATA / "abell2744"
EPOCHS = ("2022-06-29", "2022-11-02")
THREADS = 2
AS_GIVEN = {"preset": "paper", "align": {"refine": False, "subtract_sky": False}}
CPU = backend.cpu(THREADS)


def require_data() -> None:
    if not ABELL.is_dir():
        sys.exit(f"error: the real JWST data is not in {DATA}. Set SFFT_DATA to its folder.")


def settings_for(
    preset: str, half_width: int = 11, knot_spacing: int = 300, **changes: Any
) -> Settings:
    kernel = {"half_width": half_width, "knot_spacing": knot_spacing}
    return in_memory(
        merged({"preset": preset, "noise": {"method": "exact"}, "kernel": kernel}, changes)
    )


def run_workflow(folder: Path, settings: Settings, *options: str) -> float:
    """The seconds that `sfft-survey run` takes."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "survey.yaml").write_text(yaml.safe_dump({"device": "cpu", **settings}))
    command = [sys.executable, "-m", "sfftcore.cli", "run", str(folder / "survey.yaml"), *options]
    with (folder / "run.log").open("w") as log:
        start = time.perf_counter()
        status = subprocess.run(
            [*command, "--cores", str(THREADS)], stdout=log, stderr=log
        ).returncode
    if status:
        sys.exit((folder / "run.log").read_text()[-3000:])
    return time.perf_counter() - start


def peak_memory(results: Path) -> dict[str, int]:
    """The most megabytes that any job of each rule took."""
    peaks: dict[str, int] = defaultdict(int)
    for log in (results / "logs").rglob("*.log"):
        if match := re.search(r"Peak memory: (\d+)", log.read_text()):
            rule = log.name.split(".")[0]
            peaks[rule] = max(peaks[rule], int(match[1]))
    return peaks


def aligned_pair(folder: Path, settings: Settings, band: str, epochs: Sequence[str]) -> Pair:
    """Runs the workflow as far as the aligned images, and reads them."""
    targets = [f"results/main/{band}/aligned/{epoch}.fits" for epoch in epochs]
    run_workflow(folder, settings, *targets)
    frames = []
    for target in targets:
        with open_product(folder / target) as product:
            frames.append(product.frame())
    return Pair(*frames)


def abell_pair(folder: Path, **settings: Any) -> Pair:
    return aligned_pair(folder, {"epochs": str(ABELL / "epochs.tsv"), **settings}, "F200W", EPOCHS)


def read_image(path: Path, box: Box | None = None) -> Array:
    with open_plane(str(path)) as plane:
        return plane.read(box)


def three_widths(snr: Array, pair: Pair, mask: Array) -> str:
    return " / ".join(
        f"{value:.2f}" for value in quality.widths(quality.pair_regions(snr, pair, mask)).values()
    )


def fastest(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n### {title}\n",
        *("| " + " | ".join(map(str, line)) + " |" for line in lines),
        sep="\n",
        flush=True,
    )


def tiled(image: Array, box: Box) -> Array:
    """The `box` of an endless mosaic of copies of `image`."""
    return image[
        np.ix_(
            np.arange(box.y0, box.y1) % image.shape[0], np.arange(box.x0, box.x1) % image.shape[1]
        )
    ]
