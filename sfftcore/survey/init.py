"""Writes a first epoch list and settings from the headers of a user's files."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

from sfftcore.errors import InputError
from sfftcore.io.exposure import Exposure, read_exposure
from sfftcore.io.files import write_text
from sfftcore.io.fitsfile import find_image, open_fits
from sfftcore.io.mosaic import IMAGE_EXTENSIONS, Source, describe
from sfftcore.observation import Description
from sfftcore.survey.epochs import RESERVED_FIELDS
from sfftcore.survey.exposures import describe_group
from sfftcore.survey.footprints import overlap

REDUCE = """\
reduce:
  crds:          # For uncal and rate files.
    context: null  # such as jwst_1322.pmap
    path: crds
    fetch: true
  wisps:
    templates: null  # such as wisps/WISP_{DETECTOR}_{filter}_CLEAR.fits
"""
SAME_EPOCH_DAYS = 2.0  # Filters of one visit are observed within this of each other.
SIDE_FILE = re.compile(
    r"(?i)[_.-](wht|weight|ivar|var|err|error|rms|noise|psf|exp|segm?|mask)\.fits?(\.\w+)?$"
)
SIBLINGS = {
    "error": ("err", "error", "rms", "noise"),
    "variance": ("var",),
    "weight": ("weight", "ivar"),
    "psf": ("psf",),
}
SETTINGS = """\
# Every key but the list is optional. `sfft-survey check survey.yaml` shows what would run.
format: 1
{lists}results: results
preset: best   # best | paper
pairs: first   # first | consecutive | all | coadd | [[reference, science], ...]
"""


@dataclass(frozen=True)
class Found:
    path: Path
    about: Description
    needs_zeropoint: bool = False
    exposure: Exposure | None = None


def init(folder: Path, files: Sequence[Path]) -> list[str]:
    """Writes `survey.yaml` and its lists into `folder`. Returns notes for the user."""
    for name in ("epochs.tsv", "exposures.tsv", "survey.yaml"):
        if (folder / name).exists():
            raise InputError(
                f'"{folder / name}" exists already. Move it away, or choose another folder.'
            )
    found, notes = _read([Path(os.path.abspath(file)) for file in files])
    rows, exposures = [], []
    fields = _fields(found)
    for label, members in zip(_field_labels(fields), fields, strict=True):
        for epoch, each in _epochs(_lone_as_mosaics(members)):
            if each.exposure:
                exposures.append(
                    {"field": label, "epoch": epoch, "file": _relative(each.path, folder)}
                )
                continue
            rows.append(
                {
                    "field": label,
                    "filter": each.about.filter,
                    "epoch": epoch,
                    "image": _relative(each.path, folder),
                    **{
                        column: _relative(path, folder)
                        for column, path in _siblings(each.path).items()
                    },
                    "mjd": each.about.mjd and round(each.about.mjd, 5),
                    **({"zeropoint": ""} if each.needs_zeropoint else {}),
                }
            )
    lists = {key: table for key, table in (("epochs", rows), ("exposures", exposures)) if table}
    for key, table in lists.items():
        write_text(folder / f"{key}.tsv", pd.DataFrame(table).to_csv(sep="\t", index=False))
    settings = SETTINGS.format(lists="".join(f"{key}: {key}.tsv\n" for key in lists))
    write_text(folder / "survey.yaml", settings + (REDUCE if exposures else ""))
    if any(each.exposure and each.exposure.level != "cal" for each in found):
        notes.append("Set reduce.crds.context in survey.yaml: uncal and rate files need it.")
    return notes


def _read(paths: list[Path]) -> tuple[list[Found], list[str]]:
    found, notes, problems = [], [], []
    paths = [
        file
        for path in paths
        for file in (sorted(path.glob("*.fits*")) if path.is_dir() else [path])
    ]
    for path in dict.fromkeys(paths):
        if path.exists() and (SIDE_FILE.search(path.name) or _is_psf(path)):
            continue
        with suppress(InputError):
            exposure = read_exposure(path)
            found.append(Found(path, describe_group([exposure], None), exposure=exposure))
            continue
        try:
            found.append(Found(path, describe(Source(str(path)))))
        except InputError as error:
            try:
                found.append(Found(path, describe(Source(str(path), zeropoint=0.0)), True))
                notes.append(str(error))
            except InputError:
                problems.append(str(error))
    if problems or not found:
        raise InputError(*problems or ["None of these files is a mosaic. Give i2d or _sci files."])
    notes += [
        f'"{each.path.name}" names no filter. Fill in its filter cell.'
        for each in found
        if not each.about.filter
    ]
    return found, notes


def _is_psf(path: Path) -> bool:
    try:
        with open_fits(path) as hdus:
            return "PIXELSCL" in find_image(hdus, None, IMAGE_EXTENSIONS, path.name).header
    except InputError:
        return False


def _siblings(path: Path) -> dict[str, Path]:
    """A noise map and a PSF that are named after the image."""
    stem = re.sub(r"(?i)(_sci)?\.fits?(\.\w+)?$", "", path.name)
    found: dict[str, Path] = {}
    for column, endings in SIBLINGS.items():
        names = (
            path.with_name(f"{stem}_{end}.fits{packed}")
            for end in endings
            for packed in ("", ".gz", ".fz")
        )
        if (sibling := next(filter(Path.exists, names), None)) and (column == "psf" or not found):
            found[column] = sibling
    return found


def _fields(found: list[Found]) -> list[list[Found]]:
    """Groups of images that overlap the group's earliest, whose grid the field will have."""
    groups: list[list[Found]] = []
    for each in sorted(
        found, key=lambda f: (f.about.filter != "F200W", f.about.mjd or 0, f.path.name)
    ):
        group = next((g for g in groups if _belongs(each, g)), None)
        if group is None:
            groups.append([each])
        else:
            group.append(each)
    return groups


def _belongs(found: Found, group: list[Found]) -> bool:
    """Exposures make one mosaic, so they need only overlap any other, or be of the same pointing."""
    if found.exposure is None:
        return overlap(group[0].about.grid, found.about.grid)
    return any(
        (other.exposure and other.exposure.group == found.exposure.group)
        or overlap(other.about.grid, found.about.grid)
        for other in group
    )


def _field_labels(fields: list[list[Found]]) -> list[str]:
    if len(fields) == 1:
        return ["main"]
    names = [
        re.sub(r"[^a-z0-9]+", "-", group[0].about.target.lower()).strip("-")[:40] or "field"
        for group in fields
    ]
    return [
        name if names.count(name) == 1 and name not in RESERVED_FIELDS else f"{name}-{n + 1}"
        for n, name in enumerate(names)
    ]


def _lone_as_mosaics(members: list[Found]) -> list[Found]:
    """A cal file with no other in its epoch and filter has nothing to be combined with."""
    labelled = _epochs(members)
    keys = [(epoch, each.about.filter) for epoch, each in labelled]
    return [
        Found(each.path, each.about)
        if each.exposure and each.exposure.level == "cal" and keys.count(key) == 1
        else each
        for key, (_, each) in zip(keys, labelled, strict=True)
    ]


def _epochs(members: list[Found]) -> list[tuple[str, Found]]:
    """Each image with the date on which its visit began; a filter's second image of it gets -2."""
    labelled: list[tuple[str, Found]] = []
    start, seen = None, []
    for each in sorted(members, key=lambda f: (f.about.mjd or 0, f.about.filter, f.path.name)):
        mjd = each.about.mjd
        if mjd is not None and (start is None or mjd - start > SAME_EPOCH_DAYS):
            start = mjd
        label = (
            "undated"
            if mjd is None or start is None
            else str(date(1858, 11, 17) + timedelta(int(start)))
        )
        seen.append((label, each.about.filter))
        count = 1 if each.exposure else seen.count(seen[-1])
        labelled.append((label if count == 1 else f"{label}-{count}", each))
    return labelled


def _relative(path: Path, folder: Path) -> str:
    """Relative if the file is near the folder, so that the two can move together."""
    relative = os.path.relpath(path, folder.absolute())
    same = (folder.resolve() / relative).resolve() == path.resolve()
    return relative if same and not relative.startswith("../../") else str(path)
