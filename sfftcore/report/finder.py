"""A finder chart: the object's surroundings with north up, and stars from which to offset to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import patheffects, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from sfftcore import __version__, stats
from sfftcore.catalog.field import Field
from sfftcore.catalog.sourcecatalog import measure_sources
from sfftcore.detect.features import point_fluxes
from sfftcore.detect.products import Subtracted
from sfftcore.grid import magnitude, tangent_plane
from sfftcore.image import Array, Box, Stored
from sfftcore.io.files import PathLike, atomic
from sfftcore.io.transients import Transient, sexagesimal
from sfftcore.report.lightcurve import shortened

RADIUS_ARCSEC, RADIUS_PIXELS = 30, (300, 1000)  # Half of the chart's side, within these bounds.
CLOSE_UP_IN_FWHM = 15
STARS, MIN_SNR = 3, 20
POINTLIKE = 0.7  # Of a star's whole flux, a fit of the PSF to its core finds at least this.
APART_IN_FWHM = 10  # A source nearer to the object may be its host.
OBJECT, STAR = "#d62728", "#0072b2"
HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


@dataclass(frozen=True)
class OffsetStar:
    x: float
    y: float
    ra: float
    dec: float
    mag: float
    east: float  # Arcseconds from the star to the object.
    north: float
    pointlike: bool


def offset_stars(pair: Subtracted, transient: Transient, box: Box) -> list[OffsetStar]:
    """The brightest constant stars in the `box`; where those are too few, the brightest cores of galaxies."""
    frames, grid = pair.frames(box), pair.science.grid
    # A transient or a cosmic ray is in one epoch only.
    both = frames.constant_light
    if not np.isfinite(both).any():
        return []
    sources = measure_sources(both, frames.science.error, pair.fwhm)
    sources = sources[sources[:, 2] > MIN_SNR * sources[:, 3]]
    whole, (x, y) = sources[:, 2], sources[:, -2:].T
    before, after = (point_fluxes(each, x, y)[0] for each in (frames.reference, frames.science))
    covered = np.isfinite(stats.stamps(both, x, y, int(pair.fwhm / 2) + 1, np.nan)).all(axis=(1, 2))
    steady = covered & (abs(after - before) < 0.25 * (after + before))
    pointlike, (ra, dec) = after > POINTLIKE * whole, grid.sky(x + box.x0, y + box.y0)
    east, north = tangent_plane(np.array(transient.ra), np.array(transient.dec), ra, dec)
    apart = np.hypot(east, north) > APART_IN_FWHM * pair.fwhm * grid.pixel_arcsec
    mag = magnitude(
        np.where(pointlike, after * pair.science.njy_per_flux, whole * grid.njy_per_unit)
    )
    columns = x + box.x0, y + box.y0, ra, dec, mag, east, north, pointlike
    best = (n for n in np.lexsort([-after, ~pointlike]) if steady[n] and apart[n])
    return [OffsetStar(*(column[n] for column in columns)) for n in list(best)[:STARS]]


def write_finder(path: PathLike, transient: Transient, field: Field) -> None:
    grid, peak = field.grid, transient.peak
    x, y = (float(each) for each in grid.pixels(np.array(transient.ra), np.array(transient.dec)))
    pair, epoch = _showing(transient, field)
    radius = int(np.clip(RADIUS_ARCSEC / grid.pixel_arcsec, *RADIUS_PIXELS))
    box = Box.around(x, y, radius) & Box.of(grid.shape)
    stars = offset_stars(pair, transient, box)
    # From pixels to arcseconds east and north of the object.
    to_sky = Affine2D(np.vstack([np.column_stack([grid.axes, -grid.axes @ (x, y)]), (0, 0, 1)]))
    near = round(CLOSE_UP_IN_FWHM * pair.fwhm)
    with rc_context({"font.size": 10, "text.parse_math": False}), atomic(path) as partial:
        figure = Figure((10, 8), dpi=120)
        chart = figure.add_axes((0.02, 0.15, 0.632, 0.79))
        corners = to_sky.transform([(u, v) for u in (box.x0, box.x1) for v in (box.y0, box.y1)])
        middle, half = corners.mean(axis=0), np.ptp(corners, axis=0).max() / 2
        _image(chart, epoch, box, to_sky, middle, half)
        _compass(chart)
        for number, star in enumerate(stars, 1):
            place = to_sky.transform((star.x, star.y))
            chart.plot(*place, "o", ms=16, mfc="none", mec=STAR, mew=1.3)
            style: Any = {"color": STAR, "size": 12, "weight": "bold", "path_effects": HALO}
            chart.annotate(str(number), tuple(place), (9, 7), textcoords="offset points", **style)
        label = f"{epoch.record['filter']}, {epoch.record['epoch']}"
        difference = "Difference: {1} \u2212 {0}".format(*pair.labels)
        for bottom, file, title in ((0.565, epoch, label), (0.15, pair.difference, difference)):
            axes = figure.add_axes((0.68, bottom, 0.3, 0.375))
            around = Box.around(x, y, round(1.5 * near))
            _image(axes, file, around, to_sky, np.zeros(2), near * grid.pixel_arcsec)
            axes.set_title(title + " (bad)" * (pair.bad and file is not epoch), size=9, pad=4)
        figure.text(0.02, 0.96, shortened(transient.title), size=15, weight="bold")
        seen = (
            f", {peak['mag']:.1f} AB in {peak['filter']} at epoch {peak['epoch']}" if peak else ""
        )
        position = "RA {}  Dec {}".format(*sexagesimal(transient.ra, transient.dec))
        lines = [f"{position} (ICRS){seen}", "", *_star_lines(stars, pair)]
        figure.text(0.02, 0.135, "\n".join(lines), family="monospace", size=9, va="top")
        figure.savefig(partial, format="png", metadata={"Software": f"sfft-survey {__version__}"})


def _showing(transient: Transient, field: Field) -> tuple[Subtracted, Stored]:
    """The epoch in which the object is clearest, and the pair in which that changes most."""
    points = transient.sound or transient.points
    if not points:
        return field.pairs[0], field.pairs[0].science
    best = max(points, key=lambda each: each["flux"] / each["fluxerr"])
    series = next(each for each in field.filters if each.name == best["filter"])
    fluxes: dict[str, Any] = {
        each["epoch"]: each["flux"] for each in points if each["filter"] == series.name
    }

    def merit(pair: Subtracted) -> tuple[bool, bool, float]:
        before, after = (fluxes.get(label, float(best["flux"])) for label in pair.labels)
        return not pair.bad, best["epoch"] in pair.labels, abs(after - before)

    return max(series.pairs, key=merit), series.epochs[best["epoch"]]


def _image(
    axes: Axes, file: Stored, box: Box, to_sky: Affine2D, middle: Array, half: float
) -> None:
    """Dark on white, with the object's ticks and a scale bar. `middle` and `half` are in arcseconds."""
    values = stats.sample(image := file.plane("SCI", box))
    level, sigma = (np.median(values), stats.robust_sigma(values) or 1) if values.size else (0, 1)
    shown = np.arcsinh((image - level) / (2 * sigma))
    is_difference = "reference" in file.record
    top = np.clip(np.max(abs(np.nan_to_num(shown))), 2, 5)
    axes.imshow(
        shown,
        cmap="gray_r",
        vmin=-top if is_difference else -0.7,
        vmax=top,
        origin="lower",
        extent=(box.x0 - 0.5, box.x1 - 0.5, box.y0 - 0.5, box.y1 - 0.5),
        transform=to_sky + axes.transData,
    )
    axes.set(xlim=middle[0] + (half, -half), ylim=middle[1] + (-half, half), xticks=[], yticks=[])
    axes.set_facecolor("#dfe6f0")
    ticks = half * np.array([0.03, 0.08]) * (1 if middle.any() else 4)
    axes.plot(ticks, [0, 0], [0, 0], ticks, color=OBJECT, lw=1.5)
    power = 10 ** np.floor(np.log10(half / 2))
    length = power * max(step for step in (1, 2, 5) if step * power <= half / 2)
    style: Any = {"transform": axes.transAxes, "color": "k", "path_effects": HALO}
    axes.plot([0.05, 0.05 + length / half / 2], [0.05, 0.05], lw=2, solid_capstyle="butt", **style)
    axes.text(0.05 + length / half / 4, 0.065, f"{length:g}\u2033", ha="center", **style)


def _compass(axes: Axes) -> None:
    for letter, end in ("N", (0.95, 0.17)), ("E", (0.83, 0.05)):
        axes.annotate(
            letter,
            (0.95, 0.05),
            end,
            "axes fraction",
            arrowprops={"arrowstyle": "<-", "shrinkB": 0},
            ha="center",
            va="center",
            path_effects=HALO,
        )


def _star_lines(stars: list[OffsetStar], pair: Subtracted) -> list[str]:
    if not stars:
        return ["No constant source here is bright enough to offset from."]
    heading = "from  RA            Dec              AB   east\u2033  north\u2033     PA°"
    lines = [f"{heading}   to the object; AB in {pair.filter}"]
    for number, star in enumerate(stars, 1):
        ra, dec = sexagesimal(star.ra, star.dec)
        angle = np.degrees(np.arctan2(star.east, star.north)) % 360
        offsets = f"{star.east:+7.2f} {star.north:+7.2f} {angle:7.1f}"
        kind = "star" if star.pointlike else "extended"
        lines.append(f"{number:4d}  {ra}  {dec}  {star.mag:5.1f} {offsets}   {kind}")
    return lines
