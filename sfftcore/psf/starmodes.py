"""What one star says of the PSF's modes, among its neighbours and on its host."""

import numpy as np
from scipy import ndimage

from sfftcore import stats
from sfftcore.image import Array
from sfftcore.psf import measure

MODEL_ERROR, SPECKLE_ERROR = 0.04, 0.2  # Of a pixel at the peak, and of one in the wings.
WAVES = 10  # Half waves across their span, up to which the scene under a star is fitted.
SPAN = 1.4  # In stamps. Waves that ended with the stamp could not follow a slope there.
NEIGHBOUR_SIGMA = 3
# Of the star's own light in a patch: the sigma of real speckles. A tighter limit would mask the
# bright ones as neighbours, and so lose the halo's light.
SPECKLE_PATCH = 0.3
FIRST_SLACK = 2
OWN_PRIOR = 0.1  # How far a star may take the modes while its neighbours are looked for.
_NUMBERS = np.hypot(*np.indices((WAVES + 1,) * 2)).round().astype(int)
_KEPT = _NUMBERS <= WAVES


def model_variance(psf: Array) -> Array:
    """How far each pixel of one star may be from the PSF that all share."""
    return np.minimum(MODEL_ERROR**2 * psf.max() * abs(psf), (SPECKLE_ERROR * psf) ** 2)


class StarFit:
    """A fit that each `step` improves.

    The scene is a sum of long waves, whose power at each wave number is learnt from the stamp.
    So a star on blank sky tells the PSF's halo, and one on a dust lane tells only its core.
    """

    def __init__(self, stamp: Array, offset: Array, error: float, fwhm: float) -> None:
        """`stamp` is less the sky further out. It and its `error` are over the star's rough flux."""
        self._known, self._error = np.isfinite(stamp), error
        self._stamp = np.where(self._known, stamp, 0)
        self._width, self._flux = 2 * int(fwhm / 2 + 0.3) + 1, 1.0
        self._outer = self._known & (measure.radii(stamp.shape) > len(stamp) / 4)
        places = 0.5 + (np.arange(len(stamp)) - len(stamp) // 2) / (SPAN * len(stamp))
        self._along = np.cos(np.pi * np.outer(np.arange(WAVES + 1), places))
        self._power = np.zeros(0)
        self.offset = offset  # The star's x and y from the middle pixel.
        self.noise = error  # What a pixel counts for in a sum over a PSF, with faint neighbours.
        self.trust = np.ones(stamp.shape)  # Falls to 0 on a neighbour or a hole.
        self.residual = np.zeros(stamp.shape)

    def step(self, columns: Array, rounds: int) -> tuple[Array, Array]:
        """The normal equations for a step in the modes, with all else left free.

        `columns` holds the PSF at the star, and its derivatives by x, y and each mode.
        """
        count, numbers = len(columns), _NUMBERS[_KEPT]
        psf = ndimage.uniform_filter(abs(columns[0]), 3)  # A dark ring shares its sides' errors.
        columns = self._flux * columns.astype(float)
        data = np.where(self._known, self._stamp - columns[0], 0)
        if not self._power.size:
            self._power = (np.mean(data**2) + self._error**2) / (1 + np.arange(WAVES + 1.0)) ** 3
            # The PSF has not been corrected at all yet.
            self._weigh((data - np.median(data[self._known])) * self._known, FIRST_SLACK * psf)
        for _ in range(rounds):
            weight = self.trust / (self.noise**2 + model_variance(psf))
            normal, side = self._equations(columns, data, weight)
            prior = np.r_[1, 1, 1, [OWN_PRIOR**2] * (count - 3), self._power[numbers.clip(1)]]
            prior[count] += self.noise**2  # Faint neighbours move the sky's median by up to this.
            covariance = np.linalg.inv(normal + np.diag(1 / prior))
            solution = covariance @ side
            # MacKay's update: the power over the number of waves that the data determine.
            seen = np.bincount(numbers, 1 - (covariance.diagonal() / prior)[count:])
            power = np.bincount(numbers, solution[count:] ** 2) / np.maximum(seen, 1e-9)
            self._power = np.maximum.accumulate((power + 1e-6 * self.noise**2)[::-1])[::-1]
            self._weigh(self._less(data, columns, solution), psf)
        own, rest = np.arange(3, count), np.r_[:3, count : len(side)]
        held = normal[np.ix_(rest, rest)] + np.diag(1 / prior[rest])
        fitted = np.linalg.solve(held, np.column_stack([normal[np.ix_(rest, own)], side[rest]]))
        taken = normal[np.ix_(own, rest)] @ fitted
        self.residual = self._less(data, columns[:3], fitted[:, -1]) / self._flux
        self._flux *= 1 + np.clip(fitted[0, -1], -0.5, 0.5)
        self.offset = self.offset + np.clip(solution[1:3], -0.3, 0.3)
        return normal[np.ix_(own, own)] - taken[:, :-1], side[own] - taken[:, -1]

    def _equations(self, columns: Array, data: Array, weight: Array) -> tuple[Array, Array]:
        """For the columns and then the waves, whose sums separate into x and y."""
        along, stamps = self._along, np.concatenate([columns, [data]])
        weighted, flat = stamps * weight, stamps.reshape(len(stamps), -1)
        mixed = (along @ weighted @ along.T)[:, _KEPT]
        pairs = (along[:, None] * along).reshape(-1, len(weight))
        waves = (pairs @ weight @ pairs.T).reshape((WAVES + 1,) * 4).swapaxes(1, 2)[_KEPT][:, _KEPT]
        products = weighted.reshape(flat.shape) @ flat.T
        normal = np.block([[products[:-1, :-1], mixed[:-1]], [mixed[:-1].T, waves]])
        return normal, np.r_[products[-1, :-1], mixed[-1]]

    def _less(self, data: Array, columns: Array, solution: Array) -> Array:
        amounts = np.zeros(_KEPT.shape)
        amounts[_KEPT] = solution[len(columns) :]
        model = np.tensordot(solution[: len(columns)], columns, 1)
        return np.where(self._known, data - model - self._along.T @ amounts @ self._along, 0)

    def _weigh(self, residual: Array, psf: Array) -> None:
        """The same rule holds at every radius, or neighbours would pass for a halo."""
        left, own = (self._width * ndimage.uniform_filter(a, self._width) for a in (residual, psf))
        self.noise = max(self._error, stats.width(left[self._outer]))
        excess = left**2 / (self.noise**2 + (SPECKLE_PATCH * own) ** 2) / NEIGHBOUR_SIGMA**2
        self.trust = ndimage.minimum_filter(1 / (1 + excess**2), self._width) * self._known
