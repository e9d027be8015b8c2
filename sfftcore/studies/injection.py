"""Injection and recovery in one pair, on blank sky and on nuclei; and the figures of any trials."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import sep
from scipy import optimize, special

from sfftcore import sliding, sources, stats
from sfftcore.catalog.hosts import HOST_SIGMA
from sfftcore.detect.products import Subtracted, visits
from sfftcore.grid import magnitude
from sfftcore.image import Array, Box
from sfftcore.studies.recovery import Round

# `host_flux` is that of the host's core, and 0 on blank sky. Fluxes are in nJy.
TRIALS = np.dtype(
    [(name, float) for name in ("x", "y", "true_flux", "host_flux", "flux", "flux_err")]
    + [("recovered", bool)]
)
SPACING_IN_FWHM = 22
SKY_SIGMAS = (2.5, 60)  # The range of fluxes on blank sky.
HOST_SIGMAS = 20  # The least flux of a host's core.
HOST_SHARE = 0.2  # Of the hosts, in one round: a real field has few that vary at once.
RATIOS = (0.1, 1.0)  # A nuclear transient's flux over that of its host's core.
CORE_IN_FWHM = 1.5
BIAS_SIGMAS = 10
MAGNITUDE_BIN = 0.25


def places(pair: Subtracted, box: Box) -> tuple[Array, Array]:
    """In a box: rows of x, y and nJy of the cores of sources; and the blank sky. Both avoid candidates.

    A core's flux is what a point source would need to give as much light there.
    """
    frames, fwhm, peaks = pair.frames(box), pair.fwhm, pair.sources(box)
    image = frames.constant_light
    image -= np.nanmedian(image)
    found = sources.extract(image, stats.sky_error(image, frames.science.error), HOST_SIGMA)
    x, y, _ = sources.cores(image, found.objects, fwhm)
    psf, radius, middle = frames.science.psf, CORE_IN_FWHM * fwhm, [len(frames.science.psf) // 2]
    held = sep.sum_circle(sources.native(psf), middle, middle, radius)[0]
    flux = sep.sum_circle(sources.native(image), x, y, radius)[0] / held * pair.science.njy_per_flux
    taken = np.pad(~frames.valid, 1, constant_values=True)
    taken[
        *np.rint([peaks["y"] + 1, peaks["x"] + 1]).astype(int).clip(0, np.c_[list(box.shape)])
    ] = True
    clear = ~sliding.maximum(taken, 2 * int(5 * fwhm) + 1)[1:-1, 1:-1]
    blank = clear & ~sliding.maximum(found.segments > 0, 2 * int(fwhm) + 1)
    return np.column_stack([x, y, flux])[stats.at(clear, x, y)], blank


def choose(
    cores: Array, blank: Array, fwhm: float, sky_error: float, random: np.random.Generator
) -> Array:
    """One round's `TRIALS`, not yet measured: some on nuclei, and a jittered lattice on the sky."""
    rows = []
    for x, y, core in cores[cores[:, 2] > HOST_SIGMAS * sky_error].tolist():
        if random.uniform() < HOST_SHARE:
            rows.append((x, y, core * np.exp(random.uniform(*np.log(RATIOS))), core))
    taken, step = np.reshape([row[:2] for row in rows], (-1, 2)), int(SPACING_IN_FWHM * fwhm)
    for box in Box.of(blank.shape).blocks(step):
        x, y = np.array([box.x0, box.y0]) + random.uniform(0, 0.6, 2) * box.shape[::-1]
        if blank[int(y), int(x)] and (np.hypot(*(taken - (x, y)).T) > step / 3).all():
            rows.append((x, y, sky_error * np.exp(random.uniform(*np.log(SKY_SIGMAS))), 0))
    return np.array([(*row, np.nan, np.nan, False) for row in rows], TRIALS)


def run(first: Round, count: int) -> Array:
    """The measured `TRIALS` of so many rounds like the `first`, whose field is one pair."""
    (series,), (pair,), box = first.field.filters, first.field.pairs, first.box
    results = [np.zeros(0, TRIALS)]
    if not pair.record.sky_flux_error:
        return results[0]
    cores, blank = places(pair, box)
    visit = visits([series])[0][list(series.epochs).index(pair.labels[1])]
    for seed in range(first.seed, first.seed + count):
        random = np.random.default_rng(seed)
        trials = box.inside(choose(cores, blank, pair.fwhm, pair.record.sky_flux_error, random), -1)
        fluxes = np.zeros((1, 2, len(trials)))
        fluxes[0, visit] = trials["true_flux"]
        found = replace(first, seed=seed).recover(trials["x"], trials["y"], fluxes)
        trials["flux"], trials["flux_err"] = found.flux[0, visit], found.flux_err[0, visit]
        trials["recovered"] = found.passed
        results.append(trials)
    return np.concatenate(results)


def figures(trials: Array) -> dict[str, Any]:
    """Completeness, flux bias and the width of (measured - true) / error, for some trials.

    The bias is the median of the trials whose true flux is ten times their error or more.
    """
    strong = trials[trials["true_flux"] >= BIAS_SIGMAS * trials["flux_err"]]
    errors = strong["flux"] / strong["true_flux"] - 1
    return {
        "trials": len(trials),
        "completeness": float(trials["recovered"].mean()) if len(trials) else np.nan,
        "bias_trials": len(strong),
        "bias": float(np.median(errors)) if len(strong) else np.nan,
        "bias_error": 1.25 * stats.robust_sigma(errors) / np.sqrt(max(len(strong), 1)),
        "pull_sigma": stats.robust_sigma(
            (trials["flux"] - trials["true_flux"]) / trials["flux_err"]
        ),
    }


def half_recovered(trials: Array) -> float:
    """The flux at which half of the trials are recovered, from a logistic fit in log flux."""
    if trials["recovered"].all() or not trials["recovered"].any():
        return np.nan
    logs, sign = np.log(trials["true_flux"]), np.where(trials["recovered"], 1, -1)

    def unlikeliness(fit: Array) -> float:
        return -special.log_expit(sign * fit[1] * (logs - fit[0])).sum()

    return float(np.exp(optimize.minimize(unlikeliness, [logs.mean(), 1]).x[0]))


def summarize(trials: Array) -> dict[str, Any]:
    """`figures` on the sky and on nuclei, by the transient's magnitude and by its host's."""
    sky, nuclei = trials[trials["host_flux"] == 0], trials[trials["host_flux"] > 0]

    def binned(subset: Array, column: str, step: float) -> Sequence[dict[str, Any]]:
        mags = magnitude(subset[column])
        edges = (
            np.arange(np.floor(mags.min() / step), mags.max() / step + 1) * step
            if len(mags)
            else mags
        )
        bins = ((low, high, subset[(mags >= low) & (mags < high)]) for low, high in pairwise(edges))
        return [
            {"mag": (low + high) / 2, **figures(members)}
            for low, high, members in bins
            if len(members)
        ]

    return {
        "sky": figures(sky),
        "nuclei": figures(nuclei),
        "half_recovered_mag": float(magnitude(half_recovered(sky))),
        "by_magnitude": binned(sky, "true_flux", MAGNITUDE_BIN),
        "by_host_magnitude": binned(nuclei, "host_flux", 1.0),
    }
