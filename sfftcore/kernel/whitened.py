"""The fit of `preset: best`: a chi-squared on the pixels around the sources, under priors from the data."""

from dataclasses import replace

import numpy as np

from sfftcore import sliding
from sfftcore.fourier import convolve
from sfftcore.image import Array
from sfftcore.kernel.changes import ChangeFinder, Changes
from sfftcore.kernel.fitted import Fit
from sfftcore.kernel.parameters import PARAMETERS
from sfftcore.kernel.pixels import fitted_pixels
from sfftcore.kernel.scene import Scene
from sfftcore.kernel.termpool import TermPool
from sfftcore.kernel.terms import Terms, flux_responses
from sfftcore.settings import KernelSettings
from sfftcore.sfft.evidence import Priors, solve_by_evidence
from sfftcore.sfft.kernel import Kernel, Model
from sfftcore.sfft.weighted import Equations, weighted_equations

TURNING_SAMPLES = 20  # Positions at which the kernel is read.


def fit_whitened(fit: Fit, scene: Scene, model: Model, settings: KernelSettings) -> Fit:
    """`fit` with the kernel K that minimises, together with the point sources that have changed,

        sum over pixels of ((science - K * reference - changes) / sigma)^2  +  the priors

    Each round takes its terms, its changes and `sigma` from what the last one found, and then the sizes
    of the priors from the evidence. The first starts from the identity. A number for
    `settings.regularization` fixes the kernel's priors instead.
    """
    y, x = np.nonzero(fitted_pixels(scene, settings.protect_variables))
    if not len(x):
        return replace(fit, kernel=fit.kernel.times(scene.scale))
    max_changes = PARAMETERS.max_changes if settings.protect_variables else 0
    pool, finder = TermPool.of(scene, model), ChangeFinder(scene, x, y, max_changes)
    learn = isinstance(settings.regularization, str)
    # The strength is 1 / (the frame's pixels x the prior variance of a central pixel of the kernel).
    default_strength = 1 / float(np.prod(model.basis.shape) * PARAMETERS.centre_sigma**2)
    # Of the groups' priors, as multiples of the default ones. The first two are the scale's.
    variances = np.ones(pool.group_count)
    if not learn:
        variances[2:] = default_strength / float(settings.regularization)
    # The scale's prior is centred on calibrated images, and is wide enough to hold the cores' ratio.
    scale_mean = (1 / scene.scale - 1) / PARAMETERS.scale_sigma
    variances[0] = 1 + scale_mean**2
    residual = scene.science - scene.reference
    changed, iterations = np.zeros((0, 2)), 0
    for round_number, count in enumerate(PARAMETERS.term_counts):
        terms, used = pool.best_terms(variances, count)
        changes = finder.propose(residual, changed, first_round=round_number == 0)
        sigma = _sigma(scene, residual, changes, x, y)
        equations = _equations(scene, terms, changes, sigma, x, y)
        # Term 0 is the mean scale. This centres its prior on a ratio of 1 between the epochs.
        equations.vector[0] += scale_mean / variances[0]
        posterior = solve_by_evidence(
            equations,
            _priors(terms, variances, changes, learn),
            settings.tolerance,
            settings.max_iterations,
            scene.backend,
        )
        kernel, wings = terms.kernel(posterior.coefficients[: len(terms)])
        residual = scene.science - _matched(scene, kernel, wings)
        changed = changes.positions[posterior.measured[len(terms) :] > PARAMETERS.least_measured]
        iterations += posterior.iterations
        if learn:
            learnt = posterior.variances[terms.groups]
            variances[terms.groups] = np.maximum(learnt, PARAMETERS.least_variance)
    strength = default_strength / terms.mean_variance(posterior.variances)
    flux_variance = terms.flux_variance(posterior.covariance(len(terms)), scene, x, y)
    flux_variance += pool.flux_variance(used, variances, scene)
    if scene.several_rolls:
        flux_variance += _turning_variance(replace(fit, kernel=kernel, wings=wings), scene, x, y)
    return replace(
        fit,
        kernel=kernel.times(scene.scale),
        wings=wings * scene.scale,
        flux_variance=flux_variance,
        regularization=strength if learn else float(settings.regularization),
        iterations=iterations,
        variables=len(changed),
    )


def _equations(
    scene: Scene, terms: Terms, changes: Changes, sigma: Array, x: Array, y: Array
) -> Equations:
    """Those of the kernel's `terms` and then the `changes`, on the pixels `x`, `y` with errors `sigma`."""
    xp = scene.backend.xp
    difference = scene.science[y, x] - scene.reference[y, x] - changes.halos
    every_term = [*(ring.on_pixels(scene, x, y) for ring in terms.rings), xp.asarray(changes.terms)]
    equations = weighted_equations(every_term, difference, sigma, scene.backend)
    # The reference's noise is in both the terms and the difference. Left in, it would pull the kernel
    # towards smoothing, which suits faint sources and fails bright ones.
    weights = scene.variance[y, x] / sigma**2
    expected = [ring.noise_products(scene, x, y, weights) for ring in terms.rings]
    equations.vector[: len(terms)] += xp.asarray(np.concatenate(expected))
    return equations


def _sigma(scene: Scene, residual: Array, changes: Changes, x: Array, y: Array) -> Array:
    """The errors of the pixels `x`, `y`: their noise, and the local misfit that no change explains.

    So a defect, or a core that differs from the rest, counts for about one sigma a pixel.
    """
    noise, unexplained = scene.variance[y, x], residual.copy()
    unexplained[y, x] -= changes.cores + changes.halos
    power = sliding.gaussian(unexplained**2, PARAMETERS.misfit_in_fwhm * scene.fwhm)[y, x]
    misfit = np.maximum(power - PARAMETERS.misfit_power * noise, 0)
    return np.sqrt(noise + misfit)


def _priors(terms: Terms, variances: Array, changes: Changes, learn: bool) -> Priors:
    """For the kernel's groups, which start from these `variances`, and then for each change alone."""
    counts = np.full(len(variances), PARAMETERS.kernel_pseudo_counts if learn else np.nan, float)
    counts[0] = np.nan  # The scale: one number cannot measure its own prior.
    points = len(changes.positions)
    return Priors(
        np.r_[terms.groups, len(variances) + np.arange(points)],
        np.r_[variances, changes.largest**2],
        np.r_[counts, np.full(points, PARAMETERS.change_pseudo_counts)],
    )


def _turning_variance(fit: Fit, scene: Scene, x: Array, y: Array) -> Array:
    """As `Terms.flux_variance`, for a mosaic of several rolls.

    The mirror's speckles turn with the roll, in a step that the kernel cannot follow. So around a core it
    can be wrong by its own size, taken as a mean over the pixels `x`, `y`.
    """
    step = len(x) // TURNING_SAMPLES + 1
    kernels = np.array([fit.with_wings(each) for each in fit.kernel.at(x[::step], y[::step])])
    halos = kernels * ~scene.in_core
    fluxes = scene.backend.to_host(flux_responses(halos.astype(np.float32), scene))
    variance = (fluxes**2).mean(axis=0).reshape(scene.point.shape)
    return sliding.gaussian(variance, scene.fwhm)


def _matched(scene: Scene, kernel: Kernel, wings: Array) -> Array:
    backend = scene.backend
    reference = backend.xp.asarray(scene.reference)
    return backend.to_host(kernel.apply(reference, backend) + convolve(reference, wings, backend))
