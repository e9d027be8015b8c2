"""What an image was taken with. An image that names no telescope is taken to be JWST's."""

import math
import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Camera:
    """The facts of one imaging channel that a PSF model needs."""

    mirror_m: float
    pixel_arcsec: float
    side: int  # Of one detector, in pixels.
    pupil_deg: float  # The pupil's counter-clockwise turn on the detector.
    diffusion: float  # Gaussian sigma in pixels: charge diffusion, with the pointing's jitter.
    coupling: float  # The share of a pixel's signal that each of its four neighbours shows.


# The diffusion of NIRCam and UVIS is fitted by benchmarks/psfmodel.py; the other channels take
# that of the most similar detector. MIRI's pupil angle is STPSF's, and ACS's is Tiny Tim's.
CAMERAS = {
    "NIRCAM short": Camera(6.5, 0.031, 2048, 0, 0.17, 0.005),
    "NIRCAM long": Camera(6.5, 0.063, 2048, 0, 0.39, 0.006),
    "NIRISS": Camera(6.5, 0.0656, 2048, 0, 0.39, 0.006),
    "MIRI": Camera(6.5, 0.111, 1024, -4.8, 0.39, 0.03),
    "UVIS": Camera(2.4, 0.04, 4096, 45, 0.49, 0),
    "ACS": Camera(2.4, 0.05, 4096, 0, 0.49, 0),
    "WFC3 IR": Camera(2.4, 0.128, 1014, 45, 0.17, 0.015),
}


@dataclass(frozen=True)
class Optics:
    telescope: str
    instrument: str
    filter: str

    @property
    def wavelength_um(self) -> float | None:
        """From the filter's name, or None for a telescope or name that has no model."""
        match = re.fullmatch(r"F(\d{3,4})(W2|W|M|N|C|LP|X)", self.filter)
        if match is None or self.telescope not in ("JWST", "HST", ""):
            return None
        if self.filter == "F444W":
            return 4.35  # STPSF's mean. In the other filters the name is within 1% of it.
        number = int(match[1])
        optical = self.telescope == "HST" and number >= 200
        return number / (1000 if optical else 100)

    @property
    def channel(self) -> str:
        """A key of `CAMERAS`, or the instrument's name if it has none. Its filters share detectors."""
        wavelength = self.wavelength_um
        if wavelength is None:
            return self.instrument
        if self.telescope == "HST":
            return "WFC3 IR" if wavelength > 0.97 else "ACS" if self.instrument == "ACS" else "UVIS"
        if self.instrument == "MIRI" or wavelength > 5.2:
            return "MIRI"
        if self.instrument == "NIRISS":
            return "NIRISS"
        return "NIRCAM short" if wavelength < 2.4 else "NIRCAM long"

    @property
    def camera(self) -> Camera | None:
        return CAMERAS[self.channel] if self.wavelength_um else None

    @property
    def beam_arcsec(self) -> float | None:
        """The wavelength over the mirror's diameter, which is about the PSF's FWHM."""
        if not (self.camera and self.wavelength_um):
            return None
        return math.degrees(self.wavelength_um * 1e-6 / self.camera.mirror_m) * 3600

    @property
    def detector_arcsec(self) -> float:
        return (self.camera or CAMERAS["NIRCAM long"]).pixel_arcsec
