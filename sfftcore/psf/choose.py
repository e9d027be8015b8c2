"""The PSF that an image starts from, and the share of the light that it holds."""

from dataclasses import dataclass

from sfftcore.image import Array
from sfftcore.observation import Description
from sfftcore.psf import build, measure, model

NOTABLE_WINGS = 0.02  # Light missing from a stamp that would show in a published flux.


@dataclass(frozen=True)
class Listed:
    """A PSF from the epoch list."""

    stamp: Array  # Of unit sum.
    total: float  # Its sum in the file.
    scale_arcsec: float | None
    from_stpsf: bool
    detector_arcsec: float | None  # The detector pixel whose response an STPSF plane still lacks.
    frame: str | None = None


def starting_psf(listed: Listed | None, about: Description) -> tuple[Array | None, str]:
    """The PSF on the image's own pixels, and where it came from."""
    axes, optics = about.grid.axes, about.optics
    if listed and listed.frame == "image":
        return build.from_image_frame(listed.stamp, listed.scale_arcsec, axes), "file"
    if listed:
        stamp, scale, origin = listed.stamp, listed.scale_arcsec or about.grid.pixel_arcsec, "file"
        detector, pixfrac = listed.detector_arcsec, about.pixfrac if listed.from_stpsf else None
    elif optics.wavelength_um is None:
        return None, ""
    else:
        from_stpsf = model.stpsf_psf(optics)
        stamp, scale = from_stpsf or model.diffraction_psf(optics)
        origin = "stpsf" if from_stpsf else "pupil model"
        detector, pixfrac = optics.detector_arcsec, about.pixfrac
    return build.from_detector_frame(stamp, scale, detector, axes, about.rolls, pixfrac), origin


def enclosed(psf: Array, listed: Listed | None, extrapolate: bool, warnings: list[str]) -> float:
    """The share of a point source's flux that the PSF's stamp holds."""
    by_wings = measure.enclosed_fraction(psf)
    if extrapolate or listed is None:
        return by_wings
    stated = measure.stated_fraction(listed.stamp, listed.total)
    if stated is None and by_wings < 1 - NOTABLE_WINGS:
        warnings.append(
            f"The PSF's sum does not tell the light outside its stamp, which its wings put at "
            f"{1 - by_wings:.0%}. Set psf.extrapolate to add it to the fluxes."
        )
    return stated or 1.0
