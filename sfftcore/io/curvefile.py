"""An object's light curve, from `photometry.ecsv`."""

from difflib import get_close_matches

import numpy as np
from astropy.table import Table

from sfftcore.errors import InputError
from sfftcore.io.files import PathLike


def read_light_curve(path: PathLike, name: str) -> Table:
    """Read one object's rows of `photometry.ecsv`, ready for `sncosmo.fit_lc`.

    Parameters
    ----------
    path : str or Path
        The file.
    name : str
        The target or candidate.

    Returns
    -------
    astropy.table.Table
        Its rows, with their covariance in nJy squared as `fluxcov`. They lack `filter`, which
        sncosmo would take for a second `band`.

    Raises
    ------
    InputError
        If the file is missing or another table, or has no such object.
    """
    try:
        table = Table.read(path, format="ascii.ecsv")
    except (OSError, ValueError) as cause:
        raise InputError(f'"{path}" cannot be read as a table ({cause}).') from None
    if "baseline_err" not in table.colnames:
        raise InputError(f'"{path}" has no baseline. Give a field\'s photometry.ecsv.')
    rows = table[table["name"] == name]
    if not len(rows):
        near = get_close_matches(name, set(table["name"].tolist()), 1)
        hint = f'Did you mean "{near[0]}"?' if near else "Give a name from its first column."
        raise InputError(f'"{path}" has no object "{name}". {hint}')
    band, error, shared = (np.array(rows[key]) for key in ("filter", "fluxerr", "baseline_err"))
    common = (band[:, None] == band) * np.outer(shared, shared)
    rows["fluxcov"] = common + np.diag(error**2 - shared**2)
    del rows["filter"]
    return rows
