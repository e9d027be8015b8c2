"""The paper's comparison of methods (section 5.2) and its sweep of lambda (section 6)."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfftcore.backend import Backend
from sfftcore.detect import figures
from sfftcore.image import Array, Box, Pair
from sfftcore.kernel.crossconvolve import convolved_pair, fill_missing
from sfftcore.kernel.fitted import MosaicKernel
from sfftcore.pipeline import chain
from sfftcore.settings import PAPER_LAMBDA
from sfftcore.survey.settings import Values, in_memory, merged

DIRECT = {"kernel": {"cross_convolve": False}, "decorrelation": {"enabled": False}}
POLYNOMIAL = {"kernel": {"form": "polynomial", "regularization": 0}}
# Each is a change to `preset: paper`, and so is open to a whole survey.
METHODS: dict[str, Values] = {
    "direct polynomial": merged(DIRECT, POLYNOMIAL),
    "direct B-spline": DIRECT,
    "cross-convolved arithmetic": {"kernel": {"form": "none"}},
    "cross-convolved polynomial": POLYNOMIAL,
    "cross-convolved B-spline": {},
    "best": {"preset": "best"},
}
STUDY_SIDE = 900  # As in the paper. Without regularization a larger frame's matrix outgrows memory.
SWEEP = (0, 1e-6, 1e-5, PAPER_LAMBDA, 1e-4, 1e-3)

# Takes the filled reference and science; gives its own name and the difference, or why it has none.
Outside = Callable[[Array, Array], tuple[str, Array | str]]


@dataclass(frozen=True)
class Trial:
    figures: dict[str, Any]
    snr: Array | None = None
    kernel: Callable[[Array, Array], Array] | None = None


def study_box(kernel: MosaicKernel) -> Box:
    """The middle of the tile with the most sources."""
    box = kernel.richest()[0].box
    y, x = (box.y0 + box.y1 - STUDY_SIDE) // 2, (box.x0 + box.x1 - STUDY_SIDE) // 2
    return box & Box(y, y + STUDY_SIDE, x, x + STUDY_SIDE)


def _run(pair: Pair, base: Values, changes: Values, backend: Backend) -> tuple[chain.Result, float]:
    start = time.perf_counter()
    settings = in_memory(merged({"preset": "paper", "noise": {"method": "exact"}, **base}, changes))
    return chain.subtract_pair(pair, settings, backend), time.perf_counter() - start


def _figures(snr: Array, pair: Pair, mask: Array) -> dict[str, Any]:
    """Of a pair in memory, without its border."""
    inside = figures.inner(pair.shape).slices
    brightness = np.minimum(
        *(frame.levelled / frame.sky_sigma for frame in (pair.reference, pair.science))
    )
    return figures.describe(figures.regions(snr[inside], mask[inside], brightness[inside]))


def compare(pair: Pair, base: Values, outside: Outside, backend: Backend) -> Iterator[Trial]:
    """The seven methods, each judged on the regions of the paper's own mask."""
    results = {name: _run(pair, base, changes, backend) for name, changes in METHODS.items()}
    mask = results["cross-convolved B-spline"][0].mask

    def trial(name: str, snr: Array, seconds: float) -> Trial:
        return Trial(
            {
                "method": name,
                "seconds": seconds,
                **_figures(snr, pair, mask),
            },
            snr,
        )

    start = time.perf_counter()
    name, image = outside(*fill_missing(pair))
    if isinstance(image, str):
        yield Trial({"method": name, "not_run": image})
    else:
        # As in the paper, its errors are simply those of the two inputs in quadrature.
        yield trial(
            name,
            image / np.hypot(pair.reference.error, pair.science.error),
            time.perf_counter() - start,
        )
    for name, (result, seconds) in results.items():
        yield trial(name, result.snr, seconds)


def sweep(pair: Pair, base: Values, backend: Backend) -> Iterator[Trial]:
    """The undecorrelated SNR at each lambda, in regions of the cross-convolved pair."""
    images = convolved_pair(pair, True, backend)
    convolved = Pair(
        *(
            replace(
                frame, image=image, error=frame.error * np.float32(np.sqrt((other.psf**2).sum()))
            )
            for frame, other, image in zip(
                (pair.reference, pair.science), (pair.science, pair.reference), images, strict=True
            )
        )
    )
    for strength in SWEEP:
        changes = {"kernel": {"regularization": strength}, "decorrelation": {"enabled": False}}
        result, seconds = _run(pair, base, changes, backend)
        snr = result.snr
        found = _figures(snr, convolved, result.mask)
        yield Trial({"lambda": strength, "seconds": seconds, **found}, snr, result.fit.kernel.at)
