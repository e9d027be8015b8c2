"""The exposure list. Each field, filter and epoch in it becomes a mosaic that is yet to be made."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.image import Box
from sfftcore.io.exposure import TEMPLATE_EXTENSIONS, Exposure, read_band, read_exposure
from sfftcore.io.files import locate
from sfftcore.io.fitsfile import MAX_SIDE, open_plane
from sfftcore.io.header import band_name, listed_band
from sfftcore.io.mosaic import Source, chips, describe
from sfftcore.io.textable import read_table
from sfftcore.observation import Description, Pointing, merge_rolls
from sfftcore.psf.transform import detector_axes
from sfftcore.reduce import context
from sfftcore.settings import Settings
from sfftcore.survey.epochs import Entry, Image, number_in_range
from sfftcore.survey.labels import check_label
from sfftcore.survey.notes import Note, once_each
from sfftcore.survey.settings import Values

MARGIN_SHARE, MARGIN_PIXELS = 0.02, 10  # Around the footprints, for distortion and pointing errors.
MIN_DITHERS = 3

Key = tuple[str, str, str]  # Field, filter and epoch.


def read_exposures(
    settings: Settings, mosaics: list[Entry]
) -> tuple[list[Entry], list[str], list[str]]:
    """All the entries, every problem, and the warnings.

    The exposures of an epoch that has a mosaic already serve only to check its candidates. A row
    that names its mosaic stays with it, whatever becomes of the labels.
    """
    table = read_table(
        Path(settings.exposures or ""),
        ("epoch", "file"),
        ("field", "filter", "mosaic", "zeropoint"),
    )
    problems = list(table.problems)
    seen: dict[str, int] = {}
    groups: dict[Key, list[Exposure]] = defaultdict(list)
    places: dict[Key, str] = {}
    listed = {entry.key: entry for entry in mosaics}
    holders: dict[str, list[Key]] = defaultdict(list)
    for entry in mosaics:
        for path in {image.metadata.files[0] for image in entry.images}:
            holders[path].append(entry.key)
    # A template's exposures are in its own filter, and not in that of its series.
    owners: dict[Key, list[Key]] = defaultdict(list)
    for entry in mosaics:
        owners[entry.field, entry.metadata.filter, entry.epoch].append(entry.key)
    unlisted, sparse, ignored = [], [], []
    for line, row in table.cells.iterrows():
        try:
            file = locate(row["file"], table.path.parent)
            zeropoint = number_in_range(table, row["zeropoint"], "zeropoint")
            source = Source(str(file), zeropoint=zeropoint)
            if row["mosaic"]:
                keys = holders[str(locate(row["mosaic"], table.path.parent))]
                listed |= {key: _with_exposure(listed[key], source) for key in keys}
                unlisted += [] if keys else [row["mosaic"]]
                continue
            field, epoch = (
                check_label(row["field"] or "main", "field"),
                check_label(row["epoch"], "epoch"),
            )
            band = band_name(row["filter"])
            band = listed_band(band, read_band(file)) if band in ("", "CLEAR") else band
            key = field, check_label(band, "filter"), epoch
            if keys := owners[key] or ([key] if key in listed else []):
                listed |= {each: _with_exposure(listed[each], source) for each in keys}
                continue
            exposure = _to_reduce(file, key, bool(mosaics))
            if zeropoint is not None:
                text = "the reduction calibrates this exposure, so its zeropoint is not used."
                ignored.append(Note(f"{table.place(line)}:", text))
            if (first := seen.setdefault(f"{field}/{exposure.name}", line)) != line:
                raise ValueError(
                    f"duplicate of the exposure in row {first}. List it once, at one stage."
                )
        except (InputError, ValueError) as error:
            problems.append(f"{table.place(line)}: {error}")
            continue
        groups[field, band, epoch].append(exposure)
        places.setdefault((field, band, epoch), table.place(line))
    entries, warnings = list(listed.values()), list(table.warnings)
    warnings += [
        f'{table.path.name}: "{name}" is not in the epoch list, so its exposures are not used.'
        for name in dict.fromkeys(unlisted)
    ]
    for key, members in groups.items():
        members.sort(key=lambda exposure: exposure.name)
        path = str(Path(settings.results, key[0], key[1], "mosaics", f"{key[2]}.fits"))
        metadata = replace(describe_group(members, settings.reduce["pixel_arcsec"]), files=[path])
        if max(metadata.grid.shape) > MAX_SIDE:
            problems.append(
                f"{places[key]}: this epoch's exposures lie too far apart. Add a field column."
            )
            continue
        entries.append(Entry(places[key], *key, (Image(Source(path), metadata),), tuple(members)))
        if len({exposure.group for exposure in members}) < MIN_DITHERS:
            text = f"with under {MIN_DITHERS} dithers, many cosmic rays stay in the mosaic."
            sparse.append(Note(f"{places[key]}:", text))
    warnings += once_each(sparse, "epoch") + once_each(ignored, "row")
    everything = [exposure for members in groups.values() for exposure in members]
    return entries, problems + _missing_references(everything, settings, warnings), warnings


def _to_reduce(file: Path, key: Key, beside_mosaics: bool) -> Exposure:
    try:
        return read_exposure(file)
    except InputError as error:
        if not (beside_mosaics and file.is_file()):
            raise
        raise InputError(
            'the epoch list has no field "{}" with {} epoch "{}" '.format(*key)
            + f"to check in this file, nor can it be reduced: {error}"
        ) from None


def _with_exposure(entry: Entry, source: Source) -> Entry:
    parts = chips(source)
    describe(parts[0])  # To refuse now what a job could not read.
    found = (*entry.exposure_files, *parts)
    return replace(entry, exposure_files=tuple(dict.fromkeys(found)))


def describe_group(members: list[Exposure], pixel_arcsec: float | None) -> Description:
    """The mosaic that these exposures will make, on a grid along the first one's axes."""
    first = members[0]
    pixel = pixel_arcsec or first.optics.detector_arcsec
    ra, dec = first.footprint.wcs.wcs.crval
    origin = Grid.centered(ra, dec, detector_axes(first.position_angle, pixel), (1, 1))
    boxes = [origin.bounds_of(each.footprint) for each in members]
    box = Box(
        min(b.y0 for b in boxes),
        max(b.y1 for b in boxes),
        min(b.x0 for b in boxes),
        max(b.x1 for b in boxes),
    )
    if any(each.empty for each in boxes):  # One lies on the far side of the sky.
        box = Box.of((2 * MAX_SIDE,) * 2)
    grid = origin.section(box.grow(int(MARGIN_SHARE * max(boxes[0].shape)) + MARGIN_PIXELS))
    dates = [each.mjd for each in members if each.mjd is not None]
    return Description(
        grid=grid,
        filter=first.optics.filter,
        telescope="JWST",
        instrument=first.optics.instrument,
        target=first.target,
        mjd=float(np.mean(dates)) if dates else None,
        rolls=merge_rolls([Pointing(each.position_angle, each.seconds) for each in members]),
        pixfrac=1.0,
        factor=1.0,
        noise_kind="error",
        files=[],
    )


def has_wisps(exposure: Exposure, wisps: Values) -> bool:
    bands, detectors = ([name.upper() for name in wisps[key]] for key in ("filters", "detectors"))
    return exposure.optics.filter in bands and exposure.detector in detectors


def for_detector(value: object, exposure: Exposure) -> object:
    """A setting with {detector}, {DETECTOR} and {filter} filled in, at any depth."""
    if isinstance(value, dict):
        return {key: for_detector(each, exposure) for key, each in value.items()}
    names = {
        "detector": exposure.detector.lower(),
        "DETECTOR": exposure.detector,
        "filter": exposure.optics.filter,
    }
    for key, name in names.items() if isinstance(value, str) else ():
        value = str(value).replace(f"{{{key}}}", name)
    return value


def template_of(exposure: Exposure, wisps: Values) -> str | None:
    wanted = wisps["templates"] and has_wisps(exposure, wisps)
    return str(for_detector(wisps["templates"], exposure)) if wanted else None


def _missing_references(
    exposures: list[Exposure], settings: Settings, warnings: list[str]
) -> list[str]:
    problems, crds, wisps = [], settings.reduce["crds"], settings.reduce["wisps"]
    if any(exposure.level != "cal" for exposure in exposures):
        if not (crds["context"] and crds["path"]):
            problems.append(
                "reduce.crds: uncal and rate files need reference files. Set its context, such as "
                f"{context.suggestion()}, and its path, the folder of your CRDS cache."
            )
        elif not crds["fetch"] and not Path(crds["path"], "config/jwst/server_config").exists():
            problems.append(
                f'reduce.crds.path: "{crds["path"]}" holds no CRDS cache. Correct it, or set '
                "reduce.crds.fetch: true to download what these exposures need."
            )
        if crds["context"] and (mismatch := context.mismatch(crds["context"])):
            warnings.append(mismatch)
    affected = [exposure for exposure in exposures if has_wisps(exposure, wisps)]
    if affected and not wisps["templates"]:
        warnings.append(
            f"reduce.wisps.templates is not set, so {len(affected)} exposures keep their wisps."
        )
    for name, shape in {(template_of(each, wisps), each.footprint.shape) for each in affected}:
        try:
            if name:
                with open_plane(name, TEMPLATE_EXTENSIONS, for_pixels=False) as plane:
                    if plane.shape[0] < shape[0] or plane.shape[1] < shape[1]:
                        raise InputError(
                            f'"{plane.name}" is smaller than its exposures. Give a full frame.'
                        )
        except InputError as error:
            problems.append(f"reduce.wisps.templates: {error}")
    return sorted(problems)
