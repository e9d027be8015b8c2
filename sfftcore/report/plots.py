"""The figures of the optional studies, drawn from arrays and plain records."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfftcore.grid import Grid
from sfftcore.image import Array, Box, Pair, cut
from sfftcore.io.files import PathLike, atomic
from sfftcore.report.figures import COLORS, SNR_RANGE, histograms

DPI = 90
STAMP_RADIUS = 50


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
    with atomic(path) as partial:
        figure.savefig(partial, format="png")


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


def _snr(axes: Axes, snr: Array, title: str, **style: Any) -> None:
    _image(axes, snr, title, cmap="RdBu_r", vmin=-SNR_RANGE, vmax=SNR_RANGE, **style)


def _histograms(axes: Axes, figures: Mapping[str, Any]) -> None:
    for x, y, color, label in histograms(figures):
        axes.plot(x, y, color=color, lw=1, label=label)
    axes.set(ylim=(0, 1.0), yticks=[])
    axes.legend(fontsize=7, frameon=False, loc="upper left")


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


def selection(
    path: PathLike, curves: Table, area: Table, maps: Mapping[str, Array], grid: Grid
) -> None:
    """For each filter: the completeness, the fluxes' pull, the area against depth, and the depth map."""
    figure = Figure((17, 3.9 * len(maps)), dpi=DPI, layout="constrained")
    rows = figure.subplots(len(maps), 4, squeeze=False)
    for (share, pull, searched, sky), (name, depth) in zip(rows, maps.items(), strict=True):
        own = curves[curves["filter"] == name] if len(curves) else {"host": ()}
        for host in dict.fromkeys(own["host"]):
            curve = curves[(curves["filter"] == name) & (curves["host"] == host)]
            style: dict[str, Any] = {"color": "k", "lw": 2} if host == "all" else {"lw": 1}
            error = curve["completeness_err"]
            share.errorbar(curve["mag"], curve["completeness"], error, label=host, **style)
            if host == "all":
                enough = curve[curve["trials"] >= 10]
                error = 1.17 / np.sqrt(enough["trials"])  # Of a sigma from the quartiles.
                pull.errorbar(enough["mag"], enough["pull_sigma"], error, fmt="ko")
        share.set(xlabel=f"{name} change (AB)", ylabel="share that passed", ylim=(-0.03, 1.03))
        share.legend(fontsize=8, title="places, or mag / arcsec$^2$", title_fontsize=8)
        pull.axhline(1, color="k", lw=0.8, ls=":")
        pull.set(xlabel=f"{name} change (AB)", ylabel="scatter / stated error", ylim=(0, 2))
        for epoch in dict.fromkeys(area["epoch"][area["filter"] == name]):
            steps = area[(area["filter"] == name) & (area["epoch"] == epoch)]
            if steps["area"].any():
                searched.plot(steps["depth"], steps["area"], label=epoch.replace("$", r"\$"), lw=1)
        low, high = np.nanquantile(depth, [0.01, 1]) if np.isfinite(depth).any() else (0, 1)
        searched.set(xlabel=r"5$\sigma$ depth (AB)", ylabel="area as deep (arcmin$^2$)")
        searched.set_xlim(low - 0.5, high + 0.1)
        if 0 < len(searched.lines) <= 10:
            searched.legend(fontsize=8)
        width, height = (n * grid.pixel_arcsec for n in grid.shape[::-1])
        shown = sky.imshow(depth, origin="lower", vmin=low, vmax=high, extent=(0, width, 0, height))
        sky.set(xlabel="x (arcsec)", ylabel="y (arcsec)")
        figure.colorbar(shown, label=rf"{name} 5$\sigma$ depth (AB)")
    _save(figure, path)


def trials(path: PathLike, pair: Pair, found: Sequence[Any]) -> None:
    """For each trial: the SNR around the brightest source, its kernel there if kept, and histograms."""
    with_kernels = any(trial.kernel for trial in found)
    figure, axes = _figure(2 + with_kernels, len(found), 2.6, 2.8)
    inside = np.nan_to_num(pair.constant_light)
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
