"""`results/provenance`: the resolved settings, the lists and every package's version."""

import csv
import os
import platform
import re
import shutil
from collections.abc import Callable
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from sfftcore import __version__
from sfftcore.io.files import read_text, write_text
from sfftcore.io.fitsfile import split_extension
from sfftcore.survey.markfiles import write_marks
from sfftcore.survey.plan import Plan


def write_provenance(plan: Plan, computes: bool = True) -> None:
    """Enough to run again: `sfft-survey run provenance/survey.yaml`.

    A run that `computes` nothing leaves the versions of the packages that made the results.
    """
    folder, settings = Path(plan.settings.results, "provenance"), plan.settings.model_dump()
    if computes or not (folder / "packages.txt").exists():
        packages = {f"{each.name}=={each.version}" for each in distributions()}
        lines = [f"# Python {platform.python_version()}", *sorted(packages, key=str.lower), ""]
        write_text(folder / "packages.txt", "\n".join(lines))
    if Path(settings["epochs"] or settings["exposures"]).parent == folder:
        return  # A run from this very folder must not write to its own inputs.
    portable = _portable_paths(plan, folder)
    for key, table in (
        ("epochs", _epoch_list),
        ("exposures", _exposure_list),
        ("targets", _targets),
    ):
        if settings[key]:
            settings[key], rows = f"{key}.tsv", table(plan).map(portable)
            # In quotes, a target's name may start with #.
            quoting: Any = csv.QUOTE_NONNUMERIC if key == "targets" else csv.QUOTE_MINIMAL
            write_text(folder / settings[key], rows.to_csv(sep="\t", index=False, quoting=quoting))
    if settings["marks"]:
        settings["marks"] = "marks.csv"
        write_marks(folder / settings["marks"], plan.marks)
    if plan.settings.evaluate.sources and plan.rounds:
        source = Path(plan.settings.evaluate.sources)
        settings["evaluate"]["sources"] = "sources" + "".join(source.suffixes)
        shutil.copyfile(source, folder / settings["evaluate"]["sources"])
    text = yaml.safe_dump(portable(settings), sort_keys=False, allow_unicode=True)
    write_text(folder / "survey.yaml", f"# Resolved by sfft-survey {__version__}.\n{text}")


def _portable_paths(plan: Plan, folder: Path) -> Callable[[Any], Any]:
    """A function that makes the paths in a value relative to `folder`, if they move with it.

    Those lie in the settings' folder, or as far above it as the user's own relative paths reach.
    """
    lists = (Path(each) for each in (plan.settings.epochs, plan.settings.exposures) if each)
    text = "\n".join(read_text(file) for file in (plan.file, *lists) if file.is_file())
    climb = max(re.findall(r"(?:\.\./)+", text.replace("\\", "/")), key=len, default="")
    root = Path(os.path.normpath(plan.file.parent / climb))
    inside = folder.is_relative_to(root)
    # Through a link, ".." would lead somewhere else.
    moves = inside and folder.resolve() == root.resolve() / folder.relative_to(root)

    def portable(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: portable(each) for key, each in value.items()}
        if isinstance(value, list):
            return [portable(each) for each in value]
        is_near = moves and isinstance(value, str) and Path(value).is_relative_to(root)
        return os.path.relpath(value, folder) if is_near else value

    return portable


def _targets(plan: Plan) -> pd.DataFrame:
    return pd.DataFrame(plan.targets, columns=["name", "ra", "dec"])


def _exposure_list(plan: Plan) -> pd.DataFrame:
    rows: list[tuple[str, str, str, float | None]]
    rows = [(e.field, e.epoch, each.path, None) for e in plan.entries for each in e.exposures]
    rows += dict.fromkeys(
        (e.field, e.epoch, split_extension(source.image)[0], source.zeropoint)
        for e in plan.entries
        for source in e.exposure_files
    )
    table = pd.DataFrame(rows, columns=["field", "epoch", "file", "zeropoint"])
    return table if table["zeropoint"].notna().any() else table.drop(columns="zeropoint")


def _epoch_list(plan: Plan) -> pd.DataFrame:
    rows = []
    for entry in (each for each in plan.entries if not each.exposures):
        for image in entry.images:
            source, rolls, psf = image.source, image.metadata.rolls, image.psf or {}
            columns = {
                "psf": "name",
                "psf_scale": "scale_arcsec",
                "psf_frame": "frame",
                "psf_kind": "kind",
            }
            rows.append(
                {
                    "field": entry.field,
                    "filter": image.metadata.filter,
                    "template_for": None if image.metadata.filter == entry.filter else entry.filter,
                    "epoch": entry.epoch,
                    "image": source.image,
                    **({source.noise_kind: source.noise} if source.noise_kind else {}),
                    **{column: psf.get(key) for column, key in columns.items()},
                    "position_angle": rolls[0][0] if len(rolls) == 1 else None,
                    "mjd": image.metadata.mjd,
                    "zeropoint": source.zeropoint,
                    "gain": source.gain,
                }
            )
    return pd.DataFrame(rows).dropna(axis="columns", how="all")
