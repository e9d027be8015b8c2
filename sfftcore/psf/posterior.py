"""The one estimate of the PSF: a prior on its modes, updated by the sources that may be points.

An epoch's compact sources update it first, and then the transients of a difference do. Their cores give
the PSF's width and tell which are points (`locus`), and the whole stamps of those give the rest of its
shape (`refine`). The result is the mean over both answers to whether any source is a point at all. So it
follows the data smoothly, and its error holds that doubt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from sfftcore.image import Array
from sfftcore.psf import refine
from sfftcore.psf.likeness import likeness
from sfftcore.psf.locus import SIZE_SPREAD, Belief, Branch, Locus, find_locus
from sfftcore.psf.modes import COUNT, SMOOTH, Modes, blur_of, width_of
from sfftcore.psf.stampfit import Stamps, fit_stamps

CORE_IN_FWHM = 5  # The radius on which a width is measured. Most neighbours lie further out.
STAMP_IN_FWHM = 12  # The radius on which the halos are.
MAX_SOURCES = 60  # The brightest. More would add time, and little else.
MIN_CHANCE = (
    0.01  # A source that is less surely a point has next to no weight, and is not fitted again.
)
# The shares of points that a list may have: an image's, in three kinds of field; and a difference's.
STAR_SHARES, TRANSIENT_SHARES = (0.03, 0.2, 0.8), (0.98,)


@dataclass(frozen=True)
class Prior:
    covariance: Array  # Of the blur and the two halos. Its sum is the variance of a fitted flux.
    scatter: float  # The sigma of one point's own blur.
    # Other accounts of the PSF's width than that it is right within `covariance`.
    rivals: Sequence[Belief] = ()

    def beliefs(self, modes: Modes) -> list[Belief]:
        sigma = np.sqrt(modes.as_blur @ self.covariance @ modes.as_blur)
        return [Belief(0, sigma, 1 - sum(each.weight for each in self.rivals)), *self.rivals]


@dataclass(frozen=True)
class Sources:
    """Compact sources, the brightest first."""

    stamps: Stamps
    places: Array  # [x or y, source], from -1 to 1 across the frame.
    significance: Array
    galaxies: bool  # Whether there may be any among them.
    on_sky: Array | float = (
        1  # The chance that each is no artefact, by all that is known but its shape.
    )
    host_error: Array | float = 0  # The share of each one's flux that a host may have added.


@dataclass(frozen=True)
class Posterior:
    amounts: Array  # Of the modes.
    covariance: Array  # As in `Prior`.
    scatter: float
    chances: Array  # That each source is a point.


def locus_of(sources: Sources, modes: Modes, prior: Prior) -> Locus:
    """The PSF's width, and which of the sources are points."""
    beliefs, shares = prior.beliefs(modes), STAR_SHARES if sources.galaxies else TRANSIENT_SHARES
    if not len(sources.significance):
        none = np.zeros(0)
        return find_locus(none, none, none, none, beliefs, shares)
    cores = sources.stamps.spectra(int(CORE_IN_FWHM * modes.fwhm))
    fit = fit_stamps(cores, 1.0, modes.on(cores.size)[0])
    width, error = width_of(fit.blur), fit.blur_error / fit.stretch
    allowed = np.hypot(3 * prior.scatter, np.sqrt(prior.covariance.sum()))
    credence = sources.on_sky * likeness(
        fit, sources.significance, modes, allowed, sources.galaxies
    )
    # Towards the least width that a PSF can have, a source is ever more likely a defect.
    credence *= expit((width - max(each.least for each in beliefs)) / SIZE_SPREAD)
    sigma = np.sqrt(error**2 + prior.scatter**2 + sources.host_error**2)

    rest = credence, sources.significance, beliefs, shares
    rough = find_locus(width, np.hypot(sigma, SIZE_SPREAD / 2), *rest)
    trend = _trend(width, rough.chances / sigma**2, sources.places, prior.scatter)
    return find_locus(width - trend, sigma, *rest)


def _trend(width: Array, weights: Array, places: Array, scatter: float) -> Array:
    """How the points' widths change across the frame: a quadratic, with terms of about `scatter`."""
    x, y = places
    terms = np.array([x, y, x * y, x**2, y**2])
    weights = weights + np.finfo(float).eps
    terms -= np.average(terms, 1, weights, keepdims=True)
    normal = (terms * weights) @ terms.T + np.eye(len(terms)) / scatter**2
    return np.linalg.solve(normal, (terms * weights) @ width) @ terms


def posterior(sources: Sources, modes: Modes, prior: Prior) -> Posterior:
    """The mean and the covariance of the modes, given the sources."""
    locus = locus_of(sources, modes, prior)
    chance = locus.points.chance
    bounded = _bounded(prior, locus.rest, modes, locus.chances)
    chosen = np.flatnonzero(locus.chances > MIN_CHANCE)
    if not len(chosen):
        return bounded

    spectra = sources.stamps[chosen].spectra()
    host_error = np.broadcast_to(sources.host_error, locus.chances.shape)[chosen]
    start = np.eye(COUNT)[0] * blur_of(locus.points.mean)
    amounts, covariance, scatter = refine.update(
        spectra,
        locus.chances[chosen] / chance,
        host_error,
        modes,
        prior.covariance,
        prior.scatter,
        start,
    )

    step = amounts - bounded.amounts
    smooth_step = np.r_[width_of(amounts[0]) - width_of(bounded.amounts[0]), step[1:SMOOTH]]
    doubt = chance * (1 - chance) * np.outer(smooth_step, smooth_step)
    return replace(
        bounded,
        amounts=bounded.amounts + chance * step,
        covariance=chance * covariance + (1 - chance) * bounded.covariance + doubt,
        scatter=chance * scatter + (1 - chance) * prior.scatter,
    )


def _bounded(prior: Prior, width: Branch, modes: Modes, chances: Array) -> Posterior:
    """The prior with the blur that gives its width this mean and variance."""
    covariance = prior.covariance.copy()
    added = width.variance - modes.as_blur @ covariance @ modes.as_blur
    covariance[0, 0] = max(covariance[0, 0] + added, min(covariance[0, 0], width.variance))
    return Posterior(np.eye(COUNT)[0] * blur_of(width.mean), covariance, prior.scatter, chances)
