"""What an image was taken with. Without a telescope's name it is JWST's, or HST's by its filter."""

import math
import re
from dataclasses import dataclass

from sfftcore import bandnames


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
# WFPC2's pixels and angles are those of STScI's aperture file.
CAMERAS = {
    "NIRCAM short": Camera(6.5, 0.031, 2048, 0, 0.2, 0.005),
    "NIRCAM long": Camera(6.5, 0.063, 2048, 0, 0.4, 0.006),
    "NIRISS": Camera(6.5, 0.0656, 2048, 0, 0.4, 0.006),
    "MIRI": Camera(6.5, 0.111, 1024, -4.8, 0.4, 0.03),
    "UVIS": Camera(2.4, 0.04, 4096, -45, 0.49, 0),
    "ACS": Camera(2.4, 0.05, 4096, 0, 0.49, 0),
    "WFC3 IR": Camera(2.4, 0.128, 1014, -45, 0.2, 0.015),
    "WFPC2": Camera(2.4, 0.0996, 800, -45, 0.49, 0),
    "WFPC2 PC": Camera(2.4, 0.0455, 800, -45, 0.49, 0),
}
# Where a name is over 3% from the pivot wavelength; HST's are the instrument handbooks'. That of
# F444W is STPSF's mean, for which the model was fitted.
WAVELENGTHS_UM = {
    "F150W2": 1.66,
    "F444W": 4.35,
    "F110W": 1.153,
    "F160W": 1.537,
    "F200LP": 0.497,
    "F225W": 0.237,
    "F300X": 0.282,
    "F350LP": 0.587,
    "F475X": 0.494,
    "F555W": 0.533,
    "F600LP": 0.747,
    "F850LP": 0.91,
}


@dataclass(frozen=True)
class Optics:
    telescope: str
    instrument: str
    filter: str
    detector: str = ""  # As in `Description`.
    pivot_um: float | None = None  # Of the filter, where the header gives it.

    @property
    def is_hst(self) -> bool:
        if self.telescope or self.instrument:
            return self.telescope == "HST"
        return any(bandnames.built_in(c, self.filter.lower()) for c in ("ACS", "UVIS", "WFC3 IR"))

    @property
    def wavelength_um(self) -> float | None:
        """The filter's pivot, or None for an instrument or a filter that has no model."""
        modelled = self.telescope in ("JWST", "")
        if self.is_hst:
            modelled = self.instrument in ("ACS", "WFC3", "WFPC2", "")
        if not modelled:
            return None
        known = self.pivot_um or WAVELENGTHS_UM.get(self.filter)
        match = re.fullmatch(r"F[QR]?(\d{3,4})(W2|W|M|N|C|LP|X)", self.filter)
        if known or match is None:
            return known
        # HST's optical filters are named in nanometres, and the others in hundredths of a micron.
        optical = self.is_hst and (int(match[1]) >= 200 or self.instrument == "WFPC2")
        return int(match[1]) / (1000 if optical else 100)

    @property
    def channel(self) -> str:
        """A key of `CAMERAS`, or the instrument's name if it has none. Its filters share detectors."""
        wavelength = self.wavelength_um
        if wavelength is None:
            return self.instrument
        if self.instrument == "WFPC2":
            return "WFPC2 PC" if self.detector == "1" else "WFPC2"
        if self.is_hst:
            return "ACS" if self.instrument == "ACS" else "WFC3 IR" if wavelength > 0.97 else "UVIS"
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

    @property
    def sncosmo_band(self) -> str:
        """sncosmo's name of the bandpass, or else `instrument::filter`, for the user to register."""
        name = self.filter.lower()
        if bandnames.SELF_EXPLAINING.fullmatch(name):
            return name
        camera = re.sub(" short| long", "", self.channel)
        owner = re.sub(r"\W+", "-", self.instrument or camera or self.telescope).lower()
        return bandnames.built_in(camera, name) or f"{owner or 'unknown'}::{name}"

    @property
    def sncosmo_knows(self) -> bool:
        """Whether sncosmo has the curve of `sncosmo_band` built in."""
        name = self.sncosmo_band
        return "::" not in name or bool(bandnames.SELF_EXPLAINING.fullmatch(name))
