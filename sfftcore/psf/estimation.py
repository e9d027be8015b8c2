"""The PSF of one image: a prior from its file or the telescope's model, updated by its sources."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.image import Array, Box, Sectioned, add_stamp
from sfftcore.observation import Description
from sfftcore.psf import build, measure, prior, refine, stars
from sfftcore.psf.modes import Modes
from sfftcore.psf.posterior import Prior, locus_of, measure_widths, posterior
from sfftcore.psf.transform import regrid
from sfftcore.psfmap import PsfMap, mesh_points
from sfftcore.settings import PsfSettings

MIN_STARS = 3  # So many give a PSF without a model.
NOTABLE = 0.02  # An error that would show in a published flux.
# What an epoch of several images takes as their weighted mean.
AVERAGED = "enclosed", "covariance", "prior_covariance", "scatter", "wing_error", "aliasing"


@dataclass(frozen=True)
class ImagePsf:
    psfs: PsfMap
    source: str
    enclosed: float  # The share of a point source's flux that the stamp holds.
    covariance: Array  # Of the blur and the halos. Transients can lower it.
    prior_covariance: Array  # The same before the image's sources were seen.
    scatter: float  # Of one source's own blur.
    wing_error: float  # Of a flux, from the far halo, which few sources can show.
    aliasing: float
    warnings: list[str]
    # A row for each source that has corrected it: x, y, its chance to be a star, and its significance.
    stars: Array

    @property
    def star_count(self) -> int:
        return round(self.stars[:, 2].sum())

    @property
    def star_weights(self) -> Array:
        """Rows of x, y and how much each source has told: its chance times its significance squared."""
        x, y, chances, significance = self.stars.T
        return np.column_stack([x, y, chances * significance**2])

    def onto(self, own: Grid, grid: Grid, resampled: bool) -> "ImagePsf":
        """The same on the pixels of the field's `grid`."""
        stamps, weights = self.psfs.stamps, self.psfs.weights
        if resampled:
            axes, mean = own.axes_of(grid), self.psfs.mean
            # About the mean, because `regrid` gives unit sums and a change of the PSF has none.
            sums = stamps.sum(axis=(1, 2))[:, None, None]
            base, *moved = (
                regrid(mean + each, np.eye(2), axes, average=True)
                for each in (0, *(stamps - sums * mean))
            )
            stamps = np.array(moved) + (sums - 1) * base
        if weights[0].size > 1:
            x, y = own.pixels(*grid.sky(*mesh_points(grid.shape)))
            weights = self.psfs.weights_at(np.nan_to_num(x), np.nan_to_num(y))
        x, y, *others = self.stars.T
        on_grid = np.column_stack([*grid.pixels(*own.sky(x, y)), *others])
        return replace(self, psfs=PsfMap(stamps, weights), stars=on_grid)


def estimate_psf(
    image: Sectioned,
    metadata: Description,
    listed: build.Listed | None,
    context: Array | None,
    catalog: Array,
    settings: PsfSettings,
) -> ImagePsf:
    """`image` has no sky, `catalog` holds its sources, and `context` is as for `starting_psfs`."""
    built = build.starting_psfs(listed, metadata, context)
    if built is None:
        built = _moffat_for(image, metadata, catalog)
        psf_prior = prior.of_unknown(built.psfs.mean)
        start = replace(_before_sources(built, psf_prior), wing_error=prior.UNKNOWN_WINGS)
    elif listed:
        modelled = build.starting_psfs(None, metadata, context) if settings.refine else None
        psf_prior = prior.of_file(built.psfs.mean, modelled.psfs.mean if modelled else None)
        start = _before_sources(built, psf_prior)
        if not settings.extrapolate:
            start = _not_extrapolated(start, listed, metadata)
    else:
        psf_prior = prior.of_model(built.psfs.mean, metadata.optics, metadata.grid.pixel_arcsec)
        start = _before_sources(built, psf_prior)
    corrected = settings.refine if listed else settings.source != "model" or not start.source
    if not corrected:
        return start

    result = _updated(start, psf_prior, image, catalog)
    if not listed and settings.source == "stars" and result.star_count < MIN_STARS:
        raise InputError(
            f'"{metadata.name}" has fewer than {MIN_STARS} clean stars to build a PSF from. '
            "Give one in the epoch list's psf column."
        )
    warnings = list(start.warnings)
    broadening = measure.fwhm(result.psfs.mean) / measure.fwhm(start.psfs.mean) - 1
    if listed and abs(broadening) > 3 * prior.FILE_ERROR:
        warnings.append(
            f'The sources in "{metadata.name}" are {abs(broadening):.0%} '
            f"{'broader' if broadening > 0 else 'sharper'} than the listed PSF, so it was corrected to "
            "match them. Set psf.refine to false to take the file as it is."
        )
    if not start.source and result.star_count < MIN_STARS:
        warnings.append(
            f'"{metadata.name}" has no PSF model and too few stars, so its sources only bound the '
            "PSF's width. Bright transients measure it too. If flux_sys stays large, list a psf."
        )
    return replace(result, source=result.source or "compact sources", warnings=warnings)


def _before_sources(built: build.Start, psf_prior: Prior) -> ImagePsf:
    return ImagePsf(
        built.psfs,
        built.origin,
        built.enclosed,
        covariance=psf_prior.covariance,
        prior_covariance=psf_prior.whole_covariance,
        scatter=psf_prior.scatter,
        wing_error=prior.wing_error(built.psfs.mean, built.enclosed),
        aliasing=measure.aliasing(built.psfs.mean),
        warnings=[],
        stars=np.zeros((0, 4)),
    )


def _moffat_for(image: Sectioned, metadata: Description, catalog: Array) -> build.Start:
    """The start for an unknown telescope.

    The modes change a PSF only a little, so it has the likeliest width already. It is only the yardstick
    of the sources' widths: `prior.of_unknown` is in pixels, and the same for any yardstick.
    """
    if not len(catalog):
        raise InputError(
            f'"{metadata.name}" has no source to estimate a PSF from, and its telescope has no '
            "model. Give one in the epoch list's psf column."
        )
    fwhm = 2 * stars.smallest_radius(catalog)
    rough = prior.moffat(fwhm)
    sources, _ = stars.compact_sources(image, catalog, PsfMap.constant(rough))
    modes, psf_prior = Modes(rough), prior.of_unknown(rough)
    widths = measure_widths(sources, modes, psf_prior)
    locus = locus_of(widths, sources, modes, psf_prior)
    psf = prior.moffat(fwhm * np.exp(locus.mean))
    return build.Start(PsfMap.constant(psf), "", measure.enclosed_fraction(psf))


def _not_extrapolated(start: ImagePsf, listed: build.Listed, metadata: Description) -> ImagePsf:
    """A listed PSF that holds the share of the light which its sum tells, or else all of it."""
    if stated := _stated_share(listed, metadata):
        return replace(start, enclosed=stated)
    outside = 1 - start.enclosed
    warning = (
        f"The PSF's sum does not tell the light outside its stamp, which its wings put at "
        f"{outside:.0%}. Set psf.extrapolate to add it to the fluxes."
    )
    wing_error = max(start.wing_error, outside)
    return replace(
        start, enclosed=1, wing_error=wing_error, warnings=[warning] * (outside > NOTABLE)
    )


def _updated(start: ImagePsf, psf_prior: Prior, image: Sectioned, catalog: Array) -> ImagePsf:
    """The `start` with the modes that the image's sources show. A Moffat profile gets their pixels too."""
    modes = Modes(start.psfs.mean)
    sources, rows = stars.compact_sources(image, catalog, start.psfs)
    estimate = posterior(sources, modes, psf_prior)
    stamps = modes.applied(start.psfs.stamps, estimate.amounts)
    kept = replace(start.psfs, stamps=stamps).mean.sum()  # A halo takes light off the stamp.
    used = estimate.used
    # A model or a file has its own fine structure, which a few noisy sources would only spoil.
    if len(used) and not start.source:
        spectra = sources.stamps[used].spectra()
        error = np.sqrt(start.covariance.sum())
        patch = refine.stacked_residuals(
            spectra, estimate.chances[used], modes, estimate.amounts, error
        )
        (moffat,) = stamps
        add_stamp(moffat, patch, Box.around(len(moffat) // 2, len(moffat) // 2, len(patch) // 2))
    psfs = replace(start.psfs, stamps=stamps)
    result = replace(
        start,
        psfs=replace(psfs, stamps=stamps / psfs.mean.sum()),
        enclosed=min(start.enclosed * kept, 1),
        covariance=estimate.covariance,
        scatter=estimate.scatter,
        aliasing=measure.aliasing(psfs.mean),
        stars=np.column_stack([rows["x"], rows["y"], estimate.chances, rows["peak"]])[used],
    )
    count = result.star_count
    names = start.source, f"{count} star{'s' * (count > 1)}" * (count > 0)
    return replace(result, source=" + ".join(filter(None, names)))


def _stated_share(listed: build.Listed, metadata: Description) -> float | None:
    """The share of the light on the stamp, if the file's sum tells it."""
    total = listed.total
    if listed.scale_arcsec or listed.oversampling:
        ratio = listed.oversampling or metadata.grid.pixel_arcsec / (listed.scale_arcsec or 1)
        total /= ratio**2 if total > 0.5 * ratio**2 > 1 else 1
    return measure.stated_fraction(listed.stamps.mean(axis=0), total)


def combined(parts: list[ImagePsf], shares: Array) -> ImagePsf:
    """For an epoch of several images, each with these shares of the weight on the grid's mesh."""
    if len(parts) == 1:
        return replace(parts[0], psfs=parts[0].psfs.compressed())
    radius = max(part.psfs.stamps.shape[-1] for part in parts) // 2
    stamps = [measure.core(stamp, radius) for part in parts for stamp in part.psfs.stamps]
    weights = [part.psfs.weights * share for part, share in zip(parts, shares, strict=True)]
    means: dict[str, Any] = {
        key: np.average([getattr(part, key) for part in parts], 0, shares.mean(axis=(1, 2)))
        for key in AVERAGED
    }
    return ImagePsf(
        PsfMap(np.array(stamps), np.concatenate(weights)).compressed(),
        "; ".join(dict.fromkeys(part.source for part in parts)),
        stars=np.concatenate([part.stars for part in parts]),
        warnings=[text for part in parts for text in part.warnings],
        **means,
    )
