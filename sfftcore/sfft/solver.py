"""Solves the penalised normal equations: conjugate gradients, or Cholesky for small systems."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sfftcore.backend import Backend, DeviceArray
from sfftcore.errors import ConvergenceError, SurveyError
from sfftcore.sfft.kernel import Kernel
from sfftcore.sfft.normal import Matrix, Vector
from sfftcore.sfft.operator import Modes, Operator, lag_index, shape_penalty
from sfftcore.sfft.penalty import Penalty

SMALL_SYSTEM = 2_000  # Unknowns up to which Cholesky is the quicker solver.
MAX_DENSE = 20_000  # A matrix of 3.2 GB.
WINDOW = 10  # The loss gained in this many steps estimates the loss still to gain.


@dataclass(frozen=True)
class Stop:
    """Conjugate gradients stop within `excess` of the least loss, or fail."""

    excess: float
    max_iterations: int


class Reduced:
    """The penalised system with the scale and background eliminated (its Schur complement)."""

    def __init__(self, matrix: Matrix, penalty: Penalty, backend: Backend) -> None:
        xp = backend.xp
        self.matrix, self.penalty, self.backend = matrix, penalty, backend
        self.spatial = xp.asarray(penalty.spatial)
        self.shape = shape_penalty(matrix, penalty, backend)
        self.cross = (matrix.cross + xp.asarray(penalty.cross)).reshape(-1, len(penalty.extra))
        extra = matrix.extra + xp.asarray(penalty.extra)
        # Scale and background terms differ by the flux unit, so balance them before inverting.
        norms = xp.sqrt(xp.diag(extra))
        norms = xp.where(norms > 0, norms, 1)
        balance = xp.outer(norms, norms)
        self.inverse = xp.linalg.pinv(extra / balance, 1e-12) / balance

    def right_side(self, vector: Vector) -> DeviceArray:
        pixels = vector.pixels + self.backend.xp.asarray(self.penalty.pull_pixels)
        return pixels - self.through_extra(self._extra_side(vector))

    def through_extra(self, extra: DeviceArray) -> DeviceArray:
        return (self.cross @ (self.inverse @ extra)).reshape(len(self.spatial), -1)

    def kernel(self, pixels: DeviceArray, vector: Vector) -> Kernel:
        model, to_host = self.matrix.model, self.backend.to_host
        extra = self.inverse @ (self._extra_side(vector) - pixels.ravel() @ self.cross)
        return Kernel(model, to_host(pixels).reshape(-1, model.side, model.side), to_host(extra))

    def _extra_side(self, vector: Vector) -> DeviceArray:
        return vector.extra + self.backend.xp.asarray(self.penalty.pull_extra)


class ConjugateGradients:
    """Preconditioned conjugate gradients for one matrix.

    The preconditioner leaves out the coupling between the `modes`, and solves each one's small spatial
    system exactly.
    """

    def __init__(self, operator: Operator, modes: Modes) -> None:
        matrix, xp = operator.matrix, operator.backend.xp
        self.operator, self.vectors = operator, modes.vectors
        rows, columns = (xp.asarray(index) for index in matrix.pairs)
        values = modes.autocorrelations @ matrix.lags.reshape(len(rows), -1).T
        self.blocks = xp.zeros((len(values), *(matrix.model.basis.size,) * 2))
        self.blocks[:, rows, columns] = values

    def solve(
        self, vector: Vector, penalty: Penalty, stop: Stop, start: Kernel | None = None
    ) -> tuple[Kernel, int]:
        """The kernel of least loss, and the iterations that it took."""
        xp = self.operator.backend.xp
        system = Reduced(self.operator.matrix, penalty, self.operator.backend)
        strengths = (self.vectors * (system.shape @ self.vectors)).sum(axis=0)
        inverses = xp.linalg.inv(self.blocks + strengths[:, None, None] * system.spatial)

        def multiply(pixels: DeviceArray) -> DeviceArray:
            penalised = self.operator(pixels) + system.spatial @ pixels @ system.shape
            return penalised - system.through_extra(pixels.ravel() @ system.cross)

        def precondition(residual: DeviceArray) -> DeviceArray:
            by_mode = self.vectors.T @ residual.T
            return (self.vectors @ (inverses @ by_mode[:, :, None])[:, :, 0]).T

        residual = system.right_side(vector)
        pixels = xp.zeros(residual.shape)
        if start is not None:
            pixels = xp.asarray(start.pixels.reshape(residual.shape))
            residual = residual - multiply(pixels)
        direction = precondition(residual)
        product = first = float((residual * direction).sum())
        gains: deque[float] = deque(maxlen=WINDOW)
        for iteration in range(stop.max_iterations + 1):
            settled = len(gains) == WINDOW and sum(gains) <= stop.excess
            if settled or abs(product) <= 1e-28 * first:
                return system.kernel(pixels, vector), iteration
            image = multiply(direction)
            curvature = float((direction * image).sum())
            if not curvature > 0:
                break
            step = product / curvature
            gains.append(step * product)
            pixels = pixels + step * direction
            residual = residual - step * image
            preconditioned = precondition(residual)
            previous, product = product, float((residual * preconditioned).sum())
            direction = preconditioned + product / previous * direction
        raise ConvergenceError(iteration, sum(gains), stop.excess)


def solve_dense(matrix: Matrix, vector: Vector, penalty: Penalty, backend: Backend) -> Kernel:
    """Form the matrix in the paper's delta basis, and factor it."""
    xp, model = backend.xp, matrix.model
    system = Reduced(matrix, penalty, backend)
    functions, center = model.basis.size, model.side**2 // 2
    others = xp.asarray(np.delete(np.arange(model.side**2), center))

    def to_basis(values: DeviceArray, axis: int) -> DeviceArray:
        if not model.scale:
            return values
        return xp.take(values, others, axis=axis) - xp.take(values, xp.asarray([center]), axis=axis)

    n = model.side**2 - bool(model.scale)
    cross = to_basis(system.cross.reshape(functions, model.side**2, -1), 1)
    shape, index = to_basis(to_basis(system.shape, 0), 1), xp.asarray(lag_index(model.side))
    dense = (cross @ -system.inverse).reshape(functions * n, -1) @ cross.reshape(
        functions * n, -1
    ).T
    blocks = dense.reshape(functions, n, functions, n)
    for slot, (i, j) in enumerate(zip(*(p.tolist() for p in matrix.pairs), strict=True)):
        if j <= i:  # Cholesky reads the lower triangle alone.
            data = to_basis(to_basis(matrix.lags[slot].ravel()[index], 0), 1)
            blocks[i, :, j] += data + float(penalty.spatial[i, j]) * shape

    solution = backend.solve_positive(dense, to_basis(system.right_side(vector), 1).ravel())
    pixels = solution.reshape(functions, n)
    if model.scale:
        parts = pixels[:, :center], -pixels.sum(axis=1, keepdims=True), pixels[:, center:]
        pixels = xp.concatenate(parts, axis=1)
    kernel = system.kernel(pixels, vector)
    if not np.isfinite(kernel.pixels).all():
        raise SurveyError(
            "The sources do not determine the kernel: its normal equations are singular. "
            "Raise kernel.regularization, or lower kernel.half_width or kernel.degree."
        )
    return kernel


def solve(
    matrix: Matrix, vector: Vector, penalty: Penalty, stop: Stop, backend: Backend
) -> tuple[Kernel, int]:
    """The kernel of least loss, and the iterations that it took (0 for a direct solve)."""
    model = matrix.model
    # Without a penalty the iterations can crawl, and for splines they usually do.
    unpenalised = not penalty.shape.any() and model.unknowns <= MAX_DENSE
    if model.unknowns > SMALL_SYSTEM and not (unpenalised and model.basis.y.knots is not None):
        modes = Modes.of(matrix, penalty, backend)
        try:
            return ConjugateGradients(Operator(matrix, backend), modes).solve(vector, penalty, stop)
        except ConvergenceError:
            if not unpenalised:
                raise
    return solve_dense(matrix, vector, penalty, backend), 0
