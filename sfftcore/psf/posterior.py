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
from sfftcore.psf.likeness import likeness
from sfftcore.psf.locus import SIZE_SPREAD, Branch, Locus, WidthPrior, Widths, find_locus
from sfftcore.psf.modes import BLUR, COUNT, SMOOTH, Modes, blur_of, width_of
from sfftcore.psf.stampfit import Stamps, fit_cores

MAX_SOURCES = 60  # The brightest. More would add time, and little else.
# The share of points among an image's compact sources, in three kinds of field, and among transients.
STAR_SHARES = 0.03, 0.2, 0.8
TRANSIENT_SHARE = 0.99
LEAST_CHANCE = 0.01  # A source that is less likely a point is not worth the fit of its whole stamp.


@dataclass(frozen=True)
class Prior:
    covariance: Array  # Of the blur and the two halos. Its sum is the variance of a fitted flux.
    scatter: float  # The sigma of one point's own blur.
    other_widths: Sequence[WidthPrior] = ()  # For a PSF that is not right within `covariance`.
    starless: Array | None = None  # In place of `covariance`, where no source is a point.

    def widths(self, modes: Modes) -> list[WidthPrior]:
        """Every term of the prior on the PSF's width."""
        weight = 1 - sum(term.weight for term in self.other_widths)
        return [WidthPrior(0, modes.blur_error(self.covariance), weight), *self.other_widths]

    @property
    def whole_covariance(self) -> Array:
        """The `covariance`, with what the `other_widths` add to the blur's variance."""
        covariance = self.covariance.copy()
        for term in self.other_widths:
            covariance[BLUR, BLUR] += term.weight * (term.centre**2 + term.sigma**2)
        return covariance


@dataclass(frozen=True)
class Sources:
    """Compact sources, the brightest first."""

    stamps: Stamps
    positions: Array  # [x or y, source], from -1 to 1 across the frame.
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
        """The indices of the sources that have shaped it."""
        return np.flatnonzero(self.chances > LEAST_CHANCE)


def posterior(sources: Sources, modes: Modes, prior: Prior) -> Posterior:
    """The mean and the covariance of the modes, given the sources.

    With the chance p that the likeliest pile of widths holds points, the modes' amounts are a, with the
    covariance A. Otherwise they are b and B. Then

        mean = p a + (1 - p) b
        covariance = p A + (1 - p) B + p (1 - p) (a - b) (a - b)^T
    """
    widths = measure_widths(sources, modes, prior)
    locus = locus_of(widths, sources, modes, prior)
    without = _without_points(prior, locus.rest, modes, locus.chances)
    used, chance = without.used, locus.points.chance
    if not len(used):
        return without

    chances_in_pile = locus.chances / chance
    scatter = _scatter(widths, chances_in_pile, prior.scatter)
    points = refine.Points(
        sources.stamps[used].spectra(),
        chances_in_pile[used],
        sources.host_error[used],
        scatter,
        on_hosts=sources.galaxies,
    )
    start = _only_blur(locus.points.mean)
    amounts, covariance = refine.update(points, modes, prior.covariance, start)

    change = amounts - without.amounts
    apart = change[:SMOOTH].copy()
    apart[BLUR] = width_of(amounts[BLUR]) - locus.rest.mean
    within = chance * covariance + (1 - chance) * without.covariance
    between = chance * (1 - chance) * np.outer(apart, apart)
    scatter = chance * scatter + (1 - chance) * prior.scatter
    return Posterior(without.amounts + chance * change, within + between, scatter, locus.chances)


def measure_widths(sources: Sources, modes: Modes, prior: Prior) -> Widths:
    """From the sources' cores, each fitted as the PSF with a blur of its own.

    That blur is free, so which sources are informative hardly depends on the width of that PSF.
    """
    if not len(sources.significance):
        return Widths(*np.zeros((4, 0)))
    fit = fit_cores(sources.stamps, modes)
    width = width_of(fit.blur)
    error = np.hypot(fit.blur_error / fit.stretch, sources.host_error)
    allowed = np.hypot(3 * prior.scatter, np.sqrt(prior.covariance.sum()))
    like_psf = likeness(fit, sources.significance, modes, allowed, sources.galaxies)
    # Towards the least width that a PSF can have, a source is ever more likely a defect.
    least = max(term.least for term in prior.widths(modes))
    wide_enough = expit((width - least) / SIZE_SPREAD)
    return Widths(width, error, sources.on_sky * like_psf * wide_enough, sources.significance)


def locus_of(widths: Widths, sources: Sources, modes: Modes, prior: Prior) -> Locus:
    """The PSF's width, and which sources are points. A rough pass shows how it changes across the frame."""
    width_prior = prior.widths(modes)
    shares = STAR_SHARES if sources.galaxies else [TRANSIENT_SHARE]
    rough = find_locus(widths, np.hypot(prior.scatter, SIZE_SPREAD / 2), width_prior, shares)
    weights = rough.chances / (widths.error**2 + prior.scatter**2)
    trend = _trend(widths.width, weights, sources.positions, prior.scatter)
    return find_locus(widths.less(trend), prior.scatter, width_prior, shares)


def _trend(width: Array, weights: Array, positions: Array, size: float) -> Array:
    """At each source, a quadratic through the widths without its mean. Its terms are of about this size."""
    x, y = positions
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
    covariance = np.array(prior.covariance if prior.starless is None else prior.starless)
    before = covariance[BLUR, BLUR]
    # The halos also move a fitted width, and the blur need only give the rest.
    from_halos = modes.blur_error(covariance) ** 2 - before
    covariance[BLUR, BLUR] = max(width.variance - from_halos, min(before, width.variance))
    return Posterior(_only_blur(width.mean), covariance, prior.scatter, chances)


def _only_blur(width: float) -> Array:
    """The modes' amounts for a PSF that differs from the prior's by this width alone."""
    return np.eye(COUNT)[BLUR] * blur_of(width)
