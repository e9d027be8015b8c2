"""Forced PSF photometry. The score's flux map is the PSF fit at every place, so it is read off."""

from dataclasses import dataclass

import numpy as np

from sfftcore import stats
from sfftcore.image import Array, Box, Stored

RADIUS = stats.LANCZOS + 1


@dataclass(frozen=True)
class Fluxes:
    """In nJy, and NaN where there is no data."""

    flux: Array
    error: Array
    systematic: Array  # From the PSF and the photometric scale.


def forced(difference: Stored, x: Array, y: Array) -> Fluxes:
    """The point sources at these pixels of a pair's difference."""
    flux, error = np.full((2, len(x)), np.nan)
    for n in np.flatnonzero(Box.of(difference.shape).holds(x, y)):
        box = Box.around(x[n], y[n], RADIUS)
        score, errors = difference.plane("SCORE", box), difference.plane("FLUX_ERR", box)
        if np.isfinite(errors[RADIUS, RADIUS]):
            u, v = x[n] - box.x0, y[n] - box.y0
            flux[n] = stats.interpolated(score * errors, u, v)(u, v).item()
            error[n] = errors[RADIUS, RADIUS]
    return Fluxes(flux, error, abs(flux) * difference.record.get("flux_sys_fraction", 0))
