"""Peaks of the score, measured and flagged."""

import numpy as np
from scipy import ndimage

from sfftcore import stats
from sfftcore.detect.hosts import Hosts
from sfftcore.detect.score import Score
from sfftcore.detect.shape import ShapeTest
from sfftcore.image import DQ, Array, Box, cut, nearest_pixel
from sfftcore.psf import measure

FLAGS = {
    "edge": "within a few pixels of the edge or of missing data",
    "saturated": "next to a hole in a very bright source",
    "bright_star": "small enough to be the residual of a nearby star",
    "dipole": "beside a peak of the other sign and a similar size, as from a shift",
    "sharp": "sharper than the PSF, as a hot pixel or a cosmic ray is",
    "broad": "broader than the PSF, as a snowball is",
    "noisy": "in a patch of residuals, and not significant against their scatter",
    "marginal": "too unreliable to pass, though nothing else speaks against it",
    "bad_subtraction": "from a pair that failed its quality checks",
}
EVIDENCE = ("flux_sys", "x_err", "y_err", "chi2", "defect", "host_distance", "host_err")
PEAKS = np.dtype(
    [(name, float) for name in ("x", "y", "snr", "flux", "flux_err", "host_x", "host_y")]
    + [(name, float) for name in EVIDENCE]
    + [("flags", "S96")]
)
MAX_PEAKS = 5_000  # For a tile. More mean a failed subtraction, and only the strongest are kept.
DIPOLE_RATIO, DIPOLE_SIGMA = 0.6, 3.5
# On plain noise, the score's scatter in this ring is 1.0 +- 0.1.
RING_IN_FWHM, NOISY_SCATTER = (1.5, 6), 1.3


def find_candidates(
    difference: Array, score: Score, quality: Array, hosts: Hosts, threshold: float
) -> Array:
    """A `PEAKS` table, the strongest first. Fluxes are in MJy/sr times pixels."""
    fwhm = measure.fwhm(score.psf)
    flux = np.nan_to_num(score.flux)
    significance = np.nan_to_num(score.significance)
    shape_test = ShapeTest(score)
    rows = []
    for x, y, value, error in _distinct(
        _peaks(flux, score.error, significance, threshold), score, threshold
    ):
        column, row = nearest_pixel(x, y, flux.shape)
        snr = value / error
        flags = shape_test.flags(difference, column, row, snr)
        bits = np.bitwise_or.reduce(cut(quality, Box.around(x, y, int(fwhm / 2))), axis=None)
        flags += ["edge"] * bool(bits & (DQ.NO_DATA | DQ.NEAR_MISSING))
        flags += ["saturated"] * bool(bits & DQ.SATURATED)
        near = Box.around(x, y, int(np.ceil(2 * fwhm)))
        opposite = -np.sign(value) * cut(flux, near) > DIPOLE_RATIO * abs(value)
        flags += ["dipole"] * bool((opposite & (abs(cut(significance, near)) > DIPOLE_SIGMA)).any())
        flags += ["bright_star"] * bool(abs(value) < score.halo[row, column])
        scatter = _scatter_around(score.significance, x, y, fwhm)
        flags += ["noisy"] * bool(scatter > NOISY_SCATTER and abs(snr) < threshold * scatter)
        host = np.nan, np.nan
        if len(hosts.x):
            nearest = np.hypot(hosts.x - x, hosts.y - y).argmin()
            host = hosts.x[nearest], hosts.y[nearest]
        # Fitting the position too raises the flux by 1 / snr^2 on average.
        unbiased = value * (1 - snr**-2)
        evidence = (np.nan,) * len(EVIDENCE)
        text = ",".join(f for f in FLAGS if f in flags)
        rows.append((x, y, snr, unbiased, error, *host, *evidence, text))
    table = np.array(rows, PEAKS)
    return table[np.argsort(-abs(table["snr"]), kind="stable")]


def _scatter_around(significance: Array, x: float, y: float, fwhm: float) -> float:
    """A robust sigma about zero, so that a smooth residual counts as well as a speckled one."""
    inner, outer = (radius * fwhm for radius in RING_IN_FWHM)
    stamp = cut(significance, Box.around(x, y, int(outer)), np.nan)
    radius = measure.radii(stamp.shape)
    ring = stamp[(radius > inner) & (radius < outer) & np.isfinite(stamp)]
    return 2 * float(np.median(abs(ring))) / stats.IQR_PER_SIGMA if ring.size else 1.0


def _peaks(flux: Array, error: Array, significance: Array, threshold: float) -> Array:
    """Rows of x, y, flux and error, the largest flux first."""
    # A peak between pixels is higher than the pixels around it.
    rows, columns = np.nonzero(abs(significance) > 0.85 * threshold)
    if len(rows):
        top = ndimage.maximum_filter(abs(flux), 3)[rows, columns] == abs(flux[rows, columns])
        rows, columns = rows[top], columns[top]
    peaks = []
    for n in np.argsort(-abs(significance[rows, columns]), kind="stable")[:MAX_PEAKS]:
        x, y = int(columns[n]), int(rows[n])
        dx, dy, value = stats.subpixel_peak(flux, x, y)
        if abs(value) >= threshold * error[y, x]:
            peaks.append((x + dx, y + dy, value, error[y, x]))
    return np.array(sorted(peaks, key=lambda peak: -abs(peak[2]))).reshape(-1, 4)


def _distinct(peaks: Array, score: Score, threshold: float) -> list[list[float]]:
    """The peaks that are more than the rings and spikes of a larger one."""
    fwhm = measure.fwhm(score.psf)
    radius = measure.radii(score.response.shape).round().astype(int)
    rings = np.zeros(radius.max() + 1)
    np.maximum.at(rings, radius, abs(score.response))
    envelope = np.maximum.accumulate(rings[::-1])[::-1]
    kept = np.zeros(len(peaks), bool)
    for n, (x, y, flux, error) in enumerate(peaks):
        larger = peaks[kept]
        distance = np.hypot(larger[:, 0] - x, larger[:, 1] - y)
        lobe = 2 * np.interp(distance, np.arange(len(envelope)), envelope, right=0)
        # The second term is for things that are not quite the PSF, whose rings differ.
        share = np.minimum(lobe + 0.1 * (2 * fwhm / np.maximum(distance, 1)) ** 3, DIPOLE_RATIO)
        echo = share * abs(larger[:, 2])
        explained = (abs(flux) - echo < 0.6 * threshold * error) & (abs(flux) < 2 * echo)
        kept[n] = not (explained | (distance < fwhm / 2)).any()
    return peaks[kept].tolist()
