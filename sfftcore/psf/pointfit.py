"""The point-source fit: generalised least squares in Fourier space, for stars, candidates and targets.

For data d, a PSF P and a noise spectrum N, the matched filter gives the map conj(P) d / N, in which
a point source is the response |P|^2 / N. These two hold all that a fit to the pixels needs. A term
of the model is the PSF times a `shape`(k): 1 for the flux, -i k for a move, a mode for a blur.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from sfftcore import stats
from sfftcore.fourier import Movable, frequencies, plane_weights, shift_phases, wrap
from sfftcore.image import Array, Box
from sfftcore.psf import measure
from sfftcore.psf.modes import Modes
from sfftcore.sources import tops

# `shape` is the flux in each of `Modes.own_shapes`, and `order` the round of the search that found it.
SOURCES = np.dtype(
    [(name, float) for name in ("x", "y", "flux", "flux_err", "x_err", "y_err")]
    + [("shape", float, 3), ("order", int)]
)
MARGIN_IN_FWHM = 6  # Of a fit's stamp, around its sources.
MAX_MOVE_IN_FWHM = 0.7  # From the peak at which a fit starts.
# Of a flux: what its fitted shape misses. A simulated source of 3,000 sigma scatters by this on six seeds.
OWN_HALO = 0.001
MAX_ITERATIONS, SETTLED = 8, 0.01  # Pixels, or shares of the flux.


def normal_equations(terms: Array, response: Array, filtered: Array) -> tuple[Array, Array]:
    """Re sum_k conj(t_i) t_j response, and Re sum_k conj(t_i) filtered; `terms` is [i, ky, kx].

    `response` and `filtered` are one spectrum each, or stacks of them.
    """
    count, size, stack = len(terms), terms.shape[-2], response.shape[:-2]
    weighted = (terms.conj() * plane_weights(size)).reshape(count, -1)
    terms, response = terms.reshape(count, -1), response.reshape(*stack, -1)
    if stack:  # Many sources share the products of the terms.
        normal = response @ (weighted[:, None] * terms).real.reshape(count**2, -1).T
    else:
        normal = ((weighted * response) @ terms.T).real
    side = (filtered.reshape(*stack, -1) @ weighted.T).real
    return normal.reshape(*stack, count, count).astype(float), side.astype(float)


def moves(size: int) -> Array:
    """The shapes of a unit flux, and of moving it by one pixel along x and along y."""
    kx, ky = frequencies(size)
    return np.array(np.broadcast_arrays(1, -1j * kx, -1j * ky), np.complex64)


@dataclass(frozen=True)
class PointFitter:
    """Fits neighbours together on a matched filter's map of fluxes."""

    psf: Array
    response: Array  # Of unit height.
    scatter: float  # The sigma of a source's own blur, as the share of its flux that is at stake.
    aliasing: float  # See `measure.aliasing`.
    blur_error: float  # The sigma of the blur that the true PSF may have beyond this one.

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.psf)

    @property
    def fwhm(self) -> float:
        return self.modes.fwhm

    def box(self, sources: Array) -> Box:
        x, y = sources["x"], sources["y"]
        radius = max(np.ptp(x), np.ptp(y)) / 2 + MARGIN_IN_FWHM * self.fwhm
        return Box.around((x.min() + x.max()) / 2, (y.min() + y.max()) / 2, int(radius) + 1)

    def fit(self, stamp: Array, box: Box, start: Array, free: bool, error: Array) -> Array:
        """The `SOURCES` in a `stamp` of the map. Those in `start` have the values of its `error` map.

        Their positions are `free`, or stay as they are. Each has its own blur and elongation, under
        a prior of width `scatter`. The prior has heavy tails, so that a bright source keeps all its
        flux however its shape departs from the PSF.
        """
        size, count, sigma, found = len(stamp), len(start), start["flux_err"], start.copy()
        response = scipy.fft.rfft2(wrap(measure.core(self.response, size // 2), stamp.shape)).real
        # What undersampling folds back depends on the pixel phase. It counts as noise that grows
        # with the flux and the frequency, which moves a bright source's fit towards an aperture.
        folded = self.aliasing * (np.hypot(*frequencies(size)) / np.pi) ** 2
        confidence = 1 / (1 + (abs(start["flux"] / sigma).max() * folded) ** 2)
        response, filtered = (
            (response * confidence).astype("f4"),
            (scipy.fft.rfft2(stamp) * confidence).astype("c8"),
        )
        own = -self.modes.own_shapes(size)
        shapes = np.concatenate([moves(size)[:1], own, moves(size)[1 : 1 + 2 * free]], dtype="c8")
        reach, spread = MAX_MOVE_IN_FWHM * self.fwhm, np.full(count, self.scatter)
        for _ in range(MAX_ITERATIONS):
            phases = shift_phases([found["x"] - box.x0, found["y"] - box.y0], size)
            terms = (shapes[:, None] * phases).reshape(-1, *response.shape)
            normal, side = normal_equations(terms, response, filtered)
            noise = sigma / np.maximum(abs(found["flux"]), sigma)
            priors = [0 * noise, *[noise / spread] * len(own), *[noise / reach] * 2][: len(shapes)]
            inverse = np.linalg.inv(normal + np.diag(np.ravel(priors) ** 2 + stats.EPSILON))
            solution = (inverse @ side).reshape(-1, count)
            errors = np.sqrt(abs(np.diag(inverse))).reshape(-1, count)
            found["flux"], found["shape"] = solution[0], solution[1:4].T
            steps = (solution[4:] * noise / sigma * np.sign(solution[0])).clip(-0.5, 0.5)
            for axis, step, axis_error in zip("xy", steps, errors[4:], strict=False):
                found[axis] = (found[axis] + step).clip(start[axis] - reach, start[axis] + reach)
                found[f"{axis}_err"] = axis_error * noise
            departure = np.linalg.norm(solution[1:4], axis=0) * noise / sigma / self.scatter
            before, spread = spread, self.scatter / stats.robust_weight(departure) ** 0.5
            if abs(np.r_[steps.ravel(), spread - before]).max() < SETTLED:
                break
        # A free shape moves the fit's weight outwards. So it adds the noise that lies around a source,
        # and none of the core's own: its photons, or what the subtraction leaves there.
        of_point = np.diag(np.linalg.inv(normal[:count, :count] + stats.EPSILON * np.eye(count)))
        of_shape = np.maximum(errors[0] ** 2 - of_point, 0)
        around = np.fmin(self._error_around(error, found), sigma)
        variance = of_point * sigma**2 + of_shape * around**2 + (OWN_HALO * found["flux"]) ** 2
        found["flux_err"] = np.sqrt(variance)
        return found

    def _error_around(self, error: Array, sources: Array) -> Array:
        """The median of the `error` map on each source's first ring."""
        ring = 1.5 * self.fwhm * np.exp(2j * np.pi * np.arange(8) / 8)
        x, y = np.add.outer(sources["x"], ring.real), np.add.outer(sources["y"], ring.imag)
        return stats.cell_quantile(stats.at(error, x, y, np.nan), 0.5)

    def _with_shapes(self, stamp: Array) -> Movable:
        spectra = np.fft.rfft2(stamp) * self.modes.own_shapes(len(stamp))
        return Movable(np.array([stamp, *-np.fft.irfft2(spectra, stamp.shape)]))

    @cached_property
    def on_map(self) -> Movable:
        """A source's terms on the map of fluxes."""
        return self._with_shapes(self.response)

    @cached_property
    def on_image(self) -> Movable:
        """And on the image that was filtered."""
        return self._with_shapes(measure.core(self.psf, len(self.response) // 2))


def points_at(flux: Array, x: Array, y: Array) -> Array:
    """`SOURCES` of either sign, at the tops of the peaks that a map of fluxes has in these pixels."""
    points, middle = np.zeros(len(x), SOURCES), np.pad([[True]], 1)
    offsets = tops(abs(stats.stamps(flux, x, y, 1)), middle) - 1
    points["x"], points["y"] = offsets + np.array([x, y])
    points["flux"] = stats.interpolated(flux, points["x"], points["y"])
    return points


def painted(image: Array, sources: Array, terms: Movable, sign: int = 1) -> Array:
    """`image` itself, with these `SOURCES` added or taken off."""
    for source in sources:
        amounts = sign * np.r_[source["flux"], source["shape"]]
        terms.add_to(image, source["x"], source["y"], amounts)
    return image
