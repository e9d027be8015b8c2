"""The PSF of one image: from its file or the model, and corrected by its stars."""

from dataclasses import dataclass, replace

import numpy as np

from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.image import Array, Sectioned
from sfftcore.observation import Description
from sfftcore.options import Settings
from sfftcore.psf import build, measure, refine, spikes, stars
from sfftcore.psf.modes import Modes
from sfftcore.psf.transform import regrid
from sfftcore.psfmap import PsfMap, mesh_points

# The 1-sigma flux error of a PSF that no star has checked. NIRCam's is the model's rms against the
# in-flight PSFs, with as much again for another reduction's drizzling.
NIRCAM_MODEL_ERROR, MODEL_ERROR, FILE_ERROR, GUESS_ERROR = 0.025, 0.05, 0.02, 0.2
WING_ERROR = (
    0.3  # Of the light that is taken to lie outside the stamp, or further out than stars show.
)
NOTABLE_WINGS = 0.02  # Light missing from a stamp that would show in a published flux.
SHOWN_IN_FWHM = 8


@dataclass(frozen=True)
class Focus:
    psfs: PsfMap
    source: str
    enclosed: float  # The share of a point source's flux that the stamp holds.
    error: float  # Of a fitted flux, from the PSF's shape. Bright transients can lower it.
    wing_error: float  # The same from its outer wings, which they cannot.
    warnings: list[str]

    def onto(self, own: Grid, grid: Grid, resampled: bool) -> "Focus":
        stamps, weights = self.psfs.stamps, self.psfs.weights
        if resampled:
            mean = np.tensordot(weights.mean(axis=(1, 2)), stamps, 1)
            base = regrid(mean, np.eye(2), own.axes_of(grid), average=True)
            # About the mean, because `regrid` gives unit sums and a change of the PSF has none.
            sums = stamps.sum(axis=(1, 2))[:, None, None]
            moved = [
                regrid(mean + s, np.eye(2), own.axes_of(grid), average=True)
                for s in stamps - sums * mean
            ]
            stamps = np.array(moved) + (sums - 1) * base
        if weights[0].size > 1:
            x, y = own.pixels(*grid.sky(*mesh_points(grid.shape)))
            weights = self.psfs.weights_at(np.nan_to_num(x), np.nan_to_num(y))
        return replace(self, psfs=PsfMap(stamps, weights))


def focus(
    image: Sectioned,
    about: Description,
    listed: build.Listed | None,
    context: Array | None,
    catalog: Array,
    settings: Settings,
) -> Focus:
    """`image` has no sky, and `catalog` holds its sources."""
    psfs, source = build.starting_psfs(listed, about, context)
    warnings, source_setting = list[str](), settings["source"]
    fwhm = measure.fwhm(psfs.at(0, 0)) if psfs else None
    use_stars = settings["refine"] if listed else source_setting != "model"
    sources = stars.compact(catalog, fwhm) if use_stars else catalog[:0]
    if listed:
        error = FILE_ERROR
        enclosed = _listed_share(psfs, listed, about, settings["extrapolate"], warnings)
    elif psfs:
        error = NIRCAM_MODEL_ERROR if about.optics.channel.startswith("NIRCAM") else MODEL_ERROR
        enclosed = measure.enclosed_fraction(psfs.at(0, 0))
    elif len(sources) or len(catalog):
        sources = sources if len(sources) else catalog[:0]
        psfs = PsfMap.constant(stars.moffat(sources if len(sources) else catalog))
        error, enclosed = GUESS_ERROR, 1.0
    if psfs is None:
        raise InputError(
            f'"{about.name}" has no source to estimate a PSF from, and its telescope has no model. '
            "Give one in the epoch list's psf column."
        )
    modes = Modes(psfs.at(0, 0))
    found = stars.find_stars(psfs, modes, image, sources)
    if len(found) < stars.MIN_STARS and source != "pupil model":
        found = []  # A lone source may be a galaxy's nucleus. It can only beat our own model.
    if len(found) < stars.MIN_STARS and not listed and source_setting == "stars":
        raise InputError(
            f'"{about.name}" has fewer than {stars.MIN_STARS} clean stars to build a PSF from. '
            "Give one in the epoch list's psf column."
        )
    if found and len(psfs.stamps) == len(about.rolls) > 1 and psfs.weights[0].size == 1:
        psfs = spikes.roll_shares(psfs, modes.fwhm, found, image, about.grid.shape)
    if refined := found and refine.refine(psfs, modes, found, image, error, bool(listed)):
        psfs, enclosed, error = (
            refined.psfs,
            min(enclosed * refined.kept, 1),
            refined.error,
        )
        if source and not listed:
            psfs, enclosed = _with_wings(psfs, enclosed, modes.fwhm, found, image)
        source = " + ".join(filter(None, (source, f"{len(found)} star{'s' if found[1:] else ''}")))
    if not source:
        source = "compact sources"
        warnings.append(
            f'"{about.name}" has no PSF model and too few stars, so its PSF is estimated from its '
            "most compact sources. Fluxes are uncertain; list a psf to mend that."
        )
    central = psfs.at(0, 0)
    unseen = 1 - enclosed * central[measure.radii(central.shape) < SHOWN_IN_FWHM * modes.fwhm].sum()
    wing_error = WING_ERROR * (1 - enclosed if listed else unseen / 2)
    return Focus(psfs, source, enclosed, error, wing_error, warnings)


def _with_wings(
    psfs: PsfMap, enclosed: float, fwhm: float, found: list[stars.Star], image: Sectioned
) -> tuple[PsfMap, float]:
    edges, reach = spikes.wing_reach(psfs, fwhm, found, image)
    factor = np.interp(measure.radii(psfs.stamps.shape[1:]), [edges[0] - fwhm, *edges], [1, *reach])
    held = float((psfs.at(found[0].x, found[0].y) * factor).sum())
    share = enclosed * held / (enclosed * held + (1 - enclosed) * factor[0, 0])
    return replace(psfs, stamps=psfs.stamps * factor / held), share


def _listed_share(
    psfs: PsfMap | None,
    listed: build.Listed,
    about: Description,
    extrapolate: bool,
    warnings: list[str],
) -> float:
    assert psfs is not None
    by_wings = measure.enclosed_fraction(psfs.at(0, 0))
    if extrapolate:
        return by_wings
    total = listed.total
    if listed.scale_arcsec or listed.oversampling:
        ratio = listed.oversampling or about.grid.pixel_arcsec / (listed.scale_arcsec or 1)
        total /= ratio**2 if total > 0.5 * ratio**2 > 1 else 1
    stated = measure.stated_fraction(listed.stamps.mean(axis=0), total)
    if stated is None and by_wings < 1 - NOTABLE_WINGS:
        warnings.append(
            f"The PSF's sum does not tell the light outside its stamp, which its wings put at "
            f"{1 - by_wings:.0%}. Set psf.extrapolate to add it to the fluxes."
        )
    return stated or 1.0


def combined(parts: list[Focus], shares: Array) -> Focus:
    """For an epoch of several images, each with these shares of the weight on the grid's mesh."""
    if len(parts) == 1:
        return replace(parts[0], psfs=parts[0].psfs.compressed())
    radius = max(part.psfs.stamps.shape[-1] for part in parts) // 2
    stamps = [measure.core(stamp, radius) for part in parts for stamp in part.psfs.stamps]
    weights = np.concatenate(
        [p.psfs.weights * share for p, share in zip(parts, shares, strict=True)]
    )
    enclosed, error, wing_error = (
        float(np.average([getattr(part, key) for part in parts], weights=shares.mean(axis=(1, 2))))
        for key in ("enclosed", "error", "wing_error")
    )
    return Focus(
        PsfMap(np.array(stamps), weights).compressed(),
        "; ".join(dict.fromkeys(part.source for part in parts)),
        enclosed,
        error,
        wing_error,
        [text for part in parts for text in part.warnings],
    )
