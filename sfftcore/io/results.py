"""The tables of a pair and of a field."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from sfftcore.detect.merge import Row
from sfftcore.io import tables
from sfftcore.io.files import PathLike
from sfftcore.io.product import Record, open_product
from sfftcore.io.regionfile import write_regions
from sfftcore.pipeline.summarizing import PairResult

OBJECT_COLUMNS = (*tables.CANDIDATE_COLUMNS, "filter", "epoch", "reference", "detections")
CURVE_COLUMNS = "name filter epoch reference mjd flux flux_err mag limit upper_limit kind ra dec"


def read_pairs(candidates: Sequence[PathLike], differences: Sequence[PathLike]) -> list[PairResult]:
    return [
        PairResult(*tables.read_rows(table), partial(open_product, difference))
        for table, difference in zip(candidates, differences, strict=True)
    ]


def write_field(folder: Path, objects: list[Row], curves: list[Row], record: Record) -> None:
    tables.write_rows(folder / "candidates.ecsv", OBJECT_COLUMNS, objects, record)
    tables.write_rows(folder / "lightcurves.ecsv", CURVE_COLUMNS.split(), curves, record)
    marks = [(row["name"], row["ra"], row["dec"], row["passed"]) for row in objects]
    write_regions(folder / "candidates.reg", marks, f"{record['software']}, from candidates.ecsv")
