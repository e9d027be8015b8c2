"""Simulated NIRCam exposures, written as the `uncal` and `rate` models that `jwst` reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gwcs
import numpy as np
from astropy import units
from astropy.coordinates import ICRS, SkyCoord
from astropy.modeling import Model, models
from astropy.time import Time
from gwcs.geometry import CartesianToSpherical, SphericalToCartesian
from stdatamodels.jwst import datamodels

from sfftcore.image import Array
from sfftcore.simulate.detector import (
    DARK_RATE,
    FRAME_SECONDS,
    GAIN,
    GROUPS,
    NONLINEARITY,
    READ_NOISE,
    Detector,
)

SECONDS = GROUPS * FRAME_SECONDS
JUMP_DET = 4


@dataclass(frozen=True)
class Pointing:
    """The telescope's (`v2`, `v3`) arcsec looks at (`ra`, `dec`), with V3 at PA `roll_deg`."""

    ra: float
    dec: float
    roll_deg: float
    v2: float = -53.0
    v3: float = -461.0

    def to_sky(self) -> Model:
        angles = [self.v2 / 3600, -self.v3 / 3600, self.roll_deg, self.dec, -self.ra]
        return (
            models.Scale(1 / 3600) & models.Scale(1 / 3600)
            | SphericalToCartesian(wrap_lon_at=180)
            | models.RotationSequence3D(angles, "zyxyz")
            | CartesianToSpherical(wrap_lon_at=360)
        )

    def at(self, v2: float, v3: float) -> "Pointing":
        """The same attitude, told from another place in the focal plane."""
        here, above = SkyCoord(*self.to_sky()([v2, v2], [v3, v3 + 1]), unit="deg")
        roll = here.position_angle(above).deg
        return Pointing(float(here.ra.deg), float(here.dec.deg), float(roll), v2, v3)


@dataclass(frozen=True)
class Exposure:
    """One detector's part of an exposure. The same `visit` and `number` make one `jwst` group."""

    detector: Detector
    pointing: Pointing
    date: str
    number: int
    visit: int = 1
    filter: str = "F200W"

    @property
    def name(self) -> str:
        return f"jw09999001{self.visit:03d}_02101_{self.number:05d}_{self.detector.name.lower()}"

    def wcs(self) -> gwcs.WCS:
        """What `assign_wcs` will give, less the bounding box, so that it works off the edge."""
        pixels = gwcs.Frame2D(name="detector", unit=(units.pix, units.pix))
        sky = gwcs.CelestialFrame(name="world", reference_frame=ICRS())
        return gwcs.WCS(self.detector.distortion() | self.pointing.to_sky(), pixels, sky)

    def describe(self, meta: Any) -> None:
        detector, start = self.detector, Time(self.date)
        detector.describe(meta)
        meta.instrument.filter, meta.instrument.pupil = self.filter, "CLEAR"
        day, time = start.isot.split("T")
        meta.observation = {
            "date": day,
            "time": time,
            "program_number": "09999",
            "observation_number": "001",
            "visit_number": f"{self.visit:03d}",
            "visit_group": "02",
            "sequence_id": "1",
            "activity_id": "01",
            "exposure_number": str(self.number),
        }
        meta.exposure = {
            "type": "NRC_IMAGE",
            "readpatt": "RAPID",
            "nints": 1,
            "ngroups": GROUPS,
            "nframes": 1,
            "frame_divisor": 1,
            "groupgap": 0,
            "noutputs": 4,
            "frame_time": FRAME_SECONDS,
            "group_time": FRAME_SECONDS,
            "integration_time": SECONDS,
            "exposure_time": SECONDS,
            "measurement_time": SECONDS - FRAME_SECONDS,
            "duration": SECONDS,
            "start_time": float(start.mjd),
            "mid_time": float(start.mjd) + SECONDS / 2 / 86400,
            "end_time": float(start.mjd) + SECONDS / 86400,
        }
        local = self.pointing.at(detector.v2, detector.v3)
        meta.wcsinfo = {
            "ra_ref": local.ra,
            "dec_ref": local.dec,
            "roll_ref": local.roll_deg,
            "v2_ref": float(detector.v2),
            "v3_ref": float(detector.v3),
            "v3yangle": detector.angle_deg,
            "vparity": -1,
            "crpix1": detector.center[0] + 1,
            "crpix2": detector.center[1] + 1,
        }
        meta.coordinates.reference_frame = "ICRS"
        meta.aperture.position_angle = (local.roll_deg + detector.angle_deg) % 360


@dataclass(frozen=True)
class Jump:
    """Charge, as an image in DN, that arrives at once just before `group` (from 0) is read."""

    group: int
    charge: Array


def write_uncal(
    folder: Path,
    exposure: Exposure,
    rate: Array,
    random: np.random.Generator,
    jumps: Sequence[Jump] = (),
) -> Path:
    """`rate` is in DN/s as the detector records it: see `Detector.count_rate`."""
    electrons = (np.maximum(rate, 0) + DARK_RATE) * FRAME_SECONDS * GAIN
    ramp = random.poisson(electrons, (GROUPS, *rate.shape)).cumsum(axis=0) / GAIN
    for jump in jumps:
        ramp[jump.group :] += jump.charge
    raw = 2 * ramp / (1 + np.sqrt(1 + 4 * NONLINEARITY * ramp))
    raw += exposure.detector.bias + random.normal(0, READ_NOISE, raw.shape)
    model = datamodels.Level1bModel(data=np.clip(np.rint(raw), 0, 65535).astype(np.uint16)[None])
    model.meta.bunit_data = "DN"
    return _save(model, exposure, folder / f"{exposure.name}_uncal.fits")


def write_rate(
    folder: Path, exposure: Exposure, rate: Array, random: np.random.Generator, jumped: Array
) -> Path:
    """What stage 1 would make of the ramp, without saturation. It found jumps in `jumped`."""
    poisson = (np.maximum(rate, 0) / (GAIN * (SECONDS - FRAME_SECONDS))).astype(np.float32)
    read = np.full_like(poisson, 12 * (READ_NOISE / FRAME_SECONDS) ** 2 / (GROUPS**3 - GROUPS))
    error = np.sqrt(poisson + read)
    model = datamodels.ImageModel(
        data=random.normal(rate, error).astype(np.float32),
        err=error,
        dq=np.where(jumped, JUMP_DET, 0).astype(np.uint32),
        var_poisson=poisson,
        var_rnoise=read,
    )
    model.meta.bunit_data = model.meta.bunit_err = "DN/s"
    model.meta.cal_step.ramp_fit = "COMPLETE"
    return _save(model, exposure, folder / f"{exposure.name}_rate.fits")


def _save(model: Any, exposure: Exposure, path: Path) -> Path:
    exposure.describe(model.meta)
    path.parent.mkdir(parents=True, exist_ok=True)
    model.save(path)
    return path
