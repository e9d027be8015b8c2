"""A pair's tiles, joined into one difference."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfftcore import stats
from sfftcore.grid import Grid
from sfftcore.image import BLOCK, Array, Box, Canvas
from sfftcore.tiles import TileReader, Tiling

PLANES = ("SCI", "ERR", "SNR", "SCORE", "DQ", "FLUX_ERR", "BACKGROUND")
FACTS = (
    "sky_flux_error",
    "score_sigma",
    "mismatch_fraction",
    "mismatch_pixels",
    "white_snr_sigma",
    "psf_scatter",
    "flux_sys_fraction",
)


def join_planes(
    canvas: Canvas, tiling: Tiling, read: TileReader, to_njy: float, grid: Grid
) -> None:
    for box in Box.of(tiling.shape).blocks(BLOCK):
        planes = {
            name: tiling.blend(name, box, read) for name in ("SCI", "ERR", "SCORE", "BACKGROUND")
        }
        planes["SNR"] = planes["SCI"] / planes["ERR"]
        planes["FLUX_ERR"] = tiling.blend("FLUX_ERR", box, read) * to_njy * grid.areas(box)
        planes["DQ"] = tiling.join("DQ", box, read)
        for name, values in planes.items():
            canvas.write(name, values, box)


def join_peaks(tiling: Tiling, tables: Sequence[Array], to_njy: float, grid: Grid) -> Array:
    """Each tile's own peaks, on the grid and in nJy."""
    parts = []
    for tile, peaks in zip(tiling.tiles, tables, strict=True):
        for column, shift in (("x", tile.box.x0), ("y", tile.box.y0)):
            peaks[column] += shift
            peaks[f"host_{column}"] += shift
        for column in ("flux", "flux_err", "flux_sys"):
            peaks[column] *= to_njy * grid.relative_area(peaks["x"], peaks["y"])
        parts.append(peaks[tile.core.holds(peaks["x"], peaks["y"])])
    return np.concatenate(parts)


def join_facts(tiling: Tiling, tiles: Sequence[dict[str, Any]], to_njy: float) -> dict[str, Any]:
    facts = {
        key: stats.weighted_median([(t[key], t["pixels"]) for t in tiles if t.get(key)], np.nan)
        for key in FACTS
    }
    regions = []
    for tile, own in zip(tiling.tiles, tiles, strict=True):
        for region in own.get("regions", ()):
            y0, y1, x0, x1 = (
                region[axis + end] + getattr(tile.box, axis + "0") for axis in "yx" for end in "01"
            )
            if not (box := Box(y0, y1, x0, x1) & tile.core).empty:
                regions.append({**region, **vars(box)})
    return {**facts, "sky_flux_error": facts["sky_flux_error"] * to_njy, "regions": regions}


def central_tile(tiling: Tiling, tiles: Sequence[dict[str, Any]]) -> int:
    """The tile with data that is nearest the frame's centre."""
    offsets = [tile.box.distance_to(Box.of(tiling.shape)) for tile in tiling.tiles]
    return min(range(len(tiles)), key=lambda n: (not tiles[n].get("pixels"), offsets[n]))
