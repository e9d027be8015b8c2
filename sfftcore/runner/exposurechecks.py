"""The inputs and parameters of the check in each exposure."""

from dataclasses import asdict
from typing import Any

from sfftcore.io.fitsfile import split_extension
from sfftcore.io.mosaic import Source
from sfftcore.runner.layout import Layout, Wildcards
from sfftcore.runner.reduction import Reduction


def _sources(layout: Layout, pair: Wildcards, role: str) -> list[Source]:
    entry = layout.series(pair).entries.get(pair[role])
    if entry is None:  # A coadd.
        return []
    if entry.exposures:
        epoch = {"field": entry.field, "filter": entry.filter, "epoch": entry.epoch}
        return [Source(path) for path in Reduction(layout).each("clean.fits")(epoch)]
    return list(entry.exposure_files or entry.frames)


def exposures(layout: Layout, pair: Wildcards) -> dict[str, list[dict[str, Any]]]:
    """Those of the pair's reference and science epoch; an epoch without any is left out."""
    found = {role: _sources(layout, pair, role) for role in ("reference", "science")}
    return {role: list(map(asdict, sources)) for role, sources in found.items() if sources}


def files(layout: Layout, pair: Wildcards) -> list[str]:
    sources = (source for each in exposures(layout, pair).values() for source in each)
    return list(dict.fromkeys(split_extension(source["image"])[0] for source in sources))


def each_check(layout: Layout, name: str, field: str | None = None) -> list[str]:
    """This file of every pair that has exposures."""
    pairs = (pair for pair in layout.pairs_by_time if field in (None, pair["field"]))
    return layout.finished(layout.of_pair(pair, name) for pair in pairs if exposures(layout, pair))
