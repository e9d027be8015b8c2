"""One search over the score maps of several filters and epochs.

A transient is taken to be present in a run of visits and absent from the rest. For each such
*window*, every filter gives a contrast in true sigmas, and the filters' contrasts add in
quadrature, which assumes no colour. A peak's height is then put as that of an equally rare peak
in one score map, counting every window that was tried.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from sfftcore import sliding, stats
from sfftcore.image import Array, Box

# Of the false alarms, the share spent on changes of one sign in all filters, as most are.
SAME_SIGN = 0.8
RIDGE = 0.03  # Pairs that repeat each other differ by their kernels' errors alone.
CLIP_SIGMA = 4  # Keeps transients and residuals out of the noise's correlations.
MIN_SHARED = 500  # Pixels. Pairs that share fewer are taken to be as alike as they can be.
SEED_SHARE = 0.8  # A peak between pixels is higher than the pixels around it.
LOBES = 4  # Of the interpolating kernel.
HEIGHTS = np.linspace(2, 38, 721)  # Of peaks whose rarity is tabulated; a float holds no rarer.

FOUND = np.dtype([*((n, float) for n in ("x", "y", "x_err", "y_err", "sigma")), ("window", int)])


@dataclass(frozen=True)
class Band:
    """One filter's pairs in one box."""

    scores: Array  # [pair, y, x], NaN where a pair has nothing to say.
    errors: Array  # Each pair's typical flux error.
    signals: Array  # [window, pair]: the pair's flux, for a source of unit flux in that window.

    @cached_property
    def filled(self) -> Array:
        return np.nan_to_num(self.scores)

    @cached_property
    def correlation(self) -> Array:
        """Between the pairs' noise, which is that of the epochs they share."""
        values = self.filled.reshape(len(self.scores), -1)
        quiet = (abs(values) < CLIP_SIGMA) & np.isfinite(self.scores).reshape(values.shape)
        values, weights = values * quiet, quiet.astype(np.float32)
        power = values**2 @ weights.T
        measured = values @ values.T / np.sqrt(np.maximum(power * power.T, 1e-20))
        alike = np.sign(self.signals.T @ self.signals)
        matrix = np.where(weights @ weights.T >= MIN_SHARED, measured, alike).astype(float)
        np.fill_diagonal(matrix, 1)
        return matrix

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """Each pixel's kind of coverage, and the weights as [window, pair, kind]."""
        covered = np.isfinite(self.scores)
        kinds = np.zeros(covered.shape[1:], int)
        for each in covered:
            code = 2 * kinds + each
            kinds = (np.cumsum(np.bincount(code.ravel()) > 0) - 1)[code]
        examples = np.zeros(kinds.max() + 1, int)
        examples[kinds.ravel()] = np.arange(kinds.size)
        weights = np.zeros((*self.signals.shape, len(examples)), np.float32)
        for kind, used in enumerate(covered.reshape(len(covered), -1)[:, examples].T):
            if used.any():
                power, axes = np.linalg.eigh(self.correlation[np.ix_(used, used)])
                power = np.maximum(power, 0)
                along = (self.signals[:, used] / self.errors[used]) @ axes / (power + RIDGE)
                norm = np.sqrt(along**2 @ np.maximum(power, RIDGE))
                weights[:, used, kind] = along @ axes.T / np.where(norm > 0, norm, np.inf)[:, None]
        return kinds, weights

    def contrast(self, window: int, box: Box | None = None) -> Array:
        """The best estimate of a source in that window, in sigmas; NaN where there is none."""
        kinds, weights = self._weights
        part = (box or Box.of(kinds.shape)).slices
        kinds = kinds[part]
        scores, weights = self.filled[:, *part], weights[window]
        # Most pixels have one kind of coverage, and a matrix product serves them all.
        usual = kinds[len(kinds) // 2, len(kinds.T) // 2]
        total, others = np.tensordot(weights[:, usual], scores, 1), kinds != usual
        total[others] = np.einsum("pn,pn->n", weights[:, kinds[others]], scores[:, others])
        return np.where(weights.any(axis=0)[kinds], total, np.float32(np.nan))


def windows(visits: int) -> Array:
    """[window, visit]: whether the source is there. The rest of a window is its negative."""
    runs = [(first, last) for first in range(1, visits) for last in range(first, visits)]
    return np.array([[first <= n <= last for n in range(visits)] for first, last in runs])


def equivalent(chi: Array, filters: Array | int, trials: float, same_sign: bool = False) -> Array:
    """The height in one score map that is as rare as `chi` is in `trials` maps of these filters."""
    result = np.zeros(np.shape(chi))
    counts = np.broadcast_to(filters, result.shape)
    for count in np.unique(counts[counts > 0]).tolist():
        share = 1 if count == 1 else SAME_SIGN if same_sign else 1 - SAME_SIGN
        rate = _log_rate(count, same_sign) + np.log(trials / share)
        table = np.interp(-rate, -_log_rate(1, False), HEIGHTS, left=0)
        here = counts == count
        result[here] = chi[here] - np.interp(chi[here], HEIGHTS, HEIGHTS - table)
    return np.maximum(result, 0)


@cache
def _log_rate(filters: int, same_sign: bool) -> Array:
    """Of the peaks above HEIGHTS in a smooth chi field, up to a factor for its smoothness.

    The Euler characteristic's density in two dimensions (Worsley 1994). With one sign it is a
    mixture over how many of the filters happen to have that sign.
    """

    def chi_field(k: int) -> Array:
        shape = (k - 2) * np.log(HEIGHTS / np.sqrt(2)) - HEIGHTS**2 / 2 - special.gammaln(k / 2)
        return shape + np.log(np.maximum(HEIGHTS**2 - k + 1, 1))

    if same_sign:
        terms = [np.log(2 * comb(filters, k) / 2**filters) for k in range(1, filters + 1)]
        rate = special.logsumexp([t + chi_field(k) for k, t in enumerate(terms, 1)], axis=0)
    else:
        rate = chi_field(filters)
    return np.maximum.accumulate(rate[::-1])[::-1]


def search(bands: Sequence[Band], floor: float, fwhm: float) -> Array:
    """The `FOUND` peaks above `floor`, the strongest first. Its sign is that of the window."""
    trials, parts = len(bands[0].signals), []
    for window in range(trials):
        contrasts = np.array([band.contrast(window) for band in bands])
        filters, contrasts = np.isfinite(contrasts).sum(axis=0), np.nan_to_num(contrasts)
        power = (contrasts**2).sum(axis=0)
        lowest = np.array([_lowest(count, trials, floor) for count in range(len(bands) + 1)])
        seeds = (power > (SEED_SHARE * lowest[filters]) ** 2) & (power == sliding.maximum(power, 3))
        y, x = np.nonzero(seeds)
        (dx, dy), errors = _tops(power, x, y)
        values = np.array([values_at(each, x + dx, y + dy) for each in contrasts])
        up, down = (np.linalg.norm(np.maximum(sign * values, 0), axis=0) for sign in (1, -1))
        sigma = np.maximum(
            equivalent(np.maximum(up, down), filters[y, x], trials, same_sign=True),
            equivalent(np.hypot(up, down), filters[y, x], trials),
        )
        found = np.zeros(len(x), FOUND)
        found["x"], found["y"], found["window"] = x + dx, y + dy, window
        found["x_err"], found["y_err"] = errors
        found["sigma"] = np.where(up >= down, sigma, -sigma)
        parts.append(found[sigma >= floor])
    return _distinct(np.concatenate(parts), fwhm)


@cache
def _lowest(filters: int, trials: int, floor: float) -> float:
    """The least chi that can reach `floor`."""
    reached = equivalent(HEIGHTS, filters, trials, same_sign=True) >= floor
    return float(HEIGHTS[reached][0]) if filters else np.inf


def _tops(power: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """From these pixels to the tops of Gaussians through them and their neighbours, and the errors.

    `power` is the chi-square that a source gains, so it falls by 1 at one error from the top.
    """
    logs = np.log(np.maximum(stats.stamps(power, x, y, 1), 1e-3 * power[y, x, None, None]))
    before, middle, after = np.stack([logs[:, 1].T, logs[:, :, 1].T], axis=1)
    curvature = np.maximum(2 * middle - before - after, 1e-9)
    steps = (after - before) / (2 * curvature)
    height = power[y, x] * np.exp((curvature * steps**2).sum(axis=0) / 2)
    return steps, np.sqrt(2 / (height * curvature))


def values_at(image: Array, x: Array, y: Array) -> Array:
    """A well-sampled image between its pixels. What it lacks counts as zero."""
    column, row = (
        np.clip(np.rint(each).astype(int), 0, size - 1)
        for each, size in zip((x, y), image.shape[::-1], strict=True)
    )

    def weights(offset: Array) -> Array:
        distance = np.arange(-LOBES, LOBES + 1) - offset[:, None]
        values = np.sinc(distance) * np.sinc(distance / LOBES) * (abs(distance) < LOBES)
        return values / values.sum(axis=1, keepdims=True)

    stamps = np.nan_to_num(stats.stamps(image, column, row, LOBES))
    return np.einsum("ny,nyx,nx->n", weights(y - row), stamps, weights(x - column))


def _distinct(found: Array, fwhm: float) -> Array:
    """Without the peaks that a stronger one repeats, as the neighbouring windows do."""
    found = found[np.argsort(-abs(found["sigma"]), kind="stable")]
    close = KDTree(np.column_stack([found["x"], found["y"]])).query_pairs(
        fwhm, output_type="ndarray"
    )
    return np.delete(found, close.max(axis=1))


def combined(bands: Sequence[Band], peak: np.void, box: Box) -> Array:
    """The score map of sources with this peak's window and colour, in which the peak is positive."""
    contrasts = np.array([band.contrast(peak["window"], box) for band in bands])
    x, y = np.array([peak["x"] - box.x0]), np.array([peak["y"] - box.y0])
    colour = np.array([values_at(each, x, y) for each in contrasts])[:, None]
    norm = np.sqrt((colour**2 * np.isfinite(contrasts)).sum(axis=0))
    return (colour * np.nan_to_num(contrasts)).sum(axis=0) / np.where(norm > 0, norm, np.nan)
