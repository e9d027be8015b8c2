"""Puts the strict stand-in where CuPy would be. It has a device only if Slurm gave the job one."""

import os
import sys
from pathlib import Path

from strict_device import modules

if granted := "CUDA_VISIBLE_DEVICES" in os.environ:
    with Path("gpu-jobs").open("a") as marks:
        print(os.environ["SLURM_JOB_ID"], file=marks)
sys.modules.update(modules(fault=None if granted else "cudaErrorNoDevice"))
