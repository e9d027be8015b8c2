"""The verdict on a subtraction, from one question: did the constant sources cancel, here?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from sfftcore import stats
from sfftcore.detect.cores import STARLIKE
from sfftcore.detect.residuals import mismatch_variance
from sfftcore.detect.stack import Stack
from sfftcore.image import Array, Box
from sfftcore.records import DifferenceRecord, EpochRecord
from sfftcore.settings import QualitySettings, Settings

CELL = 64
MAX_LEFT = 0.15  # Of itself: what a source may leave and still have cancelled.
MAX_CHANGE = 2  # A factor. A star that changes by more has not cancelled, though it be a point.
VOTERS, VOTE_PIXELS = 6, 256  # A cell fails if all but one of its nearest sources do.
MAX_SHIFT = 0.3  # Pixels. Past this the residuals are blamed on it.
MAX_SCATTER = 2  # Of the score over its noise model, in most of a cell or in the whole pair.
DOUBTFUL_NOISE = 1.5  # Between measured and expected noise. Correlation alone gives up to 1.2.
MAX_RINGS = 1.8  # Of the stack, in sigmas. Noise gives 1 +- 0.1.
# Resampling leaves rings around very bright stars that no kernel can take off. So the stack's rings
# count only above this share of the sources' flux,
RING_SHARE = 0.001
ALIASED_RING_SHARE = 0.02  # plus this one times the PSF's aliasing.
NOTABLE_CHANGE, CLEAR_SIGMA, MANY_HIDDEN = 0.05, 5, 3
REGION_PROBLEMS = {
    "residuals": "sources do not cancel",
    "shift": "sources are displaced",
    "background": "a background is left",
    "noise": "the noise exceeds the errors",
}


def not_cancelled(
    constant: Array,
    reference: Array,
    left: Array,
    sigma: Array,
    fwhm: float,
    sigmas: float,
    errors: float,
) -> Array:
    """Which `CONSTANT` sources are still in the map `left`, or have come or gone.

    One is still there if what it leaves exceeds both so many `sigmas` and `MAX_LEFT` of itself,
    with the share that its sampling and its colour give as `errors`.
    """
    x, y, radius = constant["x"].astype(int), constant["y"].astype(int), int(2 * fwhm)
    noise = stats.stamps(sigma, x, y, radius, np.nan)
    source, residual = (
        np.nanvar(stats.stamps(image, x, y, radius) + 0 * noise, axis=(1, 2))
        for image in (reference, left)
    )
    allowed = (
        sigmas**2 * np.fmax(np.nanmean(noise**2, axis=(1, 2)), constant["noise"] ** 2)
        + (MAX_LEFT**2 + errors**2) * source
    )
    ratio = 1 + constant["change"] / constant["height"]
    # A galaxy may gain a supernova that outshines it. A star that does is no longer a measure.
    pointlike = constant["flux"] > STARLIKE * constant["height"]
    return (residual > allowed) | (ratio < 1 / MAX_CHANGE) | (pointlike & (ratio > MAX_CHANGE))


def failed_regions(constant: Array, significance: Array) -> tuple[Array, list[dict[str, Any]]]:
    """The pixels that fail, and each region's box and problems.

    `significance` is the score without the sound candidates, before its own scatter widens its errors.
    """
    cells = stats.binned(significance, CELL)[..., ::3]
    covered = np.isfinite(cells).mean(axis=-1)
    typical, level = stats.cell_quantile(abs(cells), 0.5), abs(stats.cell_quantile(cells, 0.5))
    loud = (covered > 0.5) & (typical > MAX_SCATTER * stats.MEDIAN_SIZE)
    centres = (np.indices(covered.shape).transpose(1, 2, 0) + 0.5) * CELL
    tree = KDTree(np.column_stack([constant["y"], constant["x"]]))
    nearest = tree.query(centres, VOTERS, distance_upper_bound=VOTE_PIXELS)[1]

    def outvoted(votes: Array) -> Array:
        return (np.append(votes, False)[nearest].sum(axis=-1) >= VOTERS - 1) & (covered > 0)

    tests = {
        "residuals": outvoted(constant["left"]),
        "shift": outvoted(constant["left"] & (constant["shift"] > MAX_SHIFT)),
        "background": loud & (level > typical / 2),
        "noise": loud & (level <= typical / 2),
    }
    labels, _ = ndimage.label(np.any(list(tests.values()), axis=0), np.ones((3, 3)))
    regions, frame = [], Box.of(significance.shape)
    for n, (rows, columns) in enumerate(ndimage.find_objects(labels), start=1):
        box = Box(*(CELL * k for k in (rows.start, rows.stop, columns.start, columns.stop))) & frame
        problems = [name for name, failed in tests.items() if failed[labels == n].any()]
        regions.append({**vars(box), "problems": problems})
    return (labels > 0).repeat(CELL, 0).repeat(CELL, 1)[frame.slices], regions


def judge(
    record: DifferenceRecord,
    epochs: Sequence[EpochRecord],
    failed_share: float,
    offset_pixels: float,
    stack: Stack | None,
    settings: Settings,
) -> tuple[str, list[str]]:
    """The verdict, and its causes in words with what to do about each."""
    limits: QualitySettings = settings.quality
    bad, doubts = list[str](), list[str]()
    off = [f"align.{key}" for key in ("refine", "pixels") if not getattr(settings.align, key)]
    realign = f"Turn {' and '.join(off)} on" if off else "Raise align.max_offset_arcsec"
    realign += ", or correct the WCS."
    if not record.pixels:
        return "bad", ["The two epochs have no data in common. Check their WCS and their field."]
    if record.sources_left > record.sources / 2:
        bad.append(
            f"{record.sources_left} of the reference's {record.sources} sources have not cancelled. "
            f"Check the PSFs, and that both images show the same sky. {realign}"
        )
    nominal = any(each.nominal_calibration for each in epochs) or _bandpasses(epochs)
    if abs(record.photometric_scale - 1) > limits.max_scale_error and not nominal:
        bad.append(
            f"The photometric scale is {record.photometric_scale:.3f} (limit 1 +- "
            f"{limits.max_scale_error:g}). Check the units, zero points and filters."
        )
    if offset_pixels > limits.max_offset_pixels:
        bad.append(
            f"The astrometry is off by {offset_pixels:.1f} pixels "
            f"(limit {limits.max_offset_pixels:g}). {realign}"
        )
    if failed_share:
        skies = (
            "Lower background.box" if settings.background.enabled else "Turn background.enabled on"
        )
        remedies = {"residuals": "Check the PSFs.", "shift": realign, "background": f"{skies}."}
        names = [
            n for n in REGION_PROBLEMS if any(n in each["problems"] for each in record.regions)
        ]
        problems = " and ".join(REGION_PROBLEMS[name] for name in names)
        (bad if failed_share > 0.5 else doubts).append(
            f"In {max(failed_share, 0.01):.0%} of the pixels {problems}. "
            f"DQ marks them. {' '.join(remedies.get(n, 'Check the error maps.') for n in names)}"
        )
    of_sampling = RING_SHARE + ALIASED_RING_SHARE * record.psf_aliasing
    if stack and stack.rings > MAX_RINGS and stack.ring_share > of_sampling:
        doubts.append(
            f"The {len(stack.sources)} brightest constant sources all leave the same pattern around them, "
            f"at {stack.rings:.1f} times the noise (limit {MAX_RINGS:g}). It can pass for a change beside "
            "a bright source: look at the stack. Check the PSFs, the mask and the kernel's settings."
        )
    ratio = record.white_snr_sigma or 1
    # Confusion passes for noise in each epoch alone, and raises error maps that were right.
    ratio = max(ratio, min(ratio * min(each.noise_scale for each in epochs), 1))
    if all(each.noise_known for each in epochs) and abs(np.log(ratio)) > np.log(DOUBTFUL_NOISE):
        (bad if ratio > MAX_SCATTER else doubts).append(
            f"The difference's noise is {ratio:.2f} times what the inputs' errors give. Check the "
            "error maps and the background, and that no exposure is in both epochs."
        )
    return "bad" if bad else "partial" if doubts else "good", bad + doubts


def hidden_changes(constant: Array) -> int:
    """How many `CONSTANT` sources have clearly changed, but by no more than those that are like them."""
    change = abs(constant["change"])
    clear = change > np.maximum(CLEAR_SIGMA * constant["noise"], NOTABLE_CHANGE * constant["flux"])
    mismatch = np.sqrt(mismatch_variance(constant["fraction"], constant["flux"] ** 2))
    return int((clear & (change < CLEAR_SIGMA * mismatch)).sum())


def remarks(record: DifferenceRecord, epochs: Sequence[EpochRecord], constant: Array) -> list[str]:
    """What the user should know of a pair, though it is no fault of the subtraction."""
    found = [text for each in epochs for text in each.warnings]
    if names := _bandpasses(epochs):
        found.append(
            f"The epochs are in different filters, {names}. Every source then differs by its colour, "
            "so a change on one must be far larger to pass, and a source in both has no true change of flux."
        )
        return found
    calibrated = not any(each.nominal_calibration for each in epochs)
    if calibrated and abs(record.photometric_scale - 1) > NOTABLE_CHANGE:
        found.append(
            f"The science epoch's fluxes are {record.photometric_scale:.3f} times the reference's, though "
            "both are calibrated. The subtraction allows for that, and flux_sys holds half of it. Check "
            "the zero points, and that both were reduced with the same reference files."
        )
    if (hidden := hidden_changes(constant)) >= MANY_HIDDEN:
        found.append(
            f"{hidden} compact sources have each changed by over {NOTABLE_CHANGE:.0%}, well above their "
            "noise. So many like them have changed that this counts as an error of the subtraction, and "
            "they do not pass. If they may be true variables, read their fluxes in variability.ecsv."
        )
    if record.shared_change > NOTABLE_CHANGE:
        found.append(
            "Stars of like brightness or position have changed together, "
            f"by up to {record.shared_change:.0%}. "
            "That is taken for calibration, and flux_sys allows for it: look for detectors with "
            "different zero points, non-linearity, or drizzle weights that hold the sources' photon "
            "(Poisson) noise."
        )
    return found


def _bandpasses(epochs: Sequence[EpochRecord]) -> str:
    """Their names, if they differ."""
    names = dict.fromkeys(each.bandpass for each in epochs if each.bandpass)
    return " and ".join(names) if len(names) > 1 else ""
