"""What an aligned epoch and a difference record of themselves, beside their pixels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

AS_LISTED = "file"  # The source of a PSF that the user gave, and that no star has changed.


@dataclass(frozen=True)
class Record:
    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        """From a file's JSON. A key that is missing or null, as NaN is there, takes its default."""
        names = (each.name for each in fields(cls))
        return cls(**{name: stored[name] for name in names if stored.get(name) is not None})


@dataclass(frozen=True)
class EpochRecord(Record):
    """Of an aligned epoch or a coadd. The defaults are those of plain arrays."""

    epoch: str = ""
    epochs: Sequence[str] = ()  # The members of a coadd.
    mjd: float | None = None
    bandpass: str = ""  # The real filter, which for a template may differ from its series'.
    band: str = ""  # sncosmo's name for it.
    channel: str = ""  # Filters of one channel share their detectors.
    rolls: Sequence[Sequence[float]] = ()
    nominal_calibration: bool = False  # Whether transparency may have changed its flux scale.
    resampled: bool = False
    astrometry: Mapping[str, Any] | None = None
    blank_sky: bool = True
    sky_level: float = 0
    sky_sigma: float | None = None
    noise: str = "error"  # The kind of noise map that it came with.
    noise_scale: float = 1  # The factor on that map.
    noise_known: bool = True  # Whether that map or blank sky tells the size of its noise.
    source_noise: bool = True  # Whether its errors hold the sources' photon noise.
    psf_source: str = AS_LISTED
    psf_stars: int = 0  # Summed over the epoch's images.
    psf_fwhm_arcsec: float | None = None
    psf_enclosed: float = 1  # The share of a point source's flux that the PSF's stamp holds.
    psf_error: float = 0.02  # Of a fitted flux: from the PSF's shape,
    psf_wing_error: float = 0  # and from its far wings.
    psf_covariance: Sequence[Sequence[float]] = ()  # Of the `psf.modes`; its sum is psf_error^2.
    psf_prior: Sequence[Sequence[float]] = ()  # The same before these sources were seen:
    psf_sources: Sequence[Sequence[float]] = ()  # x, y and the weight of each.
    psf_scatter: float = 0  # The sigma of one source's own blur.
    psf_aliasing: float = 0  # See `psf.measure.aliasing`.
    drop_pixels: float = 0  # The side of a detector pixel's image, if the frame was drizzled.
    dithers: Sequence[Sequence[float]] = ()  # Offsets at which a detector's defect repeats.
    outlier_pixels: int = 0  # Those at which one of its frames was left out.
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class DifferenceRecord(Record):
    """Of a difference or one of its tiles. The defaults are those of one without data."""

    pixels: int = 0
    sky_flux_error: float | None = None  # Of a point source on blank sky,
    sky_error: float | None = None  # and of one pixel there.
    score_sigma: float | None = None
    tail_sigma: float = 1  # The width of the score's far tail, in its quieter direction.
    white_snr_sigma: float | None = None  # The noise model's scale.
    photometric_scale: float = 1  # The kernel's sum,
    point_scale: float | None = None  # and what the fit of a point source sees of it.
    mismatch_fraction: float | None = None
    mismatch_pixels: float | None = None
    shared_change: float = 0  # The largest change of flux that alike sources have in common.
    psf_scatter: float = 0.01
    psf_blur_error: float = 0  # These three as in `PointFitter`.
    psf_aliasing: float = 0
    flux_sys_fraction: float = 0
    sources: int = 0  # The reference's sources that are strong enough to judge the subtraction,
    sources_left: int = 0  # and those of them that have not cancelled.
    dithers: Sequence[Any] = ((), ())  # The science's and the reference's, as listed or as seen.
    regions: Sequence[Mapping[str, Any]] = ()
