"""Chooses a penalty by two-fold cross-validation: each half of the sources judges the other's kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sfftcore.backend import Backend
from sfftcore.sfft.kernel import Kernel
from sfftcore.sfft.normal import Matrix, Vector
from sfftcore.sfft.operator import Modes, Operator
from sfftcore.sfft.penalty import Penalty
from sfftcore.sfft.solver import ConjugateGradients, Stop

STEP = 10**0.5  # The factor between trial strengths.
MAX_STEPS = 6


@dataclass(frozen=True)
class Choice:
    strength: float
    curve: list[tuple[float, float]]  # Each trial, and its held-out loss over that of no kernel.


def cross_validate(
    halves: Sequence[tuple[Matrix, Vector]],
    penalty: Callable[[float], Penalty],
    first: float,
    modes: Modes,
    stop: Stop,
    backend: Backend,
) -> Choice:
    """The strength of `penalty` with the least held-out loss, by walking downhill from `first`."""
    operators = [Operator(matrix, backend) for matrix, _ in halves]
    solvers = [ConjugateGradients(operator, modes) for operator in operators]
    vectors = [vector for _, vector in halves]
    kernels: list[Kernel | None] = [None, None]
    losses: dict[int, float] = {}

    def cost(steps: int) -> float:
        if steps not in losses:
            trial, losses[steps] = penalty(first * STEP**steps), 0.0
            for own, other in (0, 1), (1, 0):
                kernel, _ = solvers[own].solve(vectors[own], trial, stop, kernels[own])
                losses[steps] += operators[other].residual(kernel, vectors[other])
                kernels[own] = kernel
        return losses[steps]

    best = 0
    for move in -1, 1:
        while abs(best + move) <= MAX_STEPS and cost(best) > cost(best + move):
            best += move
    unfitted = sum(vector.squares for vector in vectors) or 1.0
    curve = [(first * STEP**steps, losses[steps] / unfitted) for steps in sorted(losses)]
    return Choice(first * STEP**best, curve)
