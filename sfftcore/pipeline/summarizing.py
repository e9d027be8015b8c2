"""A field's objects and their light curves, from all of its pairs."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfftcore.detect import photometry, witnesses
from sfftcore.detect.merge import Row, merge
from sfftcore.grid import magnitude
from sfftcore.image import Box, Stored

MATCH_IN_FWHM = 1.0  # Detections this close are one object.
UPPER_LIMIT_SIGMA = 3

Place = tuple[str, float, float, str]  # Name, right ascension, declination and kind.


@dataclass(frozen=True)
class PairResult:
    candidates: list[Row]
    record: dict[str, Any]
    difference: Callable[[], AbstractContextManager[Stored]]  # Opens it.

    @property
    def labels(self) -> dict[str, str]:
        names = {"filter": "filter", "epoch": "science", "reference": "reference"}
        return {column: self.record[key] for column, key in names.items()}


def summarize(
    pairs: Sequence[PairResult],
    targets: Sequence[tuple[str, float, float]],
    checks: Sequence[Row] = (),
) -> tuple[list[Row], list[Row]]:
    """The objects and the points of their light curves, from pairs in order of time."""
    rows = [{**row, **pair.labels} for pair in pairs for row in pair.candidates]
    radii = [MATCH_IN_FWHM * p.record["psf_fwhm_arcsec"] for p in pairs for _ in p.candidates]
    objects = witnesses.flag(merge(rows, radii), checks)
    objects.sort(key=lambda row: not row["passed"])
    places = [(name, ra, dec, "target") for name, ra, dec in targets]
    places += [(row["name"], row["ra"], row["dec"], "candidate") for row in objects]
    points = [_measure(pair, places) for pair in pairs]
    return objects, [point for of_place in zip(*points, strict=True) for point in of_place if point]


def _measure(pair: PairResult, places: list[Place]) -> list[Row | None]:
    """A light-curve point for each place; None for one that is off the grid."""
    points: list[Row | None] = []
    with pair.difference() as difference:
        xs, ys = difference.grid.pixels(*(np.array([place[n] for place in places]) for n in (1, 2)))
        inside = Box.of(difference.shape).holds(xs, ys)
        found = photometry.forced(difference, xs, ys)
        for (name, ra, dec, kind), flux, error, on_grid in zip(
            places, found.flux, found.error, inside, strict=True
        ):
            if not on_grid:
                points.append(None)
                continue
            detected = abs(flux) >= UPPER_LIMIT_SIGMA * error
            points.append(
                {
                    "name": name,
                    **pair.labels,
                    "mjd": np.nan if pair.record["mjd"] is None else pair.record["mjd"],
                    "flux": flux,
                    "flux_err": error,
                    "mag": magnitude(flux) if detected else np.nan,
                    "limit": magnitude(5 * error),
                    "upper_limit": np.isfinite(flux) and not detected,
                    "kind": kind,
                    "ra": ra,
                    "dec": dec,
                }
            )
    return points
