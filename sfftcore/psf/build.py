"""An image's PSF on its own pixels, from a file or from a model."""

from dataclasses import dataclass, replace

import numpy as np

from sfftcore import stats
from sfftcore.image import AS_LISTED, Array
from sfftcore.observation import Description, Pointing
from sfftcore.psf import coverage, measure, model, stpsf_model
from sfftcore.psf.transform import detector_axes, integrate_pixels, pixel_size, regrid, unaliased
from sfftcore.psfmap import MESH, PsfMap

PUPIL_MODEL = "pupil model"
ANY_ROLL = np.arange(0, 180, 7.5)  # Their mean stands for an unknown position angle.
SAME_SCALE = 0.002  # A scale that was typed to a few digits still means the image's own.
SQUARE = np.eye(2)


@dataclass(frozen=True)
class Listed:
    """A PSF file: one stamp, or a grid of them across the detector."""

    stamps: Array  # [place, y, x], each of unit sum; detector by detector, then row by row.
    total: float  # Their mean sum in the file, on the detector's pixels.
    scale_arcsec: float | None
    oversampling: float | None  # Samples in a detector pixel, where the file says.
    frame: str  # "image" or "detector".
    effective: bool | None  # Whether it holds the pixel response; None if the file does not say.
    places: tuple[Array, Array] | None = None  # The detector x and y of a grid's columns and rows.
    detectors: tuple[str, ...] = ("",)  # Their names, if the file has a grid for each of several.


def is_effective(listed: Listed, ratio: float) -> bool:
    """An ePSF gives a pixel's share of the light, so `ratio` samples a pixel sum to its square."""
    if listed.effective is not None:
        return listed.effective
    return ratio < 1 + SAME_SCALE or 0.8 < listed.total / ratio**2 < 1.1


def from_image_frame(
    stamp: Array, scale_arcsec: float | None, image_axes: Array, effective: bool = False
) -> Array:
    """A stamp that is oriented as the image is."""
    ratio = pixel_size(image_axes) / scale_arcsec if scale_arcsec else 1.0
    ratio = 1.0 if abs(ratio - 1) < SAME_SCALE else ratio
    stamp = stamp if effective else integrate_pixels(stamp, ratio)
    return _sampled(stamp, image_axes / ratio, image_axes)


def _sampled(stamp: Array, axes: Array, new_axes: Array) -> Array:
    return regrid(unaliased(stamp, axes, new_axes), axes, new_axes)


def from_detector_frame(
    stamp: Array,
    scale_arcsec: float,
    boxes: list[float],
    axes: Array,
    angle: float | None,
    skew: Array = SQUARE,
) -> Array:
    """A stamp as the detector sees it, averaged over `boxes` of these arcseconds, and turned.

    `skew` is the shape of the stamp's pixels, as `Description.detector_pixel` but of unit area.
    """
    for width in boxes:
        stamp = integrate_pixels(stamp, width / scale_arcsec, recorded=False)
    angles = ANY_ROLL if angle is None else [angle]
    turned = [_sampled(stamp, detector_axes(each, scale_arcsec) @ skew, axes) for each in angles]
    return np.mean([measure.core(each, len(turned[0]) // 2) for each in turned], axis=0)


@dataclass(frozen=True)
class Start:
    """A PSF before any source is seen."""

    psfs: PsfMap
    origin: str
    enclosed: float  # The share of a point source's flux that the stamp holds.


def starting_psfs(
    listed: Listed | None, metadata: Description, context: Array | None
) -> Start | None:
    """The PSF over the image; None without a model or a file. `context` is `coverage.covering`'s."""
    pixel, optics, pixfrac = metadata.grid.pixel_arcsec, metadata.optics, metadata.pixfrac
    detector = optics.detector_arcsec if optics.camera else pixel
    seconds, skew, detectors = coverage.covering(metadata, context), SQUARE, [""]
    if listed is None:
        if optics.camera is None:
            return None
        from_stpsf = stpsf_model.modelled(metadata, seconds)
        stamp, scale = from_stpsf or model.modelled(optics)
        grid, origin = PsfMap.constant(stamp), "stpsf" if from_stpsf else PUPIL_MODEL
        # Every mosaic has been drizzled.
        pixfrac = None if metadata.on_detector else pixfrac or 1.0
        boxes = [detector]
    else:
        own = detector * SQUARE if metadata.detector_pixel is None else metadata.detector_pixel
        detector = pixel_size(own)
        sampled = detector if listed.frame == "detector" else pixel
        scale = listed.scale_arcsec or sampled / (listed.oversampling or 1)
        origin = AS_LISTED
        if listed.frame == "image":
            effective = is_effective(listed, pixel / scale)
            stamp = from_image_frame(
                listed.stamps.mean(axis=0), scale, metadata.grid.axes, effective
            )
            return Start(PsfMap.constant(stamp), origin, measure.enclosed_fraction(stamp))
        detector = scale * listed.oversampling if listed.oversampling else detector
        used = {metadata.detector, *(each.detector for each in metadata.pointings)}
        detectors = [name for name in listed.detectors if name in used] or detectors
        grid, boxes = _detector_grid(listed, detectors), []
        if is_effective(listed, detector / scale):
            skew = own / pixel_size(own)  # An ePSF is measured on the pixels as they are.
        else:
            stamps = [integrate_pixels(stamp, detector / scale) for stamp in grid.stamps]
            grid = replace(grid, stamps=np.array(stamps))
    # Drizzling spreads a detector pixel over its drop, then over the output pixels under that.
    boxes += [pixfrac * detector, pixel] if pixfrac else [np.sqrt(max(pixel**2 - detector**2, 0))]
    angles: list[float | None] = [angle for angle, _ in metadata.rolls] or [None]
    mean, stamps = grid.stamps[0], []
    step = 0.1 * np.linalg.norm(mean)  # A change has zero sum, and cannot be regridded alone.
    for angle in angles:
        before, *after = (
            from_detector_frame(stamp, scale, boxes, metadata.grid.axes, angle, skew)
            for stamp in (mean, *(mean + step * grid.stamps[1:]))
        )
        stamps += [before, *((each - before) / step for each in after)]
    radius = len(stamps[0]) // 2
    weights = _weights(metadata, grid, detectors, seconds)
    psfs = PsfMap(np.array([measure.core(stamp, radius) for stamp in stamps]), weights)
    if origin != PUPIL_MODEL:
        return Start(psfs, origin, measure.enclosed_fraction(psfs.mean))
    # Turning has cut off the corners, so the two stamps are compared within a circle.
    circle = radius - 1
    known = mean[measure.radii(mean.shape) * scale < circle * pixel].sum()
    held = psfs.mean[measure.radii(psfs.mean.shape) < circle].sum()
    return Start(psfs, origin, float(known / held))


def _detector_grid(listed: Listed, detectors: list[str]) -> PsfMap:
    """The listed stamps as a map over the pixels of these detectors, which lie side by side."""
    if listed.places is None or len(listed.stamps) == 1:
        return PsfMap.constant(listed.stamps.mean(axis=0))
    count = int(max(map(np.max, listed.places))) // MESH + 1
    along_x, along_y = (
        np.array([np.interp((np.arange(count) + 0.5) * MESH, at, unit) for unit in np.eye(len(at))])
        for at in listed.places
    )
    # A detector that the file does not name gets the mean of all that it does.
    shares = np.array([[name in (own, "") for own in listed.detectors] for name in detectors])
    weights = np.einsum("nd,ay,bx->dabynx", shares / shares.sum(axis=1)[:, None], along_y, along_x)
    return PsfMap(listed.stamps, weights.reshape(len(listed.stamps), count, -1)).compressed()


def _weights(
    metadata: Description, grid: PsfMap, detectors: list[str], seconds: Array | None
) -> Array:
    """[roll and stamp of the `grid`, mesh row, mesh column]"""
    rolls = metadata.rolls or [(0.0, 1.0)]
    usual = np.outer([share for _, share in rolls], np.eye(len(grid.stamps))[0])[..., None, None]
    pointings = metadata.pointings
    if seconds is None or len(rolls) == len(grid.stamps) == 1:
        pointings = [Pointing(angle, share, metadata.detector) for angle, share in rolls]
        seconds = usual[:, 0]
    angles, weights = np.array([angle for angle, _ in rolls]), stats.EPSILON * usual
    width = MESH * grid.weights.shape[1]
    side = metadata.optics.camera.side if metadata.optics.camera else width
    for pointing, time in zip(pointings, seconds, strict=True):
        roll = np.eye(len(rolls))[abs((angles - pointing.angle + 180) % 360 - 180).argmin()]
        places = (
            coverage.detector_places(metadata, pointing, side) if len(grid.stamps) > 1 else None
        )
        here = np.eye(len(grid.stamps))[0, :, None, None]
        if places:
            nth = detectors.index(pointing.detector) if pointing.detector in detectors else 0
            x = np.clip(places[0], MESH / 2, width - MESH / 2)  # Not into the next detector.
            here = grid.weights_at(nth * width + x, places[1])
        weights = weights + np.multiply.outer(roll, here * time)
    return (weights / weights[:, 0].sum(axis=0)).reshape(-1, *weights.shape[2:])
