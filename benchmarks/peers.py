"""Runs in the peers' own environment: `peers.py FOLDER THREADS PEER`, on FOLDER/inputs.npz."""

import contextlib
import io
import json
import re
import sys
import time
from pathlib import Path

import numpy as np

FOLDER, THREADS, PEER = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]


def sfft(data):
    from sfft.sfftcore.SFFTConfigure import SingleSFFTConfigure
    from sfft.sfftcore.SFFTSubtract import GeneralSFFTSubtract

    def run(side):
        common = {
            "BACKEND_4SUBTRACT": "Numpy",
            "NUM_CPU_THREADS_4SUBTRACT": THREADS,
            "VERBOSE_LEVEL": 0,
        }
        images = [
            data[name][:side, :side].astype(float)
            for name in ("convolved_reference", "convolved_science")
        ]
        images += [image * data["mask"][:side, :side] for image in images]
        config = SingleSFFTConfigure.SSC(
            side, side, 11, KerPolyOrder=2, BGPolyOrder=0, ConstPhotRatio=False, **common
        )
        seconds = []
        for _ in range(2):  # The first call compiles.
            start = time.perf_counter()
            difference = GeneralSFFTSubtract.GSS(*images, SFFTConfig=config, **common)[1]
            seconds.append(time.perf_counter() - start)
        return difference, seconds[1]

    return run(len(data["mask"]))


def ois(data):
    import ois

    basis = [
        {"sx": 1.0, "sy": 1.0, "modPolyDeg": 4}
    ]  # With more Gaussians, ois 0.2 gives nonsense.
    images = data["science"].astype(float), data["reference"].astype(float)
    start = time.perf_counter()
    difference = ois.optimal_system(
        *images, (23, 23), bkgdegree=0, method="Alard-Lupton", gausslist=basis
    )[0]
    return difference, time.perf_counter() - start


def properimage(data):
    from properimage.operations import subtract

    start = time.perf_counter()
    difference = subtract(data["reference"].astype(float), data["science"].astype(float))[0].real
    return difference, time.perf_counter() - start


with contextlib.redirect_stdout(io.StringIO()):
    image, timing = globals()[PEER](np.load(FOLDER / "inputs.npz"))
np.save(FOLDER / f"{PEER}.npy", np.asarray(image))
# getrusage would count the parent's memory too.
kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
print(json.dumps({"seconds": timing, "megabytes": int(kilobytes) // 1024}))
