"""Products with the normal matrix, and the kernel modes that nearly diagonalise it."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from sfftcore.backend import Backend, DeviceArray
from sfftcore.image import Array
from sfftcore.sfft.kernel import Kernel, Model
from sfftcore.sfft.normal import Matrix, Vector
from sfftcore.sfft.penalty import Penalty

# Times the data's mean power, this ridge sends whatever no source constrains to the identity.
RIDGE = 1e-12


class Operator:
    """Multiplies by the kernel block of a `Matrix`: a sparse product at each frequency."""

    def __init__(self, matrix: Matrix, backend: Backend) -> None:
        self.matrix, self.backend = matrix, backend
        xp, functions = backend.xp, matrix.model.basis.size
        self.size = (next_fast_len(matrix.lags.shape[1], real=True),) * 2
        spectra = backend.fft.rfft2(matrix.lags, self.size).reshape(len(matrix.lags), -1).T
        frequencies = np.arange(len(spectra), dtype=np.int32)[:, None]
        rows, columns = matrix.pairs
        indices = frequencies * functions + columns.astype(np.int32)
        counts = np.tile(np.bincount(rows, minlength=functions), len(spectra))
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        self.blocks = backend.sparse.csr_matrix(
            (spectra.ravel(), xp.asarray(indices.ravel()), xp.asarray(starts)),
            shape=(len(counts), len(counts)),
        )

    def __call__(self, pixels: DeviceArray) -> DeviceArray:
        model, fft = self.matrix.model, self.backend.fft
        spectra = fft.rfft2(pixels.T.reshape(model.side, model.side, -1), self.size, axes=(0, 1))
        products = (self.blocks @ spectra.ravel()).reshape(spectra.shape)
        wanted = slice(2 * model.half_width, 4 * model.half_width + 1)
        result = fft.irfft2(products, self.size, axes=(0, 1))[wanted, wanted]
        return result.reshape(model.side**2, -1).T

    def residual(self, kernel: Kernel, vector: Vector) -> float:
        """The sum of squares that `kernel` leaves on the data behind this matrix and `vector`."""
        xp, matrix = self.backend.xp, self.matrix
        pixels = xp.asarray(kernel.pixels.reshape(len(kernel.pixels), -1))
        extra = xp.asarray(kernel.extra)
        first = (pixels * (self(pixels) + 2 * (matrix.cross @ extra - vector.pixels))).sum()
        return vector.squares + float(first + extra @ (matrix.extra @ extra - 2 * vector.extra))


def lag_index(side: int) -> Array:
    """For kernel pixels u and v, the index of u - v among the flattened lags."""
    y, x = np.indices((side, side)).reshape(2, -1)
    flat = y * (2 * side - 1) + x
    return flat[:, None] - flat + flat[-1]


def shape_penalty(matrix: Matrix, penalty: Penalty, backend: Backend) -> DeviceArray:
    """The penalty's matrix over kernel pixels, with the ridge."""
    model, middle = matrix.model, 2 * matrix.model.half_width
    own = backend.xp.asarray(np.flatnonzero(matrix.pairs[0] == matrix.pairs[1]))
    power = float(matrix.lags[own, middle, middle].sum()) / np.prod(model.basis.shape)
    return backend.xp.asarray(penalty.shape + RIDGE * power * np.eye(model.side**2))


@dataclass(frozen=True)
class Modes:
    """Kernel shapes that diagonalise both the penalty and a typical block of the data.

    They span just the allowed kernels (those of zero sum, with a separate scale). In them the
    system nearly falls apart into one small spatial problem per mode.
    """

    vectors: DeviceArray  # [kernel pixel, mode]
    autocorrelations: DeviceArray  # [mode, lag]

    @classmethod
    def of(cls, matrix: Matrix, penalty: Penalty, backend: Backend) -> "Modes":
        xp, model = backend.xp, matrix.model
        own = xp.asarray(np.flatnonzero(matrix.pairs[0] == matrix.pairs[1]))
        blocks = matrix.lags[own].reshape(len(own), -1)
        power = blocks[:, blocks.shape[1] // 2]
        # Each block counts equally, or the modes would suit the brightest source alone.
        typical = (blocks / (power + 1e-6 * power.max())[:, None]).mean(axis=0)
        typical = typical * power.sum() / float(np.trace(penalty.spatial))
        data = typical[xp.asarray(lag_index(model.side))]
        total, halves = data + shape_penalty(matrix, penalty, backend), []
        for span in map(xp.asarray, allowed_kernels(model)):
            # Not SciPy's triangular solve: its BLAS threads and NumPy's would fight for the cores.
            whiten = xp.linalg.inv(xp.linalg.cholesky(span.T @ total @ span))
            _, rotation = xp.linalg.eigh(whiten @ (span.T @ data @ span) @ whiten.T)
            halves.append(span @ (whiten.T @ rotation))

        size = (2 * model.side - 1,) * 2

        def autocorrelations(half: DeviceArray) -> DeviceArray:
            spectra = backend.fft.rfft2(half.T.reshape(-1, model.side, model.side), size)
            lags = backend.fft.irfft2(spectra.real**2 + spectra.imag**2, size)
            return xp.roll(lags, model.side - 1, axis=(1, 2)).reshape(len(lags), -1)

        lags = xp.concatenate(list(backend.map(autocorrelations, halves)))
        return cls(xp.concatenate(halves, axis=1), lags)


def allowed_kernels(model: Model) -> tuple[Array, Array]:
    """Columns that span the paper's delta basis (equations 3 and 4): the even and the odd kernels.

    Neither an autocorrelation nor a penalty mixes the two, which halves each eigenproblem.
    """
    deltas, center = np.eye(model.side**2), model.side**2 // 2
    even, odd = (deltas + deltas[::-1])[:, : center + 1], (deltas - deltas[::-1])[:, :center]
    if model.scale:
        even = even[:, :center] - even[:, center:]
    return even, odd
