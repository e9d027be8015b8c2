"""Fits the matching kernel of a pair. Both presets fit the same model, each to its own loss."""

from dataclasses import replace

import numpy as np

from sfftcore import sliding, sources, stats
from sfftcore.backend import Backend, one_blas_thread
from sfftcore.image import Array, Box, Guidance, Pair
from sfftcore.kernel.crossconvolve import Filters
from sfftcore.kernel.fitted import Fit
from sfftcore.kernel.paper import SKY_CLIP_SIGMA, fit_paper
from sfftcore.kernel.parameters import PARAMETERS
from sfftcore.kernel.scene import scene_of
from sfftcore.kernel.sizes import kernel_options
from sfftcore.kernel.whitened import fit_whitened
from sfftcore.psf import measure
from sfftcore.settings import KernelSettings
from sfftcore.sfft.kernel import Kernel, Model

SOURCE_SIGMA = 5  # A peak this high in the smoothed reference counts as a source.
FEW_SOURCES = 12  # Two for each term of a quadratic scale.
SKY_CELL = 32
KERNEL_SAMPLES = 400


def fit_kernel(
    pair: Pair,
    convolved: tuple[Array, Array],
    mask: Array,
    settings: KernelSettings,
    guidance: Guidance,
    backend: Backend,
) -> Fit:
    """The kernel that matches the `convolved` reference to the `convolved` science on `mask`.

    Those are without their levels, and the kernel's background is for the images as they are.
    """
    fwhm = max(measure.fwhm(frame.psf) for frame in (pair.reference, pair.science))
    box = guidance.box or Box.of(pair.shape)
    settings = kernel_options(settings, pair.science.pixel_arcsec, fwhm, box)
    filters = Filters.of(pair, settings.cross_convolve)
    count = _count_sources(pair, convolved[0], mask)
    identity = Kernel.identity(Model.constant(int(settings.half_width), pair.shape))
    fit = Fit(identity, filters, count, count < FEW_SOURCES)
    if settings.form == "none" or not count:
        return _with_levels(fit, pair)
    model = Model.of(settings, pair.shape)
    if settings.objective == "paper":
        weights = guidance.penalty_weights
        fit = fit_paper(fit, model, pair, convolved, mask, weights, settings, backend)
        return _with_levels(_described(fit, mask, fwhm), pair)
    filters = filters.whitened(pair, backend)
    fit = replace(fit, kernel=Kernel.identity(model), filters=filters)
    with one_blas_thread():
        scene = scene_of(pair, filters, mask, max(PARAMETERS.reach, model.half_width), backend)
        fit = fit_whitened(fit, scene, model, settings)
    fit = replace(fit, kernel=_with_background(fit.kernel, convolved, pair.valid))
    return _with_levels(_described(fit, mask, fwhm), pair)


def _with_levels(fit: Fit, pair: Pair) -> Fit:
    """The fit with what the epochs' levels add to its background."""
    model, extra = fit.kernel.model, fit.kernel.extra.copy()
    extra[model.scale_terms :] += pair.offset(fit.scale) * model.background.one
    return replace(fit, kernel=replace(fit.kernel, extra=extra))


def _described(fit: Fit, mask: Array, fwhm: float) -> Fit:
    """The fit with its kernel's median sum and shift on the mask."""
    y, x = np.nonzero(mask)
    step = len(x) // KERNEL_SAMPLES + 1
    kernels = np.array([fit.with_wings(each) for each in fit.kernel.at(x[::step], y[::step])])
    # The shift comes from the phase at a frequency of a star's core, which no halo can move.
    frequency = 1 / fwhm
    shifts = np.hypot(*np.angle(_gains(kernels, frequency))) / frequency
    scale = np.median(kernels.sum(axis=(1, 2)))
    return replace(fit, scale=float(scale), offset_pixels=float(np.median(shifts)))


def _gains(kernels: Array, frequency: float) -> Array:
    """[x or y, kernel]: the complex gain of each for a wave of so many radians a pixel on that axis."""
    side = kernels.shape[-1]
    wave = np.exp(1j * frequency * (np.arange(side) - side // 2))
    return np.array([kernels.sum(axis=axis) @ wave for axis in (1, 2)])


def _with_background(kernel: Kernel, convolved: tuple[Array, Array], valid: Array) -> Kernel:
    """The kernel with its background, from the medians of science - scale x reference in cells."""
    model, (y, x) = kernel.model, np.mgrid[: valid.shape[0] : SKY_CELL, : valid.shape[1] : SKY_CELL]
    x, y = (each.ravel() + (SKY_CELL - 1) / 2 for each in (x, y))
    reference, science = (
        stats.binned(np.where(valid, image, np.nan)[::2, ::2], SKY_CELL // 2).reshape(len(x), -1)
        for image in convolved
    )
    scale = kernel.at(x, y).sum(axis=(1, 2))
    levels = stats.cell_quantile(science - scale[:, None] * reference, 0.5)
    known = np.isfinite(levels)
    middle = np.median(levels[known])
    known &= ~(abs(levels - middle) > SKY_CLIP_SIGMA * stats.robust_sigma(levels))
    terms, *_ = np.linalg.lstsq(model.background.at(x, y)[known], levels[known] - middle, 1e-3)
    extra = np.r_[kernel.extra[: model.scale_terms], terms + middle * model.background.one]
    return replace(kernel, extra=extra)


def _count_sources(pair: Pair, reference: Array, mask: Array) -> int:
    if not (mask & pair.valid).any():
        return 0
    smooth = sliding.mean(reference, 3)
    level = np.percentile(stats.sample(smooth[pair.valid]), 25)
    x, y = sources.peaks(smooth - level, SOURCE_SIGMA * pair.sky_sigma / 3, 4)
    return int(mask[y, x].sum())
