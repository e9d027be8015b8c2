"""Forced PSF photometry: the candidates' own fit, at positions that stay fixed."""

import numpy as np
from scipy.spatial import KDTree

from sfftcore import stats
from sfftcore.detect.products import Subtracted, by_block
from sfftcore.detect.search import MAX_GROUP, distances
from sfftcore.image import DQ, Array, cut
from sfftcore.psf.aperture import SKY_IN_FWHM, systematic_errors
from sfftcore.psf.pointfit import MARGIN_IN_FWHM, SOURCES, PointFitter

# In nJy, and NaN where there is no data; with `Subtracted.science_shares` and the `DQ` bits there.
FLUXES = np.dtype(
    [*((n, float) for n in ("flux", "flux_err", "flux_sys", "share", "sky_share")), ("dq", int)]
)
# A fainter source cannot show a shape of its own, so the map's value is its fit.
OWN_SHAPE_SIGMA = 10


def forced(pair: Subtracted, x: Array, y: Array, fitted: bool = True) -> Array:
    """The `FLUXES` at these pixels of the grid.

    Unless `fitted`, they are read off the map, which suits sources that are nearly all constant.
    """
    result, record, unit = np.zeros(len(x), FLUXES), pair.record, pair.science.njy_per_flux
    result["flux"] = result["flux_err"] = result["flux_sys"] = np.nan
    margin = int(2 * (MARGIN_IN_FWHM + SKY_IN_FWHM) * pair.fwhm)
    for own, box, u, v in by_block(pair.difference.shape, x, y, margin):
        flux, error = pair.fluxes(box)
        flux, found = np.nan_to_num(stats.patched(flux)), np.zeros(len(own), SOURCES)
        found["x"], found["y"], found["flux_err"] = u, v, stats.error_at(error, u, v)
        found["flux"], bits = stats.interpolated(flux, u, v), pair.difference.plane("DQ", box)
        # A saturated source has lost its core, but is still measured, and flagged.
        covered = np.isfinite(stats.at(error, u, v, np.nan)) | (
            stats.at(bits, u, v) & DQ.SATURATED > 0
        )
        own, found = own[covered], found[covered]
        systematic = abs(found["flux"]) * record.flux_sys_fraction
        if fitted and len(own):
            peaks = pair.sources(box)
            peaks = peaks[(distances(peaks, found) > pair.fwhm).all(axis=1)]
            found = fit_at(pair.fitter, flux, error, found, peaks)
            everything = np.concatenate([found, peaks])
            for name in ("flux", "flux_err"):
                everything[name] /= unit
            systematic = unit * systematic_errors(
                pair.frames(box), pair.fitter.psf, everything, len(own), record
            )
        values = (
            stats.at(each, found["x"], found["y"]) for each in (*pair.science_shares(box), bits)
        )
        result[own] = np.rec.fromarrays(
            [found["flux"], found["flux_err"], systematic, *values], FLUXES
        )
    return result


def fit_at(fitter: PointFitter, flux: Array, error: Array, wanted: Array, others: Array) -> Array:
    """The `wanted` sources, each fitted on the map of fluxes together with its resolved neighbours."""
    sources, result = np.concatenate([wanted, others]), wanted.copy()
    sources["flux_err"] = stats.error_at(error, sources["x"], sources["y"])
    tree = KDTree(np.column_stack([sources["x"], sources["y"]]))
    for n, near in enumerate(
        tree.query_ball_point(tree.data[: len(wanted)], MARGIN_IN_FWHM * fitter.fwhm)
    ):
        group = [n]
        for other in sorted(near, key=lambda other: -abs(sources["flux"][other])):
            resolved = distances(sources[group], sources[other]).min() > fitter.fwhm
            if resolved and len(group) < MAX_GROUP and np.isfinite(sources["flux_err"][other]):
                group.append(other)
        chosen = sources[group]
        if len(group) > 1 or abs(chosen["flux"][0]) > OWN_SHAPE_SIGMA * chosen["flux_err"][0]:
            box = fitter.box(chosen)
            result[n] = fitter.fit(cut(flux, box), box, chosen, free=False, error=error)[0]
    return result
