"""Two epochs of dithered exposures, with everything that the reduction has to undo."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from astropy.io import fits

from sfftcore.image import Array
from sfftcore.io.files import write_text
from sfftcore.simulate import detector as detectors
from sfftcore.simulate.mirror import hexagon_psf
from sfftcore.simulate.observe import CENTER, grid_of, sky_position, stripe_pattern, wisp_pattern
from sfftcore.simulate.ramps import Exposure, Jump, Pointing, write_rate, write_uncal
from sfftcore.simulate.scene import Camera, Object, Painter, random_objects

DETECTORS = (detectors.NRCB3, detectors.NRCB4)
SKY_MJY_SR, STRIPE_MJY_SR, WISP_MJY_SR = 0.25, 0.06, 0.3
DITHERS_ARCSEC = ((0.0, 0.0), (0.33, 0.71), (-0.2, -0.62), (0.51, -0.17))
POINTING_ERROR_PIXELS = 3
# label: date, roll, and the level at which its files enter.
VISITS = {"01": ("2023-07-01", 40.0, "uncal"), "02": ("2023-12-20", 205.0, "rate")}
BRIGHTER = 15  # Than the mosaic simulator's objects, since these exposures are short.
STARS = [
    Object(east, north, 40_000)
    for east, north in ((2.6, 1.0), (-0.6, -2.9), (0.9, 3.6), (-2.7, -2.2), (2.9, 3.5))
]
TRANSIENTS = [Object(1.3, 2.0, 4000), Object(-1.2, -1.7, 6000)]
SKY_PLANE = grid_of(Camera((1, 1), 1.0))


@dataclass(frozen=True)
class _Distorted(Camera):
    to_pixel: Any = None

    def pixel(self, east: Any, north: Any) -> tuple[Any, Any]:
        x, y = self.to_pixel(*sky_position(Object(east, north, 0)))
        return float(x), float(y)


def write_visits(folder: Path, seed: int = 0) -> tuple[Path, dict[str, Exposure]]:
    """The settings file of the survey, and each file's exposure as it truly pointed."""
    random, truth, rows = np.random.default_rng(seed), {}, ["epoch\tfile"]
    galaxies = random_objects(random, 15, galaxies=110, stars=0)
    objects = STARS + [
        replace(
            each,
            flux_njy=BRIGHTER * min(3 * each.flux_njy, 3000),
            size_arcsec=min(each.size_arcsec, 0.15),
        )
        for each in galaxies
        if all(np.hypot(each.east - o.east, each.north - o.north) > 0.7 for o in STARS + TRANSIENTS)
    ]
    for visit, (epoch, (date, roll, level)) in enumerate(VISITS.items(), start=1):
        psf = hexagon_psf(2.0, detectors.NRCB3.pixel_arcsec, 0, radius=60, segmented=True)
        for number, (v2, v3) in enumerate(DITHERS_ARCSEC, start=1):
            pointing = Pointing(*CENTER, roll, Pointing.v2 + v2, Pointing.v3 + v3)
            slip = (
                POINTING_ERROR_PIXELS
                * detectors.NRCB3.pixel_arcsec
                * np.exp(2j * np.pi * random.uniform())
            )
            told = replace(
                pointing,
                v2=pointing.v2 + slip.real,
                v3=pointing.v3 + slip.imag,
                roll_deg=roll + random.normal(0, 0.03),
            )
            for detector in DETECTORS:
                exposure = Exposure(detector, pointing, f"{date}T0{number}:00:00", number, visit)
                light = _scene(exposure, psf, objects + TRANSIENTS * (visit > 1)) + SKY_MJY_SR
                light += stripe_pattern(detector.shape, 4, random) * STRIPE_MJY_SR
                light += wisp_pattern(detector.shape) * WISP_MJY_SR * random.uniform(0.6, 1.4)
                path = _write(
                    folder / "data",
                    replace(exposure, pointing=told),
                    detector.count_rate(light),
                    level,
                    random,
                )
                truth[path.name] = exposure
                rows.append(f"{epoch}\tdata/{path.name}")
    write_text(folder / "exposures.tsv", "\n".join(rows) + "\n")
    write_text(folder / "survey.yaml", yaml.safe_dump(_settings(folder)))
    return folder / "survey.yaml", truth


def _scene(exposure: Exposure, psf: Array, objects: list[Object]) -> Array:
    detector = exposure.detector
    angle = exposure.pointing.roll_deg + detector.angle_deg
    # The distortion's inverse holds only near the detector, so far objects are left out first.
    ra, dec = exposure.wcs()(*detector.center)
    x, y = SKY_PLANE.pixels(ra, dec)
    near = [o for o in objects if np.hypot(o.east + x, o.north - y) < 5.5]
    camera = _Distorted(
        detector.shape, detector.pixel_arcsec, angle, to_pixel=exposure.wcs().backward_transform
    )
    return (
        Painter(camera, psf).paint(near)
        / grid_of(Camera((1, 1), detector.pixel_arcsec)).njy_per_unit
        / detector.area
    )


def _write(
    folder: Path, exposure: Exposure, rate: Array, level: str, random: np.random.Generator
) -> Path:
    """With cosmic rays and a snowball: as jumps in a ramp, or as what a rate file keeps of them."""
    rays = (random.uniform(size=rate.shape) < 5e-4) * 10 ** random.uniform(2.3, 3.5, rate.shape)
    center = random.uniform(40, np.array(rate.shape) - 40)
    radius = np.hypot(*(np.indices(rate.shape) - center[:, None, None]))
    halo = 1500 * np.exp(-radius / 2.5)
    if level == "uncal":
        snowball = 2e5 * np.exp(-((radius / 2.5) ** 2)) + halo
        return write_uncal(folder, exposure, rate, random, [Jump(2, rays), Jump(4, snowball)])
    # The jump step catches the snowball's middle and leaves its halo. These rays it has missed.
    caught = halo > 5 * detectors.READ_NOISE
    left = (rays + halo * ~caught) / detectors.GROUPS / detectors.FRAME_SECONDS
    return write_rate(folder, exposure, rate + left, random, caught)


def _settings(folder: Path) -> dict[str, Any]:
    for detector in DETECTORS:
        steps = detectors.write_references(folder / "references", detector)
        fits.writeto(
            folder / f"references/wisp_{detector.name}_F200W.fits",
            wisp_pattern(detector.shape),
            overwrite=True,
        )
    detectors.write_offline_cache(folder / "crds")
    stage_1, stage_2 = yaml.safe_load(
        yaml.safe_dump(list(steps)).replace(detector.name.lower() + "_", "{detector}_")
    )
    return {
        "exposures": "exposures.tsv",
        "noise": {"method": "exact"},
        "reduce": {
            "crds": {"context": detectors.CONTEXT, "path": "crds", "step_parameters": False},
            "steps": {"detector1": stage_1, "image2": stage_2},
            "snowblind": True,
            "wisps": {"templates": "references/wisp_{DETECTOR}_{filter}.fits"},
        },
    }
