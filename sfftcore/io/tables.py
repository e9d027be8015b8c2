"""Our ECSV tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from sfftcore.io.files import PathLike, atomic

# name: (type, unit, meaning)
COLUMNS: dict[str, tuple[type, str, str]] = {
    "name": (str, "", "the object"),
    "ra": (float, "deg", "ICRS"),
    "dec": (float, "deg", "ICRS"),
    "x": (float, "", "0-based pixel on the field's grid"),
    "y": (float, "", "0-based pixel on the field's grid"),
    "snr": (float, "", "signed significance, in true sigmas"),
    "flux": (float, "nJy", ""),
    "flux_err": (float, "nJy", "1 sigma"),
    "mag": (float, "mag", "AB, of the absolute flux"),
    "flags": (str, "", "comma-separated; 'none' if there are none"),
    "passed": (bool, "", "no flag speaks against it"),
    "host_ra": (float, "deg", "of the nearest constant source"),
    "host_dec": (float, "deg", "of the nearest constant source"),
    "host_offset": (float, "arcsec", "from the nearest constant source"),
    "filter": (str, "", ""),
    "epoch": (str, "", "the science epoch"),
    "reference": (str, "", "the reference epoch"),
    "detections": (int, "", "differences in which it is a candidate"),
    "mjd": (float, "d", "of the science epoch"),
    "kind": (str, "", "target or candidate"),
    "limit": (float, "mag", "AB, the 5-sigma limit at this place"),
    "upper_limit": (bool, "", "the flux is within 3 sigma of zero"),
    "true_flux": (float, "nJy", "as injected"),
    "host_flux": (float, "nJy", "of the host's core; 0 on blank sky"),
    "recovered": (bool, "", "a candidate that passed lies within one FWHM"),
    "exposure": (str, "", "its file"),
    "exposure_epoch": (str, "", "the epoch that the exposure belongs to"),
    "flagged": (float, "", "the share of the fit's weight that falls on flagged pixels"),
    "fwhm": (float, "arcsec", "of the PSF"),
    "area": (int, "", "pixels above the threshold"),
    "sep_flags": (int, "", "as SExtractor's FLAGS"),
}
CANDIDATE_COLUMNS = (
    *("name", "ra", "dec", "x", "y", "snr", "flux", "flux_err", "mag", "flags", "passed"),
    *("host_ra", "host_dec", "host_offset"),
)
NO_FLAGS = "none"  # An empty cell would come back from the file as a masked value.


def write_table(
    path: PathLike, names: Sequence[str], columns: Mapping[str, Any], record: Mapping[str, Any]
) -> None:
    """A table of these columns. Its metadata is the record, less what differs between runs."""
    table = Table(meta={key: value for key, value in record.items() if key != "seconds"})
    for name in names:
        kind, unit, meaning = COLUMNS[name]
        values = [text or NO_FLAGS for text in columns[name]] if name == "flags" else columns[name]
        table[name] = np.array(values, kind)
        table[name].unit, table[name].description = unit or None, meaning or None
    with atomic(path) as partial:
        table.write(partial, format="ascii.ecsv")


def write_rows(
    path: PathLike,
    names: Sequence[str],
    rows: Sequence[Mapping[str, Any]],
    record: Mapping[str, Any],
) -> None:
    write_table(path, names, {name: [row[name] for row in rows] for name in names}, record)


def read_rows(path: PathLike) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The rows and the record of one of our tables."""
    table = Table.read(path, format="ascii.ecsv")
    columns = {name: table[name].tolist() for name in table.colnames}
    rows = [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]
    return rows, dict(table.meta)
