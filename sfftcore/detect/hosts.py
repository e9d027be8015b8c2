"""The constant sources of a pair, which are the hosts of its candidates."""

from dataclasses import dataclass

import numpy as np
import sep

from sfftcore import sliding, sources, stats
from sfftcore.image import Array, Pair

HOST_SIGMA = 1.0  # Of the noise, or of the confusion where that is larger.
SKY_GROWTH = 3
LEVEL_BOX = 128  # Light that is smooth over this many pixels is the sky, or a galaxy that fills it.
MIN_SKY_SHARE = 0.5  # Where less is blank, the sky is this share with the least light.
# Pixels: the window of a host's centroid, and how far that may lie from its peak.
CENTRE_SIGMA = 1.5
CENTRE_FLOOR = 0.1  # Pixels: no galaxy's centre is defined better.


@dataclass(frozen=True)
class Hosts:
    x: Array
    y: Array
    error: Array  # Of each coordinate.
    ellipses: Array  # [xx, yy or xy; host]: the quadratic form that is 1 at the host's rms radius.
    sky: Array  # The pixels with data that lie clear of the constant sources.

    def of(self, x: float, y: float) -> dict[str, float]:
        """The host that is nearest in units of its own size in that direction."""
        names = "host_x", "host_y", "host_distance", "host_err"
        if not len(self.x):
            return dict.fromkeys(names, np.nan)
        dx, dy = x - self.x, y - self.y
        distance = np.sqrt(abs((self.ellipses * [dx**2, dy**2, dx * dy]).sum(axis=0)))
        n = distance.argmin()
        return dict(zip(names, (self.x[n], self.y[n], distance[n], self.error[n]), strict=True))


def constant_image(pair: Pair) -> Array:
    """The light that both epochs show, about zero on the sky."""
    return _levelled(pair)[0]


def _levelled(pair: Pair) -> tuple[Array, Array]:
    """The constant image, and its confusion."""
    reference, science = pair.reference.image, pair.science.image
    offsets = stats.sample(science - reference)
    image = np.minimum(reference, science - (np.median(offsets) if offsets.size else 0))
    mesh = sep.Background(sources.native(image), mask=~pair.valid, bw=LEVEL_BOX, bh=LEVEL_BOX)
    return np.where(pair.valid, image - mesh.back(), np.nan), mesh.rms()


def find_hosts(pair: Pair) -> Hosts:
    image, confusion = _levelled(pair)
    error = np.maximum(*(stats.sky_error(f.image, f.error) for f in (pair.reference, pair.science)))
    found = sources.extract(image, np.maximum(error, confusion), HOST_SIGMA)
    objects = found.objects[found.objects["cpeak"] > 2 * HOST_SIGMA]
    sky = pair.valid & ~sliding.maximum(found.segments > 0, 2 * SKY_GROWTH + 1)
    if sky.sum() < MIN_SKY_SHARE * pair.valid.sum():
        light = sliding.mean(sources.native(image), 2 * SKY_GROWTH + 1)
        sky = pair.valid & (light <= np.quantile(stats.sample(light[pair.valid]), MIN_SKY_SHARE))
    x, y = objects["xcpeak"].astype(float), objects["ycpeak"].astype(float)
    refined_x, refined_y, flags = sep.winpos(sources.native(image), x, y, CENTRE_SIGMA)
    good = (flags == 0) & (np.hypot(refined_x - x, refined_y - y) < CENTRE_SIGMA)
    x, y = np.where(good, refined_x, x), np.where(good, refined_y, y)
    error = np.hypot(np.where(good, CENTRE_FLOOR, 0.5), CENTRE_SIGMA / objects["cpeak"])
    return Hosts(x, y, error, np.array([objects[name] for name in ("cxx", "cyy", "cxy")]), sky)
