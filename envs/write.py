"""Writes the conda environments from pyproject.toml and constraints.txt. Run by `make generated`."""

import re
import tomllib
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
EXTRAS = {"cpu": None, "gpu": "gpu", "reduce": "reduce"}
HEAD = """\
# Written by `make generated`; edit constraints.txt. Snakemake lends each job its own copy of sfftcore.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
"""


def environment(name: str) -> str:
    project = tomllib.loads((FOLDER.parent / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"].get(EXTRAS[name], [])
    pins = dict(re.findall(r"^([\w-]+)==(\S+)", (FOLDER / "constraints.txt").read_text(), re.M))
    lines = []
    for package in (re.split("[<>=]", each)[0] for each in wanted):
        if "executor" not in package:  # Only the submitting process needs these.
            lines.append(f"      - {package}=={pins[package.partition('[')[0]]}\n")
    return HEAD + "".join(lines)


if __name__ == "__main__":
    for name in EXTRAS:
        (FOLDER / f"{name}.yaml").write_text(environment(name))
