"""The point sources of a score: peaks are fitted and taken off, and then what is left is searched."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sfftcore import sliding, stats
from sfftcore import sources as finding
from sfftcore.detect.wings import reach_of, wing_profiles
from sfftcore.image import Array, Box, add_stamp, cut
from sfftcore.psf import measure
from sfftcore.psf.pointfit import SOURCES, PointFitter, painted, points_at

MAX_PEAKS = 5_000  # For a tile. More mean a failed subtraction, and only the strongest are kept.
ROUNDS = 4
BETWEEN_PIXELS = 0.85  # The least share of a peak's height that its highest pixel has.
GROUP_IN_FWHM, MAX_GROUP = 3.5, 8  # Sources so close are fitted together, up to so many.
RESOLVED_IN_FWHM = 1.1  # Closer sources are one, with a shape of its own.
SATURATED_RINGS = 10  # Times the usual ones: what a source leaves that has lost its core.


@dataclass(frozen=True)
class Found:
    sources: Array  # `SOURCES`
    residual: Array  # The flux map without them.
    sidelobes: Array  # The variance that an error of the PSF could leave around them.


def search(
    flux: Array, error: Array, saturated: Array, fitter: PointFitter, threshold: float
) -> Found:
    """The sources above `threshold` sigmas in a map of fluxes with this `error`."""
    residual, sidelobes = flux.copy(), np.zeros(flux.shape, np.float32)
    # A source may have its top in a small hole.
    error = np.where(np.isnan(error), sliding.maximum(np.nan_to_num(error), 7), error)
    error[error == 0] = np.nan
    sources = tried = np.zeros(0, SOURCES)
    for order in range(ROUNDS):
        limit = threshold * np.sqrt(error**2 + sidelobes)
        new = _distinct(_peaks(residual, limit), tried, saturated, fitter)[
            : MAX_PEAKS - len(sources)
        ]
        if not len(new):
            break
        new["order"] = order
        painted(residual, new, fitter.on_map, -1)
        sources, tried = np.concatenate([sources, new]), np.concatenate([tried, new])
        for group in _groups(sources, sources["order"] == order, fitter.fwhm):
            sources[group] = _refit(residual, error, fitter, sources[group], threshold)
        sources = sources[sources["flux"] != 0]
        sidelobes = _sidelobes(sources, saturated, float(np.median(stats.sample(error))), fitter)
    return Found(sources, residual, sidelobes)


def distances(sources: Array, others: Array) -> Array:
    """[source, other], in pixels."""
    return np.hypot(*(np.subtract.outer(sources[axis], others[axis]) for axis in "xy"))


def _sidelobes(sources: Array, saturated: Array, sky: float, fitter: PointFitter) -> Array:
    """The variance map of the candidates' rings and spikes: each one's flux^2 times its profile."""
    (rings, spikes), variance = wing_profiles(fitter), np.zeros(saturated.shape, np.float32)
    rings = rings * (1 + (10 * fitter.aliasing) ** 2)
    cored = stats.at(saturated, sources["x"], sources["y"])
    radii = reach_of(rings + spikes, (sky / sources["flux"] / 5) ** 2)
    for source, factor, radius in zip(
        sources, SATURATED_RINGS ** (2 * cored), radii.tolist(), strict=True
    ):
        stamp = measure.core(spikes, radius) + factor * measure.core(rings, radius)
        add_stamp(
            variance, source["flux"] ** 2 * stamp, Box.around(source["x"], source["y"], radius)
        )
    return variance


def _peaks(flux: Array, limit: Array) -> Array:
    """`SOURCES` of either sign, the largest flux first."""
    x, y = (each[:MAX_PEAKS] for each in finding.peaks(abs(flux), BETWEEN_PIXELS * limit, 1))
    peaks = points_at(flux, x, y)
    return peaks[abs(peaks["flux"]) >= limit[y, x]]


def _distinct(peaks: Array, tried: Array, saturated: Array, fitter: PointFitter) -> Array:
    """The peaks that are new, and cannot be the sidelobes of a larger one. Those wait a round."""
    radius = measure.radii(fitter.response.shape).round().astype(int)
    lobes = np.zeros(radius.max() + 1)
    np.maximum.at(lobes, radius, abs(fitter.response))
    # At each radius or beyond.
    lobes = np.minimum(3 * np.maximum.accumulate(lobes[::-1])[::-1], 0.6)
    cored, kept = stats.at(saturated, peaks["x"], peaks["y"]), np.zeros(len(peaks), bool)
    for n, peak in enumerate(peaks):
        away, apart = distances(tried, peak) / fitter.fwhm, distances(peaks[kept], peak)
        # Two sources that were fitted as one leave a lobe on each side, and troughs across them.
        least = np.where(tried["flux"] * peak["flux"] < 0, 1.5, 0.3) + 2 * GROUP_IN_FWHM * cored[n]
        reach = GROUP_IN_FWHM * (bool(len(tried)) + 2 * cored[n]) * fitter.fwhm
        lobe = np.interp(apart, np.arange(len(lobes)), lobes, right=0) * abs(peaks["flux"][kept])
        kept[n] = (
            (away > least).all() and (apart > reach).all() and (abs(peak["flux"]) > lobe).all()
        )
    return peaks[kept]


def linked(count: int, links: Array) -> Array:
    """A label for each of `count` things, which the `links`, as [link, 2], join into groups."""
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _groups(sources: Array, new: Array, fwhm: float) -> list[Array]:
    """Indices of neighbours of one sign. A dipole's lobes would merge and grow without bound."""
    points = np.column_stack([sources["x"], sources["y"]]) / (GROUP_IN_FWHM * fwhm)
    tree = KDTree(np.column_stack([points, np.sign(sources["flux"])]))
    labels = linked(len(sources), tree.query_pairs(1, output_type="ndarray"))
    waiting, groups = [np.flatnonzero(labels == n) for n in dict.fromkeys(labels[new].tolist())], []
    for group in waiting:
        if len(group) <= MAX_GROUP:
            groups.append(group)
        else:
            along = points[group, np.ptp(points[group], axis=0).argmax()]
            waiting += np.array_split(group[np.argsort(along)], 2)
    return groups


def _refit(
    residual: Array, error: Array, fitter: PointFitter, group: Array, threshold: float
) -> Array:
    """The group fitted anew, and taken off `residual`. A member that is not needed has no flux."""
    painted(residual, group, fitter.on_map)
    box, kept, result = fitter.box(group), list(range(len(group))), np.zeros(len(group), SOURCES)
    stamp, start = cut(residual, box), group.copy()
    start["flux_err"] = stats.error_at(error, group["x"], group["y"])
    while kept:
        found = fitter.fit(stamp, box, start[kept], free=True, error=error)
        # Against the map's error: a flux error that holds the shape's would hide a broad artefact.
        snr = np.sign(start["flux"][kept]) * found["flux"] / start["flux_err"][kept]
        merged = (distances(found, found) < RESOLVED_IN_FWHM * fitter.fwhm).sum(axis=1) > 1
        if not (weak := merged | ~(snr >= threshold)).any():
            result[kept] = found
            break
        kept.pop(int(np.where(weak, np.nan_to_num(snr), np.inf).argmin()))
    painted(residual, result[kept], fitter.on_map, -1)
    return result
