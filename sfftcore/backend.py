"""NumPy or CuPy behind one object, so that each routine is written once."""

import logging
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from sfftcore.errors import DeviceError

DeviceArray = Any
Task = TypeVar("Task")
Result = TypeVar("Result")

CPU_BATCH_BYTES = 4 << 20  # Stays near the cache; larger batches measure slower.
GPU_MEMORY_SHARE = 8  # A batch takes this fraction of free memory: FFTs need work space too.
MAX_THREADS = 4  # Past this, more jobs at once use a node better than more threads in one.
PROGRESS_SECONDS = 15
CUPY_MODULES = (
    "cupyx.scipy.fft",
    "cupyx.scipy.linalg",
    "cupyx.scipy.sparse",
    "cupyx.scipy.ndimage",
)
INSTALL_GPU = 'In a clone, run: pip install ".[gpu]"'

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Backend:
    """An array library with its FFT, linear algebra, sparse and image modules."""

    name: str
    xp: Any
    fft: Any
    linalg: Any
    sparse: Any
    ndimage: Any
    to_host: Callable[[DeviceArray], np.ndarray]
    batch_bytes: int
    threads: int = 1

    def solve_positive(self, matrix: DeviceArray, vector: DeviceArray) -> DeviceArray:
        """Cholesky solve from the lower triangle, which it may overwrite; NaN if singular."""
        try:
            if self.xp is np:
                # The transpose is in LAPACK's order, so the matrix is factored without a copy.
                factor = self.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
                return self.linalg.cho_solve(factor, vector, check_finite=False)
            lower = self.xp.linalg.cholesky(self.xp.tril(matrix) + self.xp.tril(matrix, -1).T)
        except np.linalg.LinAlgError:
            return vector * np.nan
        half = self.linalg.solve_triangular(lower, vector, lower=True)
        return self.linalg.solve_triangular(lower.T, half, lower=False)

    def inverse_factor(self, matrix: DeviceArray) -> DeviceArray:
        """The inverse of a positive matrix's lower Cholesky factor. It may overwrite the matrix."""
        if not len(matrix):
            return matrix
        if self.xp is np:
            # LAPACK inverts a triangle in a third of the time that solving for it takes.
            lower = self.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            return self.linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        lower = self.xp.linalg.cholesky(matrix)
        return self.linalg.solve_triangular(lower, self.xp.eye(len(lower)), lower=True)

    def map(
        self, work: Callable[[Task], Result], tasks: Sequence[Task], label: str = ""
    ) -> Iterator[Result]:
        """Results in the order of `tasks`, so that sums do not depend on the thread count."""
        reported = time.monotonic()
        for done, result in enumerate(self._run(work, tasks), start=1):
            if label and time.monotonic() - reported > PROGRESS_SECONDS:
                log.info("%s: %d%%", label, 100 * done // len(tasks))
                reported = time.monotonic()
            yield result

    def _run(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        if self.threads == 1 or len(tasks) < 2:
            yield from map(work, tasks)
            return
        # Only a few results wait at a time, which bounds memory.
        waiting: deque[Future[Result]] = deque()
        with one_blas_thread(), ThreadPoolExecutor(self.threads) as pool:
            for task in tasks:
                waiting.append(pool.submit(work, task))
                if len(waiting) > 2 * self.threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Within this, the rounding of linear algebra does not depend on a job's threads."""
    with _thread_pools().limit(limits=1):
        yield


def usable_cores() -> int:
    """Those that this process may run on, which a scheduler or a container can make few."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def cpu(threads: int = 1) -> Backend:
    import scipy.fft
    import scipy.linalg
    import scipy.ndimage
    import scipy.sparse

    return Backend(
        "cpu",
        np,
        scipy.fft,
        scipy.linalg,
        scipy.sparse,
        scipy.ndimage,
        np.asarray,
        CPU_BATCH_BYTES,
        threads,
    )


class _Raising:
    """One of CuPy's linalg modules, raising as NumPy's does.

    By default CuPy ignores cuSOLVER's status, and returns a failed factor as a result.
    """

    def __init__(self, module: Any, errstate: Callable[..., Any]) -> None:
        self._module, self._errstate = module, errstate

    def __getattr__(self, name: str) -> Any:
        function = getattr(self._module, name)

        def call(*arguments: Any, **keywords: Any) -> Any:
            with self._errstate(linalg="raise"):
                return function(*arguments, **keywords)

        return function if isinstance(function, type) else call


class _CheckedCupy:
    def __init__(self, cupy: Any, errstate: Callable[..., Any]) -> None:
        self._cupy, self.linalg = cupy, _Raising(cupy.linalg, errstate)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cupy, name)


def from_cupy(cupy: Any, cupyx: Any, free_bytes: int) -> Backend:
    xp, linalg = _CheckedCupy(cupy, cupyx.errstate), _Raising(cupyx.scipy.linalg, cupyx.errstate)
    batch_bytes = free_bytes // GPU_MEMORY_SHARE
    return Backend(
        "gpu",
        xp,
        cupyx.scipy.fft,
        linalg,
        cupyx.scipy.sparse,
        cupyx.scipy.ndimage,
        cupy.asnumpy,
        batch_bytes,
    )


def gpu() -> Backend:
    """Raises `DeviceError` with the first thing that is missing: CuPy, libraries, driver, device."""
    try:
        cupy = import_module("cupy")
        for name in CUPY_MODULES:
            import_module(name)
        # Those import without cuFFT. The attribute loads it; a plain import would not find it.
        getattr(cupy.cuda, "cufft", None)
    except (ImportError, RuntimeError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise DeviceError("no CuPy is installed", INSTALL_GPU) from error
        raise DeviceError(f"no CUDA libraries were found ({_gist(error)})", INSTALL_GPU) from error
    try:
        free_bytes, _ = cupy.cuda.runtime.memGetInfo()
    except RuntimeError as error:
        raise _unreachable(_gist(error), cupy.cuda.runtime) from error
    try:
        float(cupy.arange(2.0).sum())  # Compiles a kernel, which needs NVRTC and CUDA's headers.
    except Exception as error:  # CuPy's compiler has exception types of its own.
        raise DeviceError(f"CuPy cannot run a kernel ({_gist(error)})", INSTALL_GPU) from error
    return from_cupy(cupy, import_module("cupyx"), free_bytes)


def _unreachable(fault: str, runtime: Any) -> DeviceError:
    driver = "Use a node that has NVIDIA's driver; in a container, add --nv"
    if "InsufficientDriver" in fault and (version := runtime.driverGetVersion()):
        known = cuda_version(version)
        return DeviceError(f"no driver for CUDA 12 was found, only one for {known}", "Update it")
    if "InsufficientDriver" in fault or "StubLibrary" in fault:
        return DeviceError("no driver was found", driver)
    if "NoDevice" in fault:
        return DeviceError(
            "no device is visible", "Ask the scheduler for one, and check CUDA_VISIBLE_DEVICES"
        )
    return DeviceError(f"no device can be used ({fault})", "See what nvidia-smi says")


def cuda_version(number: int) -> str:
    return f"{number // 1000}.{number % 1000 // 10}"


def _gist(error: Exception) -> str:
    """CuPy wraps the loader's own message in a page of advice."""
    text = str(error.__cause__ or error).strip() or type(error).__name__
    return text.splitlines()[0].split(": No such file")[0]


def why_no_gpu() -> str | None:
    """What `device: auto` says when it takes the CPU; None if it takes a GPU."""
    try:
        gpu()
    except DeviceError as error:
        return _fallback(error)
    return None


def _fallback(error: DeviceError) -> str:
    return f"device: auto found no usable GPU, so this runs on the CPU: {error.cause}."


def select(device: str, threads: int = 1) -> Backend:
    """The back end for the `device` setting; `auto` falls back to the CPU and logs why."""
    if device == "cpu":
        return cpu(threads)
    try:
        return gpu()
    except DeviceError as error:
        if device == "gpu":
            raise
        log.debug("%s", _fallback(error))
        return cpu(threads)
