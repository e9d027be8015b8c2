"""The PSF of a difference: the science epoch's, updated by the transients.

A transient is very likely a point, and the subtraction has left nothing under it.
"""

from dataclasses import replace

import numpy as np

from sfftcore import stats
from sfftcore.detect import reliability
from sfftcore.detect.features import Scored, features
from sfftcore.detect.search import distances
from sfftcore.difference.decorrelate import Subtraction
from sfftcore.image import Array, Frame
from sfftcore.psf import measure
from sfftcore.psf.aperture import HOST_ERROR, aperture_light
from sfftcore.psf.locus import SIZE_SPREAD
from sfftcore.psf.modes import BLUR
from sfftcore.psf.pointfit import MARGIN_IN_FWHM, PointFitter, painted
from sfftcore.psf.posterior import MAX_SOURCES, Posterior, Prior, Sources, posterior
from sfftcore.psf.refine import prior_covariance
from sfftcore.psf.stampfit import Stamps, stamp_radius
from sfftcore.psf.stars import across

MIN_SIGMA = 10  # Fitting a fainter source's position to its noise biases its width by over 1%.


def epoch_prior(subtraction: Subtraction, fitter: PointFitter) -> Prior:
    """What the science epoch knows of its PSF. Either epoch may be to blame for a kernel that blurs."""
    record, (rows, columns) = subtraction.pair.science.record, subtraction.pair.shape
    covariance = np.array(record.psf_covariance or prior_covariance(record.psf_error))
    (kernel,) = subtraction.fit.kernel.at(np.array([columns / 2]), np.array([rows / 2]))
    kernel = subtraction.fit.with_wings(kernel)
    core = measure.core(fitter.psf, len(kernel))
    psf, gain = (abs(np.fft.fft2(each, core.shape)) for each in (core, kernel))
    lost = 1 - np.average(gain, weights=psf**2) / gain[0, 0]
    covariance[BLUR, BLUR] += (lost / 2) ** 2
    return Prior(covariance, fitter.scatter)


def from_transients(scored: Scored, image: Array, prior: Prior) -> Posterior | None:
    """None without a transient that tells anything.

    `image` still has its background, whose fit would have taken part of the transients' halos.
    """
    fitter, pair = scored.templates.fitter, scored.pair
    transients = _isolated(scored.sources, fitter.fwhm)
    # What the kernel leaves of a host is centred on its nucleus, and would pass for a blur or a halo.
    host, _ = aperture_light(pair.constant_light, transients, fitter.fwhm)
    host_error = HOST_ERROR * abs(host / transients["flux"])
    clear = host_error < SIZE_SPREAD
    if not clear.any():
        return None
    transients = transients[clear]
    table = features(scored, transients["x"], transients["y"])
    table["blur"] = 0  # Their shapes are what is asked.
    on_sky = reliability.own_reliability(table)
    # A detector's defects are all alike, and would pile up as points do. So the more sources there are
    # that a defect fits better, the less they count, even together.
    suspects = on_sky @ table["defect"].clip(0, 1)
    on_sky /= max(suspects, 1) ** 2
    sources = Sources(
        _stamps(image, transients, scored.sources, fitter),
        across(np.array([transients["x"], transients["y"]]), pair.shape),
        abs(transients["flux"] / transients["flux_err"]),
        on_sky=on_sky,
        host_error=host_error[clear],
        galaxies=False,
    )
    prior = without_transients(prior, transients, on_sky, pair.science, fitter.fwhm)
    return posterior(sources, fitter.modes, prior)


def _isolated(sources: Array, fwhm: float) -> Array:
    """The most significant that are no blend, in which each fit has taken up part of the others' halos."""
    significance = abs(sources["flux"] / sources["flux_err"])
    ranked = np.argsort(-significance)[:MAX_SOURCES]
    chosen = sources[ranked[significance[ranked] > MIN_SIGMA]]
    near = distances(chosen, sources) < MARGIN_IN_FWHM * fwhm
    comparable = abs(sources["flux"]) > HOST_ERROR * abs(chosen["flux"])[:, None]
    return chosen[(near & comparable).sum(axis=1) == 1]


def _stamps(image: Array, transients: Array, sources: Array, fitter: PointFitter) -> Stamps:
    """Each transient with a positive sign, and without the other `sources`."""
    radius = stamp_radius(fitter.fwhm)
    left = painted(image, sources, fitter.on_image, -1)
    images = stats.stamps(left, transients["x"], transients["y"], radius, np.nan)
    offsets = np.array([transients[axis] - np.rint(transients[axis]) for axis in "xy"])
    centred = transients.copy()
    centred["x"], centred["y"] = offsets + radius
    for stamp, source in zip(images, centred, strict=True):
        painted(stamp, source[None], fitter.on_image)
        stamp *= np.sign(source["flux"])
    psfs = np.broadcast_to(measure.core(fitter.psf, radius), images.shape)
    return Stamps(images, psfs, offsets)


def without_transients(
    prior: Prior, transients: Array, on_sky: Array, science: Frame, fwhm: float
) -> Prior:
    """The prior less what the epoch learnt from these transients, which it took for stars.

    So none lowers the error twice. Every star is taken to have added to the inverse covariance by its
    weight. The prior's mean stays, which matters little where the difference shows them more clearly.
    """
    record = science.record
    if not record.psf_sources:
        return prior
    x, y, weights = np.transpose(record.psf_sources)
    x0, y0 = science.details.psfs.origin if science.details.psfs else (0, 0)
    apart = np.hypot(x[:, None] - x0 - transients["x"], y[:, None] - y0 - transients["y"])
    again = ((apart < fwhm) * on_sky).max(axis=1)
    share = np.average(again, weights=weights)
    before, after = np.linalg.inv([record.psf_prior, record.psf_covariance])
    undone = np.linalg.inv(share * before + (1 - share) * after)
    return replace(prior, covariance=prior.covariance - record.psf_covariance + undone)
