"""The GPU path, as far as it can be tested without a GPU; and against the CPU where there is one."""

import json
import os

import numpy as np
import pytest
from helpers import CPU, command, galaxies, simulated_pair, subtract
from strict_device import CALLS, STRICT, HostMixError

from sfftcore import backend
from sfftcore.difference import stack as stacking
from sfftcore.errors import DeviceError
from sfftcore.options import DecorrelationOptions
from sfftcore.simulate.scene import Object

HAS_GPU = backend.select("auto").name == "gpu"
CASES = {
    "dense": {"preset": "paper"},
    "iterative": {
        "preset": "paper",
        "kernel": {"half_width": 8},
        "noise": {"method": "montecarlo", "samples": 64},
    },
    "whitened": {"preset": "best"},
}
# Binds each recorded call to the signature that CuPy has for it.
CHECK_SIGNATURES = """
import ast, importlib, inspect, json, os, re, sys
from pathlib import Path
for name, positional, keywords in json.load(sys.stdin):
    module = re.match(r"cupyx\\.scipy\\.\\w+|cupy", name)[0]
    try:
        target = importlib.import_module(module)
        for part in name[len(module) + 1:].split("."):
            target = getattr(target, part)
    except ImportError:  # It needs CUDA's libraries, so take the definition from the source.
        folder, last = Path(os.environ["PYTHONPATH"], *module.split(".")), name.rpartition(".")[2]
        nodes = (node for file in folder.glob("*.py") for node in ast.parse(file.read_text()).body)
        found = next(node for node in nodes if getattr(node, "name", "") == last)
        target = eval(f"lambda {ast.unparse(found.args)}: None")
    try:
        signature = inspect.signature(target)
    except (ValueError, TypeError):  # Compiled: its docstring starts with the signature.
        assert all(keyword in target.__doc__ for keyword in keywords), name
    else:
        own = 1 if "self" in signature.parameters else 0
        signature.bind(*range(positional + own), **dict.fromkeys(keywords))
    print(name)
"""


def everything(device, case):
    pair = simulated_pair([*galaxies(), Object(2, 2, 4000)], [Object(2.01, 2, 300)])
    result = subtract(pair, device=device, **CASES[case])
    epochs = [
        stacking.Epoch(pair.reference, None),
        stacking.Epoch(pair.science, result.fit.kernel.at),
    ]
    stack = stacking.coadd(
        [*epochs, *epochs[: case == "dense"]], DecorrelationOptions(True, 1e-5, 64, 56), device
    )
    return result, stack


def assert_same(device, case):
    (result, stack), (expected, expected_stack) = everything(device, case), everything(CPU, case)
    assert abs((result.image - expected.image) / expected.error).max() < 0.01
    assert (result.error / expected.error).mean() == pytest.approx(1, abs=0.003)
    assert abs((stack.image - expected_stack.image) / expected_stack.error).max() < 0.01


def test_the_strict_device_refuses_mixing():
    on_device = STRICT.xp.asarray(np.ones(3))
    for mix in (
        lambda: on_device + np.ones(3),
        lambda: np.ones(3) * on_device,
        lambda: np.asarray(on_device),
    ):
        with pytest.raises(HostMixError):
            mix()


@pytest.mark.parametrize("case", CASES)
def test_the_device_code_never_mixes_with_numpy(case):
    assert_same(STRICT, case)


@pytest.mark.skipif(not HAS_GPU, reason="there is no GPU")
@pytest.mark.parametrize("case", CASES)
def test_the_gpu_agrees_with_the_cpu(case):
    assert_same(backend.gpu(), case)


@pytest.mark.slow
@pytest.mark.skipif(
    "SFFT_CUPY_PATH" not in os.environ, reason="SFFT_CUPY_PATH names no CuPy to read"
)
def test_every_device_call_exists_in_cupy_with_these_arguments():
    for case in CASES:
        everything(STRICT, case)
    environment = {**os.environ, "PYTHONPATH": os.environ["SFFT_CUPY_PATH"]}
    result = command(
        program=("-c", CHECK_SIGNATURES), input=json.dumps(sorted(CALLS)), env=environment
    )
    assert {"cupy.linalg.eigh", "cupyx.scipy.fft.rfft2"} <= set(result.stdout.split())


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU")
def test_auto_falls_back_and_gpu_is_a_clear_error(survey, pair):
    assert backend.select("auto").name == "cpu"
    with pytest.raises(DeviceError, match="device: cpu"):
        backend.select("gpu")
    survey.add_pair(pair)
    result = survey.run(device="gpu", check=False)
    assert result.returncode != 0 and "needs CuPy" in result.text and "Traceback" not in result.text
    jobs = survey.run("--dry-run", device="gpu").text.split("rule ")
    asking = {job.split(":")[0] for job in jobs if "gpu=1" in job}
    assert asking == {"cross_convolve", "solve", "subtract", "snr", "coadd"}
