"""The figures of every pair and coadd, from arrays and plain records."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sfftcore import stats
from sfftcore.detect.stack import Stack
from sfftcore.image import Array, Box
from sfftcore.io.files import PathLike
from sfftcore.kernel.fitted import MosaicKernel
from sfftcore.report.sheet import GREYS, HEAT, SIGNED, Panel, Sheet, colored, tint

WIDTH = 1350
COLORS = {"background": "#555555", "above_10": "#d55e00", "above_100": "#0072b2"}
PASSED, FLAGGED, FAILED_REGION = "#009e73", "#e69f00", "#c000c0"
SNR_RANGE = 5
MAX_MARKS = 500  # Of either kind. More would hide the image.
CENTRAL_PIXELS = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))


def _row(count: int, top: int, height: int, gap: int = 8) -> list[Box]:
    edges = np.linspace(0, WIDTH, count + 1).astype(int).tolist()
    return [
        Box(top, top + height, edges[n] + gap // 2, edges[n + 1] - gap // 2) for n in range(count)
    ]


def _sky(image: Array, sigma: float | None = None) -> Array:
    level = np.median(values) if (values := stats.sample(image)).size else 0
    scaled = np.arcsinh((image - level) / (2 * (sigma or stats.robust_sigma(image) or 1)))
    return colored((scaled + 0.8) / 5.8, GREYS)


def histograms(figures: Mapping[str, Any]) -> list[tuple[Array, Array, str, str]]:
    """x, y, colour and label of the SNR's density in each region, and of the unit normal."""
    edges, lines = np.array(figures["snr_histogram"]["edges"]), []
    for name, color in COLORS.items():
        counts, sigma, skew = (
            figures[key][name] for key in ("snr_histogram", "snr_sigma", "snr_skewness")
        )
        if sum(counts) and sigma and np.isfinite(sigma):
            label = f"{name.replace('_', ' ')}: width {sigma:.2f}, skew {skew or 0:.1f}"
            density = np.array(counts) / sum(counts) / np.diff(edges)
            lines.append((edges.repeat(2)[1:-1], density.repeat(2), color, label))
    return [*lines, (edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), PASSED, "unit normal")]


def overview(
    path: PathLike,
    images: Mapping[str, Array],
    step: int,
    candidates: Sequence[Mapping[str, Any]],
) -> None:
    """`images` holds reference, science, mask and difference, on pixels `step` times the grid's;
    and the share of each pixel that has `failed`, if any has."""
    rows, columns = images["difference"].shape
    rooms = _row(3, 26, int(WIDTH / 3 * min(rows / columns, 1.5)) + 1)
    sheet = Sheet(WIDTH, rooms[0].y1)
    reference = tint(_sky(images["reference"]), images["mask"] > 0.5, "#00aaaa")
    sheet.image(rooms[0], reference, "reference, with the fit mask")
    snr = colored(0.5 + images["difference"] / SNR_RANGE / 2, SIGNED)
    pixels, title = _sky(images["science"]), "science"
    if "failed" in images:
        pixels = tint(pixels, images["failed"] > 0, FAILED_REGION)
        title = "science, with the failed regions in purple"
    science = sheet.image(rooms[1], pixels, title, step)
    title = f"SNR, from -{SNR_RANGE} to {SNR_RANGE}; candidates: o passed, x flagged"
    for panel in (science, sheet.image(rooms[2], snr, title, step)):
        for row in [row for row in candidates if not row["passed"]][:MAX_MARKS]:
            x, y = panel.at(row["x"], row["y"])
            for dy in (-3, 3):
                sheet.pen.line((x - 3, y - dy, x + 3, y + dy), FLAGGED, 2)
        for row in [row for row in candidates if row["passed"]][:MAX_MARKS]:
            x, y = panel.at(row["x"], row["y"])
            sheet.pen.ellipse((x - 10, y - 10, x + 10, y + 10), outline=PASSED, width=2)
    sheet.save(path)


def diagnostics(
    path: PathLike,
    quality: Mapping[str, Any],
    kernel: MosaicKernel,
    steps: Sequence[Any],
    stack: Stack | None,
    pixel_arcsec: float,
) -> None:
    sheet = Sheet(WIDTH, 990)
    _stack(sheet, _row(6, 45, 215), stack)
    # Only the paper's loss is ever cross-validated.
    left, *right = _row(1 + bool(quality["regularization_curve"]), 300, 180, 90)
    lines = histograms(quality)
    low, high = lines[-1][0][[0, -1]]
    ticks = {float(n): str(n) for n in range(int(low), int(high) + 1, 2)}
    sheet.chart(Panel(left, (low, high), (0, 1)), "SNR by region", lines, ticks, {})
    if right:
        _regularization(sheet, right[0], quality)
    rows, columns = kernel.tiling.shape
    x, y = (np.linspace(0, n - 1, 40 * n // max(rows, columns) + 2) for n in (columns, rows))
    kernels = kernel.at(*np.meshgrid(x, y))
    middle = kernels.shape[-1] // 2
    maps = {f"K({dx}, {dy})": kernels[..., middle + dy, middle + dx] for dx, dy in CENTRAL_PIXELS}
    maps["kernel sum"] = kernels.sum(axis=(2, 3))
    for room, (name, values) in zip(_row(6, 555, 185), maps.items(), strict=True):
        shares = 0.5 + (values - (values.max() + values.min()) / 2) / max(np.ptp(values), 1e-4)
        title = f"{name}\n{values.min():.3f} to {values.max():.3f}"
        sheet.image(room, colored(shares, HEAT), title)
    for room, step in zip(_row(6, 795, 185), steps, strict=False):
        title = f'{step.name}: FWHM {step.fwhm * pixel_arcsec:.3f}"'
        title += f"\nneighbours correlate {step.correlation[0, 1]:.2f}"
        sheet.image(room, colored(step.correlation[::-1], HEAT), title)
    sheet.save(path)


def _stack(sheet: Sheet, rooms: Sequence[Box], stack: Stack | None) -> None:
    """The median residual of the brightest constant sources, and the first few of them."""
    if stack is None:
        sheet.text(WIDTH / 2, rooms[0].y0 + 90, "too few constant sources to stack their residuals")
        return
    titles = [
        f"stack of {len(stack.sources)}, to {SNR_RANGE} sigma\n"
        f"rings {stack.rings:.1f}, cores {stack.cores:.1f}",
        *(f"source {n}\nat {s['x']:.0f}, {s['y']:.0f}" for n, s in enumerate(stack.sources, 1)),
    ]
    for room, image, title in zip(rooms, [stack.median, *stack.residuals], titles, strict=False):
        sheet.image(room, colored(0.5 + image / SNR_RANGE / 2, SIGNED), title)


def _regularization(sheet: Sheet, box: Box, quality: Mapping[str, Any]) -> None:
    title = "held-out residual over that without a kernel, against regularization"
    curve = np.array(quality["regularization_curve"], float).reshape(-1, 2)
    strengths, losses = curve[np.isfinite(curve).all(axis=1) & (curve[:, 0] > 0)].T
    if not len(strengths):
        return
    x, margin = np.log10(strengths), 0.1 * np.ptp(losses) + 1e-4
    panel = Panel(
        box, (x.min() - 0.5, x.max() + 0.5), (losses.min() - margin, losses.max() + margin)
    )
    lines = [(np.sort(x), losses[x.argsort()], COLORS["above_100"], "")]
    if chosen := quality["regularization"]:
        lines.insert(
            0, (np.log10([chosen] * 2), np.array(panel.y), PASSED, f"chosen: {chosen:.1e}")
        )
    ticks = {float(np.log10(each)): f"{each:.0e}" for each in strengths[:: len(x) // 12 + 1]}
    sheet.chart(panel, title, lines, ticks, {v: f"{v:.3f}" for v in (losses.min(), losses.max())})


def plain_image(path: PathLike, image: Array) -> None:
    rows, columns = image.shape
    sheet = Sheet(columns, rows)
    sheet.image(Box.of(image.shape), _sky(image) * np.isfinite(image)[..., None], "")
    sheet.save(path)


def coadd(
    path: PathLike, before: Mapping[str, Array], after: Sequence[Array], titles: Sequence[str]
) -> None:
    """Each view before and after, on one stretch."""
    rooms = _row(4, 42, WIDTH // 4)
    sheet = Sheet(WIDTH, rooms[0].y1)
    for n, (view, image) in enumerate(before.items()):
        for room, values, title in zip(rooms[2 * n :], (image, after[n]), titles, strict=False):
            sheet.image(room, _sky(values, stats.robust_sigma(image)), f"{title}\n{view}")
    sheet.save(path)
