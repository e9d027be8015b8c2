"""The flux scale between a pair's epochs, as the fit of a point source sees it."""

import numpy as np
from scipy import signal

from sfftcore.detect.score import Score
from sfftcore.image import Array, cut
from sfftcore.kernel.fitted import Fit
from sfftcore.psf.pointfit import SOURCES

BRIGHT_SIGMA = 100  # The scale matters for bright sources, whose fit has a free shape.


def point_scale(fit: Fit, filtered: Score, constant: Array) -> float:
    """The flux that a fit finds in  kernel * (a point source of unit flux with the epochs' PSFs).

    It is the kernel's sum, less the light that the kernel moves too far out for the fit to see. The
    kernel is the mean of those at the `constant` sources.
    """
    fitter = filtered.templates.fitter
    # Without cross-convolution, the kernel turns another PSF into the fitter's.
    if not len(constant) or fit.filters.on_science.size == 1:
        return fit.scale
    kernel = fit.with_wings(fit.kernel.at(constant["x"], constant["y"]).mean(axis=0))
    matched = signal.fftconvolve(filtered.epoch_response, kernel, "same")
    star = np.zeros(1, SOURCES)
    star["x"] = star["y"] = len(matched) // 2
    star["flux"], star["flux_err"] = 1, 1 / BRIGHT_SIGMA
    box = fitter.box(star)
    error = np.full(matched.shape, 1 / BRIGHT_SIGMA)
    return float(fitter.fit(cut(matched, box), box, star, free=False, error=error)["flux"][0])
