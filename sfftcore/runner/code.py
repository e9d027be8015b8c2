"""A digest of the code behind each rule. As a parameter, it makes Snakemake notice an edit."""

import hashlib
import re
from functools import cache
from pathlib import Path

from sfftcore.survey.settings import workflow_folder

PACKAGE = Path(__file__).resolve().parent.parent
# The package imports itself in this one form. A test holds the result against a real parser's.
IMPORT = re.compile(r"^\s*from sfftcore([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

declared: dict[str, str] = {}  # The digest of each rule that the Snakefile has defined.


def code_of(rule: str, script: str | None = None) -> str:
    """The digest of the rule's script and of all that it imports from the package."""
    digest = hashlib.sha256()
    for path in sorted(files_behind(script or rule), key=lambda path: path.parts[-2:]):
        digest.update(_content(path))
    declared[rule] = digest.hexdigest()[:16]
    return declared[rule]


def files_behind(script: str) -> set[Path]:
    found, waiting = set(), [workflow_folder() / "scripts" / f"{script}.py"]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _used_by(path)
    return found


def modules_behind(script: str) -> list[str]:
    files = sorted(path for path in files_behind(script) if path.is_relative_to(PACKAGE))
    inside = (path.relative_to(PACKAGE.parent) for path in files if path.suffix == ".py")
    return [".".join(path.with_suffix("").parts) for path in inside if "workflow" not in path.parts]


@cache
def _content(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _used_by(path: Path) -> list[Path]:
    """The modules that a file imports, and the data files that share its name."""
    if path.suffix != ".py":
        return []
    used = list(path.parent.glob(f"{path.stem}.*"))
    for module, names in IMPORT.findall(_content(path).decode()):
        base = PACKAGE.joinpath(*module.split("."))
        members = re.findall(r"\w+", re.sub(r" as \w+|#.*", "", names))
        paths = [base / f"{name}.py" for name in members] if base.is_dir() else []
        used += filter(Path.is_file, [*paths, base.with_suffix(".py")])
    return used
