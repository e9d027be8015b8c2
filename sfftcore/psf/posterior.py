"""The one estimate of the PSF: a prior on its modes, updated by the sources that may be points.

An epoch's compact sources update it first, and then the transients of a difference do. Their cores give
the PSF's width and tell which are points (`locus`), and the whole stamps of those give the rest of its
shape (`refine`). The result is the mean over both answers to whether they are points at all. So it
follows the data smoothly, and its error holds that doubt.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sfftcore import stats
from sfftcore.image import Array
from sfftcore.psf import refine
from sfftcore.psf.likeness import RARE, likeness
from sfftcore.psf.locus import SIZE_SPREAD, Belief, Branch, Locus, Widths, find_locus
from sfftcore.psf.modes import COUNT, SMOOTH, Modes, blur_of, width_of
from sfftcore.psf.stampfit import CORE_IN_FWHM, Stamps, fit_stamps

MAX_SOURCES = 60  # The brightest. More would add time, and little else.
STAR_SHARES = 0.03, 0.2, 0.8  # Of an image's compact sources, in three kinds of field.


@dataclass(frozen=True)
class Prior:
    covariance: Array  # Of the blur and the two halos. Its sum is the variance of a fitted flux.
    scatter: float  # The sigma of one point's own blur.
    # Other accounts of the PSF's width than that it is right within `covariance`.
    rivals: Sequence[Belief] = ()

    def beliefs(self, modes: Modes) -> list[Belief]:
        weight = 1 - sum(each.weight for each in self.rivals)
        return [Belief(0, modes.blur_error(self.covariance), weight), *self.rivals]


@dataclass(frozen=True)
class Sources:
    """Compact sources, the brightest first."""

    stamps: Stamps
    places: Array  # [x or y, source], from -1 to 1 across the frame.
    significance: Array
    on_sky: Array  # The chance that each is no artefact, by all that is known but its shape.
    host_error: Array  # The share of each one's flux that a host may have added.
    galaxies: bool  # Whether there may be any among them. Else nearly all are points.


@dataclass(frozen=True)
class Posterior:
    amounts: Array  # Of the modes.
    covariance: Array  # These two as in `Prior`.
    scatter: float
    chances: Array  # That each source is a point.

    @property
    def used(self) -> Array:
        """The sources that have more than next to no weight."""
        return np.flatnonzero(self.chances > RARE)


def posterior(sources: Sources, modes: Modes, prior: Prior) -> Posterior:
    """The mean and the covariance of the modes, given the sources."""
    widths = measure_widths(sources, modes, prior)
    locus = locus_of(widths, sources, modes, prior)
    without = _without_points(prior, locus.rest, modes, locus.chances)
    used, chance = without.used, locus.points.chance
    if not len(used):
        return without

    scatter = _scatter(widths, locus.chances / chance, prior.scatter)
    points = refine.Points(
        sources.stamps[used].spectra(),
        locus.chances[used] / chance,
        sources.host_error[used],
        scatter,
        on_hosts=sources.galaxies,
    )
    start = np.eye(COUNT)[0] * blur_of(locus.points.mean)
    amounts, covariance = refine.update(points, modes, prior.covariance, start)

    change = amounts - without.amounts
    apart = np.r_[width_of(amounts[0]) - locus.rest.mean, change[1:SMOOTH]]
    within = chance * covariance + (1 - chance) * without.covariance
    between = chance * (1 - chance) * np.outer(apart, apart)
    scatter = chance * scatter + (1 - chance) * prior.scatter
    return Posterior(without.amounts + chance * change, within + between, scatter, locus.chances)


def measure_widths(sources: Sources, modes: Modes, prior: Prior) -> Widths:
    """From the sources' cores. They are measured against the prior's PSF, never one fitted to them."""
    if not len(sources.significance):
        return Widths(*np.zeros((4, 0)))
    cores = sources.stamps.spectra(int(CORE_IN_FWHM * modes.fwhm))
    fit = fit_stamps(cores, 1.0, modes.on(cores.size)[0])
    width = width_of(fit.blur)
    error = np.hypot(fit.blur_error / fit.stretch, sources.host_error)
    allowed = np.hypot(3 * prior.scatter, np.sqrt(prior.covariance.sum()))
    alike = likeness(fit, sources.significance, modes, allowed, sources.galaxies)
    # Towards the least width that a PSF can have, a source is ever more likely a defect.
    least = max(each.least for each in prior.beliefs(modes))
    possible = expit((width - least) / SIZE_SPREAD)
    return Widths(width, error, sources.on_sky * alike * possible, sources.significance)


def locus_of(widths: Widths, sources: Sources, modes: Modes, prior: Prior) -> Locus:
    """The PSF's width, and which sources are points. A rough pass shows how it changes across the frame."""
    beliefs = prior.beliefs(modes)
    shares = STAR_SHARES if sources.galaxies else [1 - RARE]
    rough = find_locus(widths, np.hypot(prior.scatter, SIZE_SPREAD / 2), beliefs, shares)
    weights = rough.chances / (widths.error**2 + prior.scatter**2)
    trend = _trend(widths.width, weights, sources.places, prior.scatter)
    return find_locus(widths.less(trend), prior.scatter, beliefs, shares)


def _trend(width: Array, weights: Array, places: Array, size: float) -> Array:
    """At each source, a quadratic through the widths without its mean. Its terms are of about this size."""
    x, y = places
    terms = np.array([x, y, x * y, x**2, y**2])
    terms -= (terms @ weights)[:, None] / (weights.sum() + stats.TINY)
    normal = (terms * weights) @ terms.T + np.eye(len(terms)) / size**2
    return np.linalg.solve(normal, (terms * weights) @ width) @ terms


def _scatter(widths: Widths, chances: Array, least: float) -> float:
    """How far the points' widths scatter beyond their errors, if that is more than the `least`."""
    weights = chances / (widths.error**2 + least**2)
    middle = np.average(widths.width, weights=weights)
    excess = np.average((widths.width - middle) ** 2 - widths.error**2, weights=weights)
    return float(np.sqrt(max(excess, least**2)))


def _without_points(prior: Prior, width: Branch, modes: Modes, chances: Array) -> Posterior:
    """The prior, with the blur that gives its width this mean and variance."""
    covariance = prior.covariance.copy()
    added = width.variance - modes.blur_error(covariance) ** 2
    covariance[0, 0] = max(covariance[0, 0] + added, min(covariance[0, 0], width.variance))
    return Posterior(np.eye(COUNT)[0] * blur_of(width.mean), covariance, prior.scatter, chances)
