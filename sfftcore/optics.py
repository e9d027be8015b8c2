"""What an image was taken with. An image that names no telescope is taken to be JWST's."""

import math
import re
from dataclasses import dataclass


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
        number = int(match[1])
        optical = self.telescope == "HST" and number >= 200
        return number / (1000 if optical else 100)

    @property
    def beam_arcsec(self) -> float | None:
        """The wavelength over the mirror's diameter, which is about the PSF's FWHM."""
        meters = 2.4 if self.telescope == "HST" else 6.5
        return self.wavelength_um and math.degrees(self.wavelength_um * 1e-6 / meters) * 3600

    @property
    def channel(self) -> str | None:
        """NIRCam's "short" or "long" channel; None for another instrument."""
        wavelength = self.wavelength_um or 0
        if (
            self.instrument not in ("NIRCAM", "")
            or self.telescope == "HST"
            or not 0.6 < wavelength < 5.2
        ):
            return None
        return "short" if wavelength < 2.4 else "long"

    @property
    def detector_arcsec(self) -> float:
        """The size of a detector pixel."""
        wavelength = self.wavelength_um or 0
        if self.telescope == "HST":
            return 0.128 if wavelength > 0.97 else 0.05 if self.instrument == "ACS" else 0.04
        if self.instrument == "MIRI" or wavelength > 5.2:
            return 0.111
        if self.instrument == "NIRISS":
            return 0.0656
        return 0.031 if self.channel == "short" else 0.063
