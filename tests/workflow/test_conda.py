"""Surveys in the environment that Snakemake builds from envs/cpu.yaml."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, Survey, command
from same_results import assert_identical

CONDA = os.environ.get("CONDA_EXE") or shutil.which("conda")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("conda"),
    pytest.mark.skipif(not CONDA, reason="there is no conda: .ci/run gets one with micromamba"),
]


@pytest.fixture(scope="module")
def plain(tmp_path_factory, pair):
    survey = Survey(tmp_path_factory.mktemp("plain"))
    survey.add_pair(pair)
    survey.run()
    return survey


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environments")
    yield folder
    shutil.rmtree(folder)


@pytest.mark.parametrize("source", ["clone", "package"])
def test_a_survey_in_the_conda_environment_equals_a_plain_one(plain, prefix, tmp_path, source):
    path = os.pathsep.join([str(Path(CONDA).parent), os.environ["PATH"]])
    start = ["-m", "snakemake", "-s", ROOT / "Snakefile", "--configfile", plain.settings]
    environment = {**os.environ, "PATH": path, "CONDA_CHANNELS": "conda-forge"}
    if source == "package":
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", tmp_path / "site"]
        subprocess.run([sys.executable, *install, ROOT], check=True)
        start = ["-m", "sfftcore.cli", "run", plain.settings]
        environment["PYTHONPATH"] = str(tmp_path / "site")
    options = ["--cores", "2", "--sdm", "conda", "--conda-prefix", prefix]
    options += ["--config", f"results={tmp_path / 'results'}"]

    def run(*more):
        command(*options, *more, program=list(map(str, start)), cwd=tmp_path, env=environment)

    run("--conda-create-envs-only")
    # Each start of the environment's Python leaves a mark.
    (packages,) = prefix.glob("*/lib/python3.??/site-packages")
    marks = tmp_path / "marks"
    (packages / "mark.pth").write_text(f"import os; open({str(marks)!r}, 'a').write('x')\n")
    run()
    assert len(marks.read_text()) >= len(list((tmp_path / "results/logs").rglob("*.log"))) > 8
    assert assert_identical(plain.results, tmp_path / "results") > 8
