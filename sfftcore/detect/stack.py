"""What the brightest constant sources leave in common: the plainest test of a kernel.

An error of the kernel leaves the same pattern around each of them, and a transient lies beside only one.
So the median of their residuals shows the first and not the second. It is in sigmas of the noise alone,
without the systematic variance that `SCORE` allows for.
"""

from dataclasses import dataclass

import numpy as np

from sfftcore import sliding, stats
from sfftcore.detect.search import distances
from sfftcore.image import DQ, Array, Box, Stored
from sfftcore.psf import measure
from sfftcore.records import DifferenceRecord

FEWEST, MOST = 3, 9  # Sources in a stack.
# The cores end here, and the rings, in which a change of JWST's mirror puts most of its light.
CORE_IN_FWHM, RINGS_IN_FWHM = 1.75, 5.5
RADIUS_IN_FWHM = 10


@dataclass(frozen=True)
class Stack:
    sources: Array  # Their rows of `CONSTANT`, the brightest first.
    residuals: Array  # [source, y, x]: a point source's flux at each pixel, over its noise.
    noise: Array  # [source]: that noise, on its rings.
    fwhm: float

    @property
    def median(self) -> Array:
        """[y, x], in the sigmas of such a median. A perfect subtraction leaves unit noise."""
        count = np.isfinite(self.residuals).sum(axis=0)
        ordered = np.sort(self.residuals, axis=0)
        middle = np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0)
        return np.where(count >= FEWEST, middle.mean(axis=0), np.nan) * _precision(count)

    def rms(self, inner_fwhm: float, outer_fwhm: float) -> float:
        """Of the `median` between these radii."""
        radius = measure.radii(self.residuals.shape[1:]) / self.fwhm
        values = stats.sample(self.median[(radius >= inner_fwhm) & (radius < outer_fwhm)])
        return float(np.sqrt(np.mean(values**2))) if values.size else np.nan

    @property
    def cores(self) -> float:
        return self.rms(0, CORE_IN_FWHM)

    @property
    def rings(self) -> float:
        return self.rms(CORE_IN_FWHM, RINGS_IN_FWHM)

    @property
    def ring_share(self) -> float:
        """The rings as a flux, over that of the middle source."""
        sigmas = self.rings / _precision(len(self.sources))
        return float(sigmas * np.median(self.noise / self.sources["flux"]))

    @property
    def figures(self) -> dict[str, float]:
        """As `quality.json` has them."""
        rings, cores, share = self.rings, self.cores, self.ring_share
        return {"sources": len(self.sources), "rings": rings, "cores": cores, "ring_share": share}


def stack_of(difference: Stored) -> Stack | None:
    """The `Stack` of a pair; None if it has too few constant sources."""
    record, fwhm = DifferenceRecord.of(difference.record), measure.fwhm(difference.psf)
    constant, peaks = difference.table("CONSTANT"), difference.table("PEAKS")
    constant = constant[np.argsort(-constant["flux"], kind="stable")[: 10 * MOST]]
    # A source that has changed, or has lost its core, is no measure of the kernel.
    changes = peaks[(peaks["flags"] == b"") | (peaks["saturated"] > 0)]
    constant = constant[~(distances(constant, changes) < CORE_IN_FWHM * fwhm).any(axis=1)]
    bits = [difference.plane("DQ", Box.around(each["x"], each["y"], 0)).item() for each in constant]
    sources = constant[np.array(bits, int) & DQ.SATURATED == 0][:MOST]
    if len(sources) < FEWEST or not (record.sky_error and record.sky_flux_error):
        return None
    residuals, ring_noise = [], []
    for source in sources:
        box = Box.around(source["x"], source["y"], int(RADIUS_IN_FWHM * fwhm))
        flux = difference.plane("SCORE", box) * difference.plane("FLUX_ERR", box)
        # The noise of a flux follows that of the pixels under the PSF.
        variance = np.nan_to_num((difference.plane("ERR", box) / record.sky_error) ** 2, nan=1)
        noise = record.sky_flux_error * np.sqrt(sliding.gaussian(variance, fwhm / 3))
        significance = flux / noise
        # Smooth light, such as a transient's halo, could not pass for a point source.
        residuals.append(significance - sliding.gaussian(np.nan_to_num(significance), 2 * fwhm))
        ring_noise.append(np.median(measure.core(noise, int(RINGS_IN_FWHM * fwhm))))
    return Stack(sources, np.array(residuals), np.array(ring_noise), fwhm)


def _precision(count: Array | int) -> Array:
    """1 over the sigma of the median of so many unit Gaussians."""
    return np.sqrt((2 * count + 1) / np.pi)
