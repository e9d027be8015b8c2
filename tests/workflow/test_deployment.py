"""Profiles, environments, and the package outside its checkout."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, command

from sfftcore.runner import resources, submit
from sfftcore.survey.load import load_file

# Stands in for a scheduler: it records its arguments and runs the script on its input.
QSUB = """#!/bin/sh
echo "$@" >> "{log}"
script=$(mktemp "{log}.XXXXXX")
cat > "$script"
sh "$script" >/dev/null 2>&1 &
echo $!
"""


def test_the_environments_follow_the_one_list_of_pins():
    writer = runpy.run_path(str(ROOT / "envs/write.py"))
    for name in writer["EXTRAS"]:
        assert (ROOT / f"envs/{name}.yaml").read_text() == writer["environment"](name), (
            "run `make generated`"
        )
    assert all(
        "envs/constraints.txt" in (ROOT / name).read_text()
        for name in ("Makefile", "envs/apptainer.def")
    )


def test_memory_and_time_grow_with_the_job_and_on_a_retry(survey, pair):
    survey.add_pair(pair)
    plans = [load_file(survey.write(kernel={"half_width": w, "knot_spacing": 32})) for w in (4, 20)]
    small, large, retried = (
        resources.declared(plan, "solve", "main", plan.series["main", "F200W"], attempt)
        for plan, attempt in ((plans[0], 1), (plans[1], 1), (plans[1], 2))
    )
    assert (
        small["mem_mb"] < large["mem_mb"] < retried["mem_mb"]
        and large["runtime"] < retried["runtime"]
    )


def test_the_gpu_profile_asks_for_a_gpu_only_where_one_is_used(survey, pair):
    survey.add_pair(pair)
    text = survey.run("--profile", "slurm-gpu", "--executor", "dryrun").text
    asking = {
        job.split(":")[0]
        for job in text.split("rule ")[1:]
        if re.search(r"resources:.*device=gpu.*gpu=1|resources:.*gpu=1.*device=gpu", job)
    }
    assert asking == {"cross_convolve", "solve", "subtract", "snr", "coadd"}


@pytest.mark.parametrize(
    ("scheduler", "expected"),
    [
        ("pbs", "ncpus=2:mem=900mb:ngpus=1 -l walltime=1:05:00"),
        ("sge", "smp 2 -l h_rss=450M,h_rt=1:05:00,gpu=1"),
        ("lsf", "rusage[mem=450MB] -W 1:05 -gpu num=1"),
    ],
)
def test_each_scheduler_is_told_the_jobs_size(scheduler, expected):
    assert " ".join(submit.command(scheduler, 2, 900, 65, 1)).endswith(expected)
    assert "gpu" not in " ".join(submit.command(scheduler, 2, 900, 65, 0))


@pytest.mark.slow
def test_the_generic_profile_submits_grouped_jobs(survey, pair, tmp_path):
    survey.add_pair(pair)
    (tmp_path / "qsub").write_text(QSUB.format(log=tmp_path / "submitted"))
    (tmp_path / "qsub").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    options = "--profile", "generic", "--jobs", "2", "--seconds-between-status-checks", "1"
    command(
        "run",
        survey.write(),
        *options,
        env={**os.environ, "PATH": path, "SFFT_SCHEDULER": "pbs"},
        timeout=900,
    )
    submitted = (tmp_path / "submitted").read_text().splitlines()
    assert 8 <= len(submitted) <= 13 and all("walltime=" in line for line in submitted)
    assert (survey.results / "report.html").exists()


def find_python(version):
    root = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in [
        *root.glob(f"versions/{version}.*/bin/python"),
        shutil.which(f"python{version}"),
    ]:
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return python
    pytest.skip(f"Python {version} is not installed")


@pytest.mark.slow
@pytest.mark.parametrize(("version", "source"), [("3.11", "wheel"), ("3.13", "git")])
def test_the_demo_runs_from_an_installed_package(tmp_path, version, source):
    subprocess.run([find_python(version), "-m", "venv", tmp_path / "venv"], check=True)
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        command("--wheel", "--outdir", tmp_path, ROOT, program=("-m", "build"))
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([tmp_path / "venv/bin/pip", "install", "--quiet", package], check=True)
    options = ["--profile", "local", "--config", "noise={method: exact}"]
    subprocess.run(
        [tmp_path / "venv/bin/sfft-survey", "demo", "demo", *options], cwd=tmp_path, check=True
    )
    assert (tmp_path / "demo/results/report.html").stat().st_size > 100_000
