"""Point sources fitted together, on the score's map of fluxes.

That map is the difference filtered by PSF over noise power. So it holds all that a fit to the pixels
under their noise spectrum needs, with the PSF of each place.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.fft

from sfftcore.fourier import Movable, wrap
from sfftcore.image import Array, Box
from sfftcore.psf import measure
from sfftcore.psf.modes import Modes, frequencies

# `blur` is the flux that the source's own departure from the PSF would lose to a plain fit.
SOURCES = np.dtype([(n, float) for n in ("x", "y", "flux", "blur", "error", "x_err", "y_err")])
MARGIN_IN_FWHM = 6  # Of a fit's stamp, around its sources.
MAX_MOVE_IN_FWHM = 0.7  # From the peak at which a fit starts.
OWN_HALO = 0.003  # Of a flux: what a source's colour changes beyond the blur, which is fitted.
MAX_ITERATIONS, SETTLED_PIXELS = 12, 0.003


@dataclass(frozen=True)
class Spectra:
    """On a real FFT of odd size."""

    weight: Array  # Turns a sum over these frequencies into a value at one pixel.
    response: Array
    kx: Array
    ky: Array
    modes: Array

    def waves(self, x: Array, y: Array) -> Array:
        along_x, along_y = (
            np.exp(-1j * k * at[:, None, None]) for k, at in ((self.kx, x), (self.ky, y))
        )
        return along_x * along_y

    def products(self, terms: Array, spectrum: Array) -> tuple[Array, Array]:
        """The normal equations of these terms, for a map with this spectrum and unit errors."""
        rows = (terms.conj() * self.weight).reshape(len(terms), -1)
        normal = rows @ (terms * self.response).reshape(len(terms), -1).T
        return normal.real, (rows @ spectrum.ravel()).real


class PointFitter:
    """`scatter` is the sigma of a source's own blur, as the share of its flux that is at stake."""

    def __init__(self, response: Array, psf: Array, scatter: float) -> None:
        self.response, self.psf, self.scatter = response, psf, scatter
        self.modes = Modes(psf)
        self.fwhm = self.modes.fwhm
        self.spectra = cache(self._spectra)

    def _spectra(self, side: int) -> Spectra:
        kx, ky = frequencies(side)
        response = np.fft.rfft2(wrap(measure.core(self.response, side // 2), (side, side))).real
        return Spectra(np.where(kx > 0, 2, 1) / side**2, response, kx, ky, self.modes.on(side))

    def box(self, sources: Array) -> Box:
        x, y = sources["x"], sources["y"]
        radius = max(np.ptp(x), np.ptp(y)) / 2 + MARGIN_IN_FWHM * self.fwhm
        return Box.around((x.min() + x.max()) / 2, (y.min() + y.max()) / 2, int(radius) + 1)

    def fit(self, stamp: Array, box: Box, start: Array, free: bool) -> Array:
        """The `SOURCES` of a `stamp` of the map. Those in `start` have the map's own errors.

        Their places are `free`, or stay as they are.
        """
        spectra, count, sigma = self.spectra(len(stamp)), len(start), start["error"]
        data, found = scipy.fft.rfft2(stamp), start.copy()
        shapes = [np.ones(data.shape), -spectra.modes[0]]
        if free:
            shapes += [-1j * k * shapes[0] for k in (spectra.kx, spectra.ky)]
        reach = MAX_MOVE_IN_FWHM * self.fwhm
        for _ in range(MAX_ITERATIONS if free else 2):
            waves = spectra.waves(found["x"] - box.x0, found["y"] - box.y0)
            terms = (np.array(shapes)[:, None] * waves).reshape(-1, *data.shape)
            normal, side = spectra.products(terms, data)
            noise = sigma / np.maximum(abs(found["flux"]), sigma)
            # The priors on blur and place only matter where a source is faint, or close to another.
            spreads = np.array([np.inf, self.scatter, reach, reach])[: len(shapes), None]
            inverse = np.linalg.inv(normal + np.diag((noise / spreads).ravel() ** 2 + 1e-9))
            solution = (inverse @ side).reshape(-1, count)
            found["flux"], found["blur"] = solution[:2]
            if free:
                steps = (solution[2:] * noise / sigma * np.sign(solution[0])).clip(-0.5, 0.5)
                for axis, step in zip("xy", steps, strict=True):
                    found[axis] = (found[axis] + step).clip(
                        start[axis] - reach, start[axis] + reach
                    )
                if abs(steps).max() < SETTLED_PIXELS:
                    break
        spread = np.sqrt(abs(np.diag(inverse))).reshape(-1, count)
        found["error"] = np.hypot(spread[0] * sigma, OWN_HALO * found["flux"])
        if free:
            found["x_err"], found["y_err"] = spread[2:] * noise
        return found

    @cached_property
    def _images(self) -> Movable:
        side = len(self.response)
        blur = np.fft.irfft2(np.fft.rfft2(self.response) * self.modes.on(side)[0], (side, side))
        return Movable(np.array([self.response, blur]))

    def image(self, source: np.void) -> tuple[Array, Box]:
        """A source on the map, and where."""
        x, y, amounts = source["x"], source["y"], np.array([source["flux"], -source["blur"]])
        stamp = self._images.moved(x - round(x), y - round(y), amounts)
        return stamp, Box.around(x, y, len(stamp) // 2)
