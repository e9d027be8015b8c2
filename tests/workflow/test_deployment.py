"""Profiles, environments, and the package outside its checkout."""

import os
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT, command

from sfftcore.runner import resources
from sfftcore.survey.load import load_file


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
        # From just the files that the container's recipe copies.
        recipe, copy = (ROOT / "envs/apptainer.def").read_text(), tmp_path / "copy"
        copy.mkdir()
        names = re.findall(r"^    (\S+) /opt/sfft-survey/$", recipe, re.MULTILINE)
        subprocess.run(["cp", "-r", *names, copy], cwd=ROOT, check=True)
        command("--wheel", "--outdir", tmp_path, copy, program=("-m", "build"))
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([tmp_path / "venv/bin/pip", "install", "--quiet", package], check=True)
    options = ["--profile", "local", "--config", "noise={method: exact}"]
    subprocess.run(
        [tmp_path / "venv/bin/sfft-survey", "demo", "demo", *options], cwd=tmp_path, check=True
    )
    assert (tmp_path / "demo/results/report.html").stat().st_size > 100_000
