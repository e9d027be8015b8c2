"""Failures that a user can act on. They are shown without a traceback."""


class SurveyError(Exception):
    """The base of every failure that has a message for the user.

    Catch it to handle an `InputError`, a `ConvergenceError`, or a GPU that cannot be used.
    """

    def complaint(self) -> str:
        return "\n".join(f"error: {line}" for line in str(self).splitlines())


class InputError(SurveyError):
    """One or more problems with files, arrays or settings, one per line of the message.

    Parameters
    ----------
    *problems : str
        Each names the place and the cause. They are kept in the attribute `problems`.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class DeviceError(SurveyError):
    """A GPU was asked for and cannot be used."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(
            f"device: gpu needs CuPy and a CUDA device, but {cause}. {remedy}, or set device: cpu."
        )
        self.cause, self.remedy = cause, remedy


class ConvergenceError(SurveyError):
    """The kernel solve stopped before it reached its tolerance.

    Each parameter is kept in an attribute of its name.

    Parameters
    ----------
    iterations : int
        How many were made.
    error : float
        The solver's estimate of the loss that was still to gain.
    limit : float
        The largest such loss that `kernel.tolerance` allows.
    """

    def __init__(self, iterations: int, error: float, limit: float) -> None:
        super().__init__(
            f"The kernel solve did not converge in {iterations} iterations: its error is "
            f"{error:.3g} and the limit is {limit:.3g}. Raise kernel.regularization, "
            "kernel.knot_spacing or kernel.max_iterations."
        )
        self.iterations, self.error, self.limit = iterations, error, limit
