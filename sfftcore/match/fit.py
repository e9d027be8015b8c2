"""Fits the matching kernel of a pair: by the paper's loss, or whitened and cross-validated."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from sfftcore import stats
from sfftcore.backend import Backend
from sfftcore.fourier import convolve
from sfftcore.image import Array, Pair
from sfftcore.match import folds
from sfftcore.match.crossconvolve import Filters, cross_convolve, fill_missing
from sfftcore.match.crossvalidate import CrossValidation
from sfftcore.match.fitted import Fit
from sfftcore.match.starfit import fit_stars
from sfftcore.match.variables import VariableFinder
from sfftcore.options import PAPER_LAMBDA, KernelOptions
from sfftcore.psf import measure
from sfftcore.sfft import normal, penalty
from sfftcore.sfft.basis import Basis
from sfftcore.sfft.kernel import Kernel, Model
from sfftcore.sfft.solver import Stop, solve

SOURCE_SIGMA = 5  # A peak this high in the smoothed reference counts as a source.
FEW_SOURCES = 12  # Two for each term of a quadratic scale.
MIN_PIXELS = 20
SKY_CLIP_SIGMA = 4
MAX_GAIN_SQUARED = 1e5  # Of decorrelation at the default floor: how much it can magnify an error.
# The whitened fit leaves little to magnify, and gains a digit every few iterations.
WHITENED_GAIN_SQUARED, WHITENED_WINDOW = 100, 3
WHITENING_FLOOR = 1e-3  # Modes that the PSFs pass less of hold more model error than signal.
FIRST_STRENGTH = 3e-3  # Where the search for the whitened fit's strength starts.


def fit_kernel(
    pair: Pair,
    filters: Filters,
    convolved: tuple[Array, Array],
    mask: Array,
    options: KernelOptions,
    backend: Backend,
    penalty_weights: Array | None = None,
) -> Fit:
    """The kernel that matches the `convolved` reference to the `convolved` science on `mask`."""
    reference, science = convolved
    sources = _count_sources(pair, reference, mask)
    identity = Kernel.identity(Model.constant(options.half_width, pair.shape))
    fit = Fit(identity, filters, sources, sources < FEW_SOURCES)
    if options.variation.form == "none" or mask.sum() < MIN_PIXELS:
        return fit
    model = Model.of(options, pair.shape)
    difference = science - reference
    spread = stats.width(difference[pair.valid])
    middle = np.median(stats.sample(difference[pair.valid]))
    sky = pair.valid & ~mask & (np.abs(difference - middle) <= SKY_CLIP_SIGMA * spread)
    # The loss that is still to gain is the sum of squares of the difference's remaining error.
    excess = (options.tolerance * pair.sky_sigma) ** 2 * int(mask.sum())
    if options.objective == "whitened":
        stop = Stop(excess / WHITENED_GAIN_SQUARED, options.max_iterations, WHITENED_WINDOW)
        return _fit_whitened(fit, model, pair, mask, sky, options, stop, backend)

    simpler = _supported(model, sources, float(pair.valid.mean()))
    fit = replace(fit, few_sources=fit.few_sources or simpler != model)
    stop = Stop(excess / MAX_GAIN_SQUARED, options.max_iterations)
    tikhonov = partial(
        penalty.tikhonov,
        simpler,
        penalize_center=options.penalize_center,
        weights=penalty_weights,
        variance=pair.sky_sigma**2,
    )
    strength = options.regularization
    if isinstance(strength, str):
        dealt = folds.deal(reference, mask, pair.sky_sigma, model.half_width)
        validation = CrossValidation(
            simpler, convolved, mask, dealt, sky, pair.reference.error, stop, backend
        )
        strength, curve = validation.choose(tikhonov, PAPER_LAMBDA)
        fit = replace(fit, curve=curve)
    matrix, vector = normal.with_sky(
        *normal.normal_equations(simpler, reference, science, mask, backend),
        normal.sky_terms(simpler, difference, sky, backend),
    )
    kernel, iterations = solve(matrix, vector, tikhonov(strength), stop, backend)
    return replace(fit, kernel=kernel, regularization=strength, iterations=iterations)


def _fit_whitened(
    fit: Fit,
    model: Model,
    pair: Pair,
    mask: Array,
    sky: Array,
    options: KernelOptions,
    stop: Stop,
    backend: Backend,
) -> Fit:
    """Least squares where the noise is white and of unit variance, as the result is judged."""
    filters = fit.filters.whitened(pair, WHITENING_FLOOR, backend)
    reference, science = map(backend.to_host, cross_convolve(*fill_missing(pair), filters, backend))
    psf = backend.xp.asarray(pair.science.psf)
    for stamp in (filters.on_science, filters.whitening):
        psf = convolve(psf, stamp, backend, pad=len(stamp) // 4)
    psf = backend.to_host(psf)
    weight = mask * folds.variance_weights(pair, reference, science, model.half_width)
    dealt = folds.deal(reference, mask, pair.sky_sigma, model.half_width)
    validation = CrossValidation(
        model, (reference, science), weight, dealt, sky, pair.reference.error, stop, backend
    )
    prior = partial(penalty.compact, model, fwhm=measure.fwhm(psf), variance=pair.sky_sigma**2)

    finder = VariableFinder(pair, (reference, science), psf, mask, backend)

    def protected(fit: Fit, strength: float) -> Fit:
        if not (options.protect_variables and validation.possible):
            return fit
        light, count, mismatch = finder.find(validation.residual(prior(strength)))
        validation.remove(light)
        return replace(fit, variables=count, mismatch=mismatch)

    strength = options.regularization
    fit = protected(fit, FIRST_STRENGTH if isinstance(strength, str) else strength)
    if isinstance(strength, str):
        strength, curve = validation.choose(prior, FIRST_STRENGTH)
        fit = replace(fit, curve=curve)
    # Again, now that the first variables no longer pull on the kernels that judge the others.
    fit = protected(fit, strength)
    kernel, iterations = validation.fit(prior(strength))
    scene, stars = finder.scene, []
    if options.star_kernels and len(scene.stars):
        matched = kernel.apply(
            backend.xp.asarray(reference), backend, near=ndimage.maximum_filter(scene.near_stars, 9)
        )
        residual = science - backend.to_host(matched) - kernel.background() - validation.removed
        stars = fit_stars(scene.stars, reference, residual, finder.pixel_variance, scene.fwhm)
    return replace(
        fit,
        kernel=kernel,
        filters=filters,
        stars=stars,
        regularization=strength,
        iterations=iterations,
    )


def _count_sources(pair: Pair, reference: Array, mask: Array) -> int:
    if not mask.any():
        return 0
    smooth = ndimage.uniform_filter(reference, 3)
    level = np.percentile(stats.sample(smooth[pair.valid]), 25)
    peaks = (smooth == ndimage.maximum_filter(smooth, 9)) & mask
    return int((smooth[peaks] - level > SOURCE_SIGMA * pair.sky_sigma / 3).sum())


def _supported(model: Model, sources: int, coverage: float) -> Model:
    """The model, with no more spatial terms than its sources can hold in place."""

    def within(basis: Basis, terms: float) -> Basis:
        simpler = [Basis.polynomial(degree, basis.shape) for degree in (2, 1)]
        fitting = (each for each in (basis, *simpler) if each.size <= min(terms, basis.size))
        return next(fitting, Basis.polynomial(0, basis.shape))

    scale = within(model.scale, sources / 2) if model.scale else None
    return replace(model, basis=within(model.basis, 2 * sources / coverage), scale=scale)
