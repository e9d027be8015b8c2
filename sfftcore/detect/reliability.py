"""The chance that a candidate is a change on the sky, from the mix of peaks that its search found.

A search's peaks are drawn from populations: noise of several widths, real changes of several
strengths, detector defects and other artefacts. Each population's size is learnt from the peaks
themselves, down to `FLOOR`, where nearly all are noise. A candidate's reliability is the real
populations' share of the peaks like it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from sfftcore.detect.places import PLACES
from sfftcore.image import Array

FLOOR = 3.0  # Sigmas from which a search counts its peaks.
CEILING = 200.0  # Stronger peaks are all alike.
BIN = 0.1  # Of the faint peaks' significance.
ROUNDS = 300  # Populations that overlap trade their peaks slowly.

# What is assumed until the peaks say otherwise. No assumption weighs more than one peak does.
NOISE_WIDTHS = np.array([0.9, 1.0, 1.1, 1.25, 1.5])  # In sigmas.
# Each width's share of the faint peaks in each of the PLACES. Sources leave residuals.
NOISE_SHARES = np.array([[1, 1, 0.1, 1e-2, 1e-4], [1, 1, 0.2, 0.04, 0.004], [1, 1, 0.3, 0.1, 0.02]])
# Above FLOOR. JADES found three supernovae for each square arcminute (DeCoursey et al., arXiv
# 2406.05060); fainter ones, active nuclei and variable stars come on top.
REAL_PER_ARCMIN2 = 15.0
REAL_SHARES = (0.25, 0.45, 0.3)  # Among the PLACES.
DEFECTS_PER_ARCMIN2 = 1.5
ARTEFACTS = 0.5  # In each kind of place.
# Counts of real changes fall as the square of their significance. A field may add a crowd of one
# strength, which says nothing of how many there are near the threshold.
CROWDS, CROWD_WIDTH, CROWD_SHARE = 7 * 1.5 ** np.arange(9), 0.18, 0.02
# Other widths of noise and crowds are flexible enough to fit any chance excess, and would take it
# from the usual populations. So each first pays this many peaks.
TOLL = 2.0

# The chance of a flag on a real change and on a noise peak, and of none on a defect or artefact.
REAL_FLAGGED, NOISE_FLAGGED, DEFECT_MISSED, ARTEFACT_MISSED = 0.01, 0.05, 0.05, 0.02
# Past this significance, a shape says more about the PSF's errors than about the source.
SHAPE_SIGMA = 15
MAX_DEFECT_ODDS = 10  # A shape that speaks more clearly for a defect earns a flag.
PATCH_IN_FWHM = 6  # Flagged peaks this close are one artefact, which the flags could miss but once.
WITNESS_SIGMA = 3  # In an independent image, from which it counts against a defect.

# Below the first reliability a candidate is hopeless, and from the second on it always passes.
HOPELESS, LIKELY = 0.05, 0.5
# Those between pass while no more false ones than either of these are expected. With less in all, a
# lone source of 7 sigma would pass under 95% of the time.
FALSE_PER_MEGAPIXEL, FALSE_IN_ALL = 0.5, 0.75

# Every peak of a failed region or pair has one of these, so none of its artefacts is missed.
FAILED_FLAGS = {"bad_region", "bad_subtraction"}

NOISE, REAL, DEFECT, ARTEFACT, FAILURE = range(5)


@dataclass(frozen=True)
class Census:
    """The peaks of a search that are no candidates, nor echoes of one."""

    sigma: Array  # Signed, as rare in noise as a peak of this height in one score map.
    place: Array  # An index of PLACES.
    megapixels: float
    pixel_arcsec: float

    @property
    def arcmin2(self) -> float:
        return 1e6 * self.megapixels * (self.pixel_arcsec / 60) ** 2


@dataclass(frozen=True)
class Evidence:
    """For each candidate. NaN is no evidence."""

    sigma: Array
    place: Array
    flags: Sequence[Sequence[str]]
    defect: Array  # The chi-square by which a defect fits better than the PSF.
    witness: Array  # Its significance on another detector or in another visit.
    position: Array  # [candidate, x or y], in FWHM.


def assess(evidence: Evidence, census: Census) -> tuple[Array, list[str]]:
    """Each candidate's reliability, and the reasons for it in words."""
    reliability, noise_peaks = np.zeros((2, len(evidence.sigma)))
    odds, weights = _odds(evidence), _weights(evidence)
    for place in np.unique(evidence.place):
        own, faint = evidence.place == place, census.sigma[census.place == place]
        bins, counts = np.unique(np.floor(faint / BIN), return_counts=True)
        sigma = np.r_[evidence.sigma[own], (bins + 0.5) * BIN]
        share = (len(faint) + 1) / (len(census.sigma) + 1)
        kinds, prior, tolls, density = _populations(
            sigma, place, len(faint) + 1, share, census.arcmin2
        )
        density[: own.sum()] *= odds[own][:, kinds]
        members, sizes = _share_out(density, np.r_[weights[own], counts], prior, tolls)
        reliability[own] = members[: own.sum(), kinds == REAL].sum(axis=1)
        noise_peaks[own] = _noise_above(abs(evidence.sigma[own])) @ sizes[kinds == NOISE]
    reasons = [_reasons(evidence, n, count) for n, count in enumerate(noise_peaks)]
    return reliability.round(4), reasons


def marginal(chances: Array, megapixels: float) -> Array:
    """Which of these candidates, against which nothing else speaks, are not worth a look."""
    ranked = -np.sort(-chances)
    affordable = np.cumsum(1 - ranked) <= max(FALSE_PER_MEGAPIXEL * megapixels, FALSE_IN_ALL)
    return chances < max(HOPELESS, ranked[affordable].min(initial=LIKELY))


def _noise_above(height: Array) -> Array:
    """[peak, width]: the share of each noise population that is higher."""
    height = np.maximum(height, FLOOR)[:, None]
    return height / FLOOR * np.exp((FLOOR**2 - height**2) / NOISE_WIDTHS**2 / 2)


def _populations(
    sigma: Array, place: int, faint: int, area_share: float, arcmin2: float
) -> tuple[Array, Array, Array, Array]:
    """Each population's kind, assumed size and toll, and its density at each peak."""
    height = np.clip(abs(sigma), FLOOR, CEILING)
    z = height[:, None]
    noise = _noise_above(height) * (z / NOISE_WIDTHS**2 - 1 / z)
    power_law, spread = FLOOR / z**2, np.hypot(1, CROWD_WIDTH * CROWDS)
    crowds = np.exp(-(((z - CROWDS) / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    real = np.hstack([power_law, crowds])
    expected = min(REAL_PER_ARCMIN2 * REAL_SHARES[place] * arcmin2 / 2, 1)
    real_sizes = expected * np.r_[1, np.full(len(CROWDS), CROWD_SHARE)]
    # Noise takes both signs alike, so peaks of the other sign are a null test of an excess.
    usual, real_tolls = np.zeros(1), np.r_[0, np.full(len(CROWDS), TOLL)]
    parts = [
        (NOISE, faint * NOISE_SHARES[place], TOLL * (NOISE_WIDTHS != 1), noise / 2),
        (REAL, real_sizes, real_tolls, real * (sigma > 0)[:, None]),
        (REAL, real_sizes, real_tolls, real * (sigma <= 0)[:, None]),
        (DEFECT, np.array([DEFECTS_PER_ARCMIN2 * arcmin2 * area_share]), usual, power_law / 2),
        (ARTEFACT, np.array([ARTEFACTS]), usual, power_law / 2),
        (FAILURE, np.array([ARTEFACTS]), usual, power_law / 2),
    ]
    kinds, sizes, tolls, densities = zip(*parts, strict=True)
    return (
        np.repeat(kinds, list(map(len, sizes))),
        np.minimum(np.concatenate(sizes), 1),
        np.concatenate(tolls),
        np.hstack(densities),
    )


def _odds(evidence: Evidence) -> Array:
    """[candidate, kind]: how likely each kind of peak is to have such flags, shape and witnesses."""
    sharp = np.array([set(flags) == {"sharp"} for flags in evidence.flags], bool)
    flagged = np.array([len(flags) > 0 for flags in evidence.flags], bool)
    tempered = evidence.defect / (1 + (evidence.sigma / SHAPE_SIGMA) ** 2)
    shape = np.exp(np.minimum(tempered / 2, np.log(MAX_DEFECT_ODDS)))
    witness = np.fmax(abs(evidence.witness), WITNESS_SIGMA - 1)
    alone = special.ndtr(-witness) / special.ndtr(1 - WITNESS_SIGMA)
    failed = np.array([bool(FAILED_FLAGS & set(flags)) for flags in evidence.flags], bool)
    odds = np.ones((len(flagged), 5))
    odds[:, FAILURE] = 0
    odds[:, DEFECT] = np.where(np.isnan(shape), DEFECT_MISSED, shape) * alone
    odds[:, ARTEFACT] = ARTEFACT_MISSED * alone
    odds[flagged] = NOISE_FLAGGED, REAL_FLAGGED, 0, 1, 0
    odds[sharp] = NOISE_FLAGGED, REAL_FLAGGED, 1, 0, 0
    odds[failed] = NOISE_FLAGGED, REAL_FLAGGED, 0, 0, 1
    return odds


def _weights(evidence: Evidence) -> Array:
    """The share of one peak that each candidate counts for."""
    flagged = np.array([len(flags) > 0 for flags in evidence.flags], bool)
    tree, weights = KDTree(evidence.position[flagged]), np.ones(len(flagged))
    weights[flagged] /= tree.query_ball_point(tree.data, PATCH_IN_FWHM, return_length=True)
    return weights


def _share_out(density: Array, counts: Array, prior: Array, tolls: Array) -> tuple[Array, Array]:
    """Each peak's chance of being of each population, and the populations' sizes.

    A peak is judged by the sizes that the others give, so it cannot vouch for itself.
    """
    members, own = density * prior, np.minimum(counts, 1)[:, None]
    members /= members.sum(axis=1, keepdims=True)
    for _ in range(ROUNDS):
        others = np.maximum(counts @ members - own * members, 1e-12)
        update = density * (prior + others**2 / (others + tolls))
        # Half a step: two peaks that lean on each other would otherwise swap places for ever.
        members = (members + update / update.sum(axis=1, keepdims=True)) / 2
    return members, prior + counts @ members


def _reasons(evidence: Evidence, n: int, noise_peaks: float) -> str:
    rate = "no" if noise_peaks < 0.005 else f"about {noise_peaks:.{1 + (noise_peaks >= 1)}g}"
    rate = f"about {noise_peaks:.0f}" if noise_peaks >= 10 else rate
    place = PLACES[evidence.place[n]]
    parts = [f"{abs(evidence.sigma[n]):.1f} sigma {place}, where noise makes {rate} such peaks"]
    if np.isfinite(defect := evidence.defect[n]):
        better = "a defect fits better" if defect > 0 else "the PSF fits better than a defect"
        parts.append(f"{better} by chi2 {abs(defect):.0f}")
    if abs(witness := evidence.witness[n]) >= WITNESS_SIGMA:
        parts.append(f"{abs(witness):.1f} sigma on another detector or in another visit")
    if evidence.flags[n]:
        parts.append(f"flagged {', '.join(evidence.flags[n])}")
    return "; ".join(parts)
