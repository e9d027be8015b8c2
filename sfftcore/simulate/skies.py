"""Kinds of sky that are hard to subtract, each a small field with known changes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sfftcore.image import SHORT_WAVE_PIXEL, Array
from sfftcore.simulate.scene import Object, random_objects

SIDE = 320  # Pixels of the first epoch's mosaic.
SIDE_ARCSEC = SIDE * SHORT_WAVE_PIXEL
FILLED_ARCSEC = 1.5 * SIDE_ARCSEC  # A turned detector sees past the mosaic's edges.
# Of a drizzled point source in F200W.
FWHM_ARCSEC = 0.073
F115W_ERROR_NJY = 0.42  # Of a change on blank sky. `dithers.least_error` gives 0.41.


@dataclass(frozen=True)
class Beyond:
    """The sky past a straight line, which lies `distance` arcseconds towards `angle_deg`."""

    angle_deg: float
    distance: float

    def depth(self, east: Array | float, north: Array | float) -> Array:
        """Arcseconds past the line; negative before it."""
        angle = np.radians(self.angle_deg)
        return east * np.sin(angle) + north * np.cos(angle) - self.distance


@dataclass(frozen=True)
class Sky:
    """Two epochs of a field. The second has the `changes`, and the errors of astrometry."""

    objects: list[Object]
    changes: list[Object]
    crowd: Array = field(default_factory=lambda: np.zeros((0, 3)))  # East, north and nJy.
    band: str = "F200W"
    drift_nm: float = 20  # The rms by which the wavefront changes between the epochs.
    wcs_error: tuple[float, float] = (0.04, -0.025)  # Arcseconds east and north.
    shifted: tuple[Beyond, float, float] | None = None  # A part, and how far east and north.
    steps: tuple[tuple[int, Beyond, float], ...] = ()  # The epoch from 0, a part and its MJy/sr.
    hot_pixels: int = 0  # Tried on each epoch's detector; those that hit a change are left out.
    afterglows: int = 0  # The same, on the second epoch's.
    moves: list[tuple[Object, Object]] = field(default_factory=list)  # Stars, before and after.
    # From the nJy on a detector, its epoch and its exposure: what it records. NaN is flagged.
    defect: Callable[[Array, int, int], Array] = lambda light, epoch, exposure: light
    lists_dithers: bool = True


def galaxies(random: np.random.Generator, count: int = 110, stars: int = 5) -> list[Object]:
    return random_objects(random, FILLED_ARCSEC, count, stars)


def spread(random: np.random.Generator, across: int, low: float, high: float) -> list[Object]:
    """Point sources on a shaken lattice, with fluxes even in their logarithm."""
    step = 0.88 * SIDE_ARCSEC / across
    places = (np.indices((across, across)).reshape(2, -1).T - (across - 1) / 2) * step
    places += random.uniform(-0.2, 0.2, places.shape) * step
    fluxes = low * (high / low) ** random.uniform(size=len(places))
    return [Object(*row) for row in np.column_stack([places, fluxes]).tolist()]


def _beside(random: np.random.Generator, source: Object, fwhms: float, flux: float) -> Object:
    offset = fwhms * FWHM_ARCSEC * np.exp(2j * np.pi * random.uniform())
    return Object(source.east + offset.real, source.north + offset.imag, flux)


def _star_fluxes(random: np.random.Generator, count: int, least: float, most: float) -> Array:
    """Counts that fall as the inverse of the flux, so that each decade gives the same light."""
    return 1 / random.uniform(1 / most, 1 / least, count)


def crowded(random: np.random.Generator) -> Sky:
    """A star in every sixth pixel. Four changes lie three FWHM from one 100 times as bright."""
    count = round((FILLED_ARCSEC / SHORT_WAVE_PIXEL) ** 2 / 6)
    places = random.uniform(-0.5, 0.5, (count, 2)) * FILLED_ARCSEC
    crowd = np.column_stack([places, _star_fluxes(random, count, 15, 10_000)])
    changes = spread(random, 6, 35, 140)
    stars = [_beside(random, each, 3, 100 * each.flux_njy) for each in changes[::9]]
    return Sky(stars, changes, crowd)


def nearby(random: np.random.Generator) -> Sky:
    """A spiral galaxy wider than the frame, whose arms are made of stars and clusters."""
    east, north, tilt = 0.7, -0.4, 0.75
    disc = Object(east, north, 2.5e6, 2.1, tilt, np.pi / 2)
    bulge = Object(east, north, 1.5e5, 0.4, 0.9, np.pi / 2, 0.02)
    count = 30_000
    radius = 0.5 + random.gamma(2, 1.7, count)
    turn = 2.6 * np.log(radius) + np.pi * random.integers(2, size=count)
    turn += random.normal(0, 0.33, count)
    places = np.column_stack([east + radius * np.cos(turn), north + tilt * radius * np.sin(turn)])
    clusters = [Object(x, y, random.uniform(500, 4000), 0.06) for x, y in places[:40].tolist()]
    crowd = np.column_stack([places, _star_fluxes(random, count, 6, 1500)])
    return Sky([disc, bulge, *clusters], spread(random, 4, 50, 200), crowd)


def sparse(random: np.random.Generator) -> Sky:
    """Two faint galaxies, and in one a supernova that outshines both."""
    east, north = random.uniform(-1.5, 1.5, 2)
    host = Object(east, north, 900, 0.25, 0.6, 1.0, 0.05)
    other = Object(-3.3, 3.1, 400, 0.12, 0.8, 2.3, 0.05)
    return Sky([host, other], [_beside(random, host, 2.5, 20_000)])


def steps(random: np.random.Generator) -> Sky:
    """Three edges between pointings, in any direction, where the sky jumps by 1 to 2 sigma."""
    angles = random.uniform(0, 360) + np.array([0, 115, 250])
    jumps = tuple(
        (epoch, Beyond(angle, random.uniform(0.5, 2.5)), level)
        for epoch, angle, level in zip((0, 1, 1), angles, (0.005, 0.009, -0.006), strict=True)
    )
    return Sky(galaxies(random), spread(random, 5, 15, 60), steps=jumps)


def shifted(random: np.random.Generator) -> Sky:
    """A third of the second mosaic is 3.6 pixels off, and the rest is where it should be."""
    part = Beyond(random.uniform(0, 360), 1.5)
    offset = 3.6 * SHORT_WAVE_PIXEL * np.exp(2j * np.pi * random.uniform())
    # The seam cuts a source in two, which no alignment can mend.
    changes = [o for o in spread(random, 5, 15, 60) if abs(part.depth(o.east, o.north)) > 0.3]
    return Sky(
        galaxies(random, 180, 8),
        changes,
        wcs_error=(0, 0),
        shifted=(part, offset.real, offset.imag),
    )


def blends(random: np.random.Generator) -> Sky:
    """Twelve pairs of changes, 1.5 to 3 FWHM apart, of which one is up to five times fainter."""
    brighter = spread(random, 4, 60, 150)[:12]
    fainter = [
        _beside(random, each, random.uniform(1.5, 3), each.flux_njy / random.uniform(1, 5))
        for each in brighter
    ]
    return Sky(galaxies(random), brighter + fainter)


def nuclei(random: np.random.Generator) -> Sky:
    """The twelve brightest galaxies all change at once, by 0.3 times their cores; a third fade."""
    hosts = [
        replace(each, size_arcsec=0.2, axis_ratio=0.7, angle=n, core_share=0.12)
        for n, each in enumerate(spread(random, 4, 2000, 7000)[:12])
    ]
    changes = [
        Object(host.east, host.north, 0.3 * host.core_share * host.flux_njy * (1 if n % 3 else -1))
        for n, host in enumerate(hosts)
    ]
    others = [each for each in galaxies(random, stars=0) if each.flux_njy < 1500]
    return Sky(hosts + others, changes)


def slipped(random: np.random.Generator) -> Sky:
    """The mirror has changed by 100 nm. Six bright nuclei each have a change 3.5 FWHM away."""
    hosts = [
        replace(each, size_arcsec=0.25, axis_ratio=0.8, angle=n, core_share=0.1)
        for n, each in enumerate(spread(random, 3, 15_000, 40_000)[:6])
    ]
    changes = [_beside(random, host, 3.5, 100) for host in hosts]
    return Sky(hosts + galaxies(random, stars=2), changes, drift_nm=100)


def hot_pixels(random: np.random.Generator) -> Sky:
    """Hot pixels and cosmic rays in an undersampled filter, among changes of 7 sigma."""
    objects, flux = galaxies(random), 7 * F115W_ERROR_NJY
    # On a galaxy, its photons would make a change less than 7 sigma.
    changes = [
        each
        for each in spread(random, 7, flux, flux)
        if all(
            np.hypot(each.east - o.east, each.north - o.north) > 0.3 + 2.5 * o.size_arcsec
            for o in objects
        )
    ]
    return Sky(objects, changes, band="F115W", hot_pixels=35)


def persistence(random: np.random.Generator) -> Sky:
    """Afterglows of earlier stars: of a point source's shape, but fixed on the detector."""
    return Sky(galaxies(random), spread(random, 4, 15, 60), afterglows=10)


SKIES: dict[str, Callable[[np.random.Generator], Sky]] = {
    kind.__name__: kind
    for kind in (
        crowded,
        nearby,
        sparse,
        steps,
        shifted,
        blends,
        nuclei,
        slipped,
        hot_pixels,
        persistence,
    )
}
