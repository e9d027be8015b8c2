"""The one table of features: all that a difference and its two epochs say of a peak."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

from sfftcore import sliding, stats
from sfftcore.detect.repeats import repeat_evidence
from sfftcore.detect.score import Templates
from sfftcore.detect.shapes import allowed_blur, shape_tests
from sfftcore.detect.streaks import ridge_height, trail_level
from sfftcore.detect.wings import wing_profiles
from sfftcore.image import DQ, Array, Frame, Pair
from sfftcore.psf import measure
from sfftcore.psf.pointfit import SOURCES, painted

MEANINGS = {
    "snr": "the flux over the map's error, with its sign",
    "defect": "the chi-squared by which a detector defect fits better than the PSF",
    "broad": "the same for a blob",
    "blur": "the size of the source's own blur and elongation, beyond what noise and the PSF's error give",
    "chi2": "of the PSF's fit, reduced",
    "misfit": "the sigmas by which that chi-squared is too large",
    "dipole": "the deepest trough within two FWHM, over the flux",
    "partner": "the log likelihood ratio that a peak of the other sign is the same source",
    "motion_x": "how far it has then moved, in pixels",
    "motion_y": "",
    "streak": "the height of a straight ridge through it or from it, over its flux",
    "repeats": "the log likelihood ratio that it recurs at the dithers' offsets",
    "sidelobe": "the sigma of brighter candidates' sidelobes here, over the flux",
    "systematic": "the share of the variance that is not noise",
    "hole": "the sigmas by which the fainter epoch lies below its surroundings",
    "edge": "the share of its surroundings that lies in a gap or past the edge",
    "missing": "the share of the fit's weight on missing pixels",
    "lost": "the share of the usual exposure that the brighter epoch lacks here",
    "saturated": "the share of the fit's weight on a saturated source",
    "uncancelled": "the share of the constant sources around it that have not cancelled",
}
FEATURES = np.dtype([(name, float) for name in MEANINGS])
BATCH = 200
MOTION_IN_FWHM = 12  # A star is followed this far.
# Of a moved source's two fluxes; and of a change, which the other epoch's image shows a little of.
FLUX_TOLERANCE = 0.1
KNOT_SIGMA = 10  # A stronger source's spikes are straight lines too, and are taken off first.
NEIGHBOURHOOD = 150  # Pixels within which constant sources show how well the subtraction works.


@dataclass(frozen=True)
class Scored:
    """A part of a difference in memory. Fluxes are in MJy/sr times pixels."""

    pair: Pair
    image: Array
    error: Array
    flux: Array
    flux_error: Array  # With the systematic variance.
    quality: Array
    templates: Templates
    sources: Array  # The `SOURCES` that its own search found.
    constant: Array  # Its `CONSTANT` sources.
    # [offset, x or y] of the science epoch under 1, and the reference's under -1.
    dithers: dict[int, Array]


def features(scored: Scored, x: Array, y: Array) -> Array:
    """`FEATURES` at these positions, whether or not the difference's own search found a source there."""
    result, fitter = np.zeros(len(x), FEATURES), scored.templates.fitter
    if not len(x):
        return result
    sources, own = _with_positions(scored, x, y)
    left = painted(scored.image.copy(), sources, fitter.on_image, -1)
    drops = np.array(
        [frame.record.drop_pixels for frame in (scored.pair.science, scored.pair.reference)]
    )
    batches = np.array_split(own, -(-len(own) // BATCH))
    result["defect"], result["broad"], result["chi2"], result["misfit"] = np.hstack(
        [
            shape_tests(left, scored.flux_error, sources, each, scored.templates, drops)
            for each in batches
        ]
    )
    chosen, sigma = sources[own], stats.error_at(scored.flux_error, x, y)
    size = np.maximum(abs(chosen["flux"]), sigma)
    result["snr"] = chosen["flux"] / sigma
    departure = np.linalg.norm(chosen["shape"], axis=1) / size
    allowed = allowed_blur(fitter) / 2  # One sigma, since the fit has shrunk the shape already.
    result["blur"] = np.sqrt((departure**2 - allowed**2).clip(0)) / (1 + 10 * fitter.aliasing)
    flux, error = (_near(each, x, y, 2 * fitter.fwhm) for each in (scored.flux, scored.flux_error))
    troughs = -np.sign(chosen["flux"])[:, None] * flux - 2 * np.fmax(error, sigma[:, None])
    result["dipole"] = (np.nan_to_num(troughs).max(axis=1) / size).clip(0, 1)
    ridge = ridge_height(scored.flux, scored.flux_error, chosen, fitter.fwhm)
    rest = painted(
        scored.flux.copy(),
        sources[abs(sources["flux"]) > KNOT_SIGMA * sources["flux_err"]],
        fitter.on_map,
        -1,
    )
    trail = sigma * trail_level(rest / scored.flux_error, chosen, fitter.fwhm)
    result["streak"] = (np.maximum(ridge, trail) / size).clip(0, 1)
    _pixel_features(result, scored, x, y, sigma)
    bright = np.zeros(len(x))
    old, new = scored.pair.reference, scored.pair.science
    for sign, brighter, fainter in (1, new, old), (-1, old, new):
        here = np.flatnonzero(np.sign(chosen["flux"]) == sign)
        dithers = scored.dithers[sign]
        result["repeats"][here] = repeat_evidence(
            chosen[here], dithers, scored.flux, scored.flux_error, fitter.fwhm
        )
        result["lost"][here] = _lost(brighter, x[here], y[here])
        bright[here] = point_fluxes(brighter, x[here], y[here])[0]
        flux, scatter = point_fluxes(fainter, x[here], y[here])
        # Beside a star the image curves upwards too, but a hole also lies below its surroundings.
        flux = np.maximum(flux, point_fluxes(fainter, x[here], y[here], own_level=False)[0])
        result["hole"][here] = -flux / np.hypot(scatter, FLUX_TOLERANCE * size[here])
    _neighbour_features(result, scored, sources, own, np.maximum(bright, size))
    result["uncancelled"] = uncancelled(scored.constant, x, y, fitter.fwhm)
    return result


def _with_positions(scored: Scored, x: Array, y: Array) -> tuple[Array, Array]:
    """The difference's sources and one more at each position that has none; and each position's index."""
    known = scored.sources
    tree = KDTree(np.column_stack([known["x"], known["y"]]))
    distance, own = tree.query(np.column_stack([x, y]))
    new = distance > scored.templates.fitter.fwhm / 2
    added = np.zeros(new.sum(), SOURCES)
    added["x"], added["y"], added["order"] = x[new], y[new], known["order"].max(initial=0) + 1
    added["flux"] = stats.interpolated(scored.flux, x[new], y[new])
    added["flux_err"] = stats.error_at(scored.flux_error, x[new], y[new])
    own[new] = len(known) + np.arange(new.sum())
    return np.concatenate([known, added]), own


def _near(image: Array, x: Array, y: Array, radius: float, fill: float = 0) -> Array:
    """[position, pixel]: the pixels within `radius` of each position."""
    stamps = stats.stamps(image, x, y, int(radius), fill)
    return stamps[:, measure.radii(stamps.shape[1:]) <= radius]


def _mean(image: Array, x: Array, y: Array, width: float, fill: float = 0) -> Array:
    """Of the image around each position, with Gaussian weights of this FWHM. NaN does not count."""
    stamps = stats.stamps(image, x, y, int(width) + 1, fill).astype(float)
    weights = np.isfinite(stamps) * 2 ** -((2 * measure.radii(stamps.shape[1:]) / width) ** 2)
    return np.nansum(stamps * weights, axis=(1, 2)) / np.maximum(weights.sum(axis=(1, 2)), 1e-9)


def _pixel_features(result: Array, scored: Scored, x: Array, y: Array, sigma: Array) -> None:
    fwhm, missing = scored.templates.fitter.fwhm, scored.quality & DQ.NO_DATA > 0
    gaps = sliding.maximum(sliding.minimum(missing, 5), 5)  # Without the holes of a few pixels.
    result["edge"] = _mean(gaps, x, y, 5 * fwhm, True)
    result["missing"] = _mean(missing, x, y, fwhm, True)
    result["saturated"] = _mean(scored.quality & DQ.SATURATED > 0, x, y, 2 * fwhm)
    # On blank sky a flux's error is in proportion to the pixels'. Any more is systematic.
    usual = np.nanmedian(scored.flux_error[::5, ::5] / scored.error[::5, ::5])
    result["systematic"] = (
        1 - (usual * _mean(scored.error, x, y, fwhm, np.nan) / sigma) ** 2
    ).clip(0)


def _lost(frame: Frame, x: Array, y: Array) -> Array:
    """By rejection in its core, or by the depth of the sky around it."""
    fwhm = measure.fwhm(frame.psf)
    errors = _near(frame.error, x, y, 7 * fwhm, np.nan)
    shallow = 1 - (frame.sky_sigma / stats.cell_quantile(errors, 0.25)) ** 2
    rejected = 0 if frame.details.lost is None else _mean(frame.details.lost, x, y, fwhm) / 100
    return np.fmax(shallow, rejected).clip(0)


def point_fluxes(frame: Frame, x: Array, y: Array, own_level: bool = True) -> tuple[Array, Array]:
    """The flux of a point source on one epoch's own image, and that measure's scatter around it.

    With its `own_level` the filter is the PSF's core less its mean, and ignores smooth light. Else
    the level is the median of the surroundings. The scatter holds their structure and the noise.
    """
    if not len(x):
        return x, x
    fwhm = measure.fwhm(frame.psf)
    psf = measure.core(frame.psf, round(1.5 * fwhm))
    weights = psf - own_level * psf.mean()
    weights /= (weights * psf).sum()
    stamps = stats.stamps(frame.image, x, y, int(7 * fwhm), np.nan)
    level = stats.cell_quantile(stamps.reshape(len(x), -1), 0.5)[:, None, None]
    maps = fftconvolve(np.nan_to_num(stamps - level), weights[None, ::-1, ::-1], "valid", (1, 2))
    middle = maps.shape[-1] // 2
    at = np.arange(len(x)), middle + y - np.rint(y), middle + x - np.rint(x)
    scatter = np.median(abs(maps), axis=(1, 2)) / stats.MEDIAN_SIZE
    noise = frame.sky_sigma * np.linalg.norm(weights)
    return ndimage.map_coordinates(maps, at, order=1), np.maximum(scatter, noise)


def _neighbour_features(
    result: Array, scored: Scored, sources: Array, own: Array, whole: Array
) -> None:
    """What the other candidates say of each. `whole` is its flux in the epoch where it is brighter."""
    fitter, positions = scored.templates.fitter, sources["x"] + 1j * sources["y"]
    rings, spikes = wing_profiles(fitter)
    # A source that is not a point has sidelobes in proportion to its misfit.
    misfit = np.zeros(len(sources))
    misfit[own] = np.maximum.reduce([result["defect"] / 8, result["broad"] / 8, result["chi2"] - 1])
    roughness = 1 + (10 * fitter.aliasing) ** 2 + 100 * np.tanh(misfit.clip(0)) ** 2
    tree = KDTree(np.column_stack([sources["x"], sources["y"]]))
    for row, n, light in zip(result, own, whole, strict=True):
        index = np.setdiff1d(tree.query_ball_point(tree.data[n], len(rings) // 2), n).astype(int)
        source, others, steps = sources[n], sources[index], positions[index] - positions[n]
        if not (len(index) and source["flux"]):
            continue
        ratios, gaps = others["flux"] / source["flux"], abs(steps) / fitter.fwhm
        at = np.rint([steps.imag, steps.real]).astype(int) + len(rings) // 2
        variance = ratios**2 * (roughness[index] * rings[*at] + spikes[*at])
        row["sidelobe"] = np.sqrt(variance[abs(ratios) > 1].sum())
        spread = np.hypot(
            np.hypot(others["flux_err"], source["flux_err"]) / source["flux"], FLUX_TOLERANCE
        )
        evidence = 2 * np.log(MOTION_IN_FWHM / gaps.clip(1)) - ((ratios + 1) / spread) ** 2 / 2
        if (evidence := np.where(ratios < 0, evidence - np.log(spread), 0)).max() > 0:
            # The lobes of a small shift lie further apart than it is, and are fainter than the source.
            motion = -steps[evidence.argmax()] * source["flux"] / light
            row["partner"], row["motion_x"], row["motion_y"] = (
                evidence.max(),
                motion.real,
                motion.imag,
            )


def uncancelled(constant: Array, x: Array, y: Array, fwhm: float) -> Array:
    """The share of the constant sources around each position that are `left`, its own host aside."""
    apart = np.hypot(np.subtract.outer(x, constant["x"]), np.subtract.outer(y, constant["y"]))
    weights = (apart > 4 * fwhm) / (1 + (apart / NEIGHBOURHOOD) ** 4)
    return weights @ constant["left"] / (weights.sum(axis=1) + 1)
