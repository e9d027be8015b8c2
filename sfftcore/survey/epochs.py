"""The epoch list: one row for each image, checked against that image's headers."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from sfftcore.errors import InputError
from sfftcore.io.exposure import Exposure
from sfftcore.io.files import locate
from sfftcore.io.fitsfile import split_extension
from sfftcore.io.header import BAND, band_name
from sfftcore.io.mosaic import NOISE_EXTENSIONS, Source, describe
from sfftcore.io.psffile import read_psf
from sfftcore.io.textable import BLANK, TextTable, read_table
from sfftcore.observation import Description
from sfftcore.optics import Optics
from sfftcore.survey.settings import Settings

REQUIRED = ("epoch", "image")
NUMBERS = ("psf_scale", "position_angle", "mjd", "zeropoint", "gain")
OPTIONAL = ("filter", "field", *NOISE_EXTENSIONS, "psf", "psf_frame", *NUMBERS)
RANGES = {
    "psf_scale": (1e-4, 100),
    "mjd": (0, 200_000),
    "zeropoint": (-30, 60),
    "gain": (1e-30, 1e30),
}
MAX_LABEL = 64
RESERVED_FIELDS = ("work", "logs", "benchmarks", "provenance", "report.html")


@dataclass(frozen=True)
class Entry:
    """One image, with what the list leaves out taken from its headers."""

    place: str
    field: str
    filter: str
    epoch: str
    source: Source
    about: Description
    psf: str | None
    psf_scale: float | None
    psf_frame: str | None
    exposures: tuple[Exposure, ...] = ()  # If the image is a mosaic that we make from these.

    @property
    def key(self) -> tuple[str, str, str]:
        return self.field, self.filter, self.epoch

    @property
    def optics(self) -> Optics:
        return replace(self.about.optics, filter=self.filter)

    @property
    def files(self) -> list[str]:
        return [*self.about.files, *([split_extension(self.psf)[0]] if self.psf else [])]

    @property
    def own_files(self) -> list[str]:
        """The user's files behind the image."""
        return [exposure.path for exposure in self.exposures] or self.files


def check_label(label: str, column: str) -> str:
    """A label becomes a file name, and half of `reference__science`."""
    if not label:
        raise ValueError(f"{column} is empty. Give it a label.")
    safe = (
        re.fullmatch(r"[^\W_]([\w .+:@-]*[^\W_])?", label)
        and "__" not in label
        and ".." not in label
    )
    if not safe or len(label.encode()) > MAX_LABEL:
        example = re.sub(r"[\W_]+", "-", label).strip("-")[: MAX_LABEL // 2] or "01"
        raise ValueError(
            f'{column} "{label}" cannot be a label. Use up to {MAX_LABEL} letters and digits, with '
            f'spaces, - + . : @ or single _ between them, such as "{example}".'
        )
    if column == "field" and label.casefold() in RESERVED_FIELDS:
        raise ValueError(f'field "{label}" is the name of one of our own outputs. Choose another.')
    return label


def read_epochs(settings: Settings) -> tuple[list[Entry], list[str], list[str]]:
    """The usable entries, every problem, and the warnings."""
    path = Path(settings["epochs"])
    table = read_table(path, REQUIRED, OPTIONAL)
    entries, problems, warnings = [], list(table.problems), []
    if table.cells.empty and not problems:
        problems.append(f"{path.name} lists no image. Add a row for each.")
    for line, row in table.cells.iterrows():
        found: list[str] = []
        entry = _entry(table, int(line), row, found)
        problems += [f"{table.place(line)}: {problem}" for problem in found]
        if entry and not found:
            entries.append(entry)
            warnings += [f"{entry.place}: {warning}" for warning in _warnings(entry)]
    return entries, problems, table.warnings + warnings


def _entry(table: TextTable, line: int, row: pd.Series, problems: list[str]) -> Entry | None:
    def attempt(function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (ValueError, InputError) as error:
            problems.append(str(error))
            return None

    def given(column: str) -> str:
        return "" if row[column].casefold() in BLANK else row[column]

    def file(column: str) -> str | None:
        name, extension = split_extension(given(column))
        path = str(locate(name, table.path.parent))
        if "{" in path or "}" in path:
            problems.append(f'"{path}" has braces, which Snakemake reads as a pattern. Rename it.')
        return None if not name else f"{path}[{extension}]" if extension else path

    numbers = {column: attempt(table.number, row[column], column) for column in NUMBERS}
    for column, (low, high) in RANGES.items():
        if numbers[column] is not None and not low <= numbers[column] <= high:
            problems.append(
                f"{column} cannot be {row[column]}. It must lie from {low:g} to {high:g}."
            )
            numbers[column] = None
    epoch = attempt(check_label, row["epoch"], "epoch")
    field = attempt(check_label, given("field") or "main", "field")
    frame = given("psf_frame").casefold() or None
    if frame not in (None, "image", "detector"):
        problems.append(f'psf_frame cannot be "{row["psf_frame"]}". It must be image or detector.')
    kinds = [kind for kind in NOISE_EXTENSIONS if given(kind)]
    if len(kinds) > 1:
        problems.append(f"both {' and '.join(kinds)} are given. Keep one noise map.")
    image, psf_name = file("image"), file("psf")
    psf = attempt(read_psf, psf_name) if psf_name else None
    if image is None:
        problems.append("image is empty. Give the mosaic's path.")
        return None
    kind = kinds[0] if kinds else None
    source = Source(
        image, file(kind) if kind else None, kind, numbers["zeropoint"], numbers["gain"]
    )
    about = attempt(describe, source)
    if about is None:
        return None

    band = band_name(given("filter")) or about.filter
    if not band:
        problems.append(f'"{row["image"]}" names no filter in its header. Add a filter column.')
    elif BAND.fullmatch(band) and BAND.fullmatch(about.filter) and band != about.filter:
        table.warnings.append(
            f"{table.place(line)}: filter is {band}, but the header says {about.filter}."
        )
    about = replace(
        about,
        mjd=about.mjd if numbers["mjd"] is None else numbers["mjd"],
        rolls=about.rolls
        if numbers["position_angle"] is None
        else [(numbers["position_angle"], 1.0)],
    )
    frame = frame or ("detector" if psf and psf.from_stpsf else "image")
    if psf and frame == "detector" and not about.rolls:
        problems.append(
            f'the PSF "{row["psf"]}" is in the detector\'s frame, but "{row["image"]}" has no '
            "position angle. Add a position_angle column, or set psf_frame to image."
        )
    band = band and attempt(check_label, band, "filter")
    return Entry(
        table.place(line), field, band, epoch, source, about, psf_name, numbers["psf_scale"], frame
    )


def _warnings(entry: Entry) -> list[str]:
    name, warnings = Path(entry.about.files[0]).name, []
    if entry.about.noise_kind is None:
        warnings.append(f'"{name}" has no noise map, so its noise is measured on the sky.')
    if entry.psf is None and not entry.about.rolls:
        warnings.append(
            f'"{name}" has no position angle, so a model PSF for it has no spikes. '
            "Add a position_angle or psf column."
        )
    return warnings


def _short(place: str, beside: str) -> str:
    """The place without its file's name, if that is the other's too."""
    return place.removeprefix(beside.rpartition(", ")[0] + ", ")


def duplicates(entries: list[Entry]) -> list[str]:
    """Rows that would write the same file, or subtract an image from itself."""
    problems = []
    rows = pd.DataFrame(
        [(e.place, *(part.casefold() for part in e.key), e.source.image) for e in entries],
        columns=["place", "field", "filter", "epoch", "image"],
    )
    for _, group in rows.groupby(["field", "filter", "epoch"], sort=False):
        for n in group.index[1:]:
            entry, first = entries[n], _short(group.place.iloc[0], entries[n].place)
            problems.append(
                f'{entry.place}: duplicate of {first}, epoch "{entry.epoch}" in {entry.filter} of '
                f'field "{entry.field}". Remove one, or give it another epoch.'
            )
    distinct = rows.drop_duplicates(["field", "filter", "epoch"])
    for _, group in distinct.groupby(["field", "filter", "image"], sort=False):
        first = group.place.iloc[0].rpartition(", ")[2]
        problems += [
            f"{place}: duplicate of the image in {first}. List it once."
            for place in group.place[1:]
        ]
    spellings: dict[str, str] = {}
    for entry in entries:
        if (first := spellings.setdefault(entry.field.casefold(), entry.field)) != entry.field:
            problems.append(
                f'{entry.place}: field "{entry.field}" is also spelled "{first}". Use one spelling.'
            )
    return problems
