"""The kernel's sizes where the settings say `auto`."""

from collections.abc import Mapping
from typing import Any

from sfftcore.image import Box
from sfftcore.options import KernelOptions

# The paper's kernels reach this far in both NIRCam channels: 11 short-wave pixels, or 5 long-wave.
HALF_WIDTH_ARCSEC = 0.335
HALF_WIDTH_IN_FWHM = 2  # For a wider PSF: the kernel must hold its first ring.
HALF_WIDTH_RANGE = 5, 15  # Under 5 a shift has no room, and the solve grows as the fourth power.
# Rounded to steps, this gives the paper's 300 and 150 pixels, and the same on similar grids.
SPACING_IN_HALF_WIDTHS, SPACING_STEP = 28, 50


def kernel_options(
    section: Mapping[str, Any], pixel_arcsec: float, fwhm: float, box: Box
) -> KernelOptions:
    """The `kernel` settings for a frame at `box` on the grid, whose wider PSF has this `fwhm`."""
    wanted = round(max(HALF_WIDTH_ARCSEC / pixel_arcsec, HALF_WIDTH_IN_FWHM * fwhm))
    half_width = min(max(wanted, HALF_WIDTH_RANGE[0]), HALF_WIDTH_RANGE[1])
    origin = {"x": box.x0, "y": box.y0}

    def placed(variation: Mapping[str, Any], automatic: float) -> dict[str, Any]:
        knots, spacing = variation["knots"], variation["knot_spacing"]
        return {
            **variation,
            "knot_spacing": automatic if spacing == "auto" else spacing,
            "knots": knots and {axis: [k - origin[axis] for k in knots[axis]] for axis in origin},
        }

    steps = round(SPACING_IN_HALF_WIDTHS * half_width / SPACING_STEP)
    resolved = placed(section, SPACING_STEP * steps)
    for name in ("scale", "background"):
        resolved[name] = placed(section[name], resolved["knot_spacing"])
    if section["half_width"] == "auto":
        resolved["half_width"] = half_width
    return KernelOptions.of(resolved)
