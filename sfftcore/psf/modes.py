"""The three smooth ways in which a real PSF departs from its model.

Each multiplies the transfer function by exp(-amount x mode). An amount of 0.01 makes a fit of the
unchanged PSF lose 1% of the flux. Ripples may follow them: bands of frequency that are each a little
off. Without those, the small faults of a pupil that all stars share would pass for a wide halo.
"""

from collections.abc import Callable

import numpy as np

from sfftcore.image import Array
from sfftcore.psf import measure

# Besides a blur, light scatters to these radii. They are where the fitted wavefront puts it.
SCATTER_IN_FWHM = (0.5, 2.5)
BLUR_LIMIT = 3  # A negative blur must not raise the frequencies that the telescope does not pass.
WIDENINGS = ((1, 1.0), (3, 0.03), (10, 0.003))  # Of a prior, and the odds of each.
OUTLIER_CHI2 = 9  # Above what is expected.
COUNT = 1 + len(SCATTER_IN_FWHM)
RIPPLES = np.arange(1.0, 7)  # Their middles, in radians per FWHM. A telescope passes up to about 7.
RIPPLE_PRIOR = 0.5  # Of the transfer function, over the prior of the flux.
WITH_RIPPLES = COUNT + len(RIPPLES)


def frequencies(size: int) -> tuple[Array, Array]:
    """kx and ky of a real FFT, in radians per pixel."""
    return 2 * np.pi * np.fft.rfftfreq(size), 2 * np.pi * np.fft.fftfreq(size)[:, None]


class Modes:
    def __init__(self, psf: Array) -> None:
        self.fwhm = measure.fwhm(psf)
        core = measure.core(psf, int(12 * self.fwhm))
        power = abs(np.fft.rfft2(core)) ** 2
        power[:, 0] /= 2
        self._power = power
        losses = (self._raw(len(core)) * power).sum(axis=(1, 2)) / power.sum()
        self._units = np.r_[losses[:COUNT], np.ones(len(RIPPLES))]
        self.losses = losses / self._units  # The share of the flux that a unit of each costs.

    def _raw(self, size: int) -> Array:
        k = np.hypot(*frequencies(size)) * self.fwhm
        blur = -np.expm1(-((k / measure.FWHM_PER_SIGMA) ** 2) / 2 / BLUR_LIMIT)
        scatter = [-np.expm1(-k * radius) for radius in SCATTER_IN_FWHM]
        ripples = [np.cos(np.pi / 2 * np.minimum(abs(k - middle), 1)) ** 2 for middle in RIPPLES]
        return np.array([blur, *scatter, *ripples])

    def on(self, size: int, count: int = COUNT) -> Array:
        """[mode, ky, kx] for a real FFT of this size."""
        return (self._raw(size) / self._units[:, None, None])[:count]

    def applied(self, stamps: Array, amounts: Array) -> Array:
        """The stamps with these amounts of the modes. Light may leave them."""
        return _filtered(stamps, lambda size: np.tensordot(amounts, self.on(size, len(amounts)), 1))

    def smeared(self, stamps: Array, blur: float) -> Array:
        """The stamps under the Gaussian that is most like this amount of blur.

        The mode levels off, so a large amount of it is not what diffusion or drizzling does.
        """

        def squares(size: int) -> Array:
            return np.hypot(*frequencies(size)) ** 2

        own = squares(len(self._power))
        share = (self._power * own * self.on(len(own))[0]).sum() / (self._power * own**2).sum()
        return _filtered(stamps, lambda size: blur * share * squares(size))


def _filtered(stamps: Array, loss: Callable[[int], Array]) -> Array:
    side = stamps.shape[-1]
    size = 2 * (3 * side // 4 + 1)
    return np.fft.irfft2(np.fft.rfft2(stamps, (size, size)) * np.exp(-loss(size)))[
        ..., :side, :side
    ]


def combine(
    evidence: list[tuple[Array, Array]],
    amounts: Array,
    prior: float,
    widenings: tuple[tuple[float, float], ...] = WIDENINGS,
    most: float = np.inf,
) -> tuple[Array, Array]:
    """The amounts of the modes and their covariance, from each source's normal equations.

    Those are for a step from the present `amounts`. A source that disagrees with the others
    counts for little. The `prior` is the expected flux error of the PSF, and widens if the
    sources together refute it. Together they count for at `most` this many of the best.
    """
    normals, sides = (np.array(each) for each in zip(*evidence, strict=True))
    count, trust = len(amounts), np.ones(len(normals))
    spreads = prior * np.where(np.arange(count) < COUNT, COUNT**-0.5, RIPPLE_PRIOR)
    for _ in range(6):
        normal, side = np.tensordot(trust, normals, 1), trust @ (sides + normals @ amounts)
        worth = trust * normals[:, 0, 0]
        share = min(1, most / max(worth.sum() / max(worth.max(), 1e-300), 1))
        normal, side, options = share * normal, share * side, []
        for widening, odds in widenings:
            precision = np.diag((widening * spreads) ** -2)
            covariance = np.linalg.inv(normal + precision)
            fit = side @ covariance @ side + np.linalg.slogdet(covariance @ precision)[1]
            options.append((fit / 2 + np.log(odds), covariance))
        covariance = max(options, key=lambda option: option[0])[1]
        step = covariance @ side - amounts
        left = sides - normals @ step
        misfit = np.einsum(
            "ni,nij,nj->n", left, np.linalg.pinv(normals, 1e-9, hermitian=True), left
        )
        # Over the usual misfit, so that errors which are all too small are not taken for outliers.
        usual = max(np.median(misfit) / (count - 0.6), 1) if len(misfit) > 2 else 1
        trust = 1 / usual / (1 + (misfit / usual / (count + OUTLIER_CHI2)) ** 2)
    return amounts + step, covariance
