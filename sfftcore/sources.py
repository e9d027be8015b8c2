"""Source extraction with `sep`, made safe for any array."""

from dataclasses import dataclass

import numpy as np
import sep

from sfftcore.image import Array

MIN_AREA = 5  # With the contrast below, the paper's SExtractor settings (section 7).
DEBLEND_CONTRAST = 0.005
# Sources that cover more of a frame join into one, which takes minutes to cut up and gains nothing.
MAX_DEBLENDED_SHARE = 0.35
KRON_FACTOR, MIN_KRON_RADIUS = 2.5, 1.4  # Those of SExtractor's MAG_AUTO.


@dataclass(frozen=True)
class Sources:
    """`sep`'s object table, and the map in which object n has the label n + 1."""

    objects: Array
    segments: Array


def native(image: Array) -> Array:
    """As `sep` wants it: contiguous, in the machine's byte order and without NaN."""
    return np.ascontiguousarray(np.where(np.isfinite(image), image, 0), np.float32)


def extract(image: Array, error: Array, sigma: float) -> Sources:
    """The sources of a sky-subtracted image that exceed `sigma` times their pixels' errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        significance = native(image / error)
    # A large galaxy overflows the default stack, and may hold too many clumps to deblend.
    sep.set_extract_pixstack(max(300_000, image.size // 2, int((significance > sigma).sum()) * 2))
    sep.set_sub_object_limit(4096)
    if min(image.shape) < 3:
        significance = np.zeros((3, 3), np.float32)

    def run(**options: float) -> Sources:
        return Sources(
            *sep.extract(significance, sigma, minarea=MIN_AREA, segmentation_map=True, **options)
        )

    if (significance > sigma).mean() < MAX_DEBLENDED_SHARE:
        try:
            return run(deblend_cont=DEBLEND_CONTRAST)
        except Exception as failure:  # sep raises nothing more specific.
            if "overflow" not in str(failure):
                raise
    return run(deblend_nthresh=1, clean=False)


def kron_radii(image: Array, objects: Array, segments: Array | None = None) -> Array:
    """The radii of the objects' automatic apertures, in units of their ellipses.

    With their `segments`, each object leaves out the others' pixels.
    """
    radius, _ = sep.kron_radius(native(image), *_ellipses(objects), 6.0, **_own(objects, segments))
    return KRON_FACTOR * np.maximum(np.nan_to_num(radius), MIN_KRON_RADIUS)


def aperture_sums(
    image: Array, objects: Array, radii: Array, segments: Array | None = None
) -> Array:
    own = _own(objects, segments)
    return sep.sum_ellipse(native(image), *_ellipses(objects), radii, subpix=1, **own)[0]


def _own(objects: Array, segments: Array | None) -> dict[str, Array]:
    if segments is None or not len(objects):
        return {}
    return {"segmap": segments, "seg_id": np.arange(1, len(objects) + 1)}


def _ellipses(objects: Array) -> tuple[Array, ...]:
    # Rounding can put sep's own angle just outside the range that it accepts.
    theta = np.clip(np.nan_to_num(objects["theta"]), -1.5707963, 1.5707963)
    minor = np.maximum(np.nan_to_num(objects["b"]), 0.3)
    return objects["x"], objects["y"], np.maximum(np.nan_to_num(objects["a"]), minor), minor, theta
