"""The chance that a candidate is a change on the sky.

Each flag names another explanation of a peak. Its log odds against a real change are linear in a
few measures of the evidence, and

    reliability = 1 / (1 + sum over the explanations of their odds)

So the reliability is smooth in every feature. A flag is set where its explanation alone is likelier
than a real change.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from sfftcore.detect.features import MEANINGS
from sfftcore.flags import Flag
from sfftcore.image import Array
from sfftcore.settings import DetectSettings

Weights = Mapping[Flag, Mapping[str, float]]

# Fitted by benchmarks/reliability.py on simulated surveys with the defects that mosaics have.
WEIGHTS: Weights = {
    Flag.MARGINAL: {"one": -1, "noise": 1, "hole": 1},
    Flag.SHARP: {"one": -2.1, "defect": 0.42, "blur": 38, "alone": -0.65, "confirmed": -1},
    Flag.REJECTED: {
        "one": -4.6,
        "lost": 5.6,
        "defect": 0.19,
        "misfit": 3.9,
        "blur": 6,
        "confirmed": -1,
    },
    Flag.DITHER_PATTERN: {"one": -4.5, "repeats": 2.1, "confirmed": -1},
    Flag.BROAD: {"one": -2, "broad": 0.55, "blur": 8, "strength": -2},
    Flag.NOISY: {"one": -8.5, "misfit": 6.7, "blur": 8, "uncancelled": 6},
    Flag.DIPOLE: {"one": -8, "dipole": 18},
    Flag.MOVING: {"one": -8.5, "partner": 2.4},
    Flag.STREAK: {"one": -4.7, "streak": 18},
    Flag.ECHO: {"one": 7.4, "sidelobe": 3.5},
    Flag.BRIGHT_STAR: {"one": 1.5, "systematic": 2.1, "strength": -3.5, "blur": 25},
    Flag.DIP: {"one": -8.8, "hole": 3.2},
    Flag.EDGE: {"one": -4, "edge": 30, "missing": 27, "strength": -1.5},
    Flag.SATURATED: {"one": -8, "saturated": 16},
}
# Real changes above 3 sigma in an area of one FWHM squared; their number falls as 1 / significance.
# In NIRCam this is 15 a square arcminute. JADES found three supernovae in each (DeCoursey et al.,
# arXiv 2406.05060), and fainter ones, active nuclei and variable stars come on top.
REAL_DENSITY = 2.3e-5
# Peaks within about this share of each other's significance speak for one population, in so many bins.
ALIKE, BINS = 0.3, 4
COMPANY = 0.7  # The power of the others' count in an explanation's odds.
# Below the first reliability a candidate is hopeless, and from the second on it always passes.
HOPELESS, LIKELY = 0.05, 0.5
# Those between pass while no more false ones than either of these are expected. With less in all, a
# lone source of 7 sigma would pass less than the 94 times in 100 that it does.
FALSE_PER_MEGAPIXEL, FALSE_IN_ALL = 0.5, 0.75
# With these flags the single exposures show that there is no source, so the reliability is 0.
REFUTED = Flag.SINGLE_EXPOSURE | Flag.FLAGGED_PIXELS | Flag.MOSAIC_ONLY


@dataclass(frozen=True)
class Searched:
    """The sky in which the candidates were found."""

    pixels: float
    fwhm: float
    tail_sigma: float = 1  # The width of the noise's far tail, in the score's sigmas.
    # Which candidates are its own. An injected source is judged as if it were the only one added.
    own: Array | bool = True


@dataclass(frozen=True)
class Assessment:
    reliability: Array
    flags: Array  # Values of `Flag`.
    reasons: list[str]


def evidence(features: Array, sigma: Array, confirmed: Array | float) -> dict[str, Array]:
    """The measures that the log odds are linear in.

    `sigma` is the height of an equally rare peak in one map of unit Gaussian noise. `confirmed` is
    the significance in images that cannot share a detector's defect with the strongest one.
    """
    # A feature that could not be measured says nothing.
    known = {name: np.nan_to_num(features[name]) for name in MEANINGS}
    height = np.clip(abs(sigma), 3, 30)
    # The maxima of a Gaussian field, of both signs, in an area of one FWHM squared (Adler 1981).
    noise = 8 * np.log(2) / (2 * np.pi) ** 1.5 * (height**2 - 1) * np.exp(-(height**2) / 2)
    plain = "blur dipole partner streak edge missing lost saturated uncancelled".split()  # noqa: SIM905
    return {
        **{name: known[name] for name in plain},
        **{name: known[name].clip(-20, 20) for name in ("defect", "broad", "repeats")},
        # Dithers that do not repeat it speak against a defect of the detector, though not a cosmic ray.
        "alone": (-known["repeats"]).clip(0, 1),
        "one": np.ones(len(features)),
        "noise": np.log(noise * height**2 / (3 * REAL_DENSITY)),
        "strength": np.log(np.maximum(abs(sigma), 3) / 5),
        "misfit": np.log1p(known["misfit"].clip(0) / 6),
        "sidelobe": np.log(known["sidelobe"] + 0.01),
        "systematic": np.log(known["systematic"] + 0.01),
        "hole": known["hole"].clip(0),
        "confirmed": np.clip(np.nan_to_num(confirmed) - 2, 0, 4) ** 2 + np.zeros(len(features)),
    }


def log_odds(measures: Mapping[str, Array], weights: Weights = WEIGHTS) -> Array:
    """[explanation, candidate], in the order of `weights`."""
    return np.array(
        [sum(w * measures[name] for name, w in term.items()) for term in weights.values()]
    )


def flags_of(odds: Array) -> Array:
    """Of the explanations other than noise."""
    return np.array(list(WEIGHTS))[1:] @ (odds[1:] > 0)


def own_flags(features: Array) -> Array:
    """What its own features say against each peak, before the field's others are counted."""
    return flags_of(log_odds(evidence(features, features["snr"], 0)))


def own_reliability(features: Array) -> Array:
    """Each peak's reliability by its own features, before the field's others are counted."""
    return _reliability(log_odds(evidence(features, features["snr"], 0)))


def _reliability(odds: Array) -> Array:
    return special.expit(-special.logsumexp(odds, axis=0))


def company(measures: Mapping[str, Array], searched: Searched, weights: Weights = WEIGHTS) -> Array:
    """What the field's other candidates add to the `log_odds`: this is the survey's own null test.

    Many sound ones of like significance raise the density of real changes above the usual one, and
    many of one explanation make it likelier. No candidate counts for itself.
    """
    height = measures["strength"]
    bins = np.rint(height / ALIKE * BINS).astype(int)

    def others(chances: Array) -> Array:
        chances = chances * searched.own
        counts = np.bincount(bins - bins.min(initial=0), chances, 1)
        near = ndimage.gaussian_filter1d(counts, BINS, mode="constant") * BINS * np.sqrt(2 * np.pi)
        return np.maximum(near[bins - bins.min(initial=0)] - chances, 0)

    usual = REAL_DENSITY * searched.pixels / searched.fwhm**2 * np.exp(-height) / 2
    alone = log_odds(measures, weights)
    added = np.zeros(alone.shape)
    for _ in range(5):
        *rivals, real = special.softmax(np.vstack([alone + added, 0 * usual]), axis=0)
        rivals[0] = 0 * usual  # The number of noise peaks is known.
        added = np.log1p([others(each) for each in rivals]) - np.log(
            (1 + others(real)) / (1 + usual)
        )
        added[1:] *= COMPANY
    return added


def assess(
    features: Array,
    sigma: Array,
    confirmed: Array | float,
    vetoes: Array,
    searched: Searched,
    settings: DetectSettings,
) -> Assessment:
    """Each candidate's reliability and flags. The `vetoes` are flags from outside the features."""
    measures = evidence(features, sigma / searched.tail_sigma, confirmed)
    odds = log_odds(measures) + company(measures, searched)
    reliability = _reliability(odds).round(4)
    reliability[vetoes & REFUTED > 0] = 0
    flags = flags_of(odds) | vetoes
    if settings.min_reliability == "auto":
        enough = _within_budget(reliability, (flags == 0) & searched.own, searched.pixels)
    else:
        enough = reliability >= settings.min_reliability
    flags[(flags == 0) & ~enough] = Flag.MARGINAL
    return Assessment(reliability, flags, list(map(_reasons, sigma, odds.T)))


def _within_budget(reliability: Array, counted: Array, pixels: float) -> Array:
    """Which pass, if the most reliable are taken until the false ones to expect reach the budget."""
    order = np.argsort(-reliability, kind="stable")
    doubt, expected = 1 - reliability[order], np.zeros(len(order))
    expected[order] = np.cumsum(doubt * counted[order]) + doubt * ~counted[order]
    affordable = expected <= max(FALSE_PER_MEGAPIXEL * pixels / 1e6, FALSE_IN_ALL)
    return (reliability >= LIKELY) | (affordable & (reliability >= HOPELESS))


def _reasons(sigma: float, odds: Array) -> str:
    """The significance, and the odds of the likeliest other explanations."""
    names = ["noise", *(flag.text for flag in list(WEIGHTS)[1:])]
    ranked = [n for n in np.argsort(-odds)[:3] if odds[n] > np.log(0.01)]
    parts = [
        f"{names[n]} is {np.exp(min(odds[n], 20)):.2g} times as likely as a real change"
        for n in ranked
    ]
    return "; ".join([f"{abs(sigma):.1f} sigma", *(parts or ["nothing else explains it"])])
