"""The posterior of the PSF's width, and each source's chance to be a point.

A width here is the logarithm of a source's size over that of the PSF which it was fitted with. All points
share one width, the locus L. Every other source has a size of its own, so it only shows that L is smaller.
For a source of width u, with the normal density N and its integral Phi, the likelihood is

    informative x [share x N(u - L, sigma) / others(u) + (1 - share) x Phi((u - L) / sigma)]
        + (1 - informative)

`share` is that of the points among the sources. `others` is how densely extended sources lie at u: their
sizes are spread smoothly, so only a pile that is as narrow as `sigma` speaks for points. `informative` is
the chance that the source is on the sky and has the shape of a blurred PSF. Without that it says nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr
from scipy.stats import norm
from scipy.stats import t as student

from sfftcore import stats
from sfftcore.image import Array

LOCI = np.linspace(-1, 1, 1001)
# Widths this far apart are of different piles. Those of extended sources are smooth over half of it.
SIZE_SPREAD = 0.1
PEAK_SIGMA = 25  # A fainter source's width is too uncertain to tell a star from a galaxy.
# Before any is seen, extended sources count as so many. Their density per unit of width is 1 at
# `PEAK_SIGMA`, and falls as the root of the significance, because bright galaxies are large.
UNSEEN_SOURCES = 10


@dataclass(frozen=True)
class Widths:
    """One value for each source."""

    width: Array
    error: Array
    informative: Array
    significance: Array

    def less(self, trend: Array) -> "Widths":
        return replace(self, width=self.width - trend)


@dataclass(frozen=True)
class WidthPrior:
    """One term of the prior on the locus: Student's t, of this centre and standard deviation."""

    centre: float
    sigma: float
    weight: float
    least: float = -np.inf  # No PSF is sharper than this.

    def density(self, loci: Array) -> Array:
        scale = self.sigma / student.std(stats.STUDENT)
        possible = ndtr((loci - self.least) / SIZE_SPREAD)
        return self.weight * student.pdf(loci, stats.STUDENT, self.centre, scale) * possible


@dataclass(frozen=True)
class Branch:
    """The locus under one hypothesis about the sources, and the chance of that hypothesis."""

    chance: float
    mean: float
    variance: float

    @classmethod
    def of(cls, posterior: Array) -> "Branch":
        """From its part of the posterior at the `LOCI`."""
        weights = posterior + stats.TINY
        mean = np.average(LOCI, weights=weights)
        variance = np.average((LOCI - mean) ** 2, weights=weights)
        return cls(weights.sum(), mean, variance)


@dataclass(frozen=True)
class Locus:
    points: Branch  # The likeliest pile of sources are points.
    rest: Branch  # No source is, or others are.
    chances: Array  # That each source is a point of that pile.

    @property
    def mean(self) -> float:
        return sum(branch.chance * branch.mean for branch in (self.points, self.rest))


def find_locus(
    widths: Widths, scatter: float, prior: Sequence[WidthPrior], shares: Sequence[float]
) -> Locus:
    """The posterior of the locus, on the grid of `LOCI`.

    Parameters
    ----------
    scatter
        The sigma of the points' true widths about the locus.
    prior
        The terms whose sum is the prior.
    shares
        What the share of points may be. Each value is as likely as the others.
    """
    informative = widths.informative
    sigma = np.hypot(widths.error, scatter)
    deviation = (widths.width - LOCI[:, None]) / sigma  # [locus, source]
    share = np.reshape(shares, (-1, 1, 1))
    as_point = informative * share * norm.pdf(deviation) / sigma / _others(widths, sigma)
    as_other = informative * (1 - share) * ndtr(deviation) + 1 - informative
    likelihood = as_point + as_other  # [share, locus, source]

    log_prior = np.log(sum(term.density(LOCI) for term in prior))
    log_posterior = np.log(likelihood).sum(axis=-1) + log_prior
    posterior = np.exp(log_posterior - log_posterior.max())  # [share, locus]
    posterior /= posterior.sum()

    none_is_a_point = (as_other / likelihood).prod(axis=-1)
    with_points = (posterior * (1 - none_is_a_point)).sum(axis=0)
    in_pile = abs(LOCI - LOCI[with_points.argmax()]) < SIZE_SPREAD
    points = with_points * in_pile
    rest = (posterior.sum(axis=0) - points).clip(0)
    chances = np.tensordot(posterior * in_pile, as_point / likelihood, 2)
    return Locus(Branch.of(points), Branch.of(rest), chances)


def _others(widths: Widths, sigma: Array) -> Array:
    """At each source's width, the smoothed density of the others that are about as bright."""
    width, significance = widths.width, widths.significance
    smoothing = np.hypot(SIZE_SPREAD / 2, sigma)
    density = norm.pdf(width[:, None], width, np.hypot(sigma[:, None], smoothing))
    as_bright = np.exp(-(np.log(significance[:, None] / significance) ** 2) / 2)
    not_itself = 1 - np.eye(len(width))
    weights = widths.informative * as_bright * not_itself
    seen = (density * weights).sum(axis=1)
    unseen = UNSEEN_SOURCES * np.sqrt(PEAK_SIGMA / significance)
    return (seen + unseen) / (weights.sum(axis=1) + UNSEEN_SOURCES)
