"""`report.html`: one file that holds its data, pictures, style and script."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sfftcore.detect.candidates import FLAGS
from sfftcore.image import Box
from sfftcore.io import tables
from sfftcore.io.files import PathLike, plain, read_json, write_text
from sfftcore.io.product import open_product
from sfftcore.report import stamps

MAX_OBJECTS = 5_000  # Listed on the page; candidates.ecsv has them all.
MAX_PICTURED_PAIRS = 150  # About 80 MB. Bad pairs come first; the others keep their figure files.
MAX_STRIPS = 12_000  # About 60 MB.
PAIR_FIGURES = {
    "overview.jpg": "The inputs, the fit mask, the SNR map and the candidates",
    "diagnostics.png": "SNR histograms, the choice of regularization, the kernel over the "
    "frame, and the noise covariance and FWHM at each step",
    "injection.png": "Injection and recovery",
    "comparison.png": "The methods compared, around the brightest source",
    "sweep.png": "The undecorrelated SNR and the kernel against lambda",
}
PAIR_FACTS = (
    "field",
    "filter",
    "reference",
    "science",
    "passed",
    "problems",
    "warnings",
    "depth_5sigma",
    "snr_sigma",
    "candidates",
    "candidates_passed",
    "photometric_scale",
    "regularization",
    "objective",
    "score_sigma",
    "epochs",
)

Row = dict[str, Any]


def write_report(
    path: PathLike, survey: Mapping[str, Any], failures: Sequence[Row], record: Mapping[str, Any]
) -> None:
    """`survey` lists the fields, pairs and coadds; whichever of them have their files are shown."""
    results = Path(path).parent
    pictures: list[str] = []

    def picture(url: str) -> int:
        pictures.append(url)
        return len(pictures) - 1

    def figures(folder: Path, captions: Mapping[str, str]) -> list[Row]:
        files = [
            (folder / name, caption)
            for name, caption in captions.items()
            if (folder / name).exists()
        ]
        return [
            {"caption": text, "picture": picture(stamps.data_url(f.read_bytes(), f.suffix[1:]))}
            for f, text in files
        ]

    qualities = [read_json(results / pair["folder"] / "quality.json") for pair in survey["pairs"]]
    pairs = [{**{key: quality[key] for key in PAIR_FACTS}, "figures": []} for quality in qualities]
    wanted = {name: text for name, text in PAIR_FIGURES.items() if name in survey["figures"]}
    for n in sorted(range(len(pairs)), key=lambda n: qualities[n]["passed"])[:MAX_PICTURED_PAIRS]:
        pairs[n]["figures"] = figures(results / survey["pairs"][n]["folder"], wanted)
    coadds = [
        {
            **each,
            "figures": figures(
                results / each["field"] / each["filter"],
                {"coadd.jpg": "The first epoch and the coadd"},
            ),
        }
        for each in survey["coadds"]
    ]
    objects = [row for field in survey["fields"] for row in _objects(results / field, field)]
    objects.sort(
        key=lambda row: (row["kind"] != "target", not row["passed"], -abs(row["snr"] or 0))
    )
    warnings = list(survey["warnings"])
    if len(pairs) > MAX_PICTURED_PAIRS:
        warnings.append(
            f"{MAX_PICTURED_PAIRS} pairs have their figures here; all have them in their folders."
        )
    if len(objects) > MAX_OBJECTS:
        warnings.append(
            f"The first {MAX_OBJECTS:,} of {len(objects):,} objects are shown; the tables have all."
        )
    objects = objects[:MAX_OBJECTS]
    compasses = _add_stamps(results, survey["pairs"], objects, picture)
    data = {
        "title": survey["title"],
        "summary": survey["summary"],
        "record": {key: record[key] for key in ("software", "format", "inputs", "settings")},
        "warnings": warnings,
        "failures": list(failures),
        "missing": survey["missing"],
        "flags": FLAGS,
        "pairs": pairs,
        "coadds": coadds,
        "objects": objects,
        "compasses": compasses,
    }
    write_text(path, render(data, pictures))


def render(data: Mapping[str, Any], pictures: Sequence[str]) -> str:
    kinds = "html", "css", "js"
    parts = {kind: Path(__file__).with_suffix(f".{kind}").read_text("utf-8") for kind in kinds}
    # With no "<" in it, no name of the user's can end the script element.
    parts["data"] = json.dumps(plain(dict(data)), separators=(",", ":")).replace("<", "\\u003c")
    # Inert elements: the browser decodes a picture only when it is shown.
    parts["pictures"] = "\n".join(
        f'<script type="text/plain" id="p{n}">{url}</script>' for n, url in enumerate(pictures)
    )
    pieces = parts["html"].split("@@")
    return "".join(parts[piece] if n % 2 else piece for n, piece in enumerate(pieces))


def _objects(folder: Path, field: str) -> list[Row]:
    """The field's candidates and targets, each with its light curve."""
    curves = defaultdict(list)
    for point in tables.read_rows(folder / "lightcurves.ecsv")[0]:
        curves[point["kind"], point["name"]].append(point)
    rows = [{**row, "kind": "candidate"} for row in tables.read_rows(folder / "candidates.ecsv")[0]]
    for (kind, _), points in curves.items():
        if kind == "target":
            best = max(points, key=_strength)
            rows.append(
                {
                    **best,
                    "snr": best["flux"] / best["flux_err"],
                    "passed": False,
                    "flags": tables.NO_FLAGS,
                }
            )
    for row in rows:
        row["field"], row["snr"] = field, row["snr"] if np.isfinite(row["snr"]) else None
        points = curves[row["kind"], row["name"]]
        row["curve"] = [
            [
                p["filter"],
                p["reference"],
                p["epoch"],
                p["mjd"],
                round(p["flux"], 3),
                round(p["flux_err"], 3),
            ]
            for p in points
        ]
        strongest = {p["filter"]: p for p in sorted(points, key=_strength)}
        row["stamps"] = [
            {key: strongest[band][key] for key in ("filter", "reference", "epoch")}
            for band in sorted(strongest)
        ]
        row["flags"] = [flag for flag in row["flags"].split(",") if flag != tables.NO_FLAGS]
    return rows


def _strength(point: Row) -> float:
    return float(np.nan_to_num(abs(point["flux"] / point["flux_err"]), nan=-1))


def _add_stamps(
    results: Path, pairs: Sequence[Row], objects: list[Row], picture: Any
) -> dict[str, Row]:
    """Gives each object's stamps their pictures, pair by pair. Returns each field's orientation."""
    wanted = defaultdict(list)
    everything = [(row, stamp) for row in objects for stamp in row["stamps"]]
    for row, stamp in everything[:MAX_STRIPS]:
        wanted[row["field"], stamp["filter"], stamp["reference"], stamp["epoch"]].append(
            (row, stamp)
        )
    compasses = {}
    for pair in pairs:
        if not (
            chosen := wanted[pair["field"], pair["filter"], pair["reference"], pair["science"]]
        ):
            continue
        with ExitStack() as stack:
            names = (
                pair["reference_file"],
                pair["science_file"],
                f"{pair['folder']}/difference.fits",
            )
            reference, science, difference = (
                stack.enter_context(open_product(results / name)) for name in names
            )
            grid = difference.grid
            compasses[pair["field"]] = {
                "axes": stamps.compass(grid.axes),
                "arcsec": (2 * stamps.RADIUS + 1) * grid.pixel_arcsec,
            }
            places = grid.pixels(*np.array([(row["ra"], row["dec"]) for row, _ in chosen]).T)
            for (_, stamp), x, y in zip(chosen, *places, strict=True):
                box = Box.around(x, y, stamps.RADIUS)
                planes = (
                    reference.plane("SCI", box),
                    science.plane("SCI", box),
                    *difference.read(box),
                )
                stamp["picture"] = picture(stamps.strip(*planes, difference.plane("SCORE", box)))
    return compasses
