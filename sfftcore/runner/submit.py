"""`sfft-survey-submit`: hands one Snakemake job script to PBS, SGE or LSF."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path


def command(scheduler: str, threads: int, megabytes: int, minutes: int, gpus: int) -> list[str]:
    """The submit command, which reads the job script from its standard input."""
    clock = f"{minutes // 60}:{minutes % 60:02d}"
    per_thread = -(-megabytes // threads)
    if scheduler == "pbs":
        chunk = f"select=1:ncpus={threads}:mem={megabytes}mb" + f":ngpus={gpus}" * bool(gpus)
        return ["qsub", "-V", "-j", "oe", "-l", chunk, "-l", f"walltime={clock}:00"]
    if scheduler == "sge":
        limits = f"h_rss={per_thread}M,h_rt={clock}:00" + f",gpu={gpus}" * bool(gpus)
        return ["qsub", "-V", "-cwd", "-terse", "-j", "y", "-pe", "smp", str(threads), "-l", limits]
    if scheduler == "lsf":
        needs = f"span[hosts=1] rusage[mem={per_thread}MB]"
        return [
            "bsub",
            "-n",
            str(threads),
            "-R",
            needs,
            "-W",
            clock,
            *["-gpu", f"num={gpus}"] * bool(gpus),
        ]
    sys.exit(f'error: SFFT_SCHEDULER is "{scheduler}". Set it to pbs, sge or lsf.')


def main() -> int:
    *sizes, path = sys.argv[1:]
    threads, megabytes, minutes = map(int, sizes)
    script = Path(path).read_text()
    properties = re.search(r"^# properties = (.*)", script, re.MULTILINE)
    gpus = int(json.loads(properties[1])["resources"].get("gpu", 0)) if properties else 0
    submit = command(os.environ.get("SFFT_SCHEDULER", ""), threads, megabytes, minutes, gpus)
    submit += shlex.split(os.environ.get("SFFT_SUBMIT_OPTIONS", ""))
    try:
        return subprocess.run(submit, input=script, text=True, check=False).returncode
    except FileNotFoundError:
        sys.exit(f"error: {submit[0]} is not on the PATH. Run this on a submit host.")
