"""`report.html`: one file that holds its data, pictures, style and script."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from sfftcore.catalog.marks import Mark, radius_arcsec
from sfftcore.detect import verdict
from sfftcore.flags import MEANINGS
from sfftcore.io import tables
from sfftcore.io.files import PathLike, atomic, plain, read_json
from sfftcore.io.product import open_product, read_record
from sfftcore.report import stamps
from sfftcore.report.cutouts import add_stamps
from sfftcore.report.fieldview import AREAS, field_view
from sfftcore.report.objects import Row, rank, read_objects, unmatched

MAX_OBJECTS = 50_000  # Listed on the page; candidates.ecsv has them all.
MAX_PICTURED_PAIRS = 150  # About 80 MB. Bad pairs come first; the others keep their figure files.
PAIR_FIGURES = {
    "overview.jpg": "The inputs, the fit mask, the SNR map and the candidates",
    "diagnostics.png": "What the brightest constant sources leave, stacked and one by one; SNR "
    "histograms; the kernel over the frame; and the noise covariance and FWHM at each step",
    "injection.png": "Injection and recovery",
    "comparison.png": "The methods compared, around the brightest source",
    "sweep.png": "The undecorrelated SNR and the kernel against lambda",
}
PAIR_FACTS = (
    "field",
    "filter",
    "reference",
    "science",
    "verdict",
    "problems",
    "warnings",
    "depth_5sigma",
    "snr_sigma",
    "residual_stack",
    "candidates",
    "candidates_passed",
    "photometric_scale",
    "regularization",
    "objective",
    "score_sigma",
    "white_snr_sigma",
    "flux_sys_fraction",
    "psf_fwhm_arcsec",
    "epochs",
)
VERDICTS = ("bad", "partial", "good")
SCRIPTS = "base", "marks", "markfile", "curve", "object", "field", "list", "views", "start"


class Inert(list[str]):
    """Pictures and details, which the browser decodes only when they are shown. Each has a number."""

    def put(self, text: str) -> int:
        self.append(text)
        return len(self) - 1

    def picture(self, file: Path) -> int:
        return self.put(stamps.data_url(file.read_bytes(), file.suffix[1:]))

    def figures(self, folder: Path, captions: Mapping[str, str]) -> list[Row]:
        return [
            {"caption": caption, "picture": self.picture(folder / name)}
            for name, caption in captions.items()
            if (folder / name).exists()
        ]


def write_report(
    path: PathLike,
    survey: Mapping[str, Any],
    failures: Sequence[Row],
    record: Mapping[str, Any],
    marks: Sequence[Mark] = (),
    completeness: Sequence[str] = (),
) -> list[str]:
    """`survey` lists the fields, pairs and coadds. Returns the warnings about the `marks`.

    `completeness` has the paths of the fields' `completeness.ecsv` and `completeness.png`.
    """
    results, inert = Path(path).parent, Inert()
    pairs = [_pair(results / pair["folder"], pair["checked"]) for pair in survey["pairs"]]
    judged = [{**pair, **listed} for pair, listed in zip(pairs, survey["pairs"], strict=True)]
    wanted = {name: text for name, text in PAIR_FIGURES.items() if name in survey["figures"]}
    worst_first = sorted(range(len(pairs)), key=lambda n: VERDICTS.index(pairs[n]["verdict"]))
    for n in worst_first[:MAX_PICTURED_PAIRS]:
        pairs[n]["figures"] = inert.figures(results / judged[n]["folder"], wanted)
    objects, fields = [], []
    for name in survey["fields"]:
        own = [pair for pair in judged if pair["field"] == name]
        with open_product(results / own[0]["science_file"]) as science:
            grid = science.grid
        objects += read_objects(results / name, own, grid)
        radius = radius_arcsec(pair["psf_fwhm_arcsec"] for pair in own)
        view = field_view(grid, [sky for sky in survey["sky"] if sky["field"] == name])
        fields.append({"name": name, "mark_arcsec": radius, **view})
    objects.sort(key=rank)
    passed = [row["reliability"] for row in objects if row["passed"]]
    totals = {
        "candidates": sum(row["kind"] == "candidate" for row in objects),
        "passed": len(passed),
        "new": sum(bool(row["new"]) for row in objects),
        "expected_false": len(passed) - sum(passed),
    }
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
    add_stamps(results, judged, objects)
    for row in objects:
        row["details"] = inert.put(_json(row["details"]))
    data = {
        "title": survey["title"],
        "summary": survey["summary"],
        "record": {key: record[key] for key in ("software", "format", "inputs", "settings")},
        "warnings": warnings,
        "failures": list(failures),
        "missing": survey["missing"],
        "flags": {flag.text: meaning for flag, meaning in MEANINGS.items()},
        "region_problems": verdict.REGION_PROBLEMS,
        "totals": totals,
        "fields": fields,
        "areas": [
            [sky["field"], sky["filter"], *(sky[name]["arcsec2"] for name in AREAS)]
            for sky in survey["sky"]
        ],
        "pairs": pairs,
        "coadds": [_coadd(results, each, inert) for each in survey["coadds"]],
        "completeness": [
            _completeness(file, inert) for file in map(Path, completeness) if file.suffix == ".ecsv"
        ],
        "objects": objects,
    }
    with atomic(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.writelines(render(data, marks, inert))
    return unmatched(marks, results, fields)


def _pair(folder: Path, checked: bool) -> Row:
    quality = read_json(folder / "quality.json")
    pair = {key: quality.get(key) for key in PAIR_FACTS}
    pair |= {"figures": [], "regions": quality.get("regions", [])}
    if pair["regions"]:
        with open_product(folder / "difference.fits") as difference:
            pair["shape"] = difference.shape
    if checked and (folder / "exposures.fits").exists():
        pair["warnings"] += read_record(folder / "exposures.fits")["warnings"]
    return pair | {"warnings": list(dict.fromkeys(pair["warnings"]))}


def _coadd(results: Path, coadd: Row, inert: Inert) -> Row:
    if not coadd["finished"]:  # Any pictures there are an earlier run's.
        return {**coadd, "figures": [], "view": None}
    folder = results / coadd["field"] / coadd["filter"]
    figures = inert.figures(folder, {"coadd.jpg": "The first epoch and the coadd"})
    return {**coadd, "figures": figures, "view": inert.picture(folder / "coadd_view.jpg")}


def _completeness(table: Path, inert: Inert) -> Row:
    caption = "The field's selection function, from injected sources"
    return {
        "field": table.parent.name,
        "limits": tables.read_columns(table)[1]["limits"],
        "figures": inert.figures(table.parent, {"completeness.png": caption}),
    }


def _json(value: Any) -> str:
    # With no "<" in it, no name of the user's can end the script element.
    return json.dumps(plain(value), separators=(",", ":")).replace("<", "\\u003c")


def render(data: Mapping[str, Any], marks: Sequence[Mark], inert: Sequence[str]) -> Iterator[str]:
    """The page in pieces."""

    def asset(ending: str) -> str:
        return Path(__file__).with_suffix(f".{ending}").read_text("utf-8")

    parts = {
        "css": asset("css"),
        "js": "\n".join(asset(f"{name}.js") for name in SCRIPTS),
        "data": _json(dict(data)),
        "marks": _json([vars(mark) for mark in marks]),
    }
    for place, piece in enumerate(asset("html").split("@@")):
        if piece == "inert":
            for n, text in enumerate(inert):
                yield f'<script type="text/plain" id="p{n}">{text}</script>\n'
        else:
            yield parts[piece] if place % 2 else piece
