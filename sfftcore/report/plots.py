"""Every figure, drawn from arrays and plain records."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfftcore import stats
from sfftcore.detect.verdict import REGIONS
from sfftcore.image import Array, Box, Pair, cut
from sfftcore.io.files import PathLike, atomic
from sfftcore.match.fitted import MosaicKernel

DPI = 90
COLORS = dict(zip(REGIONS, ("#555555", "#d55e00", "#0072b2"), strict=True))
SNR_RANGE = 5
STAMP_RADIUS = 50
CENTRAL_PIXELS = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))


def _figure(rows: int, columns: int, width: float, height: float) -> tuple[Figure, Array]:
    figure = Figure((width * columns, height * rows), dpi=DPI)
    axes = figure.subplots(rows, columns, squeeze=False)
    figure.subplots_adjust(
        0.45 / (width * columns),
        0.3 / (height * rows),
        0.99,
        1 - 0.45 / (height * rows),
        0.16,
        0.42,
    )
    for each in axes.flat:
        each.tick_params(labelsize=8)
    return figure, axes


def _save(figure: Figure, path: PathLike) -> None:
    kind = Path(path).suffix[1:]
    with atomic(path) as partial:
        figure.savefig(partial, format=kind, pil_kwargs={"quality": 85} if kind == "jpg" else None)


def _image(axes: Axes, values: Array, title: str, **style: Any) -> None:
    axes.set_facecolor("#b9c0c9")
    axes.imshow(
        values,
        origin="lower",
        interpolation="nearest" if max(values.shape) < 200 else "auto",
        **style,
    )
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10, parse_math=False)


def _sky(axes: Axes, image: Array, title: str, sigma: float | None = None, **style: Any) -> None:
    level = np.median(values) if (values := stats.sample(image)).size else 0
    scaled = np.arcsinh((image - level) / (2 * (sigma or stats.width(image) or 1)))
    _image(axes, scaled, title, cmap="gray", vmin=-0.8, vmax=5, **style)


def _snr(axes: Axes, snr: Array, title: str, **style: Any) -> None:
    _image(axes, snr, title, cmap="RdBu_r", vmin=-SNR_RANGE, vmax=SNR_RANGE, **style)


def _histograms(axes: Axes, figures: Mapping[str, Any]) -> None:
    edges = np.array(figures["snr_histogram"]["edges"])
    for name, color in COLORS.items():
        counts, sigma, skew = (
            figures[key][name] for key in ("snr_histogram", "snr_sigma", "snr_skewness")
        )
        if sum(counts) and sigma and np.isfinite(sigma):
            label = f"{name.replace('_', ' ')}: \u03c3 {sigma:.2f}, skew {skew or 0:.1f}"
            axes.stairs(
                np.array(counts) / sum(counts) / np.diff(edges), edges, color=color, label=label
            )
    axes.plot(
        edges,
        np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi),
        ":",
        color="k",
        lw=0.8,
        label="unit normal",
    )
    axes.set(ylim=(0, 1.0), yticks=[])
    axes.legend(fontsize=7, frameon=False, loc="upper left")


def overview(
    path: PathLike, images: Mapping[str, Array], step: int, candidates: Sequence[Mapping[str, Any]]
) -> None:
    """`images` holds reference, science, mask and difference, on pixels `step` times the grid's."""
    figure, (axes,) = _figure(1, 3, 5, 5.3)
    figure.subplots_adjust(0.005, 0.005, 0.995, 0.94, 0.02)
    rows, columns = images["difference"].shape
    extent = (-0.5, columns * step - 0.5, -0.5, rows * step - 0.5)
    _sky(axes[0], images["reference"], "reference, with the fit mask", extent=extent)
    axes[0].imshow(
        np.where(images["mask"] > 0.5, 1.0, np.nan),
        origin="lower",
        extent=extent,
        cmap="winter_r",
        vmin=0,
        vmax=3,
        alpha=0.3,
    )
    _sky(axes[1], images["science"], "science", extent=extent)
    _snr(
        axes[2],
        images["difference"],
        f"SNR, from -{SNR_RANGE} to {SNR_RANGE}; candidates: o passed, x flagged",
        extent=extent,
    )
    for good, style in (
        (True, {"facecolors": "none", "edgecolors": "#009e73", "s": 260}),
        (False, {"marker": "x", "color": "#e69f00", "s": 30}),
    ):
        x, y = ([row[key] for row in candidates if row["passed"] == good] for key in "xy")
        for each in axes[1:]:
            each.scatter(x, y, linewidths=1.3, **style)
            each.set(xlim=extent[:2], ylim=extent[2:])
    _save(figure, path)


def diagnostics(
    path: PathLike,
    quality: Mapping[str, Any],
    kernel: MosaicKernel,
    steps: Sequence[Any],
    pixel_arcsec: float,
) -> None:
    figure, axes = _figure(3, 6, 2.5, 2.7)
    grid = axes[0, 0].get_gridspec()
    for each in axes[0]:
        each.remove()
    histograms, curve = figure.add_subplot(grid[0, :3]), figure.add_subplot(grid[0, 3:])
    _histograms(histograms, quality)
    histograms.set_title("SNR by region", fontsize=10)
    curve.set_title(
        "held-out residual over that without a kernel, against regularization", fontsize=10
    )
    if quality["regularization_curve"]:
        strengths, losses = np.array(quality["regularization_curve"]).T
        curve.plot(np.log10(strengths), losses, "o-", color=COLORS["above_100"])
        curve.axvline(np.log10(quality["regularization"]), color="k", lw=0.8, ls=":")
        curve.set_xticks(np.log10(strengths), [f"{each:.0e}" for each in strengths])
    else:
        curve.text(
            0.5,
            0.5,
            f"not searched: {quality['regularization']}",
            ha="center",
            transform=curve.transAxes,
        )
        curve.set(xticks=[], yticks=[])

    shape = kernel.tiling.shape
    kernels = kernel.at(
        *np.meshgrid(np.linspace(0, shape[1] - 1, 40), np.linspace(0, shape[0] - 1, 40))
    )
    middle = kernels.shape[-1] // 2
    maps = {f"K({dx}, {dy})": kernels[..., middle + dy, middle + dx] for dx, dy in CENTRAL_PIXELS}
    for each, (name, values) in zip(
        axes[1], {**maps, "kernel sum": kernels.sum(axis=(2, 3))}.items(), strict=True
    ):
        _image(
            each,
            values,
            f"{name}\n{values.min():.3f} to {values.max():.3f}",
            extent=(0, shape[1], 0, shape[0]),
        )
    for each, step in zip(axes[2], steps, strict=False):
        title = f'{step.name}: FWHM {step.fwhm * pixel_arcsec:.3f}"'
        title += f"\nneighbours correlate {step.correlation[0, 1]:.2f}"
        _image(each, step.correlation[::-1], title, cmap="magma", vmin=0, vmax=1)
    _save(figure, path)


def coadd(
    path: PathLike, before: Mapping[str, Array], after: Sequence[Array], titles: Sequence[str]
) -> None:
    """Each view before and after, on one stretch."""
    figure, axes = _figure(1, 4, 3.75, 4.1)
    figure.subplots_adjust(0.005, 0.005, 0.995, 0.88, 0.02)
    for n, (view, image) in enumerate(before.items()):
        for each, values, title in zip(axes[0, 2 * n :], (image, after[n]), titles, strict=False):
            _sky(each, values, f"{title}\n{view}", stats.width(image))
    _save(figure, path)


def injection(path: PathLike, summary: Mapping[str, Any]) -> None:
    figure, axes = _figure(2, 3, 5, 2.8)
    panels = (
        ("completeness", "completeness", 0.5),
        ("bias", "flux bias", 0),
        ("pull_sigma", "width of error / stated error", 1),
    )
    for row, (key, against) in zip(
        axes,
        (("by_magnitude", "magnitude"), ("by_host_magnitude", "magnitude of the host's core")),
        strict=True,
    ):
        for each, (name, title, level) in zip(row, panels, strict=True):
            each.plot(
                [b["mag"] for b in summary[key]],
                [b[name] for b in summary[key]],
                "o-",
                color=COLORS["above_100"],
            )
            each.axhline(level, color="k", lw=0.8, ls=":")
            each.set_title(f"{title}, by {against}", fontsize=10)
    _save(figure, path)


def trials(path: PathLike, pair: Pair, found: Sequence[Any]) -> None:
    """For each trial: the SNR around the brightest source, its kernel there if kept, and histograms."""
    with_kernels = any(trial.kernel for trial in found)
    figure, axes = _figure(2 + with_kernels, len(found), 2.6, 2.8)
    inside = np.nan_to_num(np.minimum(pair.reference.image, pair.science.image))
    margin = min(STAMP_RADIUS, min(pair.shape) // 4)
    inside = inside[Box.of(pair.shape).grow(-margin).slices]
    y, x = np.array(np.unravel_index(inside.argmax(), inside.shape)) + margin
    for column, trial in zip(axes.T, found, strict=True):
        title = trial.figures.get("method", f"lambda = {trial.figures.get('lambda')}").replace(
            " (", "\n("
        )
        if trial.snr is None:
            column[0].set_title(f"{title}\nnot run", fontsize=9)
            for each in column:
                each.set_axis_off()
            continue
        _snr(column[0], cut(trial.snr, Box.around(x, y, STAMP_RADIUS), np.nan), title)
        if trial.kernel:
            _image(
                column[1],
                trial.kernel(np.array([x]), np.array([y]))[0],
                "kernel",
                cmap="RdBu_r",
                vmin=-0.1,
                vmax=0.1,
            )
        _histograms(column[-1], trial.figures)
    _save(figure, path)
