"""From a tile's difference to its errors, its score and its candidates."""

from dataclasses import dataclass

import numpy as np

from sfftcore import stats
from sfftcore.backend import Backend
from sfftcore.detect.candidates import PEAKS, find_candidates
from sfftcore.detect.hosts import find_hosts
from sfftcore.detect.score import MIN_SKY_PIXELS, score
from sfftcore.difference.decorrelate import Subtraction
from sfftcore.difference.noise import error_map
from sfftcore.image import DQ, Array, Box
from sfftcore.match.fitmask import data_quality
from sfftcore.options import NoiseOptions, Settings


@dataclass(frozen=True)
class Detection:
    error: Array
    score: Array
    flux_error: Array  # Of a point source, in MJy/sr times pixels.
    quality: Array
    psf: Array
    peaks: Array
    facts: dict[str, float]


def detect(
    subtraction: Subtraction,
    image: Array,
    mask: Array,
    settings: Settings,
    seed: int,
    backend: Backend,
) -> Detection:
    pair, fit, options = subtraction.pair, subtraction.fit, NoiseOptions.of(settings["noise"])
    error = error_map(subtraction, options, seed, backend)
    sky = pair.valid & ~mask & fit.beyond_stars(mask.shape)
    width = stats.width((image / error)[sky]) if sky.sum() >= MIN_SKY_PIXELS else float("nan")
    if options.calibrate and width > stats.NOISELESS:
        error *= np.float32(width)
    quality = data_quality(pair, fit.few_sources)
    for star in fit.stars:
        reach = Box.around(star.x, star.y, len(star.pixels) // 2) & Box.of(pair.shape)
        quality[reach.slices] |= DQ.STAR_KERNEL
    if not pair.valid.any():
        return Detection(error, image, error, quality, pair.science.psf, np.zeros(0, PEAKS), {})
    hosts = find_hosts(pair)
    sky = hosts.sky & fit.beyond_stars(pair.shape)
    scored = score(subtraction, image, error, sky, fit.mismatch, backend)
    facts = {
        "sky_flux_error": scored.sky_error,
        "score_sigma": stats.width(scored.significance[sky]),
        "mismatch_fraction": scored.mismatch.fraction,
        "mismatch_pixels": scored.mismatch.shift,
        "white_snr_sigma": width,
        "pixels": int(pair.valid.sum()),
    }
    peaks = find_candidates(image, scored, quality, hosts, settings["detect"]["threshold"])
    return Detection(error, scored.significance, scored.error, quality, scored.psf, peaks, facts)
