"""The fit mask: the pixels of constant sources (section 4.2.2)."""

import numpy as np
from scipy import ndimage

from sfftcore import sliding, sources, stats
from sfftcore.image import DQ, Array, Box, Frame, Guidance, Pair, add_stamp, cut
from sfftcore.kernel.fitted import Fit
from sfftcore.psf import measure
from sfftcore.settings import MaskSettings

HARMLESS_HOLE = 4  # Missing pixels in a group this small are filled well enough to fit across.
SATURATED_SIGMA = 100  # A hole whose rim is this bright is taken to be saturation.
CEILING = 0.95  # The flat field and resampling spread clipped pixels down to this of the highest.
SCALE_SIGMA = 10  # Fainter peaks may be noise, which is brighter in the epoch that it is found in.
LARGEST_CORE = 2_000  # More missing pixels together are a gap or an edge.
NEAR_MISSING_PIXELS = 3
# Of a pixel's exposure. Among the rest, rejection can hardly find an outlier.
REJECTED_PERCENT = 45
TARGET_RADIUS_IN_FWHM = 3  # Holds the core and first ring of a target that varies.
FEW_TARGETS = 5  # So many are always left out of the mask.
EVERY_NEIGHBOUR = np.ones((3, 3), bool)


def fit_mask(
    pair: Pair, convolved: tuple[Array, Array], options: MaskSettings, guidance: Guidance
) -> Array:
    """The automatic mask or the user's, less their regions and their targets."""
    mask, segments = (
        (guidance.mask, []) if guidance.mask is not None else _automatic(pair, convolved, options)
    )
    mask = mask & usable(pair)
    if guidance.excluded is not None:
        mask &= ~guidance.excluded
    # Where the targets are most of the sources, few of them can have changed. Those that have
    # changed most are left out, for as long as half of the mask remains.
    x, y = np.reshape(guidance.targets, (-1, 2)).T
    reference, science = (stats.at(image, x, y) for image in convolved)
    ranked = np.argsort(-abs(science - reference) / (abs(reference) + SCALE_SIGMA * pair.sky_sigma))
    while len(ranked):
        taken = discs = mask & around_targets(pair, x[ranked], y[ranked])
        for (
            labels
        ) in segments:  # The whole source goes, or its outskirts would still shape the kernel.
            taken = taken | np.isin(labels, labels[discs & (labels > 0)])
        if len(ranked) <= FEW_TARGETS or (mask & taken).sum() <= mask.sum() / 2:
            return mask & ~taken
        ranked = ranked[: len(ranked) // 2]
    return mask


def _automatic(
    pair: Pair, convolved: tuple[Array, Array], options: MaskSettings
) -> tuple[Array, list[Array]]:
    """The paper's three steps; and each epoch's map of its sources' labels."""
    if not pair.valid.any():
        return pair.valid, []
    frames = pair.reference, pair.science
    images = [np.where(pair.valid, f.image - _sky_level(f.image, pair), np.nan) for f in frames]
    errors = [stats.sky_error(frame.image, frame.error) for frame in frames]
    found = [
        sources.extract(image, error, options.detection_sigma)
        for image, error in zip(images, errors, strict=True)
    ]
    mask = (found[0].segments > 0) | (found[1].segments > 0)
    background = ~mask & pair.valid
    damaged = _saturated_rims(pair, HARMLESS_HOLE)
    for this, other in ((0, 1), (1, 0)):
        bad = _changed(found[this], found[other], images[this], images[other], options)
        bad = np.concatenate([[False], bad])
        bad[found[this].segments[damaged]] = True
        bad[0] = False
        mask &= ~bad[found[this].segments]
    for image, error in zip(convolved, errors, strict=True):
        sky = background if background.any() else pair.valid
        level = (image - np.median(stats.sample(image[sky]))) / error
        mask &= level > options.clip_sigma * stats.robust_sigma(level[sky])
    return mask, [each.segments for each in found]


def target_disc(psf: Array) -> Array:
    radius = TARGET_RADIUS_IN_FWHM * measure.fwhm(psf)
    return measure.radii((2 * int(radius) + 1,) * 2) <= radius


def around_targets(pair: Pair, x: Array, y: Array) -> Array:
    covered, disc = np.zeros(pair.shape, bool), target_disc(pair.science.psf)
    for position in zip(x, y, strict=True):
        add_stamp(covered, disc, Box.around(*position, len(disc) // 2))
    return covered


def usable(pair: Pair) -> Array:
    """The pixels that may enter a fit: those with data, and holes small enough to fill."""
    return pair.valid | _holes(pair, 0, HARMLESS_HOLE)


def data_quality(pair: Pair, fit: Fit) -> Array:
    """The DQ plane of the pair's difference."""
    flags = np.where(pair.valid, 0, DQ.NO_DATA).astype(np.int16)
    reach = 2 * NEAR_MISSING_PIXELS + 1
    near = sliding.maximum(np.pad(~pair.valid, 1, constant_values=True), reach)[1:-1, 1:-1]
    flags[near & pair.valid] |= DQ.NEAR_MISSING
    rims = _saturated_rims(pair, 0)
    for frame in (pair.reference, pair.science):
        rims = rims | _clipped(frame)
        if frame.details.lost is not None:
            rejected = (frame.details.lost >= REJECTED_PERCENT) & pair.valid
            flags[rejected] |= DQ.REJECTED
            # Drizzling fills a saturated core from its rim, and only the weights still show it.
            rims = rims | (rejected & (frame.levelled > 10 * SATURATED_SIGMA * frame.sky_sigma))
    if rims.any():
        flags[sliding.maximum(rims, 2 * reach + 1)] |= DQ.SATURATED
    if fit.few_sources:
        flags |= DQ.FEW_SOURCES
    return flags


def _clipped(frame: Frame) -> Array:
    """The pixels at the detector's ceiling, if the brightest source has a flat top.

    Of a smooth peak's area above half its height, 7% at most lies within 5% of its top.
    """
    image = np.nan_to_num(frame.levelled)
    # Several sources may reach the ceiling, and the one with the most pixels there shows it best.
    highest = image > CEILING * image.max()
    plateau = highest * sliding.mean(highest.astype(np.float32), 5)
    row, column = np.unravel_index(plateau.argmax(), image.shape)
    around = cut(image, Box.around(int(column), int(row), int(4 * measure.fwhm(frame.psf))))
    level = np.median(around)
    height = around.max() - level
    top, half = ((around > level + share * height).sum() for share in (CEILING, 0.5))
    flat = height > SATURATED_SIGMA * frame.sky_sigma and top > max(half / 4, 8)
    return flat & (image > level + CEILING * height)


def _changed(
    found: sources.Sources, other: sources.Sources, image: Array, twin: Array, options: MaskSettings
) -> Array:
    """Which cleanly measured sources are missing from the other epoch, or differ much in it."""
    objects = found.objects
    radii = sources.kron_radii(image, objects)
    here, there = (sources.aperture_sums(each, objects, radii) for each in (image, twin))
    alone = other.segments[objects["ypeak"], objects["xpeak"]] == 0
    # Relative to the bright sources, so that an error in a zero point does not empty the mask.
    bright = ~alone & (objects["peak"] > SCALE_SIGMA) & (here > 0) & (there > 0)
    if bright.sum() >= 5:
        there = there * np.median(here[bright] / there[bright])
    limit = 10 ** (0.4 * options.max_change_mag)
    differs = (here > limit * there) | (there > limit * here)
    return (objects["flag"] == 0) & (alone | differs)


def _sky_level(image: Array, pair: Pair) -> float:
    values = stats.sample(image[pair.valid])
    for _ in range(3):
        values = values[~(values > np.median(values) + 2.5 * stats.robust_sigma(values))]
    return float(np.median(values))


def _holes(pair: Pair, above: int, up_to: int) -> Array:
    """The missing pixels in groups of a size within these bounds."""
    if pair.valid.all():
        return ~pair.valid
    labels, _ = ndimage.label(~pair.valid, EVERY_NEIGHBOUR)
    sizes = np.bincount(labels.ravel())
    return ((sizes > above) & (sizes <= up_to))[labels] & ~pair.valid


def _saturated_rims(pair: Pair, above: int) -> Array:
    """The very bright pixels around holes of more than `above` pixels."""
    holes = _holes(pair, above, LARGEST_CORE)
    if not holes.any():
        return holes
    frames = pair.reference, pair.science
    bright = np.logical_or(
        *(frame.levelled > SATURATED_SIGMA * frame.sky_sigma for frame in frames)
    )
    return sliding.maximum(holes, 3) & bright & pair.valid
