"""The epoch list: one row for each image, checked against that image's headers."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sfftcore.errors import InputError
from sfftcore.image import Box
from sfftcore.io.exposure import Exposure
from sfftcore.io.files import locate
from sfftcore.io.fitsfile import split_extension
from sfftcore.io.header import BAND, band_name, listed_band
from sfftcore.io.mosaic import NOISE_EXTENSIONS, Source, chips, describe
from sfftcore.io.psffile import read_psf
from sfftcore.io.textable import BLANK, TextTable, read_table
from sfftcore.observation import Description
from sfftcore.optics import Optics
from sfftcore.psf.build import Listed
from sfftcore.settings import Settings
from sfftcore.survey.footprints import union
from sfftcore.survey.labels import check_label
from sfftcore.survey.notes import Note, once_each

REQUIRED = ("epoch", "image")
NUMBERS = ("psf_scale", "position_angle", "mjd", "zeropoint", "gain")
PSF_WORDS = {"psf_frame": ("image", "detector"), "psf_kind": ("optical", "effective")}
SYNONYMS = {"epsf": "effective"}
OPTIONAL = ("filter", "template_for", "field", *NOISE_EXTENSIONS, "psf", *PSF_WORDS, *NUMBERS)
RANGES = {
    "psf_scale": (1e-4, 100),
    "mjd": (0, 200_000),
    "zeropoint": (-30, 60),
    "gain": (1e-30, 1e30),
}
ANSWERS_KEPT = 64  # Nearby rows often name one PSF or image, which is then read once.
MAX_EPOCH_DAYS = 14  # Images of one label that lie further apart are more likely a slip.


@dataclass(frozen=True)
class Image:
    """One mosaic or chip, with what the list leaves out taken from its headers."""

    source: Source
    metadata: Description
    psf: dict[str, Any] | None = None  # The arguments of `read_psf`.

    @property
    def files(self) -> list[str]:
        return [*self.metadata.files, *([split_extension(self.psf["name"])[0]] if self.psf else [])]


@dataclass(frozen=True)
class Entry:
    """One epoch of a field in a filter."""

    place: str
    field: str
    filter: str  # Of its series. A template's own is `about.filter`.
    epoch: str
    images: tuple[Image, ...]
    exposures: tuple[Exposure, ...] = ()  # If its one image is a mosaic that we make from these.
    exposure_files: tuple[Source, ...] = ()  # Those that are listed only to check candidates in.

    @property
    def key(self) -> tuple[str, str, str]:
        return self.field, self.filter, self.epoch

    @cached_property
    def metadata(self) -> Description:
        """Of the first image, on a grid that holds them all."""
        first, *others = (image.metadata for image in self.images)
        dates = [metadata.mjd for metadata in (first, *others) if metadata.mjd is not None]
        grid = first.grid.without_tables()
        if others:
            grid = union(grid, [metadata.grid for metadata in others])
        return replace(first, grid=grid, mjd=sum(dates) / len(dates) if dates else None)

    @property
    def is_template(self) -> bool:
        """Whether it was taken in another filter than that of its series."""
        return self.metadata.filter != self.filter

    @property
    def has_exposures(self) -> bool:
        """Whether there are single exposures to check its candidates in."""
        return bool(self.exposures or self.exposure_files or self.frames)

    @cached_property
    def frames(self) -> tuple[Source, ...]:
        """Its images, if some of them show the same sky and so can be checked against each other."""
        for one, other in combinations((image.metadata for image in self.images), 2):
            if one.files[0] == other.files[0]:
                continue
            middle = one.grid.sky(*np.array(one.grid.shape[::-1]) / 2)
            if one.on_detector or Box.of(other.grid.shape).holds(*other.grid.pixels(*middle)):
                return tuple(image.source for image in self.images)
        return ()

    @property
    def optics(self) -> Optics:
        return self.metadata.optics

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys(file for image in self.images for file in image.files))

    @property
    def own_files(self) -> list[str]:
        """The user's files behind the epoch."""
        return [exposure.path for exposure in self.exposures] or self.files


def read_epochs(settings: Settings) -> tuple[list[Entry], list[str], list[str]]:
    """The usable entries, every problem, and the warnings."""
    path = Path(settings.epochs or "")
    table = read_table(path, REQUIRED, OPTIONAL)
    # A list may have a column of the user's own, such as "template", that only resembles ours.
    alike = [text for text in table.problems if text.endswith('"template_for"?')]
    problems = [text for text in table.problems if text not in alike]
    entries, notes = [], list[Note]()
    if table.cells.empty and not problems:
        problems.append(f"{path.name} lists no image. Add a row for each.")
    once = lru_cache(ANSWERS_KEPT)(lambda function, *arguments: function(*arguments))
    for line, row in table.cells.iterrows():
        found: list[str] = []
        entry = _entry(table, int(line), row, found, notes, once)
        problems += [f"{table.place(line)}: {problem}" for problem in found]
        if entry and not found:
            entries.append(entry)
    if not (problems or settings.exposures):  # Else the filter's own epochs may be among those.
        notes += _unused_templates(entries)
    ignored = [f"{text} The column is ignored." for text in alike]
    warnings = table.warnings + ignored + once_each(notes, "row") + _mixed_contexts(entries)
    return entries, problems, warnings


def number_in_range(table: TextTable, cell: str, column: str) -> float | None:
    """A cell as a number that its column can have; None if it is blank."""
    number = table.number(cell, column)
    low, high = RANGES.get(column, (-np.inf, np.inf))
    if number is not None and not low <= number <= high:
        raise ValueError(f"{column} cannot be {cell}. It must lie from {low:g} to {high:g}.")
    return number


def _entry(
    table: TextTable,
    line: int,
    row: pd.Series,
    problems: list[str],
    notes: list[Note],
    once: Callable[..., Any],
) -> Entry | None:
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

    numbers = {column: attempt(number_in_range, table, row[column], column) for column in NUMBERS}
    epoch = attempt(check_label, row["epoch"], "epoch")
    field = attempt(check_label, given("field") or "main", "field")
    words = {column: given(column).casefold() or None for column in PSF_WORDS}
    for column, choices in PSF_WORDS.items():
        words[column] = SYNONYMS.get(words[column] or "", words[column])
        if words[column] not in (None, *choices):
            problems.append(
                f'{column} cannot be "{row[column]}". It must be {" or ".join(choices)}.'
            )
    kinds = [kind for kind in NOISE_EXTENSIONS if given(kind)]
    if len(kinds) > 1:
        problems.append(f"both {' and '.join(kinds)} are given. Keep one noise map.")
    image, psf_name = file("image"), file("psf")
    psf = psf_name and attempt(once, read_psf, psf_name, numbers["psf_scale"], *words.values())
    if image is None:
        problems.append("image is empty. Give the mosaic's path.")
        return None
    kind = kinds[0] if kinds else None
    source = Source(
        image, file(kind) if kind else None, kind, numbers["zeropoint"], numbers["gain"]
    )
    sources = attempt(once, chips, source) or []
    abouts = [attempt(once, describe, each) for each in sources]
    if not abouts or None in abouts:
        return None

    own, series = abouts[0].filter, band_name(given("template_for"))
    band = listed_band(given("filter"), own)
    if band == series and BAND.fullmatch(own):
        band = own  # Both cells name the series, so the header tells the bandpass.
    if not band:
        problems.append(f'"{row["image"]}" names no filter in its header. Add a filter column.')
    elif BAND.fullmatch(band) and BAND.fullmatch(own) and band != own:
        advice = (
            "" if series else f" If that is right, put {band} in a template_for column instead."
        )
        notes.append(
            Note(f"{table.place(line)}:", f"filter is {band}, but the header says {own}.{advice}")
        )
    listed: dict[str, Any] = {"filter": band}
    if numbers["mjd"] is not None:
        listed["mjd"] = numbers["mjd"]
    if numbers["position_angle"] is not None:
        listed["rolls"] = [(numbers["position_angle"], 1.0)]
    abouts = [replace(metadata, **listed) for metadata in abouts]
    if psf and psf.frame == "detector" and not abouts[0].rolls:
        problems.append(
            f'the PSF "{row["psf"]}" is in the detector\'s frame, but "{row["image"]}" has no '
            "position angle. Add a position_angle column, or set psf_frame to image."
        )
    subject = f'{table.place(line)}: "{abouts[0].name}"'
    notes += [Note(subject, text) for text in _lacks(abouts[0], psf or None)]
    arguments = {"name": psf_name, "scale_arcsec": numbers["psf_scale"]}
    arguments |= {"frame": words["psf_frame"], "kind": words["psf_kind"]}
    images = (
        Image(*each, arguments if psf_name else None) for each in zip(sources, abouts, strict=True)
    )
    label = band and attempt(check_label, band, "filter")
    if series:
        label = attempt(check_label, series, "template_for")
    return Entry(table.place(line), field, label, epoch, tuple(images))


def _lacks(metadata: Description, psf: Listed | None) -> list[str]:
    """What an image or its PSF lacks, as the ends of sentences about the image."""
    texts = []
    if metadata.noise_kind is None:
        texts.append("has no noise map, so its noise is measured on the sky.")
    if psf is None and metadata.optics.camera and not metadata.rolls:
        texts.append(
            "has no position angle, so a model PSF for it has no spikes. "
            "Add a position_angle or psf column."
        )
    if psf is None or len(psf.stamps) == 1:
        return texts
    used = {metadata.detector, *(each.detector for each in metadata.pointings)}
    if psf.places is None or psf.frame == "image":
        texts.append("has a PSF whose planes have no places on a detector, so their mean is used.")
    elif len(psf.detectors) > 1 and used.isdisjoint(psf.detectors):
        texts.append(
            f"names none of its PSF's detectors ({', '.join(sorted(psf.detectors))}), "
            "so their mean is used."
        )
    return texts


def _unused_templates(entries: list[Entry]) -> list[Note]:
    observed = {entry.key[:2] for entry in entries if not entry.is_template}
    return [
        Note(
            f"{entry.place}:",
            f'template_for is {entry.filter}, but field "{entry.field}" has no image in that '
            "filter. Correct it, or list one.",
        )
        for entry in entries
        if entry.key[:2] not in observed
    ]


def _mixed_contexts(entries: list[Entry]) -> list[str]:
    """One warning, if images that are subtracted from each other had other reference files."""
    series: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for entry in entries:
        for metadata in (image.metadata for image in entry.images if image.metadata.crds_context):
            contexts = series[entry.field, metadata.filter, metadata.instrument]
            contexts.setdefault(metadata.crds_context, f'"{metadata.name}" ({entry.place})')
    mixed = {key: contexts for key, contexts in series.items() if len(contexts) > 1}
    if not mixed:
        return []
    (context, image), (other_context, other), *_ = next(iter(mixed.values())).items()
    return [
        f"The images in {', '.join(dict.fromkeys(band for _, band, _ in mixed))} differ in CRDS_CTX: "
        f"{image} has {context}, and {other} has {other_context}. Another flat field, distortion or "
        "zero point can look like a change. Download or reduce them with one context."
    ]


def grouped(entries: list[Entry]) -> tuple[list[Entry], list[str]]:
    """One entry for each epoch, from rows that share its labels; and what is listed twice."""
    epochs: dict[tuple[str, ...], Entry] = {}
    images: dict[tuple[str, ...], str] = {}
    spellings: dict[tuple[str, ...], str] = {}
    problems = []
    for entry in entries:
        for column, scope in (("field", ()), ("epoch", entry.key[:2])):
            label = getattr(entry, column)
            if (first := spellings.setdefault((*scope, label.casefold()), label)) != label:
                problems.append(
                    f'{entry.place}: {column} "{label}" is also spelled "{first}", which makes it a '
                    "duplicate on some file systems. Use one spelling."
                )
        if (
            first := images.setdefault((*entry.key[:2], entry.images[0].source.image), entry.place)
        ) != entry.place:
            problems.append(
                f"{entry.place}: duplicate of the image in {first.rpartition(', ')[2]}. List it once."
            )
        elif entry.key not in epochs:
            epochs[entry.key] = entry
        elif (
            (known := epochs[entry.key]).metadata.mjd
            and entry.metadata.mjd
            and abs(known.metadata.mjd - entry.metadata.mjd) > MAX_EPOCH_DAYS
        ):
            problems.append(
                f'{entry.place}: duplicate of {known.place.rpartition(", ")[2]}, epoch "{entry.epoch}" in '
                f"{entry.filter}, but taken {abs(known.metadata.mjd - entry.metadata.mjd):.0f} days apart. "
                "Give it another epoch, or give both one mjd to combine them."
            )
        elif len({known.metadata.instrument, entry.metadata.instrument} - {""}) > 1:
            problems.append(
                f'{entry.place}: epoch "{entry.epoch}" in {entry.filter} would mix '
                f"{known.metadata.instrument} and {entry.metadata.instrument}, whose bandpasses differ. "
                "Give this image another epoch."
            )
        elif known.metadata.filter != entry.metadata.filter:
            problems.append(
                f'{entry.place}: epoch "{entry.epoch}" in {entry.filter} would mix images in '
                f"{known.metadata.filter} and {entry.metadata.filter}. Give the template another epoch."
            )
        else:
            epochs[entry.key] = replace(known, images=known.images + entry.images)
    return list(epochs.values()), problems
