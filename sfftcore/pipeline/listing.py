"""A pair's table of candidates."""

from typing import Any

import numpy as np

from sfftcore.detect.merge import designation
from sfftcore.grid import Grid, magnitude
from sfftcore.image import Array


def candidates(peaks: Array, grid: Grid, common_flags: list[str]) -> dict[str, Any]:
    """The columns, from a difference's `PEAKS`."""
    peaks = peaks[np.argsort(-abs(peaks["snr"]), kind="stable")]
    columns: dict[str, Any] = {name: peaks[name] for name in ("x", "y", "snr", "flux", "flux_err")}
    columns["ra"], columns["dec"] = grid.sky(peaks["x"], peaks["y"])
    columns["host_ra"], columns["host_dec"] = grid.sky(peaks["host_x"], peaks["host_y"])
    offset = np.hypot(peaks["host_x"] - peaks["x"], peaks["host_y"] - peaks["y"])
    flags = [",".join([*text.split(), *common_flags]) for text in peaks["flags"].astype(str)]
    return {
        **columns,
        "name": list(map(designation, columns["ra"], columns["dec"])),
        "mag": magnitude(peaks["flux"]),
        "flags": flags,
        "passed": [not text for text in flags],
        "host_offset": offset * grid.pixel_arcsec,
    }
